"""The command in a folder that holds the user's files, and `resume=` after an edit."""

import shutil
from pathlib import Path

import pytest

from torchda.cli.folders import claimed

pytestmark = pytest.mark.usefixtures("without_plots")

MODEL = "def decay(t, x, p):\n    return {'x': -p.rate * x.x}\n"
EXPERIMENT = """
filter: ekf
check: false
integrator: {method: rk4, step: 0.5, fused: false}
model:
  source: decay.py:decay
  states: {x: {law: Normal, loc: 1.0, scale: 0.3}}
  parameters: {rate: 0.2}
  bounds: {x: [0, 5]}
observations:
  file: table.csv
  sensors: {x: {measures: x, noise: 0.05}}
"""
TABLE = "t,x\n0,1.0\n1,0.8\n"
THEIRS = (
    *("estimates.csv", "estimates.txt", "error.txt", "output.txt", "summary.json", "checkpoint.npz", "filter.npz"),
    *("plots/mine.png", "tensorboard/mine", "checkpoint_runs/1.npz", ".hydra/config.yaml", ".notes.partial"),
)


@pytest.fixture(autouse=True)
def problem(torchda):
    for name, text in {"decay.py": MODEL, "mine.yaml": EXPERIMENT, "table.csv": TABLE}.items():
        Path(name).write_text(text)


def filled(folder, names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(f"the user's {name}")
    return {f"the user's {name}".encode() for name in names}


def contents(folder):
    return {path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_run_and_its_resume_lose_none_of_the_users_files(torchda):
    theirs = filled("out", THEIRS)
    assert torchda("experiment=mine.yaml", "hydra.run.dir=out") is None
    assert torchda("resume=out") is None
    assert theirs <= contents("out")
    assert all(Path("out", name).is_file() for name in ("error.txt", "plots/mine.png", "tensorboard/mine"))
    before = contents("out")
    assert torchda("experiment=mine.yaml", "hydra.run.dir=out", "observations.sensors.x.noise=0.1") is None
    assert before <= contents("out")


@pytest.mark.slow
def test_a_sweep_loses_none_of_the_users_files(torchda):
    names = [f"0/{name}" for name in THEIRS if ".hydra" not in name]
    theirs = filled("out", [*names, "multirun.yaml", "sweep.json", "comparison.csv", "1/.hydra/config.yaml"])
    assert torchda("-m", "experiment=mine.yaml", "seed=0,1", "hydra.sweep.dir=out") is None
    theirs |= filled("out", ["1/error.txt"])
    assert torchda("resume=out") is None
    assert theirs <= contents("out")
    Path("mine.yaml").write_text(EXPERIMENT.replace("0.05", "0.06"))
    assert "observations.sensors.x.noise was 0.05, and is now 0.06" in torchda("resume=out")


def test_a_refused_command_leaves_the_folder_as_it_was(torchda):
    Path("empty").mkdir()
    assert "runs must be" in torchda("experiment=mine.yaml", "hydra.run.dir=empty", "runs=0")
    assert not list(Path("empty").iterdir())
    shutil.copy("table.csv", "estimates.csv")
    assert "Rename it" in torchda("experiment=mine.yaml", "hydra.run.dir=.", "observations.file=estimates.csv")
    Path("busy/.hydra").mkdir(parents=True)
    with claimed(Path("busy")):
        assert "still running" in torchda("experiment=mine.yaml", "hydra.run.dir=busy")


def test_hydras_files_replace_none_wherever_they_are_told_to_go(torchda):
    theirs = filled("out", ["conf/config.yaml"])
    assert "runs must be" in torchda("experiment=mine.yaml", "hydra.run.dir=out", "hydra.output_subdir=conf", "runs=0")
    assert theirs <= contents("out")


def test_resume_names_an_edit_of_the_problem(torchda):
    assert torchda("experiment=mine.yaml", "hydra.run.dir=out") is None
    edits = {
        ("loc: 1.0", "loc: 2.0"): "model.states.x.loc was 1.0, and is now 2.0",
        ("  bounds: {x: [0, 5]}\n", ""): "model.bounds.x.0 was 0, and is now not set",
        ("check: false", "check: false\ngate: 3"): "gate was not set, and is now 3",
        ("filter: ekf", "filter: ukf"): "filter was ekf, and is now ukf",
    }
    for edit, message in edits.items():
        Path("mine.yaml").write_text(EXPERIMENT.replace(*edit))
        assert message in torchda("resume=out")
    Path("mine.yaml").write_text(f"# A remark changes nothing.\n{EXPERIMENT}")
    Path("other.yaml").write_text(EXPERIMENT.replace("0.05", "0.5"))
    assert "noise was 0.05, and is now 0.5" in torchda("resume=out", "experiment=other.yaml")
    assert "cannot be given" in torchda("resume=out", "experiment=school_flu")
    for name, text, edited in (
        ("decay.py", MODEL, MODEL.replace("-p", "-10 * p")),
        ("table.csv", TABLE, TABLE + "2,0.7"),
    ):
        Path(name).write_text(edited)
        assert "checkpoint" in torchda("resume=out")
        Path(name).write_text(text)
    shutil.copy("mine.yaml", "copy.yaml")
    assert torchda("resume=out", "experiment=copy.yaml") is None


def test_resume_names_an_edit_in_the_users_own_group(torchda):
    Path("conf/filter").mkdir(parents=True)
    Path("conf/filter/mine.yaml").write_text("_target_: torchda.filters.ETKF\nmembers: 8\n")
    assert torchda("--config-dir", "conf", "experiment=mine.yaml", "filter=mine", "hydra.run.dir=out") is None
    Path("conf/filter/mine.yaml").write_text("_target_: torchda.filters.ETKF\nmembers: 9\n")
    assert "members was 8, and is now 9" in torchda("resume=out")
