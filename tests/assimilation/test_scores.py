"""Twin experiments and their scores."""

import numpy as np
import pytest
import xarray as xr
from problems import DRIFT, NOISE, RK4, oscillator, run, sensors
from scipy.linalg import expm

import torchda as da

TIMES = 0.5 * np.arange(1, 13)


def twin(runs=3, times=TIMES, model=None, **options):
    return da.simulate(model or oscillator(), sensors(), times, runs=runs, **{"integrator": RK4, **options})


def test_scores_follow_their_definitions():
    result = da.assimilate(oscillator(), twin(), da.filters.EnKF(50), integrator=RK4, burn_in=2)
    data, scores = result.to_xarray(), result.summary()["scores"]
    late = data.sel(time=slice(2, None), variable=["a", "b"])
    expected = {
        "rmse_analysis": np.sqrt(((late.analysis_mean - late.truth) ** 2).mean("variable")).mean("time"),
        "rmse_forecast": np.sqrt(((late.forecast_mean - late.truth) ** 2).mean("variable")).mean("time"),
        "spread_analysis": np.sqrt((late.analysis_std**2).mean("variable")).mean("time"),
        "coverage_90": ((late.analysis_lower <= late.truth) & (late.truth <= late.analysis_upper)).mean(
            ["time", "variable"]
        ),
    }
    errors = data.measured[:, 3:].to_numpy() - late.forecast_mean.to_numpy()
    expected["innovation_chi2"] = (errors**2 / (late.forecast_std.to_numpy() ** 2 + NOISE**2)).mean((1, 2))
    for name, values in expected.items():
        values = np.asarray(values)
        assert scores[name] == pytest.approx({"mean": values.mean(), "stderr": values.std(ddof=1) / 3**0.5})
    path = (data.trajectory_mean - data.trajectory_truth)[data.step_time >= 2 - 1e-9]
    assert len(path) == 41
    assert data.mae_trajectory[0].item() == pytest.approx(abs(path).mean().item())
    assert data.rmse_trajectory[0].item() == pytest.approx(np.sqrt((path**2).mean("step")).mean().item())


def test_a_correct_filter_is_calibrated():
    result = da.assimilate(oscillator(), twin(400), da.filters.ETKF(100), integrator=RK4)
    scores, ranks = result.summary()["scores"], result.to_xarray().rank_histogram.sum("run").to_numpy()
    assert scores["coverage_90"]["mean"] == pytest.approx(0.9, abs=0.025)
    assert scores["innovation_chi2"]["mean"] == pytest.approx(1, abs=0.05)
    assert ranks.sum() == 400 * 12 * 2
    assert ranks[25:76].sum() / ranks.sum() == pytest.approx(0.5, abs=0.05)


def test_the_truth_follows_the_ode_and_the_noise_its_level():
    observations = twin(200, truth={"a": 1.0, "b": 0.0, "k": 0.3})
    exact = np.array([expm(DRIFT * time) @ [1.0, 0.0, 0.3] for time in TIMES])
    np.testing.assert_allclose(observations.truth.at(TIMES)[7], exact, atol=1e-5)
    np.testing.assert_allclose((observations.values.numpy() - exact[:, :2]).std((0, 1)), NOISE, rtol=0.05)


@pytest.mark.parametrize(
    "options", [{}, {"integrator": da.Integrator()}, {"model": oscillator(process_noise={"a": 1})}]
)
def test_a_run_depends_on_its_seed_and_number_alone(options):
    few, many = (run(da.filters.FreeRun(n), None, twin(r, TIMES[:t], **options)) for r, t, n in [(2, 3, 9), (5, 7, 9)])
    for name in ("truth", "measured", "prior_mean"):
        assert np.array_equal(
            few[name], many[name].isel(run=slice(2), time=slice(3), row=slice(3), missing_dims="ignore")
        )
    assert not np.array_equal(few.measured[0], few.measured[1])
    assert not np.array_equal(few.measured, twin(2, TIMES[:3], seed=1, **options).values)


def test_thinning_keeps_the_last_time_and_all_of_the_scores():
    whole, thin = (run(da.filters.EnKS(20), None, twin(), record_every=every) for every in (1, 5))
    assert thin.time.to_numpy().tolist() == [1.0, 3.5, 6.0]
    for name in ("analysis_mean", "forecast_std", "smoothed_mean", "rmse_analysis", "mae_trajectory"):
        xr.testing.assert_equal(thin[name], whole.sel(time=thin.time)[name])


def test_a_burn_in_past_the_end_is_announced():
    with pytest.warns(da.AssimilationWarning, match="burn-in"):
        assert da.assimilate(oscillator(), twin(), da.filters.EnKF(20), burn_in=99).summary()["burn_in"] == 0
