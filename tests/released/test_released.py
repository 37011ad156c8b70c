"""Programs written against a release run, and the files that it stored open and resume."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from released import stored_runs

import torchda as da
from torchda.cli import compare
from torchda.io.groups import own_names

HERE = Path(__file__).parent
EARLY, LATE = "format_1", "format_1_late"
ENDS = {release: json.loads((HERE / release / "ends.json").read_text()) for release in (EARLY, LATE)}
MARK = 123.0
pytestmark = [
    pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning"),
    pytest.mark.usefixtures("without_plots"),
]


def in_both(early, late):
    return [*(pytest.param(EARLY, name, marks=pytest.mark.slow) for name in early), *((LATE, name) for name in late)]


@pytest.fixture
def stored(request, tmp_path):
    """A copy of the test's release, which is the latest unless it names one."""
    release = request.getfixturevalue("release") if "release" in request.fixturenames else LATE
    return shutil.copytree(HERE / release, tmp_path, dirs_exist_ok=True)


def marked(path):
    """With a mark in its record, a result shows that the file was read and the run not simply repeated."""
    arrays = dict(np.load(path))
    arrays["record.kept.forecast.mean"][:, 0] = MARK
    np.savez(path, **arrays)
    return path


def assert_ends_as_released(name, found, expected):
    """What goes on by random draws or by training, which a later version may do otherwise, has only to come near."""
    rough = any(word in name for word in ("network", "weighted", "sampler", "learned"))
    np.testing.assert_allclose(found, expected, atol=0.3 if rough else 1e-6)


@pytest.mark.parametrize("release, name", in_both(stored_runs.FILTERS, sorted(stored_runs.KINDS)))
def test_a_checkpoint_resumes_to_the_released_numbers(release, name, stored):
    path = stored / "checkpoints" / f"{name}.npz"
    result = stored_runs.assimilate(name, checkpoint=path if name == "passes" else marked(path), check=False)
    result = result.to_xarray()
    assert name == "passes" or (result.forecast_mean[:, 0] == MARK).all()
    for quantity, expected in ENDS[release][name].items():
        assert_ends_as_released(name, result[quantity], expected)


@pytest.mark.parametrize("name", ["sampler_recording", "sampler_groups", "groups", "field", "variational"])
def test_a_checkpoint_of_another_problem_resumes(name, stored):
    result = stored_runs.assimilate_problem(name, checkpoint=marked(stored / "checkpoints" / f"{name}.npz")).to_xarray()
    assert result.forecast_mean[0, 0, 0] == MARK
    # Groups' own parameters are described by samples. Those follow a root of the covariance, which is not unique.
    sampled = np.isin(result["variable"], own_names(result) if name == "groups" else [])
    for quantity, expected in ENDS[LATE][name].items():
        found, expected = result[quantity].to_numpy(), np.array(expected)
        assert_ends_as_released(name, found[..., ~sampled], expected[..., ~sampled])
        np.testing.assert_allclose(found[..., sampled], expected[..., sampled], atol=2e-3)


def test_a_sampler_goes_on_from_its_stage(stored):
    path, solves = stored / "checkpoints" / "sampler.npz", 10**5  # More than a whole run takes.
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    header["sampling"]["running"]["solves"] = solves
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    result = stored_runs.assimilate_problem("sampler", checkpoint=path)
    assert result.summary()["sampler"]["solves"] > solves
    for quantity, expected in ENDS[LATE]["sampler"].items():
        assert_ends_as_released("sampler", result.to_xarray()[quantity], expected)


@pytest.mark.parametrize("release, name", in_both(stored_runs.LIVE, sorted(stored_runs.KINDS & {*stored_runs.LIVE})))
def test_a_live_state_goes_on_to_the_released_numbers(release, name):
    live = stored_runs.assimilator(name).load(HERE / release / "live" / f"{name}.npz")
    estimate = stored_runs.step_through(live, slice(stored_runs.ROWS_STORED, None))
    assert_ends_as_released(name, estimate.mean, np.array(ENDS[release][name]["analysis_mean"])[:, -1])
    assert_ends_as_released(name, estimate.std, np.array(ENDS[release][name]["analysis_std"])[:, -1])


def test_a_live_state_of_groups_goes_on():
    live = stored_runs.grouped_assimilator().load(HERE / LATE / "live" / "groups.npz")
    estimate = stored_runs.step_through_groups(live, slice(8, None))
    assert_ends_as_released("groups", estimate.mean, ENDS[LATE]["live_groups"])


@pytest.mark.parametrize("release, name", in_both(stored_runs.TWINS, stored_runs.TWINS))
def test_a_twin_experiment_with_the_default_integrator_resumes(release, name, stored):
    result = stored_runs.assimilate_twin(name, checkpoint=marked(stored / "twins" / f"{name}.npz")).to_xarray()
    assert (result.forecast_mean[:, 0] == MARK).all()
    expected = json.loads((stored / "twins" / "ends.json").read_text())[name]
    np.testing.assert_allclose(result.analysis_mean, expected, atol=1e-3)


def test_weights_open_and_a_run_with_them_resumes(stored):
    learnt = da.filters.LearnedFilter.load(stored / "learned" / "weights.npz")
    assert learnt.members == 4 and learnt.report["steps"] == 2
    result = stored_runs.assimilate_learnt(learnt, checkpoint=marked(stored / "learned" / "checkpoint.npz")).to_xarray()
    assert (result.forecast_mean[:, 0] == MARK).all()
    np.testing.assert_allclose(result.analysis_mean, ENDS[LATE]["learned"]["analysis_mean"], atol=1e-3)


@pytest.mark.parametrize("name", stored_runs.GRIDS)
def test_weights_for_a_grid_give_the_same_filter(name, stored):
    learnt = da.filters.LearnedFilter.load(stored / "learned" / f"{name}.npz")
    result = stored_runs.assimilate_on_grid(name, learnt).to_xarray()
    for quantity, expected in json.loads((stored / "learned" / "grids.json").read_text())[name].items():
        np.testing.assert_allclose(result[quantity], expected, atol=1e-5)


def test_a_training_resumes(stored):
    path, weights = stored / "learned" / "training.npz", stored / "learned" / "weights.npz"
    assert stored_runs.train(1, checkpoint=path).digest == da.filters.LearnedFilter.load(weights).digest
    assert stored_runs.train(3, checkpoint=path).report["steps"] == 3


@pytest.mark.parametrize(
    "release, name",
    in_both(["result"], ["result", *(f"results/{name}" for name in ("sampler", "groups", "field", "unfinished"))]),
)
def test_a_result_opens_whole_and_saves_again(release, name, stored):
    result = da.load_result(stored / name)
    summary, dataset = json.loads((stored / name / "summary.json").read_text()), result.to_xarray()
    del summary["format"]
    if summary["complete"]:
        assert {key: result.summary()[key] for key in summary} == summary
        xr.testing.assert_equal(dataset, xr.load_dataset(stored / name / "results.nc"))
    assert summary["filter"] in str(result) and summary["filter"] in result._repr_html_()
    result.save(stored / "again")
    xr.testing.assert_identical(da.load_result(stored / "again").to_xarray(), dataset)
    before, after = (pd.read_csv(stored / folder / "estimates.csv") for folder in (name, "again"))
    pd.testing.assert_frame_equal(after[before.columns], before, check_dtype=False)


def test_a_stored_field_has_its_shape():
    field = da.load_result(HERE / LATE / "results" / "field").field("u")
    assert field.analysis_mean.dims == ("run", "time", "y", "x")
    np.testing.assert_allclose(field.analysis_mean.stack(v=["y", "x"]), ENDS[LATE]["field"]["analysis_mean"], atol=1e-9)


@pytest.mark.parametrize("release, name", in_both(["interrupted", "interrupted_batches"], ["interrupted_batches"]))
def test_an_interrupted_folder_resumes(release, name, stored, torchda):
    assert not da.load_result(stored / name).summary()["complete"]
    assert torchda(f"resume={stored / name}") is None
    resumed, whole = (da.load_result(stored / folder).to_xarray() for folder in (name, "result"))
    xr.testing.assert_allclose(resumed[list(whole)], whole)


def test_a_folder_with_a_users_model_and_table_resumes(stored, torchda):
    marked(stored / "interrupted_table" / "checkpoint.npz")
    assert torchda("resume=interrupted_table") is None
    resumed = da.load_result(stored / "interrupted_table").to_xarray()
    table = da.read_observations(stored / "table.csv", stored_runs.LEARNT)
    whole = da.assimilate(stored_runs.DECAY, table, da.filters.UKF(), check=False).to_xarray()
    assert (resumed.forecast_mean[:, 0] == MARK).all()
    xr.testing.assert_allclose(resumed.analysis_mean, whole.analysis_mean, atol=1e-5)


@pytest.mark.parametrize("release", [pytest.param(EARLY, marks=pytest.mark.slow), LATE])
def test_a_sweep_resumes_and_is_compared(release, stored, torchda):
    finished = (stored / "sweep" / "0" / "results.nc").read_bytes()
    assert torchda(f"resume={stored / 'sweep'}") is None
    assert (stored / "sweep" / "0" / "results.nc").read_bytes() == finished
    first, second = (da.load_result(stored / "sweep" / job) for job in "01")
    xr.testing.assert_allclose(first.to_xarray().measured, second.to_xarray().measured)
    compare.main([str(stored / "sweep")])
    assert set(pd.read_csv(stored / "sweep" / "comparison.csv").label) == {"etkf", "enkf"}


def test_the_manuals_own_filter_and_model_run_from_the_command_line(tmp_path, torchda):
    shutil.copytree(HERE / "own", tmp_path, dirs_exist_ok=True)
    assert torchda("--config-dir", "conf", "filter=half_gain", "model=pendulum", "hydra.run.dir=out") is None
    summary = da.load_result(tmp_path / "out").summary()
    assert summary["filter"] == "HalfGain"
    assert summary["scores"]["rmse_analysis"]["mean"] < summary["scores"]["rmse_forecast"]["mean"]


@pytest.mark.slow
def test_the_program_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.undo()  # It draws its figures.
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / "program.py"))
    pyplot.close("all")
    assert capsys.readouterr().out.endswith("The whole program ran.\n")
