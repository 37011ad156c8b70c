"""The filters' linear algebra, where a prior is far wider than the noise or a batch is very large."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import FILTERS, configured, normal, run

import torchda as da
from torchda.algebra import eigen

# The DEnKF at most halves a spread, by design. The LNETF only weights, and the sampler has its own tests.
EXACT_IF_LINEAR = [
    name for name in FILTERS if name not in ("free", "smc", "gpc_particle", "denkf", "lnetf", "particle")
]
SAMPLED = ("enkf", "esmda", "poly_enkf", "rhf", "var3d", "var4d", "nn_enkf", "nn_local", "nn_pce", "nn_transport")
WHOLE_STEPS = da.Integrator("rk4", 1.0, fused=False)


def constant(width, readings=(1.0, 1.03, 1.03), noise=0.01):
    model = da.Model(lambda t, x, p: {"a": 0 * x.a}, {"a": normal(0.0, width)})
    table = pd.DataFrame({"t": 1.0 + np.arange(len(readings)), "a": readings})
    return model, da.read_observations(table, {"a": da.Sensor("a", noise)})


def last(dataset, stage="analysis", row=-1):
    return dataset[f"{stage}_mean"].values[0, row], dataset[f"{stage}_std"].values[0, row]


@pytest.mark.parametrize("width", [1e6, 1e10])
def test_by_default_a_wide_prior_gives_the_mean_of_the_readings(width):
    mean, std = last(da.assimilate(*constant(width)).to_xarray())
    assert (mean.item(), std.item()) == pytest.approx((1.02, 0.01 / 3**0.5), rel=1e-3)


@pytest.mark.parametrize("name", EXACT_IF_LINEAR)
def test_every_filter_uses_the_first_reading_after_a_wide_prior(name):
    runs = 6 if name == "nn_local" else 1  # One run of it scatters by half the slack.
    found = run(configured(name, 400), *constant(1e6), start=0.0, integrator=WHOLE_STEPS, check=False, runs=runs)
    mean, std = (found[f"analysis_{own}"].values[:, -1].mean() for own in ("mean", "std"))
    slack = 0.2 if name in SAMPLED else 0.01
    assert mean.item() == pytest.approx(1.02, abs=slack * 0.005774)
    assert std.item() == pytest.approx(0.005774, rel=slack)


def trend(width, copies):
    """A line with a wide prior that several sensors read, and the least-squares fit at the last time."""
    model = da.Model(lambda t, x, p: {"a": p.b}, {"a": normal(0.0, width)}, {"b": normal(0.0, width)})
    times = np.arange(1.0, 5.0)
    readings = 0.5 + 0.5 * times + 0.01 * np.random.default_rng(0).normal(size=(copies, 4))
    sensors = {f"y{copy}": da.Sensor("a", 0.01) for copy in range(copies)}
    table = pd.DataFrame({"t": times} | dict(zip(sensors, readings, strict=True)))
    line, covariance = np.polyfit(times - 4, readings.mean(0), 1, w=np.full(4, copies**0.5 / 0.01), cov="unscaled")
    return model, da.read_observations(table, sensors), line[::-1], np.sqrt(covariance.diagonal())[::-1]


@pytest.mark.parametrize(
    ("name", "members", "copies"),
    [(name, 40, 2) for name in ("ekf", "pctu", "srpcu", "gn_pctu", "hopufg", "etkf", "ienks")] + [("etkf", 8, 12)],
)
def test_several_sensors_on_one_wide_variable(name, members, copies):
    model, observations, *exact = trend(1e8, copies)
    found = last(run(configured(name, members), model, observations, start=0.0, integrator=WHOLE_STEPS, check=False))
    assert (found[0] - exact[0]) / exact[1] == pytest.approx(0, abs=1e-3)
    assert found[1] == pytest.approx(exact[1], rel=1e-3)


@pytest.mark.parametrize(("members", "copies"), [(400, 2), (40, 50)])
def test_the_sampled_gain_with_several_sensors_on_one_wide_variable(members, copies):
    model, observations, *exact = trend(1e8, copies)
    found = last(run(da.filters.EnKF(members), model, observations, start=0.0, integrator=WHOLE_STEPS, check=False))
    assert (found[0] - exact[0]) / exact[1] == pytest.approx(0, abs=0.5)
    assert found[1] == pytest.approx(exact[1], rel=0.3)


def test_the_smoother_and_the_evidence_after_a_wide_prior():
    result = da.assimilate(*constant(1e6), da.filters.EKF(smooth=True), check=False).to_xarray()
    assert np.ravel(last(result, "smoothed", 0)) == pytest.approx([1.02, 0.005774], rel=1e-4)
    # Over the flat prior, the readings' density integrates to that of their scatter about the mean.
    exact = -np.log(1e6 * 0.01**2 * 3**0.5) - 1.5 * np.log(2 * np.pi) - (4 + 1 + 1) / 2
    assert float(result.log_evidence.sum()) == pytest.approx(exact, abs=1e-6)


def test_single_precision_resolves_a_prior_ten_thousand_times_the_noise():
    mean, std = last(da.assimilate(*constant(100.0), da.filters.UKF(), dtype="float32", check=False).to_xarray())
    assert (mean.item(), std.item()) == pytest.approx((1.02, 0.005774), rel=2e-3)


def test_the_compiled_cycle_hands_back_the_row_after_a_wide_prior():
    readings = np.r_[1.5, np.ones(199)]
    result = da.assimilate(*constant(1e6, readings, 0.1), da.filters.EKF(), start=0.0, check=False)
    assert result.summary()["cycle"]["path"] == "compiled"
    assert np.ravel(last(result.to_xarray())) == pytest.approx([readings.mean(), 0.1 / 200**0.5], rel=1e-6)


def test_a_prior_too_wide_for_the_precision_is_named():
    with pytest.warns(da.AssimilationWarning, match="rounding hides the noise"):
        da.assimilate(*constant(1e14), da.filters.EKF(), check=False)


def test_a_batch_too_large_for_cusolver_is_decomposed_in_parts(monkeypatch):
    whole = torch.linalg.eigh

    def limited(matrix):
        assert matrix.shape[:-2].numel() < 32_000
        return whole(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", limited)
    roots = torch.randn(3, 11_001, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values, vectors = eigen(roots @ roots.mT)
    torch.testing.assert_close(vectors * values.unsqueeze(-2) @ vectors.mT, roots @ roots.mT)
