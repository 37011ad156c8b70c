"""A retrained network counts only as far as held-out members bear it out."""

import numpy as np
import pytest
import torch
from problems import normal
from torch import nn

import torchda as da

RING = da.Model(lambda t, x, p: {"u": 0.9 * x.u.roll(1)}, {"u": normal(np.zeros(10), 1.0)}, time_step=1.0, period=10)


class Wrong(nn.Linear):
    def forward(self, inputs):
        return 0 * super().forward(inputs) + 2.0


@pytest.mark.parametrize(
    ("neural", "linear"),
    [(da.filters.NeuralEnKF, da.filters.EnKF), (da.filters.LocalNeuralTransport, da.filters.LETKF)],
)
def test_with_a_wrong_network_the_filter_is_the_linear_one(neural, linear):
    twin, training = da.simulate(RING, {"z": da.Sensor("u[::2]", 0.5)}, [1, 2, 3]), da.Training(network=Wrong, steps=2)
    found, expected = (
        da.assimilate(RING, twin, own).to_xarray() for own in (neural(30, training=training), linear(30))
    )
    np.testing.assert_allclose(found.posterior_samples, expected.posterior_samples, atol=1e-7)
    assert found.fallback.all() and not found.network_share.any()


def test_a_real_gain_is_kept_and_none_is_seen_where_there_is_none():
    model = da.Model(lambda t, x, p: {"q": x.q}, {"q": normal(0.0, 1.0)}, time_step=1.0)

    def share(measures):
        twin = da.simulate(model, {"z": da.Sensor(measures, 0.1)}, [1.0], runs=6)
        return float(da.assimilate(model, twin, da.filters.NeuralEnKF(512)).to_xarray().network_share.mean())

    assert share(lambda t, x, p: torch.exp(2 * x.q)) > 0.9 and share("q") < 0.5
