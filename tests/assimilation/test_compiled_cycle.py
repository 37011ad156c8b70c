"""The compiled cycle against the one in torch, with the same seed."""

import copy
import math
import warnings
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from problems import composed, normal
from torch.distributions import LogNormal, Uniform

import torchda as da
from torchda.core import scan
from torchda.filters.compiled import backend as compiled
from torchda.filters.compiled import formulas
from torchda.filters.compiled.kernel import CycleKernel
from torchda.solve.solver import NoKernel

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
ROWS = 24
FILTERS = {
    "enkf": da.filters.EnKF(23, inflation=1.02),
    "rotated enkf": da.filters.EnKF(5, rotate=True),
    "denkf": da.filters.DEnKF(12),
    "etkf": da.filters.ETKF(20, inflation=1.01, rotate=True),
    "small etkf": da.filters.ETKF(3),
    "letkf": da.filters.LETKF(9, radius=0.7),
    "particle": da.filters.ParticleFilter(300, resample_below=0.6),
    "ekf": da.filters.EKF(inflation=1.01),
    "ukf": da.filters.UKF(alpha=0.8, kappa=1.0),
}
MAIN_FILTERS = pytest.mark.parametrize("name", ["enkf", "etkf", "ekf", "ukf", "particle"])
RK4 = da.Integrator("rk4", 0.1)


@pytest.fixture(autouse=True)
def short_records_too(monkeypatch):
    monkeypatch.setattr(compiled, "FEWEST_ROWS", 1)


@contextmanager
def in_torch():
    refusal = mock.Mock(side_effect=NoKernel("a test says so"))
    with mock.patch.object(compiled, "twin_of", refusal):
        yield


@contextmanager
def counting_rows_in_torch():
    counted = mock.Mock(side_effect=scan.step)
    with mock.patch.object(scan, "step", counted), mock.patch.object(compiled, "step", counted):
        yield counted


def problem(seed=0, kind="rk4", noisy=False, bounded=False, inputs=False, jumps=False, sensors="plain", varying=False):
    """A forced ring with a rate to find, measured at irregular times with gaps, some of them twice."""
    rng, discrete = np.random.default_rng(seed), kind == "map"

    def rhs(t, x, p):
        push = p.push + 0.1 * p.ramp if inputs else 0.3
        rates = {
            "v": push * torch.cos(t) - p.rate * x.v + 0.2 * torch.sin(x.v.roll(1)) + 1,
            "s": 0.5 * x.v[0] ** 2 - x.s,
        }
        return {name: x[name] + 0.1 * rate for name, rate in rates.items()} if discrete else rates

    level = (lambda t, x, p: 0.05 * p.rate) if varying else 0.05
    model = da.Model(
        rhs,
        {"v": normal([1.0, 2.0, 1.5], 0.2), "s": normal(1.0, 0.1)},
        {"rate": LogNormal(-0.5, 0.2) if bounded else normal(0.6, 0.1), "gain": Uniform(0.8, 1.2) if bounded else 1.0},
        bounds={"v": (0.0, 2.2)} if bounded else None,
        process_noise={"v": level, "rate": 0.01} if noisy and not varying else {"v": level} if noisy else None,
        time_step=0.1 if discrete else None,
        counters=["s"] if jumps else (),
    )
    times = np.round(0.1 * np.cumsum([0, *rng.choice([0, 1, 2, 5], ROWS - 1)]), 10)
    table = pd.DataFrame({"time": times} | {name: rng.uniform(1.3, 1.9, ROWS) for name in ("a", "b", "c", "d")})
    table[["a", "b", "c", "d"]] = table[["a", "b", "c", "d"]].mask(rng.random((ROWS, 4)) < 0.3)
    table.loc[7, ["a", "b", "c", "d"]] = math.nan
    table = table.assign(error=rng.uniform(0.3, 0.6, ROWS), push=rng.random(ROWS), ramp=rng.random(ROWS))
    table["dose"] = np.where(rng.random(ROWS) < 0.3, 0.2, math.nan)
    read = {"a": da.Sensor("v[0]", 0.4), "b": da.Sensor("v[2]", 0.5), "c": da.Sensor("v[1]", 0.3)}
    read["d"] = da.Sensor("s", 0.9)
    if sensors == "rich":
        read["a"] = da.Sensor(lambda t, x, p: p.gain * x.v[0] ** 2 / (1.5 + 0.1 * torch.sin(t)), 0.4, position=0.0)
        read["b"] = da.Sensor("v[2]", "error")
        read["c"] = da.Sensor("v[1]", da.noise.LogNormal((lambda t, x, p: 0.1 + 0.1 * x.v[1]) if varying else 0.3))
    known = {"push": "hold", "ramp": "linear"} if inputs else {}
    known |= {"dose": da.Input(adds_to="v[1]")} if jumps else {}
    observations = da.read_observations(table, read, inputs=known)
    return model, observations, da.Integrator() if kind == "auto" else RK4, table


def assert_same(found, expected, rtol=1e-7):
    ours, theirs = found.to_xarray(), expected.to_xarray()
    if found.summary()["filter"] in ("EKF", "UKF"):  # A singular covariance has many roots, each with other draws.
        ours, theirs = ours.drop_vars("posterior_samples"), theirs.drop_vars("posterior_samples")
    xr.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 10)
    for part in ("warnings", "failures"):
        assert found.summary()[part] == expected.summary()[part]


def both_ways(model, observations, filter, rtol=1e-7, **options):
    """Gives the compiled result, and how many rows torch did for it."""
    with in_torch():
        expected = da.assimilate(model, observations, filter, check=False, **options)
    with counting_rows_in_torch() as advance:
        found = da.assimilate(model, observations, filter, check=False, **options)
    assert_same(found, expected, rtol)
    return found, advance.call_count


def is_covered(name, kind, noisy, jumps, sensors, varying):
    if name in ("ekf", "ukf"):
        return not (noisy and jumps) and not (varying and (noisy or sensors == "rich"))
    return not (noisy and kind == "auto")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "etkf" else pytest.mark.slow) for name in FILTERS]
)
@settings(max_examples=10, phases=[Phase.generate])
@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(["rk4", "auto", "map"]),
    sensors=st.sampled_from(["plain", "rich"]),
    flags=st.fixed_dictionaries(dict.fromkeys(["noisy", "bounded", "inputs", "jumps", "varying"], st.booleans())),
    runs=st.integers(1, 3),
)
def test_the_whole_result_is_that_of_torch(name, seed, kind, sensors, flags, runs):
    model, observations, integrator, table = problem(seed, kind, sensors=sensors, **flags)
    options = {"integrator": integrator, "runs": runs, "seed": seed, "forecast_to": table.time.max() + 0.5}
    # Where a state meets its bound, rounding can change an adaptive step, and the result by the solver's tolerance.
    rtol = 1e-4 if kind == "auto" and flags["bounded"] else 1e-7
    found, rows_in_torch = both_ways(model, observations, FILTERS[name], rtol, **options)
    covered = is_covered(name, kind, flags["noisy"], flags["jumps"], sensors, flags["varying"])
    assert (found.summary()["cycle"]["path"] == "compiled") == covered, found.summary()["cycle"]
    if covered and not flags["bounded"] and not found.summary()["failed_runs"]:
        assert rows_in_torch <= 2  # The first forecast and the first update are confirmed.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["etkf", "ekf", "ukf", "particle"])
def test_a_twin_experiment_by_the_models_own_kernel_has_the_same_scores(name, monkeypatch):
    monkeypatch.setattr(formulas, "MANY_STEPS", 1)
    build = composed("experiment=sakov_lorenz63", "observations.count=20", "integrator.fused=true")
    model = build.model()
    options = {"integrator": build.integrator(), "burn_in": 1.0, "record_every": 3}
    found, rows_in_torch = both_ways(model, build.observations(model), FILTERS[name], **options)
    assert rows_in_torch == 1 and found.summary()["scores"]["crps_analysis"]["mean"] > 0


@MAIN_FILTERS
def test_torch_takes_the_rows_with_an_outlier_a_censored_value_or_a_breakpoint_and_no_others(name):
    model, observations, _, table = problem(3)
    table = table.astype({"a": object})
    table.loc[10, "a"], table.loc[15, "a"] = 50.0, "<1.5"
    model.breakpoints = np.array([table.time[table.time.diff() > 0.3].iloc[-1] - 0.25])
    observations = da.read_observations(table, observations.sensors)
    found, rows_in_torch = both_ways(model, observations, FILTERS[name], integrator=RK4, gate=6.0)
    assert found.summary()["rejected"]["count"] == 1 and rows_in_torch == 2 + 3


@pytest.mark.parametrize("name", ["enkf", "ekf"])
def test_members_and_runs_that_blow_up_are_dealt_with_as_in_torch(name):
    model = da.Model(lambda t, x, p: {"x": x.x**2}, {"x": normal(0.3, 0.25)})
    table = pd.DataFrame({"time": np.arange(12.0), "x": [math.nan] * 11 + [1.0]})
    observations = da.read_observations(table, {"x": da.Sensor("x", 1.0)})
    summary = both_ways(model, observations, FILTERS[name], integrator=RK4, runs=2)[0].summary()
    assert summary["cycle"]["path"] == "compiled" and (summary["failures"] or summary["warnings"])


def test_a_stiff_row_goes_to_torchs_cycle():
    model = da.Model(
        lambda t, x, p: {"x": torch.where(t > 4, 1e5, 1.0) * (torch.cos(t) - x.x)}, {"x": normal(0.0, 1.0)}
    )
    observations = da.simulate(model, {"x": da.Sensor("x", 0.5)}, np.arange(1.0, 8))
    assert both_ways(model, observations, FILTERS["enkf"])[1] == 1 + 3


@MAIN_FILTERS
def test_an_alarm_sounds_at_the_same_row_for_the_same_runs(name):
    model, observations, _, _ = problem(5)
    values = observations.values.repeat(3, 1, 1)
    values[1, 12:] += 4
    values[2, 4:] += 4
    with pytest.warns(da.AssimilationWarning, match="run 2: Measurements lie"):
        found, _ = both_ways(model, replace(observations, values=values), FILTERS[name], integrator=RK4)
    assert [1, 2] in [warning["runs"] for warning in found.summary()["warnings"]]


@pytest.mark.slow
@MAIN_FILTERS
def test_no_digit_depends_on_how_the_rows_are_cut_into_stretches(name, monkeypatch, tmp_path):
    model, observations, _, _ = problem(1, noisy=True, inputs=True)

    def run(**options):
        return da.assimilate(model, observations, FILTERS[name], integrator=RK4, check=False, **options).to_xarray()

    whole = run()
    xr.testing.assert_identical(run(tensorboard=tmp_path), whole)
    monkeypatch.setattr(compiled, "FIRST_ROWS", 3)
    calls, advance = iter(range(100)), CycleKernel.__call__

    def failing(*arguments):
        if next(calls) == 2:
            raise OSError("the node went down")
        return advance(*arguments)

    with mock.patch.object(CycleKernel, "__call__", failing), pytest.raises(OSError, match="went down"):
        run(checkpoint=tmp_path / "state.npz", checkpoint_seconds=0)
    xr.testing.assert_identical(run(checkpoint=tmp_path / "state.npz"), whole)


def test_a_kernel_that_differs_from_torch_steps_aside_and_says_so():
    def reading(t, x, p):
        return x.v[0] * (1.0 if torch.is_tensor(x.v) else 2.0)

    model, observations, _, table = problem(2)
    observations = da.read_observations(table, dict(observations.sensors, a=da.Sensor(reading, 0.4)))
    found, _ = both_ways(model, observations, FILTERS["etkf"], integrator=RK4)
    assert found.summary()["cycle"] == {"path": "torch", "reason": "its first row differed from torch's"}


def test_a_sensor_that_writes_through_a_view_is_compiled():
    def reading(t, x, p):
        whole = x.v.clone()
        view = whole[:1]
        view[0] = 2 * x.v[1]
        return whole[0]

    model, observations, _, table = problem(2)
    observations = da.read_observations(table, dict(observations.sensors, a=da.Sensor(reading, 0.4)))
    found, _ = both_ways(model, observations, FILTERS["etkf"], integrator=RK4)
    assert found.summary()["cycle"]["path"] == "compiled"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "options", "reason"),
    [
        (da.filters.EKF(smooth=True), {}, "it smooths"),
        (da.filters.EKF(), {"dtype": "float32"}, "float32"),
        (da.filters.EnKF(10), {"integrator": da.Integrator("rk4", 0.1, fused=False)}, "fused is false"),
        (da.filters.EnKF(10), {"integrator": da.Integrator("dopri5")}, "no kernel"),
        (da.filters.EnKF(10**5), {}, "so much work"),
        (type("Mine", (da.filters.ETKF,), {})(10), {}, "Mine has no compiled twin"),
    ],
)
def test_the_summary_says_why_torch_ran(filter, options, reason):
    model, observations, _, _ = problem()
    cycle = da.assimilate(model, observations, filter, check=False, **{"integrator": RK4} | options).summary()["cycle"]
    assert cycle["path"] == "torch" and reason in cycle["reason"]


def test_a_kernel_that_fails_to_compile_steps_aside(monkeypatch):
    monkeypatch.setattr("torchda.filters.compiled.kernel._LOADED", {})
    monkeypatch.setattr("torchda.filters.compiled.kernel.compile_kernel", mock.Mock(side_effect=TypeError("no such")))
    model, observations, _, _ = problem()
    assert "could not compile" in both_ways(model, observations, FILTERS["ukf"])[0].summary()["cycle"]["reason"]


def test_a_copy_of_a_live_filter_takes_no_addresses_along_and_goes_on_alike():
    model, observations, _, _ = problem()
    live = da.Assimilator(model, observations.sensors, FILTERS["enkf"])
    live.step(0.5, {"a": 1.5})
    with mock.patch.object(compiled, "twin_of", wraps=compiled.twin_of) as set_up:
        found = copy.deepcopy(live).step(1.0, {"a": 1.4})
    assert set_up.call_count == 1 and torch.equal(found.mean, live.step(1.0, {"a": 1.4}).mean)


def test_a_missing_input_is_still_an_error():
    model, observations, _, table = problem(inputs=True)
    table.loc[:5, "push"] = math.nan
    observations = da.read_observations(table, observations.sensors, inputs=observations.inputs)
    with pytest.raises(da.InputError, match="Input 'push' has no value"):
        da.assimilate(model, observations, FILTERS["ekf"], integrator=RK4)


def live_estimates(model, observations, filter, table, between=lambda row: None):
    live = da.Assimilator(model, observations.sensors, filter, integrator=RK4, inputs=observations.inputs, runs=2)
    found = []
    for row, cells in enumerate(table.to_dict("records")):
        between(row)
        names = [*observations.columns, *observations.inputs, *["error"] * (observations.std is not None)]
        step = live.step(cells["time"], {name: cells[name] for name in names if not math.isnan(cells[name])})
        ahead = live.forecast(cells["time"] + 0.2)
        found += [step.mean, step.std, step.lower, step.upper, ahead.mean, ahead.std]
    return torch.stack(found)


@pytest.mark.slow
@MAIN_FILTERS
@pytest.mark.parametrize("options", [{}, {"noisy": True, "inputs": True, "sensors": "rich", "bounded": True}], ids=str)
def test_live_steps_are_those_of_torch(name, options):
    model, observations, _, table = problem(4, **options)
    with in_torch():
        expected = live_estimates(model, observations, FILTERS[name], table)
    with counting_rows_in_torch() as advance:
        torch.testing.assert_close(live_estimates(model, observations, FILTERS[name], table), expected)
    assert advance.call_count < ROWS


def test_a_live_filter_follows_a_sensor_whose_captured_value_changes():
    model, observations, _, table = problem(4)
    offset = [0.0]
    sensors = dict(observations.sensors, a=da.Sensor(lambda t, x, p: x.v[0] + offset[0], 0.4))
    observations = da.read_observations(table, sensors)

    def run():
        offset[0] = 0.0
        return live_estimates(model, observations, FILTERS["ukf"], table, lambda row: offset.insert(0, row // 10))

    with in_torch():
        expected = run()
    torch.testing.assert_close(run(), expected)


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_the_log_likelihood_is_compiled_unless_it_needs_gradients(name):
    level = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    model, observations, _, _ = problem(6, noisy=True, sensors="rich")
    options = {"sensors": dict(observations.sensors, d=da.Sensor("s", level)), "integrator": RK4}
    expected = da.log_likelihood(model, observations, FILTERS[name], **options)
    assert torch.autograd.grad(expected.sum(), level)[0] != 0
    with torch.no_grad(), counting_rows_in_torch() as advance:
        torch.testing.assert_close(da.log_likelihood(model, observations, FILTERS[name], **options), expected)
    assert advance.call_count <= 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rk4", "map"])
def test_the_samplers_inner_ensembles_give_the_posterior_of_torch(kind):
    model, observations, _, table = problem(7, kind, noisy=True, inputs=True, sensors="rich", varying=True)
    observations = da.read_observations(table[:9], observations.sensors, inputs=observations.inputs)
    sampler, done, advance = da.filters.SMC(128, inner="ensemble", inner_members=12), [], CycleKernel.__call__

    def counting(*arguments):
        done.append(len(result := advance(*arguments)))
        return result

    with warnings.catch_warnings(action="ignore"):
        with in_torch():
            expected = da.assimilate(model, observations, sampler, integrator=RK4)
        with mock.patch.object(CycleKernel, "__call__", counting):
            assert_same(da.assimilate(model, observations, sampler, integrator=RK4), expected)
    assert sum(done) > 9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rotated enkf", "denkf", "etkf", "particle", "ekf", "ukf"])
def test_a_batch_of_parameters_has_the_likelihoods_of_torch(name):
    model, observations, _, _ = problem(8, "map", noisy=True, bounded=True)
    options = {"parameters": {"gain": [0.9, 1.0, 1.1]}, "sensors": problem(8, sensors="rich")[1].sensors}
    options["sensors"] = dict(options["sensors"], b=observations.sensors["b"])
    with in_torch():
        expected = da.log_likelihood(model, observations, FILTERS[name], **options)
    with counting_rows_in_torch() as steps:
        torch.testing.assert_close(da.log_likelihood(model, observations, FILTERS[name], **options), expected)
    assert steps.call_count < ROWS / 2 and len(expected.unique()) == 3
