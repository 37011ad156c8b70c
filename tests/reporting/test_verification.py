"""Withheld sensors, supplied truths, leads and ranks, against a Kalman filter in NumPy and sums done by hand."""

import signal

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure
from problems import FILTERS, NOISE, RK4, TIMES, VALUES, configured, kalman, normal, oscillator, sensors, smoothed
from problems import slow_beyond_each_belief as each
from scipy.stats import chisquare, norm
from second_device import DEVICE, second_device

import torchda as da
from torchda.io.comparison.entries import read_entry
from torchda.io.comparison.sameness import mismatch
from torchda.io.plots import figures
from torchda.run.cycle import Cycle

FRAME = pd.DataFrame({"t": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1]})
ONLY_B = VALUES * [np.nan, 1]
SLOTS = np.searchsorted(np.unique(TIMES), TIMES)
LAT, LON = np.array([0.0, 30.0, 60.0]), np.array([-20.0, -10.0, 0.0, 10.0])


def table(withheld=True, **settings):
    sensors = {"a": da.Sensor("a", NOISE[0], assimilate=False)} if withheld else {}
    return da.read_observations(FRAME, sensors | {"b": da.Sensor("b", NOISE[1])}, **settings)


def walk(size=(), **options):
    """Each cell is an AR(1) process."""
    prior = normal(np.zeros(size), 1.0)
    return da.Model(lambda t, x, p: {"h": 0.8 * x.h}, {"h": prior}, process_noise={"h": 0.6}, time_step=1.0, **options)


def globe():
    return walk((3, 4), positions={"h": {"lat": LAT, "lon": LON}}, sphere=6371.0)


def assert_same_estimates(one, other):
    one, other = one.to_xarray(), other.to_xarray()
    for name, array in other.data_vars.items():
        if "against" not in array.dims:
            found = one[name].sel(sensor=other.sensor) if "sensor" in array.dims else one[name]
            np.testing.assert_array_equal(found, array, name)


@pytest.mark.parametrize("name", each([name for name in FILTERS if name != "gpc_particle"]))
def test_no_filter_uses_a_withheld_sensor_and_each_predicts_it(name):
    leads = None if name in ("smc", "esmda") else [0.8]
    filter = configured(name, 1000)
    result = da.assimilate(oscillator(), table(), filter, integrator=RK4, leads=leads)
    assert_same_estimates(result, da.assimilate(oscillator(), table(False), filter, integrator=RK4))
    values = ONLY_B * np.nan if name == "free" else ONLY_B
    mean, std = (own[SLOTS, 0] for own in (kalman(values=values)[:2] if leads else smoothed(values=values)))
    found = result.to_xarray().sel(run=0, sensor="a")
    np.testing.assert_allclose(found.analysed_mean, mean, atol=0.15)
    np.testing.assert_allclose(found.analysed_upper - found.analysed_mean, 1.645 * np.hypot(std, NOISE[0]), rtol=0.2)


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_the_scores_are_those_of_the_exact_filter(tmp_path, without_plots):
    result = da.assimilate(oscillator(), table(), da.filters.EKF(), burn_in=0.2, gate=9.0)
    mean, std = (own[SLOTS, 0] for own in kalman(values=ONLY_B)[:2])
    before = [
        kalman(values=np.where(TIMES[:, None] < time, ONLY_B, np.nan))[0][slot, 0]
        for time, slot in zip(TIMES, SLOTS, strict=True)
    ]
    found = result.to_xarray().sel(run=0, sensor="a")
    assert not found.assimilated
    np.testing.assert_allclose(found.predicted_mean, before, atol=1e-5)
    np.testing.assert_allclose(found.minus_forecast, VALUES[:, 0] - before, atol=1e-5)
    np.testing.assert_allclose(found.minus_analysis, VALUES[:, 0] - mean, atol=1e-5)
    counts = ~np.isnan(VALUES[:, 0]) & (TIMES > 0.2)
    error, spread = (mean - VALUES[:, 0])[counts], np.hypot(std, NOISE[0])[counts]
    z = error / spread
    crps = spread * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    line = result.scores().loc["withheld", "a", "analysis"]
    expected = [5, error.mean(), np.sqrt(np.mean(error**2)), np.sqrt(np.mean(spread**2)), np.mean(abs(z) < 1.645)]
    np.testing.assert_allclose(line[["count", "bias", "rmse", "spread", "coverage_90"]], expected, atol=1e-5)
    assert result.scores().loc["withheld", "a"].index.tolist() == ["forecast", "analysis"]
    assert line["crps"] == pytest.approx(crps.mean(), rel=0.05)
    assert result.summary()["scores"]["withheld_rmse_analysis"]["mean"] == pytest.approx(line["rmse"])
    result.save(tmp_path)
    pd.testing.assert_frame_equal(da.load_result(tmp_path).scores(), result.scores())
    np.testing.assert_allclose(pd.read_csv(tmp_path / "scores.csv")["rmse"], result.scores()["rmse"])


def test_likelihood_best_fit_and_arviz_leave_it_out_and_predictions_include_it():
    model = oscillator()
    assert float(da.log_likelihood(model, table())) == pytest.approx(kalman(values=ONLY_B)[2], abs=1e-5)
    best, other = (da.optimize(model, table(own), integrator=RK4) for own in (True, False))
    assert (best.values, best.log_likelihood) == (other.values, other.log_likelihood)
    assert best.predict([4.0], draws=8).to_xarray().sensor.values.tolist() == ["a", "b"]
    result = da.assimilate(model, table(), da.filters.EKF(), integrator=RK4)
    assert result.predict(table(), draws=8).to_xarray().sensor.values.tolist() == ["a", "b"]
    pytest.importorskip("arviz")
    assert list(result.to_arviz()["posterior_predictive"].data_vars) == ["b"]


def test_wild_values_on_a_withheld_track_reach_neither_the_gate_nor_the_inflation():
    rng = np.random.default_rng(0)
    lines = pd.DataFrame(
        {"t": np.repeat([1.0, 2.0, 3.0], 4), "lon": rng.uniform(-20, 10, 12), "lat": rng.uniform(0, 60, 12)}
    )
    lines = lines.assign(ship=rng.normal(size=12), buoy=50.0, error=0.1)
    ship = {"ship": da.Sensor("h", 0.3, track=["lon", "lat"])}
    both = ship | {"buoy": da.Sensor("h", "error", track=["lon", "lat"], assimilate=False)}
    filter = da.filters.LETKF(12, radius=3000.0, inflation="adaptive")
    result, alone = (da.assimilate(globe(), da.read_observations(lines, own), filter, gate=4.0) for own in (both, ship))
    assert_same_estimates(result, alone)
    assert result.summary()["rejected"] == alone.summary()["rejected"] and not result.summary()["warnings"]
    places = lines.set_index("t").to_xarray()
    between = result.field("h").analysis_mean[0].interp(time=places.t, lon=places.lon, lat=places.lat)
    assert result.scores().loc["withheld", "buoy", "analysis"]["bias"] == pytest.approx(float(between.mean()) - 50)


def test_a_wild_value_that_the_gate_rejects_spoils_no_lead():
    def rmse(value):
        observations = da.read_observations({"t": [1, 2, 3], "h": [0.2, value, 0.4]}, {"h": da.Sensor("h", 0.3)})
        return da.assimilate(walk(), observations, da.filters.EKF(), gate=5, leads=1).scores()["rmse"]

    pd.testing.assert_series_equal(rmse(50.0), rmse(np.nan))


def test_a_hybrid_has_its_static_spread_in_the_forecast_and_not_twice_in_the_analysis():
    sensors = {"used": da.Sensor("h", 0.3, position=[-5.0, 30.0]), "held": da.Sensor("h[1,2]", 0.4, assimilate=False)}
    observations = da.read_observations({"t": [1, 2], "used": [0.5, 1.0], "held": [0.0, 1.0]}, sensors)
    filter = da.filters.LETKF(400, radius=3000.0, hybrid=0.5, static={"h": da.Covariance(std=3.0, length=2000.0)})
    found = da.assimilate(globe(), observations, filter).to_xarray().sel(run=0, sensor="held", variable="h[1,2]")
    before, after = ((found[f"{own}_upper"] - found[f"{own}_mean"]) / 1.645 for own in ("predicted", "analysed"))
    np.testing.assert_allclose(before**2, (found.forecast_std.values**2 + 9) / 2 + 0.16)
    np.testing.assert_allclose(after, np.hypot(found.analysis_std.values, 0.4))


@pytest.mark.slow
def test_the_compiled_cycle_and_a_twin_are_the_same_without_it():
    used = {"used": da.Sensor("h[0]", 0.3)}
    twins = [
        da.simulate(walk(2), own, np.arange(1.0, 121))
        for own in (used | {"a": da.Sensor("h[1]", 0.3, assimilate=False)}, used)
    ]
    result, alone = (
        da.assimilate(walk(2), own, da.filters.EnKF(20), integrator=da.Integrator(fused=True)) for own in twins
    )
    assert result.summary()["cycle"]["path"] == "compiled"
    assert_same_estimates(result, alone)
    found = result.to_xarray().isel(run=0)
    np.testing.assert_allclose(found.analysed_mean.sel(sensor="a"), found.analysis_mean[:, 1], atol=1e-12)


@pytest.mark.parametrize(("noise", "flat"), [(1.0, True), (0.3, False)])
def test_ranks_are_flat_only_with_the_right_noise(noise, flat):
    def sensors(level):
        return {"used": da.Sensor("h[0]", 1.0), "held": da.Sensor("h[1:]", level, assimilate=False)}

    twin = da.simulate(walk(400), sensors(1.0), np.arange(8.0, 41, 8))
    lines = xr.Dataset(
        {"held": (("t", "i"), twin.values[0, :, :-1]), "used": ("t", twin.values[0, :, -1])}, {"t": twin.times}
    )
    result = da.assimilate(walk(400), da.read_observations(lines, sensors(noise)), da.filters.FreeRun(7), start=0)
    ranks = result.to_xarray().verified_ranks.sel(run=0, stage="forecast")[1]
    assert ranks.sum() == 5 * 399 and (chisquare(ranks).pvalue > 1e-3) == flat


def test_counts_and_censored_values_have_flat_ranks():
    rng = np.random.default_rng(1)
    model = da.Model(lambda t, x, p: {"h": x.h}, {"h": np.ones(300)}, time_step=1.0)
    counts, levels = rng.poisson(1.0, (3, 300)), np.exp(rng.normal(0, 0.5, (3, 300)))
    columns = {f"n[{i}]": counts[:, i] for i in range(300)} | {"t": [1, 2, 3], "used": [1.0] * 3}
    columns |= {f"c[{i}]": [str(own) if own > 0.9 else "<0.9" for own in levels[:, i]] for i in range(300)}
    sensors = {"n": da.noise.Poisson(), "c": da.noise.LogNormal(0.5)}
    sensors = {name: da.Sensor("h", law, assimilate=False) for name, law in sensors.items()}
    observations = da.read_observations(columns, sensors | {"used": da.Sensor("h[0]", 1.0)})
    result = da.assimilate(model, observations, da.filters.FreeRun(9))
    assert (chisquare(result.to_xarray().verified_ranks[0, 0, 1:3], axis=1).pvalue > 1e-3).all()
    line = result.scores().loc["withheld", "c", "forecast"]
    assert line[["count", "bias"]].tolist() == pytest.approx(
        [(levels > 0.9).sum(), -np.log(levels[levels > 0.9]).mean()]
    )


def test_leads_are_forecasts_from_the_nearest_analysis():
    times, rng = np.array([0.0, 1, 2, 3, 6, 7, 8]), np.random.default_rng(2)
    measured, truth = rng.normal(size=(2, 7))
    observations = da.read_observations({"t": times, "h": measured}, {"h": da.Sensor("h", 0.5)})
    result = da.assimilate(walk(), observations, da.filters.EKF(), leads=3, truth=truth, burn_in=1)
    mean, std = (result.to_xarray()[f"analysis_{name}"].values.ravel() for name in ("mean", "std"))
    # Pairs of the rows from which and to which it goes. The first row is in the burn-in.
    for lead, pairs in {1: [(1, 2), (2, 3), (4, 5), (5, 6)], 3: [(3, 4), (3, 5), (4, 6)]}.items():
        origin, target = np.transpose(pairs)
        damping = 0.8 ** (times[target] - times[origin])
        variance = (damping * std[origin]) ** 2 + 1 - damping**2
        for kind, values, noise in (("assimilated", measured, 0.25), ("truth", truth, 0.0)):
            line, error = result.scores().loc[kind, "h", f"lead {lead}"], damping * mean[origin] - values[target]
            expected = [
                np.mean(times[target] - times[origin]),
                len(pairs),
                np.mean(error**2) ** 0.5,
                np.mean(variance + noise) ** 0.5,
            ]
            np.testing.assert_allclose(line[["lead", "count", "rmse", "spread"]], expected)


def true_field(times):
    values = np.random.default_rng(3).normal(size=(len(times), 3, 4))
    values[:, 0, 0] = values[1] = np.nan
    return xr.DataArray(values, {"time": times, "latitude": LAT, "longitude": LON}, name="air")


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_truth_is_matched_by_time_and_coordinates_and_weighted_by_area(calendar, tmp_path):
    truth = true_field(xr.date_range("2000-01-01", periods=5, calendar=calendar))
    lines = xr.Dataset({"probe": ("time", [0.5, 1.0, -1.0, 0.2])}, {"time": truth.time[1:]})
    observations = da.read_observations(lines, {"probe": da.Sensor("h[1,1]", 0.3)})
    turned = truth.assign_coords(longitude=(LON % 360).astype("f4")).sortby("longitude")[::-1, ::-1].transpose()
    turned.reindex(latitude=[90.0, *LAT[::-1]], fill_value=9.0).to_netcdf(tmp_path / "truth.nc", engine="h5netcdf")
    for given in (tmp_path / "truth.nc", {"h": turned}, truth.values[1:]):
        result = da.assimilate(globe(), observations, da.filters.ETKF(8), truth=given)
        field = result.field("h").isel(run=0)
        np.testing.assert_array_equal(field.truth, truth[1:])
    area = np.cos(np.radians(field.lat))
    squares = ((field.analysis_mean - field.truth) ** 2).weighted(area)
    inside = ((field.analysis_lower <= field.truth) & (field.truth <= field.analysis_upper)).where(
        field.truth.notnull()
    )
    scores = result.summary()["scores"]
    assert scores["rmse_analysis"]["mean"] == pytest.approx(float(np.sqrt(squares.mean(["lat", "lon"])).mean()))
    assert scores["coverage_90"]["mean"] == pytest.approx(float(inside.weighted(area).mean()))
    assert result.scores().loc["truth", "h", "analysis"]["rmse"] == pytest.approx(float(squares.mean()) ** 0.5)
    assert result.to_xarray().rank_histogram.sum() == 3 * 11


FIELD = true_field([1.0, 2.0, 3.0])


def test_a_truth_on_a_masked_grid_whose_file_keeps_its_coordinates_apart(tmp_path):
    members = np.random.default_rng(5).normal(size=(8, 3, 4))
    members[:, 2, 3] = np.nan
    model = da.Model(
        lambda t, x, p: {"h": x.h},
        {"h": da.Samples(xr.DataArray(members, {"member": range(8), "lat": LAT, "lon": LON}))},
        time_step=1.0,
    )
    lon, lat = np.meshgrid(LON, LAT[::-1])
    stored = {
        "air": (("time", "y", "x"), FIELD.values[:, ::-1]),
        "nav_lon": (("y", "x"), lon),
        "nav_lat": (("y", "x"), lat),
    }
    xr.Dataset(stored, {"time": FIELD.time}).to_netcdf(tmp_path / "truth.nc", engine="h5netcdf")
    observations = da.read_observations({"t": [1, 2, 3], "probe": [0, 1, 0]}, {"probe": da.Sensor("h[1,1]", 0.3)})
    result = da.assimilate(model, observations, da.filters.ETKF(8), truth=tmp_path / "truth.nc", leads=2)
    np.testing.assert_array_equal(result.field("h").truth[0], FIELD + 0 * members[0])
    assert result.scores().loc["truth", "count"].tolist() == [20, 20, 10, 10]


REFUSED = {
    "none of them is one of the run's": {"truth": FIELD.assign_coords(time=[1.5, 2.5, 3.5])},
    "cannot be compared": {"truth": true_field(pd.date_range("2000", periods=3))},
    "no cell at any of the model's positions": {"truth": FIELD.assign_coords(longitude=LON + 5)},
    "has the axis 'member'": {"truth": FIELD.expand_dims(member=2)},
    "no coordinate 'lat'": {"truth": FIELD.drop_vars("latitude")},
    "one entry for each of the run's 3": {"truth": FIELD.values[:2]},
    r"needs \(3, 4\)": {"truth": FIELD.values.swapaxes(1, 2)},
    "has no value": {"truth": FIELD * np.nan},
    "cannot be read as NetCDF": {"truth": "absent.nc"},
    "Unknown variable in truth": {"truth": {"T": FIELD}},
    "positive length": {"leads": [0, 1]},
    "No two rows": {"leads": 30},
    "leaves nothing to do": {"leads": 1, "verify": False},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_verified_is_refused(message):
    observations = da.read_observations({"t": [1, 2, 3], "probe": [0, 1, 0]}, {"probe": da.Sensor("h[1,1]", 0.3)})
    with pytest.raises(da.InputError, match=message):
        da.assimilate(globe(), observations, da.filters.ETKF(8), **REFUSED[message])


@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_thinned_record_has_all_scores_and_leads_leave_adaptive_steps_alone(dtype):
    def run(**options):
        return da.assimilate(oscillator(process_noise={"b": 0.3}), table(), da.filters.EnKF(10), dtype=dtype, **options)

    whole, thinned = run(leads=1), run(leads=1, record_every=3)
    assert_same_estimates(whole, run())
    pd.testing.assert_frame_equal(thinned.scores(), whole.scores())
    np.testing.assert_array_equal(thinned.to_xarray().minus_analysis, whole.to_xarray().minus_analysis[:, [0, 3, 7]])


@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
def test_a_lost_run_has_no_scores_and_can_be_saved(tmp_path):
    model = da.Model(
        lambda t, x, p: {"a": x.a / (t < 2), "b": x.b}, dict.fromkeys("ab", normal(1.0, 1.0)), time_step=0.1
    )
    result = da.assimilate(model, table(), da.filters.EnKF(10), leads=1, truth={"a": np.zeros(7)})
    assert result.summary()["failed_runs"] == 1 and result.scores().empty
    result.save(tmp_path)
    assert np.isfinite(da.load_result(tmp_path).to_xarray().minus_analysis[0, 0]).all()


def test_runs_that_withhold_other_sensors_are_not_compared(tmp_path, without_plots):
    every = da.read_observations(FRAME, sensors())
    for name, observations in {"some": table(), "again": table(), "every": every}.items():
        da.assimilate(oscillator(), observations, da.filters.EKF(), integrator=RK4).save(tmp_path / name)
    some, again, every = (read_entry(tmp_path / name, 1) for name in ("some", "again", "every"))
    assert mismatch(some, again) is None and mismatch(some, every) == (False, "other sensors are withheld")


def test_groups_and_batches_of_runs_are_scored_together():
    frame = pd.concat([FRAME.assign(who="x"), FRAME.assign(who="y", a=FRAME.a + 1)])
    observations = da.read_observations(frame, table().sensors, group="who")
    result = da.assimilate(oscillator(per_group=["k"]), observations, da.filters.EKF(), runs=3, runs_at_once=2, leads=1)
    error = kalman(values=ONLY_B)[0][SLOTS, 0] - VALUES[:, 0]
    line = result.scores().loc["withheld", "a", "analysis"]
    assert line[["count", "bias"]].tolist() == pytest.approx([12, np.nanmean(error) - 0.5], abs=1e-5)
    assert float(result.to_xarray().minus_analysis.sel(sensor="a").mean()) == pytest.approx(-line["bias"])


def test_a_resumed_run_has_the_same_scores_and_refuses_other_verification(tmp_path, monkeypatch):
    def run(**options):
        options = {"leads": 1, "truth": {"a": np.arange(7.0)}, "integrator": RK4} | options
        return da.assimilate(oscillator(), table(), da.filters.EnKF(20), **options)

    def interrupted(cycle, *given, advance=Cycle.advance):
        if cycle.rows == 4:  # The first of two rows at one time.
            signal.raise_signal(signal.SIGINT)
        return advance(cycle, *given)

    with monkeypatch.context() as patch, pytest.raises(da.Interrupted):
        patch.setattr(Cycle, "advance", interrupted)
        run(checkpoint=tmp_path / "run.npz")
    for name, other in {"leads": 2, "truth": None}.items():
        with pytest.raises(da.StorageError, match=name):
            run(checkpoint=tmp_path / "run.npz", **{name: other})
    xr.testing.assert_identical(run(checkpoint=tmp_path / "run.npz").to_xarray(), run().to_xarray())


@pytest.mark.gpu
def test_a_second_device_gives_the_same():
    def run(device):
        options = {"leads": 1, "truth": {"a": torch.arange(7.0)}, "integrator": RK4, "gate": 5.0}
        return da.assimilate(oscillator(), table(), da.filters.ETKF(12), device=device, **options).to_xarray()

    expected = run("cpu")
    with second_device():
        xr.testing.assert_allclose(run(DEVICE), expected)


def test_live_steps_give_the_departures_of_a_whole_record():
    record = da.assimilate(oscillator(), table(), da.filters.EnKF(20), integrator=RK4).to_xarray().isel(run=0)
    live = da.Assimilator(oscillator(), table().sensors, da.filters.EnKF(20), integrator=RK4)
    for row in range(5):
        estimate = live.step(TIMES[row], FRAME.loc[row, ["a", "b"]].to_dict())
        assert (estimate.withheld is None) == np.isnan(VALUES[row, 0])
    np.testing.assert_allclose(estimate.mean[0], record.analysis_mean.sel(time=1.9))
    for name in ("measured", "minus_forecast", "minus_analysis"):
        assert estimate.withheld.loc[(0, "a"), name] == pytest.approx(float(record[name][4, 0]))


PROBLEM = """
model:
  source: model.py:damped
  time_step: 1
  states: {h: {law: Normal, loc: 0.0, scale: 1.0, size: [3, 4]}}
  process_noise: {h: 0.6}
  positions: {h: {lat: [0, 30, 60], lon: [-20, -10, 0, 10]}}
  sphere: 6371
observations:
  file: table.csv
  sensors:
    used: {measures: "h[1,1]", noise: 0.3}
    held: {measures: "h[1,2]", noise: 0.3, assimilate: false}
truth: {h: {file: truth.nc, variable: air}}
filter: etkf
"""


def test_the_command_line(torchda, tmp_path, capsys, without_plots):
    (folder := tmp_path / "study").mkdir()
    (folder / "model.py").write_text('def damped(t, x, p):\n    return {"h": 0.8 * x.h}\n')
    (folder / "table.csv").write_text("t,used,held\n1,0.5,0.1\n2,1,0\n3,0,-1\n")
    (folder / "problem.yaml").write_text(PROBLEM)
    FIELD.to_dataset().assign(other=FIELD + 1).to_netcdf(folder / "truth.nc", engine="h5netcdf")
    assert torchda("experiment=study/problem.yaml", "filter.members=8", "leads=[1,2]", "hydra.run.dir=out") is None
    sensors = {"used": da.Sensor("h[1,1]", 0.3), "held": da.Sensor("h[1,2]", 0.3, assimilate=False)}
    observations = da.read_observations(folder / "table.csv", sensors)
    expected = da.assimilate(globe(), observations, da.filters.ETKF(8), truth=FIELD, leads=2).scores()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "scores.csv", index_col=[0, 1, 2]), expected)
    assert "withheld held" in capsys.readouterr().out


@pytest.mark.slow
def test_the_figures_show_the_departures_where_they_were_measured():
    rng, times = np.random.default_rng(4), np.arange(1.0, 6)
    sensors = {"used": da.Sensor("h[0,:]", 0.3), "held": da.Sensor("h[2,::2]", 0.3, assimilate=False)}
    lines = xr.Dataset({"used": (("t", "i"), rng.normal(size=(5, 4))), "held": (("t", "j"), rng.normal(size=(5, 2)))})
    observations = da.read_observations(lines.assign_coords(t=times), sensors)
    result = da.assimilate(globe(), observations, da.filters.ETKF(30), leads=2)
    made = dict(figures(result.to_xarray(), Figure))
    for figure in made.values():
        figure.draw_without_rendering()
    misfit = lines.held.values - result.field("h").analysis_mean.values[0, :, 2, ::2]
    for panel, expected in ((1, misfit.mean(0)), (3, np.sqrt(np.mean(misfit**2, 0)))):
        dots = next(own for own in made["departures_h"].axes[panel].collections if len(own.get_offsets()) == 2)
        np.testing.assert_allclose(dots.get_offsets(), [[-20, 60], [0, 60]])
        np.testing.assert_allclose(dots.get_array(), expected)
    assert made["departures_h"].axes[2].xaxis.get_major_formatter()(340, 0) == "20°W"
    errors = result.scores().loc[[("withheld", "held", own) for own in ("analysis", "lead 1", "lead 2")], "rmse"]
    np.testing.assert_allclose(made["leads"].axes[0].lines[0].get_xydata(), np.c_[[0, 1, 2], errors])
    assert [len(axes.patches[0].get_data().values) for axes in made["measurement_ranks"].axes] == [4, 4, 4]
    marks = {line.get_label(): len(line.get_xdata()) for axes in made["field_h"].axes for line in axes.lines}
    assert marks == {"measured here": 4, "withheld here": 2}
