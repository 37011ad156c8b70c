"""The particle filter's jitter on posteriors with a narrow mode or a ridge, against exact answers."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import SHARED, needs_shared, normal
from torch.distributions import Uniform

import torchda as da
from torchda.filters.jitter import Cells

READINGS = np.array([0.3, -0.8, 1.1, 0.2, -0.5, 0.9, -1.2, 0.1])


def two_slopes(t, x, p):
    """Zero at ±5, and ten times as steep on the right."""
    return torch.where(p.k > 0, 10 * (p.k - 5), p.k + 5)


@pytest.mark.slow
@pytest.mark.parametrize(("idle", "dtype"), [(1, "float64"), (1, "float32"), (40, "float64")])
def test_a_narrow_mode_keeps_its_mass_however_many_other_variables_there_are(idle, dtype):
    grid = torch.linspace(-10, 10, 40_001, dtype=torch.float64)
    predicted = torch.where(grid > 0, 10 * (grid - 5), grid + 5)
    density = (-0.5 * (predicted[:, None] - torch.tensor(READINGS)).square().sum(1)).softmax(0)

    priors = {"k": Uniform(-10.0, 10.0), "idle": normal(np.zeros(idle), 1.0)}
    model = da.Model(lambda t, x, p: {"a": x.a}, {"a": 0.0}, priors, time_step=1.0)
    table = pd.DataFrame({"time": range(len(READINGS)), "y": READINGS})
    observations = da.read_observations(table, {"y": da.Sensor(two_slopes, 1.0)})
    filter = da.filters.ParticleFilter(8192, resample_below=1.0)
    result = da.assimilate(model, observations, filter, runs=2, dtype=dtype).to_xarray()

    # The modes lie 10 apart, so the mean gives the narrow one's mass, which is 1/11, to within 0.03.
    assert result.analysis_mean.sel(variable="k")[:, -1].mean() == pytest.approx(float(density @ grid), abs=0.3)


def deviations(values):
    """Of each of the equally weighted members (members, variables)."""
    weights, members = torch.full_like(values[:, 0], 1 / len(values)), torch.arange(len(values))
    with torch.device("meta"):  # No tensor may be made on the default device.
        return Cells.of(values[None], weights[None]).deviations(members[None])[0]


def test_deviations_have_the_spread_of_their_own_mode_and_keep_a_sum():
    draws = torch.randn((8000, 1), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    values = torch.cat([10 + 0.01 * draws[:2000], draws[2000:]])
    narrow, wide = deviations(values).tensor_split([2000])
    assert (narrow.std().item(), wide.std().item()) == pytest.approx((0.01, 1.0), rel=0.15)
    tied = deviations(torch.cat([values, 1 - values, torch.ones_like(values)], 1))
    assert tied.sum(1).abs().max() < 1e-12
    assert 0 < tied[:2000, 0].std() < 0.012


def test_independent_normal_variables_stay_one_cell():
    values = torch.randn((3, 4000, 4), generator=torch.Generator().manual_seed(0))
    assert Cells.of(values, torch.full((3, 4000), 1 / 4000)).whole.all()


@pytest.mark.parametrize("thickness", [0.1, 0.001, 0.0])
def test_a_straight_ridge_stays_one_cell(thickness):
    along, across = torch.randn((2, 3, 4000), generator=torch.Generator().manual_seed(0))
    values = torch.stack([along, 2 * along + thickness * across, torch.ones_like(along)], -1)
    assert Cells.of(values, torch.full((3, 4000), 1 / 4000)).whole.all()


def test_correlated_constants_keep_their_spread_over_many_rows():
    times = np.arange(1.0, 100.0)
    design = np.stack([np.ones_like(times), 1 + 0.1 * np.sin(times), 1 + 0.1 * np.cos(0.7 * times)], 1)
    readings = design @ [1.0, -0.5, 0.3] + 0.02 * np.random.default_rng(0).normal(size=len(times))
    covariance = np.linalg.inv(np.eye(3) + design.T @ design / 0.02**2)
    mean, std = covariance @ design.T @ readings / 0.02**2, np.sqrt(covariance.diagonal())

    def regression(t, x, p):
        return p.k[..., 0] + p.k[..., 1] * (1 + 0.1 * torch.sin(t)) + p.k[..., 2] * (1 + 0.1 * torch.cos(0.7 * t))

    model = da.Model(lambda t, x, p: {"a": x.a}, {"a": 0.0}, {"k": normal(np.zeros(3), 1.0)}, time_step=1.0)
    table = pd.DataFrame({"time": times, "y": readings})
    observations = da.read_observations(table, {"y": da.Sensor(regression, 0.02)})
    last = da.assimilate(model, observations, da.filters.ParticleFilter(), runs=4).to_xarray().isel(time=-1)

    assert last.analysis_std.values[:, 1:] / std == pytest.approx(1.05, abs=0.2)
    assert (last.analysis_mean.values[:, 1:] - mean) / std == pytest.approx(0.0, abs=0.5)


@pytest.mark.slow
@needs_shared
def test_perelsons_plateau_does_not_take_the_mode():
    def hiv(t, x, p):
        made = 480 * p.delta * x.T
        return {"T": 3.9e-7 * 11000 * x.Vin - p.delta * x.T, "Vin": -p.c * x.Vin, "Vni": made - p.c * x.Vni}

    rate = da.LogUniform(1e-5, 1e5)
    model = da.Model(hiv, {"T": 15061.32075, "Vin": 1.86e6, "Vni": 0.0}, {"c": rate, "delta": rate})
    sensors = {"virus": da.Sensor(lambda t, x, p: x.Vin + x.Vni, da.noise.LogNormal(0.32))}
    observations = da.read_observations(SHARED / "problems" / "perelson" / "data.csv", sensors)
    result = da.assimilate(model, observations, da.filters.ParticleFilter(20_000), runs=3).to_xarray()
    assert (result.posterior_samples.sel(variable="delta") < 0.05).mean() == pytest.approx(
        0.047, abs=0.04
    )  # On a grid.
