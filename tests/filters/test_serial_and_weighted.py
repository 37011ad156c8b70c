"""The EAKF, the RHF and the LNETF against plain loops in NumPy, and against quadrature."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import normal, run
from scipy import stats
from second_device import DEVICE, second_device
from torch.distributions import Gamma

import torchda as da
from torchda.filters import EAKF, ETKF, LNETF, RHF, FreeRun, Var3D
from torchda.filters.lnetf import tempered, transformed
from torchda.filters.serial import posterior_members
from torchda.observations.neighbourhoods import gaspari_cohn

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
SIZE, MEMBERS, RADIUS, NOISE = 40, 12, 1.0, 0.8
PLAIN = {"inflation": 1.0, "rotate": False}
VALUES = np.random.default_rng(0).normal(size=SIZE // 2)
VALUES[3] = np.nan


def still(t, x, p):
    return {"x": 0 * x.x}


RING = da.Model(still, {"x": normal(np.zeros(SIZE), 1.0)}, {"k": normal(0.0, 1.0)}, period=SIZE)


def row(values, measures, noise):
    columns = {f"y[{index}]": [value] for index, value in enumerate(values)} if len(values) > 1 else {"y": values}
    return da.read_observations(pd.DataFrame({"t": [0.0]} | columns), {"y": da.Sensor(measures, noise)}, "t")


def members_after(filter, model, observations, **options):
    return run(filter, model, observations, check=False, **options).posterior_samples[0].to_numpy()


def tapers(places):
    """(places, sites)."""
    offsets = np.abs(np.asarray(places, float)[:, None] - np.arange(SIZE))
    return gaspari_cohn(torch.from_numpy(np.minimum(offsets, SIZE - offsets)), RADIUS).numpy()


def test_the_eakf_takes_the_values_one_by_one_although_it_batches_them():
    observations = row(VALUES, "x[::2]", NOISE)
    members = members_after(FreeRun(MEMBERS), RING, observations)[:, :SIZE].copy()
    for column in np.random.default_rng(0).permutation(len(VALUES)):
        if not np.isnan(VALUES[column]):
            seen = members[:, 2 * column].copy()
            variance = 1 / (1 / seen.var(ddof=1) + 1 / NOISE**2)
            mean = variance * (seen.mean() / seen.var(ddof=1) + VALUES[column] / NOISE**2)
            shifts = mean + (seen - seen.mean()) * (variance / seen.var(ddof=1)) ** 0.5 - seen
            members += np.outer(shifts, np.polyfit(seen, members, 1)[0] * tapers([2 * column])[0])
    found = members_after(EAKF(MEMBERS, radius=RADIUS, **PLAIN), RING, observations)
    np.testing.assert_allclose(found[:, :SIZE], members, atol=1e-10)


def test_without_positions_the_eakf_has_the_moments_of_the_etkf_also_for_correlated_noise():
    model = da.Model(lambda t, x, p: {"a": 0.0, "b": 0.0}, {"a": normal(0.0, 1.0), "b": normal(1.0, 2.0)})
    observations = row([0.5, -1.0], ["a", "b"], da.noise.Correlated([[1.0, 0.6], [0.6, 2.0]]))
    serial, joint = (members_after(kind(MEMBERS, **PLAIN), model, observations) for kind in (EAKF, ETKF))
    np.testing.assert_allclose(serial.mean(0), joint.mean(0))
    np.testing.assert_allclose(np.cov(serial.T), np.cov(joint.T))
    with pytest.raises(da.InputError, match="needs independent noise"):
        run(RHF(), model, observations)


def test_the_lnetf_gives_each_site_its_weighted_moments_by_the_symmetric_root():
    observations, used = row(VALUES, "x[::2]", da.noise.StudentT(NOISE, 4.0)), ~np.isnan(VALUES)
    prior = members_after(FreeRun(MEMBERS), RING, observations)
    densities = stats.t.logpdf(VALUES, 4, prior[:, :SIZE:2], NOISE)[:, used]
    expected, anomalies = np.zeros_like(prior), prior - prior.mean(0)
    for site, weights in enumerate(np.exp(densities @ tapers(2 * np.flatnonzero(used)) / 1.4**2).T):
        weights /= weights.sum()
        values, vectors = np.linalg.eigh(np.diag(weights) - np.outer(weights, weights))
        local = weights @ prior + (vectors * np.sqrt(MEMBERS * values.clip(0))) @ vectors.T @ anomalies
        expected[:, site] = local[:, site]
        expected[:, -1] += local[:, -1] / SIZE
    found = members_after(LNETF(MEMBERS, radius=RADIUS, noise_scale=1.4, **PLAIN), RING, observations)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("width", [0.0, 1.0, 30.0])
def test_the_transform_holds_for_equal_and_for_collapsed_weights_and_tempering_keeps_members_in_effect(width):
    rng = torch.Generator().manual_seed(0)
    values, logs = torch.randn(50, 3, generator=rng).double(), width * torch.randn(50, generator=rng).double()
    moved, weights = transformed(values, logs.softmax(0)), logs.softmax(0)
    np.testing.assert_allclose(moved.mean(0), weights @ values, atol=1e-9)
    np.testing.assert_allclose(np.cov(moved.T, ddof=0), np.cov(values.T, aweights=weights, ddof=0), atol=1e-5)
    sizes = [1 / own.square().sum().item() for own in (weights, tempered(logs, 20))]
    assert sizes[1] == pytest.approx(max(20, sizes[0]), rel=0.01)


GRID = np.linspace(1e-3, 25, 5000)
CASES = {
    "heavy tails": (da.noise.StudentT(0.5, 3.0), 6.0, stats.t.pdf(6.0, 3, GRID, 0.5)),
    "a count": (da.noise.Poisson(), 0, stats.poisson.pmf(0, GRID)),
    "a censored count": (da.noise.Poisson(), ">4", stats.poisson.sf(4, GRID)),
    "a censored value": (0.3, "<1", stats.norm.cdf(1, GRID, 0.3)),
    "a level that varies": (da.noise.Proportional(0.3, 0.1), 1.0, stats.norm.pdf(1, GRID, np.hypot(0.3 * GRID, 0.1))),
}


@pytest.mark.parametrize("kind", [RHF, LNETF])
@pytest.mark.parametrize("case", CASES)
def test_a_skewed_prior_and_any_density_give_the_posterior_of_quadrature(kind, case):
    law, value, likelihood = CASES[case]
    model = da.Model(still, {"x": Gamma(torch.tensor([2.0]), 1.0)}, log_scale=[])
    density = stats.gamma.pdf(GRID, 2) * likelihood
    mean = np.average(GRID, weights=density)
    std = np.average((GRID - mean) ** 2, weights=density) ** 0.5
    result = run(kind(8000, **PLAIN), model, row([value], "x", law), check=False)
    assert result.analysis_mean.item() == pytest.approx(mean, abs=0.08 * std)
    assert result.analysis_std.item() == pytest.approx(std, rel=0.06)
    if kind is RHF:  # It has the whole shape, and not only two moments.
        ends = np.interp([0.05, 0.95], density.cumsum() / density.sum(), GRID)
        np.testing.assert_allclose([result.analysis_lower.item(), result.analysis_upper.item()], ends, atol=0.15 * std)


@pytest.mark.parametrize(("value", "width"), [(0.3, 1e-4), (8.0, 1.0), (-8.0, 1.0), (20.0, 2.0)])
def test_the_rank_histogram_follows_a_narrow_or_a_distant_likelihood(value, width):
    members = torch.from_numpy(stats.norm.ppf(np.arange(1, 41) / 41))
    peak = torch.tensor([value], dtype=torch.float64)
    moved = posterior_members(members, lambda points: -(((points - value) / width) ** 2) / 2, peak, width + 0 * peak)
    spread = members.std().item()
    centre = np.sign(value) * members[-1].item() * (1 - spread)  # Of the normal law whose tail holds 1 / 41.
    variance = 1 / (spread**-2 + width**-2)
    assert abs(moved.mean().item() - variance * (centre / spread**2 + value / width**2)) < 0.2 * variance**0.5
    assert moved.std().item() == pytest.approx(variance**0.5, rel=0.15)


def test_a_flat_likelihood_leaves_the_members_as_they_are_also_equal_ones():
    members, one = torch.tensor([2.0, 0.0, 0.0, 5.0, 0.0, 1.0], dtype=torch.float64), torch.ones(1).double()
    np.testing.assert_allclose(posterior_members(members, torch.zeros_like, one, one), members, atol=1e-3)


@pytest.mark.parametrize("kind", [RHF, LNETF])
def test_noise_without_a_density_is_refused_before_any_work(kind):
    law = da.noise.Sampled(lambda mean, rng: torch.normal(mean, 1.0, generator=rng))
    with pytest.raises(da.InputError, match="needs the density of sensor 'y'"):
        da.Assimilator(RING, {"y": da.Sensor("x", law)}, kind())


@pytest.mark.parametrize(
    "filter",
    [kind(MEMBERS, radius=RADIUS) for kind in (EAKF, RHF, LNETF)] + [Var3D(members=328, background=1.0)],
    ids=str,
)
def test_a_track_moves_what_lies_near_it_in_each_row_on_any_device(filter):
    model = da.Model(still, {"x": normal(np.zeros(SIZE), 1.0)}, period=SIZE)
    lines = pd.DataFrame({"t": [1.0, 1.0, 2.0], "place": [5.5, 39.5, 20.0], "y": 2.0})
    observations = da.read_observations(lines, {"y": da.Sensor("x", NOISE, track="place")}, "t")
    result = run(filter, model, observations, check=False)
    moved = np.abs(result.analysis_mean - result.forecast_mean)[0].to_numpy()
    for shift, places, measured in zip(moved, ([5.5, 39.5], [20.0]), ([5, 6, 39, 0], [20]), strict=True):
        assert shift[tapers(places).sum(0) == 0].max() < 1e-5 and shift[measured].mean() > 0.2
    with second_device():
        found = run(filter, model, observations, check=False, device=DEVICE)
    np.testing.assert_allclose(found.analysis_mean, result.analysis_mean, atol=1e-9)
