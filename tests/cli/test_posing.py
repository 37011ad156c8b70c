"""Each way of posing a problem, from a YAML file."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from scipy import stats

from torchda.run.cycle import Cycle

MODELS = """
import torch

def gain(t, x, p): return {"w": p.gain}
def own_gain(t, x, p): return {"w": p.gain + p.own}
def decay(t, x, p): return {"a": -p.k * x.a}
def still(t, x, p): return {"a": 0.0}
def shrink(t, x, p): return {"a": 0.75 * x.a}
def outflow(t, x, p): return {"a": -0.5 * x.a, "new": 0.5 * x.a}
def pools(t, x, p): return {"a": 0.0, "b": 0.0}
def pulse(t, x, p): return {"a": -0.1 * x.a + torch.where((t >= 7) & (t < 7.5), 200.0, 0.0)}
def first_share(p): return 7.7 * p.share
def second_share(p): return 7.7 * (1 - p.share)
def fifth(t, x, p): return 0.2 * x.a
"""
WEIGHTS = {
    "subject": list("AAABBBCCC"),
    "week": [0, 1, 2, 1, 2, 3, 2, 3, 4],
    "weight": [9.1, 9.4, 10.1, 10.6, 10.9, 11.6, 12.1, 12.4, 13.0],
}
SUBJECTS = "{sensors: {weight: {measures: w, noise: 0.5}}, group: subject}"
SHARED_GAIN = """
source: models.py:gain
states: {w: {law: Normal, loc: 10, scale: 2}}
parameters: {gain: {law: Normal, loc: 0, scale: 1}}
"""
OWN_GAIN = """
source: models.py:own_gain
states: {w: {law: Normal, loc: 10, scale: 2}}
parameters: {gain: {law: Normal, loc: 0, scale: 1}, own: {law: Normal, loc: 0, scale: 0.3}}
per_group: [own]
"""
READS_A = "{sensors: {a: {measures: a, noise: 1}}}"


@pytest.fixture
def attempt(torchda, tmp_path, without_plots):
    """Writes a problem into a folder of its own, and runs it from outside. Returns the error message, if any."""
    (folder := tmp_path / "problem").mkdir()
    (folder / "models.py").write_text(MODELS)

    def run(model, observations, table, overrides, out="out"):
        config = {"model": yaml.safe_load(model), "observations": yaml.safe_load(observations)}
        if table is not None:
            pd.DataFrame(table).to_csv(folder / "table.csv", index=False)
            config["observations"]["file"] = "table.csv"
        (folder / "own.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        return torchda(
            "experiment=problem/own.yaml", "integrator.fused=false", f"hydra.run.dir={out}", *overrides.split()
        )

    return run


@pytest.fixture
def solve(attempt):
    def run(*problem, out="out"):
        assert attempt(*problem, out=out) is None
        return xr.load_dataset(Path(out, "results.nc"))

    return run


def final(data, *names):
    """The means and the standard deviations."""
    last = data.isel(run=0, time=-1).sel(variable=list(names))
    return np.array([last.analysis_mean, last.analysis_std]).squeeze()


def on_grid(grid, density):
    mean = np.average(grid, weights=density)
    return mean, np.average((grid - mean) ** 2, weights=density) ** 0.5


@pytest.mark.slow
def test_subjects_share_a_parameter(solve):
    data = solve(SHARED_GAIN, SUBJECTS, WEIGHTS, "filter=ukf")
    np.testing.assert_allclose(final(data, "gain"), [0.4864, 0.1876], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["0", "each"])
def test_subjects_own_parameters_are_those_of_a_linear_regression(solve, start):
    data = solve(OWN_GAIN, SUBJECTS, WEIGHTS, f"filter=ekf start={start}")
    whose = pd.get_dummies(WEIGHTS["subject"]).to_numpy(float)
    weeks = np.array(WEIGHTS["week"]) - (whose @ [0, 1, 2] if start == "each" else 0)
    design = np.column_stack([weeks, whose * weeks[:, None], whose]) / 0.5
    covariance = np.linalg.inv(design.T @ design + np.diag(np.repeat([1, 0.3, 2], [1, 3, 3]) ** -2.0))
    mean = covariance @ design.T @ (np.array(WEIGHTS["weight"]) - 10) / 0.5
    expected = [mean[:4], np.sqrt(np.diag(covariance))[:4]]
    np.testing.assert_allclose(final(data, "gain", "own[A]", "own[B]", "own[C]"), expected, atol=0.005)


@pytest.mark.slow
def test_a_run_of_groups_resumes_to_the_same_numbers(attempt, solve, torchda, monkeypatch):
    problem, armed, advance = (OWN_GAIN, SUBJECTS, WEIGHTS, "filter=enkf runs=2"), [True], Cycle.advance

    def interrupted(cycle, state, info, watch):
        if cycle.group == "B" and info.time == 2 and armed and armed.pop():
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(cycle, state, info, watch)

    monkeypatch.setattr(Cycle, "advance", interrupted)
    assert attempt(*problem, out="stopped") == 128 + signal.SIGTERM
    assert xr.load_dataset("stopped/results.nc").sizes["row"] == 5
    assert torchda("resume=stopped") is None
    xr.testing.assert_equal(xr.load_dataset("stopped/results.nc"), solve(*problem))
    resumed, whole = (json.loads(Path(folder, "summary.json").read_text()) for folder in ("stopped", "out"))
    assert resumed | {"seconds": None} == whole | {"seconds": None}


@pytest.mark.slow
@pytest.mark.parametrize("groups, second", [("2", "2"), ("[ann, bob]", "bob"), ("[7, 9]", "9")])
def test_a_twin_of_groups_takes_true_values_by_group(solve, groups, second):
    truth = f"{{w: 10, gain: 0.5, own: 0, 'own[{second}]': 0.25}}"
    twin = f"{{sensors: {{weight: {{measures: w, noise: 0.001}}}}, count: 2, groups: {groups}, truth: {truth}}}"
    data = solve(OWN_GAIN, twin, None, "filter=ekf")
    np.testing.assert_allclose(data.measured.squeeze(), [10.5, 10.75, 11, 11.5], atol=0.005)
    assert data.row_group[1] == second


def test_a_twin_of_a_table_has_its_groups_doses_and_limits(solve):
    model = "{source: models.py:decay, states: {a: 0}, parameters: {k: {law: Normal, loc: 1, scale: 0.1}}}"
    twin = "{sensors: {a: {measures: a, noise: 0.001}}, inputs: {dose: {adds_to: a}}, group: who, twin: true}"
    table = {"who": list("AAABB"), "t": [0, 1, 3, 0, 2], "a": ["", "1", "<2", "", "5"], "dose": [10, 0, 0, 20, 0]}
    data = solve(model, twin, table, "filter=ekf observations.truth={k:0.95}")
    expected = [np.nan, np.nan, 10 * np.exp(-0.95), 20 * np.exp(-1.9), 2]
    np.testing.assert_allclose(data.measured.squeeze(), expected, atol=0.005)
    assert data.censored.squeeze().values.tolist() == [0, 0, 0, 0, -1]


def test_a_dose_enters_at_once(solve):
    model = "{source: models.py:decay, states: {a: 0}, parameters: {k: 0.1}}"
    doses = "{sensors: {a: {measures: a, noise: 1}}, inputs: {dose: {adds_to: a}}}"
    data = solve(model, doses, {"t": [0, 7.3, 24], "dose": [None, 100, None], "a": [0, 0, 19]}, "filter=ekf")
    np.testing.assert_allclose(data.analysis_mean.squeeze(), [0, 0, 18.825], atol=1e-3)


def test_no_step_crosses_a_breakpoint(solve):
    model = "{source: models.py:pulse, states: {a: 100}, breakpoints: [7, 7.5]}"
    data = solve(model, READS_A, {"t": [0, 24], "a": [100, 28]}, "filter=ekf")
    assert final(data, "a")[0] == pytest.approx(100 * np.exp(-2.4) + 2000 * (np.exp(-1.65) - np.exp(-1.7)), rel=1e-4)


def test_a_map_steps_in_the_truth_and_in_the_filter(solve):
    data = solve("{source: models.py:shrink, states: {a: 4}, time_step: 1}", READS_A, None, "filter=ekf")
    for found in (data.truth, data.analysis_mean):
        np.testing.assert_allclose(found.squeeze()[:3], [3, 2.25, 1.6875])


@pytest.mark.parametrize(
    "counters, counts", [("[new]", [39.347, 23.865, 14.475]), ("{new: 2}", [39.347, 39.347 + 23.865, 14.475])]
)
def test_counters_go_back_to_zero(solve, counters, counts):
    model = f"{{source: models.py:outflow, states: {{a: 100, new: 0}}, counters: {counters}}}"
    cases = "{sensors: {cases: {measures: new, noise: {law: NegativeBinomial, dispersion: 20}}}}"
    data = solve(model, cases, {"t": [1, 2, 3], "cases": np.round(counts)}, "filter=particle filter.members=8 start=0")
    np.testing.assert_allclose(data.analysis_mean.sel(variable="new")[0], counts, atol=2e-3)


def test_a_start_is_computed_from_a_parameter(solve):
    model = """
    source: models.py:pools
    states: {a: models.py:first_share, b: models.py:second_share}
    parameters: {share: {law: Beta, concentration1: 2, concentration0: 8}}
    """
    data = solve(model, READS_A, {"t": [0, 1], "a": [2.5, 3.1]}, "filter=particle filter.members=4000")
    np.testing.assert_allclose(data.posterior_samples.sel(variable=["a", "b"]).sum("variable"), 7.7, atol=1e-6)
    shares = np.linspace(0, 1, 1001)
    density = stats.beta.pdf(shares, 2, 8) * stats.norm.pdf([[2.5], [3.1]], 7.7 * shares).prod(0)
    np.testing.assert_allclose(final(data, "share"), on_grid(shares, density), atol=0.006)


@pytest.mark.slow
def test_cells_below_a_limit_count_as_such(solve):
    model = "{source: models.py:decay, states: {a: 10}, parameters: {k: {law: Uniform, low: 0.02, high: 1}}}"
    table = {"t": [0.5, 1, 4, 6, 8, 12], "a": ["8.4", "7.7", "<2", "<2", "<2", "<2"]}
    data = solve(model, READS_A, table, "filter=particle filter.members=4000 start=0")
    np.testing.assert_allclose(final(data, "k"), [0.436, 0.091], atol=0.008)


def test_positives_are_counted_out_of_a_column_of_trials(solve):
    model = "{source: models.py:still, states: {a: {law: Beta, concentration1: 2, concentration0: 3}}}"
    tests = "{sensors: {ill: {measures: a, noise: {law: Binomial, trials: tested}}}, inputs: {tested: hold}}"
    data = solve(model, tests, {"t": [0, 1], "ill": [3, 9], "tested": [10, 40]}, "filter=particle filter.members=4000")
    posterior = stats.beta(2 + 12, 3 + 38)
    np.testing.assert_allclose(final(data, "a"), [posterior.mean(), posterior.std()], atol=0.005)


def test_a_compass_knows_that_its_readings_wrap(solve):
    model = "{source: models.py:still, states: {a: {law: Normal, loc: 0.5, scale: 10}}}"
    compass = "{sensors: {a: {measures: a, noise: {law: Wrapped, std: 2, period: 360}}}}"
    data = solve(model, compass, {"t": range(6), "a": [359, 1, 358, 2, 359, 1]}, "filter=ekf")
    np.testing.assert_allclose(final(data, "a"), [0.003, 0.814], atol=1e-3)


def test_a_noise_level_is_learnt_or_refused(attempt, solve):
    model = "{source: models.py:still, states: {a: 5}, parameters: {scatter: {law: LogNormal, loc: -1, scale: 1}}}"
    values = np.array([4.1, 6.3, 5.2, 3.4, 7.7, 4.9])
    sensors = "{sensors: {a: {measures: a, noise: {law: LogNormal, scale: scatter}}}}"
    problem = model, sensors, {"t": range(6), "a": values}
    assert "particle" in attempt(*problem, "filter=etkf", out="refused")
    data, levels = solve(*problem, "filter=particle filter.members=4000"), np.linspace(0.01, 3, 3000)
    density = stats.lognorm.pdf(levels, 1, scale=np.exp(-1)) * stats.norm.pdf(
        np.log(values / 5)[:, None], 0, levels
    ).prod(0)
    np.testing.assert_allclose(final(data, "scatter"), on_grid(levels, density), atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("noise, spread", [("models.py:fifth", 47.05), ("level", 3 * 5**0.5)])
def test_process_noise_is_a_function_or_a_parameter(solve, noise, spread):
    model = f"{{source: models.py:still, states: {{a: 100}}, parameters: {{level: 3}}, process_noise: {{a: {noise}}}}}"
    overrides = "filter=particle filter.members=8000 forecast_to=5 integrator=rk4 integrator.step=0.1"
    data = solve(model, READS_A, {"t": [0], "a": [100]}, overrides)
    np.testing.assert_allclose(final(data, "a"), [100, spread], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "override, message",
    [
        ("observations.group=subjcet", "'subject'"),
        ("observations.groups=3", "observations.group."),
        ("observations.file=null", "observations.twin=true"),
        ("observations.twin=perhaps", "observations.twin"),
        ("model.per_group=[onw]", "'own'"),
        ("model.counters={gain:7}", "gain"),
        ("model.time_step=0.75", "step"),
        ("+observations.inputs.week.adds=w", "'adds_to'"),
    ],
)
def test_mistakes_get_a_short_message(attempt, override, message):
    error = attempt(OWN_GAIN, SUBJECTS, WEIGHTS, f"filter=enkf {override}")
    assert message in error and len(error.splitlines()) == 1


def test_a_programs_placeholders_need_quotes(attempt):
    model = "{source: [./model, {input}, {output}], states: {a: 0}}"
    assert "put placeholders in quotes" in attempt(model, READS_A, None, "filter=enkf")


@pytest.mark.slow
@pytest.mark.parametrize(
    "size, overrides, noted",
    [
        (130, "filter=letkf", True),
        (130, "filter=letkf filter.members=300", False),
        (130, "filter=letkf model.members=40", False),
        (130, "filter=enkf", False),
        (4, "filter=letkf", False),
    ],
)
def test_a_localised_filter_says_when_its_default_size_is_slow(attempt, capsys, size, overrides, noted):
    model = f"{{source: 'models.py:still', states: {{a: {{law: Normal, loc: 0, scale: 1, size: {size}}}}}}}"
    sensors = "{sensors: {a: {measures: 'a[0]', noise: 1}}}"
    assert attempt(model, sensors, {"t": [0], "a": [0.5]}, overrides) is None
    assert ("1,024 members from model.members" in capsys.readouterr().out) == noted
