"""The fresh members that `nn_transport` aims at the measurement."""

import numpy as np
import pandas as pd
import torch
from problems import QUICK, normal

import torchda as da
from torchda.filters.neural.samples import proposed


def test_fresh_draws_crowd_where_there_is_promise_and_their_weights_undo_that():
    rng = torch.Generator().manual_seed(0)
    values = 3 + 2 * torch.randn(200, 500, 2, dtype=torch.float64, generator=rng)
    fresh = proposed(values, torch.exp(-((values[..., 0] - 5) ** 2) / 0.5), rng)
    assert (abs(fresh.values[..., 0] - 5) < 1).double().mean() > 0.85
    both, weights = torch.cat([values, fresh.values], 1).flatten(0, 1).numpy(), fresh.weights.flatten().numpy()
    np.testing.assert_allclose(np.average(both, 0, weights), 3, atol=0.03)
    np.testing.assert_allclose(np.cov(both.T, aweights=weights), 4 * np.eye(2), atol=0.1)


def test_it_comes_closer_to_an_exact_posterior_that_few_members_reach():
    model = da.Model(lambda t, x, p: {"q": p.k + p.k**3}, {"q": 0.0}, {"k": normal(0.0, 1.0)}, time_step=1.0)
    record = da.read_observations(pd.DataFrame({"t": [1.0], "y": [6.0]}), {"y": da.Sensor("q", 0.5)})
    grid = np.linspace(-6, 6, 20001)
    mean = np.average(grid, weights=np.exp(-(grid**2) / 2 - ((grid + grid**3 - 6) / 0.5) ** 2 / 2))

    def error(second_pass):
        filter = da.filters.NeuralTransport(256, training=QUICK, second_pass=second_pass)
        found = da.assimilate(model, record, filter, start=0.0, runs=100, check=False).to_xarray()
        return float(((found.analysis_mean.sel(variable="k") - mean) ** 2).mean() ** 0.5)

    assert error(True) < 0.7 * error(False)
