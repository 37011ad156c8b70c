"""Subjects in one table, against the one regression that holds them all."""

import os
import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import FILTERS, configured, normal, slow_beyond_each_belief
from scipy.stats import multivariate_normal

import torchda as da
from torchda.run.cycle import Cycle

TRACKING = [name for name in FILTERS if name not in ("gpc_particle", "free")]
EXACT = {"bgnmk", "daho", "ekf", "gn_pctu", "hopufg", "pcskf", "pctu", "srpcu", "ukf"}
TABLE = pd.DataFrame(
    {
        "subject": list("AAABBBCCC"),
        "t": [0, 1, 2, 1, 2, 3, 2, 3, 4],
        "w": [9.1, 9.4, 10.1, 10.6, 10.9, 11.6, 12.1, 12.4, 13.0],
    }
)
SENSORS = {"w": da.Sensor("w", 0.5)}
SHARED = da.Model(lambda t, x, p: {"w": p.gain}, {"w": normal(10.0, 2.0)}, {"gain": normal(0.0, 1.0)})
MIXED = da.Model(
    lambda t, x, p: {"w": p.gain + p.own},
    {"w": normal(10.0, 2.0)},
    {"own": normal(0.0, 0.3), "gain": normal(0.0, 1.0)},
    per_group=["own"],
)


def subjects(table=TABLE, **options):
    return da.read_observations(table, SENSORS, group="subject", **options)


def regression(table=TABLE, starts=0):
    """By name, the posterior of MIXED's parameters and of each subject's last weight; and the log-evidence."""
    whose, times = pd.get_dummies(table.subject).to_numpy(float), (table.t - starts).to_numpy()[:, None]
    design = np.hstack([whose, times, whose * times])
    mean, prior = np.array([10, 10, 10, 0, 0, 0, 0]), np.diag([4, 4, 4, 1, 0.09, 0.09, 0.09])
    total = design @ prior @ design.T + 0.25 * np.eye(len(table))
    gain, evidence = np.linalg.solve(total, design @ prior).T, multivariate_normal(design @ mean, total).logpdf(table.w)
    mean, covariance = mean + gain @ (table.w - design @ mean), prior - gain @ design @ prior
    names = ["gain", "own[A]", "own[B]", "own[C]", "w[A]", "w[B]", "w[C]"]
    pick = np.vstack([np.eye(7)[3:], design[[2, 5, 8]]])
    return dict(
        zip(names, zip(pick @ mean, np.diag(pick @ covariance @ pick.T) ** 0.5, strict=True), strict=True)
    ), evidence


def assert_near(found, exact, closeness):
    assert abs(found[0] - exact[0]) < closeness * exact[1] and abs(found[1] / exact[1] - 1) < closeness, (found, exact)


@pytest.mark.parametrize("name", slow_beyond_each_belief(TRACKING))
def test_subjects_share_their_gain(name):
    gain = da.assimilate(SHARED, subjects(), configured(name, 4000)).summary()["parameters"]["gain"]
    closeness = 1e-3 if name in EXACT else 0.7 if name == "denkf" else 0.15
    assert_near((gain["mean"], gain["std"]), (0.4864, 0.1876), closeness)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ukf", "etkf", "esmda", "particle", "pctu"])
def test_each_subjects_own_variables_are_given_all_subjects(name):
    result = da.assimilate(MIXED, subjects(), configured(name, 20000))
    parameters, samples = result.summary()["parameters"], result.to_xarray().posterior_samples[0]
    assert list(parameters) == ["gain", "own[A]", "own[B]", "own[C]"]
    for variable, exact in regression()[0].items():
        own = samples.sel(variable=variable)
        assert_near((own.mean(), own.std()), exact, 0.08)
        if variable in parameters:
            assert_near(tuple(parameters[variable].values()), exact, 0.08)


def test_the_evidence_is_that_of_the_whole_table():
    summary = da.assimilate(MIXED, subjects(), da.filters.EKF()).summary()
    assert summary["diagnostics"]["log_evidence"]["mean"] == pytest.approx(regression()[1])
    assert da.log_likelihood(MIXED, subjects()).item() == pytest.approx(regression()[1])


@pytest.mark.parametrize("dated", [False, True])
def test_each_subject_may_start_at_its_own_first_row(dated):
    late = TABLE.assign(t=TABLE.t + np.repeat([0, 30, 70], 3))
    table = late.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(late.t, "D")) if dated else late
    gain = da.assimilate(MIXED, subjects(table), da.filters.EKF(), start="each").summary()["parameters"]["gain"]
    assert_near(tuple(gain.values()), regression(starts=np.repeat([0, 1, 2], 3))[0]["gain"], 1e-6)
    with pytest.warns(da.AssimilationWarning, match="start=each"):
        da.assimilate(MIXED, subjects(table), da.filters.EKF())


def test_a_column_that_would_tell_repeated_times_apart_gets_a_warning():
    with pytest.warns(da.AssimilationWarning, match="give group='subject'"):
        da.read_observations(TABLE, SENSORS)


def test_each_subject_has_its_own_doses_and_its_own_times_in_the_result(tmp_path):
    model = da.Model(lambda t, x, p: {"w": -x.w}, {"w": 0.0})
    table = TABLE.assign(w=np.nan, dose=[1, 0, 0, 0, 2, 0, 3, 4, 0])
    result = da.assimilate(model, subjects(table, inputs={"dose": da.Input(adds_to="w")}), da.filters.EKF())
    result.save(tmp_path)
    e, nan = np.exp(-1), np.nan
    expected = [[0, e, e**2, nan, nan], [nan, 0, 0, 2 * e, nan], [nan, nan, 0, 3 * e, 3 * e**2 + 4 * e]]
    stored = da.load_result(tmp_path).to_xarray()
    np.testing.assert_allclose(stored.analysis_mean[0].sel(variable=["w[A]", "w[B]", "w[C]"]).T, expected, atol=1e-5)
    assert "".join(stored.row_group.values) == "AABABCBCC"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "pctu", "etkf", "ienks", "particle"])
def test_live_subjects_may_take_turns_across_a_save(name, tmp_path):
    def assimilator():
        return da.Assimilator(MIXED, SENSORS, configured(name, 20000 if name == "particle" else 1000))

    live, unbroken = assimilator(), assimilator()
    for subject, time, weight in TABLE.sort_values("t", kind="stable").itertuples(index=False):
        live.forecast(time, group=subject)
        estimate, expected = (each.step(time, {"w": weight}, group=subject) for each in (live, unbroken))
        np.testing.assert_array_equal(estimate.mean, expected.mean)
        live.save(tmp_path / "live.npz")
        live = assimilator().load(tmp_path / "live.npz")
    first = live.forecast(2.0, group="A")
    for found, variable in ((estimate, "gain"), (estimate, "own[C]"), (first, "own[A]"), (first, "w[A]")):
        assert_near(
            [value.item() for value in found[variable]], regression()[0][variable], 1e-5 if name in EXACT else 0.12
        )
    with pytest.raises(da.InputError, match="every step has a group"):
        live.step(5.0, {"w": 13.0})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["enkf", "esmda", "ukf", "particle"])
@pytest.mark.parametrize("runs_at_once", [None, 2])
def test_a_run_that_is_stopped_within_a_group_resumes_to_the_same_numbers(name, runs_at_once, tmp_path, monkeypatch):
    twin, armed, advance = da.simulate(MIXED, SENSORS, [1.0, 2.0, 3.0], groups=3, runs=3), [True], Cycle.advance

    def interrupted(cycle, state, info, watch):
        if cycle.group == "2" and info.time == 2 and armed and armed.pop():
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(cycle, state, info, watch)

    def run(**options):
        return da.assimilate(MIXED, twin, configured(name, 50), runs_at_once=runs_at_once, **options)

    monkeypatch.setattr(Cycle, "advance", interrupted)
    with pytest.raises(da.Interrupted) as stop:
        run(checkpoint=tmp_path / "run.npz", tensorboard=tmp_path)
    assert not stop.value.result.summary()["complete"]
    stop.value.result.save(tmp_path / "partial") if runs_at_once else None
    resumed = run(checkpoint=tmp_path / "run.npz", tensorboard=tmp_path)
    assert resumed.summary()["complete"]
    xr.testing.assert_equal(resumed.to_xarray(), run().to_xarray())


def test_a_new_run_does_not_take_up_the_later_groups_of_an_old_one(tmp_path):
    da.assimilate(SHARED, subjects(), da.filters.EKF(), checkpoint=tmp_path / "run.npz")
    (tmp_path / "run.npz").unlink()
    table = TABLE.assign(w=TABLE.w + np.where(TABLE.index == 2, 3, 0))
    again = da.assimilate(SHARED, subjects(table), da.filters.EKF(), checkpoint=tmp_path / "run.npz")
    xr.testing.assert_equal(again.to_xarray(), da.assimilate(SHARED, subjects(table), da.filters.EKF()).to_xarray())


@pytest.mark.slow
def test_a_twin_of_groups_shares_one_truth_and_is_calibrated():
    twin = da.simulate(MIXED, SENSORS, [1.0, 2.0], groups=["x", "y", "z"], runs=300)
    result = da.assimilate(MIXED, twin, da.filters.EKF())
    final = result.to_xarray().isel(time=-1).sel(variable=["gain", "own[x]", "own[z]"])
    np.testing.assert_allclose(((final.analysis_mean - final.truth) / final.analysis_std).std("run"), 1, atol=0.12)
    assert result.summary()["scores"]["coverage_90"]["mean"] == pytest.approx(0.9, abs=0.025)


def test_a_twin_of_a_table_has_its_rows_doses_gaps_and_limits():
    model = da.Model(lambda t, x, p: {"w": -p.k * x.w}, {"w": 0.0}, {"k": normal(1.0, 0.1)}, per_group=["k"])
    table = pd.DataFrame({"subject": list("AAABB"), "t": [0, 1, 3, 0, 1], "w": [None, "1", "<2", "5", "5"]})
    sensors, inputs = {"w": da.Sensor("w", 1e-9)}, {"dose": da.Input(adds_to="w")}
    design = da.read_observations(table.assign(dose=[10, 0, 0, 20, 0]), sensors, group="subject", inputs=inputs)
    twin = da.simulate(model, sensors, design, truth={"k": 1.0, "k[B]": 0.5})
    np.testing.assert_allclose(twin.values.flatten(), [np.nan, 2, 10 / np.e, 20 * np.exp(-0.5), 2], rtol=1e-5)
    assert twin.censored.flatten().tolist() == [0, -1, 0, 0, -1]


def test_a_run_that_is_lost_in_one_group_leaves_the_others_whole():
    model = da.Model(lambda t, x, p: {"w": p.gain}, {"w": normal(10.0, 2.0)}, {"gain": normal(0.0, 1.0)})
    twin = da.simulate(model, SENSORS, [1.0, 2.0], groups=3, runs=2)
    sound = da.assimilate(model, twin, da.filters.EKF()).to_xarray()
    twin.values[1, 1] = 1e300
    with pytest.warns(da.AssimilationWarning, match="Run 1 was lost at time 1 of group 2"):
        result = da.assimilate(model, twin, da.filters.EKF()).to_xarray()
    np.testing.assert_allclose(result.analysis_mean[0], sound.analysis_mean[0])
    assert result.analysis_mean[1].sel(variable=["gain", "w[2]", "w[3]"]).isnull().all()
    twin.values[0, 1] = 1e300
    with pytest.warns(da.AssimilationWarning):
        assert da.assimilate(model, twin, da.filters.EKF()).summary()["failed_runs"] == 2


def test_a_shared_parameter_cannot_wander():
    model = da.Model(SHARED.rhs, {"w": 10.0}, {"gain": normal(0.0, 1.0)}, process_noise={"gain": 0.1})
    with pytest.raises(da.InputError, match="Add it to per_group"):
        da.assimilate(model, subjects(), da.filters.EKF())
