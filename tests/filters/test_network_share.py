"""A retrained network counts only as far as held-out members bear it out."""

import numpy as np
import pytest
import torch
from problems import normal
from torch import nn
from torch.distributions import LogNormal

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


def test_with_too_few_members_nn_transport_is_the_enkf_and_says_so():
    twin = da.simulate(RING, {"z": da.Sensor("u[::2]", 0.5)}, [1, 2, 3])
    with pytest.warns(da.AssimilationWarning, match="too few members for so many"):
        found = da.assimilate(RING, twin, da.filters.NeuralTransport(4, inflation=1.1)).to_xarray()
    expected = da.assimilate(RING, twin, da.filters.EnKF(4, inflation=1.1)).to_xarray()
    np.testing.assert_allclose(found.posterior_samples, expected.posterior_samples, atol=1e-7)
    assert found.fallback.all()


def test_a_real_gain_is_kept_and_none_is_seen_where_there_is_none():
    model = da.Model(lambda t, x, p: {"q": x.q}, {"q": normal(0.0, 1.0)}, time_step=1.0)

    def share(measures):
        twin = da.simulate(model, {"z": da.Sensor(measures, 0.1)}, [1.0], runs=6)
        return float(da.assimilate(model, twin, da.filters.NeuralEnKF(512)).to_xarray().network_share.mean())

    assert share(lambda t, x, p: torch.exp(2 * x.q)) > 0.9 and share("q") < 0.5


def test_with_few_members_nn_local_leaves_the_parameters_to_the_letkf():
    states, rate = {"u": normal(np.zeros(40), 1.0)}, {"rate": normal(1.0, 0.2)}
    model = da.Model(lambda t, x, p: {"u": p.rate * x.u}, states, rate, time_step=1.0, period=40)
    folded = da.Sensor(lambda t, x, p: (x.u - 0.3).abs(), 0.1, position=np.arange(40.0))
    twin = da.simulate(model, {"z": folded}, [1.0])
    found, linear = (
        da.assimilate(model, twin, own, check=False).to_xarray()
        for own in (da.filters.LocalNeuralTransport(100), da.filters.LETKF(100))
    )
    assert found.network_share.item() > 0.5
    np.testing.assert_allclose(*(own.analysis_mean.sel(variable="rate") for own in (found, linear)))


def test_a_member_with_wild_noise_is_not_thrown_out_of_reach():
    level = {"level": LogNormal(-1.0, 1.5)}
    model = da.Model(lambda t, x, p: {"q": x.q}, {"q": normal(0.0, 1.0)}, level, time_step=1.0)
    twin = da.simulate(model, {"z": da.Sensor("q", da.noise.Gaussian("level"))}, [1.0], runs=4)
    neural = da.filters.NeuralEnKF(1000, training=da.Training(network=Wrong, steps=2))
    members = da.assimilate(model, twin, neural, check=False).to_xarray().posterior_samples.sel(variable="q")
    assert abs(members).max() < 5.5  # A prior of one, and a few members with a hundred times the noise.
