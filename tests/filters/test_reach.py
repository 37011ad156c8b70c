"""The neural transport filters keep their members where the prior has mass."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal

import torchda as da
from torchda.filters.neural.task import allowed_share

WIDTH, NOISE, READINGS = 1.5, 3.0, [2.0, 2.0, 2.0]


@pytest.mark.parametrize(
    "filter",
    [da.filters.NeuralTransport(), da.filters.NeuralTransport(focus=1), da.filters.LocalNeuralTransport(1024)],
    ids=["nn_transport", "unfocused", "nn_local"],
)
def test_no_member_of_a_wide_log_normal_rate_is_thrown_out_of_the_posterior(filter):
    grid = np.linspace(-8, 8, 4001)  # In the prior's standard deviations.
    density = stats.norm.pdf(grid) * stats.norm.pdf(READINGS, np.exp(WIDTH * grid)[:, None], NOISE).prod(1)
    mean = np.average(grid, weights=density)
    std = np.average((grid - mean) ** 2, weights=density) ** 0.5

    model = da.Model(lambda t, x, p: {"k": 0.0}, {"k": LogNormal(0.0, WIDTH)}, bounds={"k": (0, None)})
    observations = da.read_observations(pd.DataFrame({"t": 0.0, "y": READINGS}), {"y": da.Sensor("k", NOISE)})
    members = np.log(da.assimilate(model, observations, filter, runs=4).to_xarray().posterior_samples.values) / WIDTH
    assert np.abs(members).max() < 4  # The posterior has 0.00005 of its mass beyond.
    assert members.mean() == pytest.approx(mean, abs=0.15 * std)
    assert members.std() == pytest.approx(std, rel=0.1)


def test_only_a_member_beyond_both_the_forecast_and_the_others_is_held_back():
    bulk = torch.tensor(stats.norm.ppf(np.linspace(0.001, 0.999, 999)))
    forecast = torch.cat([bulk, torch.tensor([20.0])]).reshape(1, -1, 1)
    centre = torch.zeros(1, 1, 1)
    assert (allowed_share(forecast, centre, forecast) == 1).all()  # A heavy tail stays.
    assert (allowed_share(bulk.reshape(1, -1, 1) - 50, centre - 50, forecast) == 1).all()  # All may move far.
    *others, wild = allowed_share(-forecast, centre, forecast).flatten().tolist()
    assert min(others) == 1 and 20 * wild == pytest.approx(4, rel=0.03)
