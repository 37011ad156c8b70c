"""The check, on problems whose posterior is known by a closed form or on a grid."""

import itertools
import math
import traceback
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from problems import NOISE, TIMES, VALUES, kalman, normal, oscillator, table
from scipy.linalg import expm
from torch.distributions import Uniform

import torchda as da
from torchda.run.check import difference

F = da.filters
WAVE_TIMES = np.arange(1.0, 9.0)
WAVE = np.cos(2.5 * WAVE_TIMES) + 0.2 * np.random.default_rng(0).standard_normal(8)


def wave(t, x, p):
    return {"a": p.pace * x.b, "b": -p.pace * x.a}


def unknown_pace(rhs=wave):
    """No linear update can find a frequency."""
    model = da.Model(rhs, {"a": 1.0, "b": 0.0}, {"pace": Uniform(0.1, 3.0)})
    return model, da.read_observations(pd.DataFrame({"t": WAVE_TIMES, "a": WAVE}), {"a": da.Sensor("a", 0.2)})


def quiet(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.AssimilationWarning)
        return da.assimilate(*arguments, **options)


@pytest.mark.filterwarnings("error::torchda.AssimilationWarning")
@pytest.mark.parametrize("process", [(0, 0, 0), (0.3, 0, 0.2)])
def test_an_exact_filter_agrees(process):
    model = oscillator(process_noise=dict(zip("abk", process, strict=True)))
    check = da.assimilate(model, table(), F.UKF(), check=True).summary()["check"]
    means, spreads, _ = kalman(process=process)
    assert check["verdict"] == "agrees"
    assert check["variables"]["k"]["exact_mean"] == pytest.approx(means[-1, 2], abs=0.15 * spreads[-1, 2])
    assert check["variables"]["k"]["exact_std"] == pytest.approx(spreads[-1, 2], rel=0.12)


def test_a_wrong_answer_is_warned_of_by_default_with_the_right_figures():
    with pytest.warns(da.AssimilationWarning, match="differs from the exact posterior.*'pace'.*filter=smc"):
        result = da.assimilate(*unknown_pace(), F.EKF(), start=0)
    grid = np.linspace(0.1, 3.0, 20001)
    weights = np.exp(-0.5 * (((np.cos(np.outer(grid, WAVE_TIMES)) - WAVE) / 0.2) ** 2).sum(1))
    summary = result.summary()
    assert summary["check"]["verdict"] == "differs"
    assert summary["check"]["variables"]["pace"]["exact_mean"] == pytest.approx(
        grid @ weights / weights.sum(), abs=0.005
    )
    assert summary["check"]["reason"] in [warning["message"] for warning in summary["warnings"]]
    assert "Check: differs" in repr(result)


def test_it_changes_none_of_the_filters_numbers():
    on, off = (quiet(*unknown_pace(), F.EnKF(64), start=0, runs=2, check=check) for check in (True, False))
    assert on.to_xarray().identical(off.to_xarray())
    assert on.summary()["parameters"] == off.summary()["parameters"]
    assert on.summary()["check"]["verdict"] != off.summary()["check"]["verdict"] == "skipped"


@pytest.mark.parametrize(
    ("shift", "ratio", "differs"), [(0.9, 1, False), (-1.3, 1, True), (0, 1.9, False), (0, 2.4, True), (0, 0.4, True)]
)
def test_the_limits_of_the_verdict(shift, ratio, differs):
    exact = torch.from_numpy(np.random.default_rng(1).normal(5.0, 2.0, 1024))
    draws = exact.mean() + 2.0 * shift + ratio * (exact - exact.mean())
    assert (difference(draws, exact, positive=False).excess > 1) == differs


def test_islands_that_disagree_widen_the_limits():
    exact = torch.from_numpy(np.random.default_rng(1).normal(np.tile([-2.0, -1.0, 1.0, 2.0], 256), 0.5))
    found = difference(exact + 1.3 * exact.std(), exact, positive=False)
    assert found.shift > 1 > found.excess


def test_where_it_is_too_dear_the_draws_are_run_again_from_the_start():
    model = da.Model(oscillator().rhs, {"a": 1.0, "b": 0.0}, {"k": normal(0.5, 0.8)})
    result = quiet(model, table(), F.ETKF(64), check=1e-9)
    check, forces = result.summary()["check"], result.to_xarray()["posterior_samples"][0].sel(variable="k").to_numpy()
    drift = np.array([[-0.1, 1.0, 0.0], [-1.0, -0.2, 1.0], [0.0, 0.0, 0.0]])
    courses = np.array([[(expm(drift * time) @ [1.0, 0.0, force])[:2] for time in TIMES] for force in forces])
    chi2 = np.sort(np.nanmean(((courses - VALUES) / NOISE) ** 2, (1, 2)))
    assert check["verdict"] == "skipped"
    assert "check=True" in check["reason"]
    assert (check["refit"]["best_chi2"], check["refit"]["median_chi2"]) == pytest.approx((chi2[0], chi2[31]), rel=1e-4)
    assert "Run again from the start" in repr(result)


def test_a_twin_experiment_is_checked_only_on_request():
    model, sensors = oscillator(), table().sensors
    twin = da.simulate(model, sensors, [1.0, 2.0, 3.0], runs=2)
    verdicts = [
        da.assimilate(model, twin, F.EKF(), check=check).summary()["check"]["verdict"] for check in ("auto", True)
    ]
    assert verdicts == ["skipped", "agrees"]


def test_values_that_the_gate_rejected_are_left_out_of_the_sampler_too():
    values = VALUES.copy()
    values[-1, 0] = 60.0
    check = quiet(oscillator(), table(values=values), F.EKF(), gate=5.0).summary()["check"]
    assert check["verdict"] == "agrees"


def test_groups_are_compared_by_their_own_parameters():
    model = da.Model(lambda t, x, p: {"w": p.gain}, {"w": normal(10, 2)}, {"gain": normal(0, 1)}, per_group=["gain"])
    frame = pd.DataFrame({"who": list("AAABBB"), "t": [0, 1, 2] * 2, "w": [9.1, 9.4, 10.1, 12.0, 10.9, 10.1]})
    observations = da.read_observations(frame, {"w": da.Sensor("w", 0.5)}, time="t", group="who")
    check = da.assimilate(model, observations, F.EKF()).summary()["check"]
    assert (check["verdict"], list(check["variables"])) == ("agrees", ["gain[A]", "gain[B]"])


def test_a_law_without_a_density_is_skipped_with_the_reason():
    law = da.noise.Sampled(lambda predicted, rng: predicted + torch.randn(predicted.shape, generator=rng))
    observations = da.read_observations(pd.DataFrame({"t": [1.0, 2.0], "a": [0.5, 0.2]}), {"a": da.Sensor("a", law)})
    with pytest.warns(da.AssimilationWarning, match="could not be checked.*density"):
        check = da.assimilate(oscillator(), observations, F.EnKF(64), check=True).summary()["check"]
    assert check["verdict"] == "skipped"


def test_a_model_that_raises_in_the_check_does_not_cost_the_result():
    def fussy(t, x, p):
        if any(frame.filename.endswith("sampler.py") for frame in traceback.extract_stack()):
            raise OverflowError("too many")
        return {"c": x.c * p.rate * math.cos(0 * t)}  # Not traced, so that the sampler calls it.

    model = da.Model(fussy, {"c": 1.0}, {"rate": Uniform(0.1, 0.9)}, time_step=1.0)
    observations = da.read_observations(pd.DataFrame({"t": [1.0], "c": [0.5]}), {"c": da.Sensor("c", 0.01)})
    summary = da.assimilate(model, observations, F.ETKF(50), start=0).summary()
    assert summary["parameters"]["rate"]["mean"] == pytest.approx(0.5, abs=0.01)
    assert (summary["check"]["verdict"], "too many" in summary["check"]["reason"]) == ("skipped", True)


@pytest.mark.parametrize("check", ["yes", -1, None])
def test_a_bad_setting_is_refused(check):
    with pytest.raises(da.InputError, match="check must"):
        da.assimilate(oscillator(), table(), F.EKF(), check=check)


def test_a_sampler_that_outlasts_the_budget_is_stopped_at_once(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr("torchda.run.check.sampler_seconds", lambda *arguments: 1.0)
    monkeypatch.setattr("torchda.run.check.clock_for", lambda context: lambda: 1000.0 * next(ticks))
    check = quiet(*unknown_pace(), F.EKF(), start=0, check=2500).summary()["check"]
    assert (check["verdict"], "did not finish" in check["reason"], next(ticks)) == ("skipped", True, 4)


def test_a_cheap_simulator_is_checked():
    simulator = da.Simulator(lambda start, end, x, p: {"c": x["c"] + p["gain"]})
    observations = da.read_observations(pd.DataFrame({"t": [1.0], "c": [1.0]}), {"c": da.Sensor("c", 1.0)})
    model = da.Model(simulator, {"c": 0.0}, {"gain": normal(0, 1)})
    gain = da.assimilate(model, observations, F.UKF(), start=0, check=1e6).summary()["check"]["variables"]["gain"]
    assert (gain["exact_mean"], gain["exact_std"]) == pytest.approx((0.5, 0.5**0.5), abs=0.1)


def test_the_command_warns_of_the_flu_posterior_that_is_several_times_too_wide(torchda, capsys, without_plots):
    assert torchda("experiment=school_flu", "filter=enkf", "hydra.run.dir=run") is None
    assert "The result is approximate. Check: differs" in capsys.readouterr().out
