"""The manual's own filter, smoother, stepper and model, which use public names only."""

import ast
import re
import runpy
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from problems import RK4, ROOT, TIMES, VALUES, kalman, normal, oscillator, run, sensors, smoothed

import torchda as da
from torchda import extend

PAGE = (ROOT / "docs" / "extending.md").read_text()
FILES = dict(re.findall(r"```(?:py|yaml) title=\"(\S+)\"\n(.*?)```", PAGE, re.DOTALL))


@pytest.fixture
def own(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return lambda file, name: runpy.run_path(str(tmp_path / file))[name]


def test_the_examples_import_public_names_only():
    trees = [ast.parse(text) for name, text in FILES.items() if name.endswith(".py")]
    imports = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    ours = [node for node in imports if node.module.startswith("torchda")]
    assert len(ours) == 3 and {node.module for node in ours} == {"torchda.extend"}
    assert {alias.name for node in ours for alias in node.names} <= set(extend.__all__)


def test_the_filter_has_the_kalman_mean_after_one_row(own):
    result = run(own("half_gain.py", "HalfGain")(20_000))
    np.testing.assert_allclose(result.analysis_mean[0, 0], kalman()[0][0], atol=0.02)


def test_the_smoother_gives_each_row_the_posterior_with_the_next_one(own):
    result = run(own("one_back.py", "OneBack")(20_000))
    for row in (0, 2):
        mean, std = (part[row] for part in smoothed(TIMES[: row + 2], VALUES[: row + 2]))
        np.testing.assert_allclose([result.smoothed_mean[0, row], result.smoothed_std[0, row]], [mean, std], atol=0.02)
    assert (result.misfit[0, :2] > 0).all()


def test_the_smoothers_own_state_is_saved_and_follows_replaced_members(own, tmp_path):
    model = da.Model(lambda t, x, p: {"a": x.a.sqrt()}, {"a": normal(1.0, 0.6)})

    def live():
        return da.Assimilator(model, {"a": da.Sensor("a", 1.0)}, own("one_back.py", "OneBack")(200), integrator=RK4)

    with pytest.warns(da.AssimilationWarning, match="replaced"):
        (first := live()).step(0.5)
    first.save(tmp_path / "state.npz")
    stored = np.load(tmp_path / "state.npz")
    np.testing.assert_allclose(stored["belief.values"], (np.sqrt(stored["belief.previous"]) + 0.25) ** 2, atol=1e-3)
    assert torch.equal(live().load(tmp_path / "state.npz").step(1.0, {"a": 2.0}).mean, first.step(1.0, {"a": 2.0}).mean)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [da.filters.EKF(), da.filters.UKF(), da.filters.GNPCTU(degree=1)])
def test_the_stepper_is_of_second_order_with_any_filter(own, filter):
    results = (run(filter, integrator=da.Integrator(own("heun.py", "Heun"), step)) for step in (0.05, 0.025))
    coarse, fine = (np.abs(result.analysis_mean[0] - kalman()[0]).max() for result in results)
    assert coarse < 2e-3 and coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_the_command_runs(own, torchda, tmp_path):
    assert torchda(*re.search(r"^torchda (.*)", PAGE, re.MULTILINE)[1].split(), "hydra.run.dir=out") is None
    summary = da.load_result(tmp_path / "out").summary()
    assert summary["filter"] == "HalfGain" and "Heun" in summary["forecast"]["reason"]
    assert summary["scores"]["rmse_analysis"]["mean"] < summary["scores"]["rmse_forecast"]["mean"]


@dataclass(frozen=True)
class Returning(extend.EnsembleFilter):
    result: object = None

    def update(self, forecast, prediction, measurement, context):
        return self.result(forecast)


@pytest.mark.parametrize(
    "result, message",
    [
        (lambda belief: belief, "must return torchda.extend.Analysis"),
        (lambda belief: extend.Analysis(belief, diagnostics={"size": 1.0}), r"shape \(runs,\)"),
    ],
)
def test_a_mistake_in_a_filter_is_named(result, message):
    with pytest.raises(da.InputError, match=message):
        run(Returning(10, result))


def test_a_filter_reports_without_harm_to_the_result_and_its_checkpoint(tmp_path):
    def result(belief):
        second = torch.arange(2) == 1
        return extend.Analysis(belief, diagnostics={"innovation": second}, warnings={"Take care.": second})

    with pytest.warns(da.AssimilationWarning, match="run 1: Take care."):
        found = run(Returning(10, result), runs=2, checkpoint=tmp_path / "run.npz")
    assert found.innovation.shape == (2, len(TIMES), len(sensors()))
    assert found.diagnostic_innovation[:, 0].to_numpy().tolist() == [0, 1]
    assert run(Returning(10, result), oscillator(), runs=2, checkpoint=tmp_path / "run.npz").equals(found)
