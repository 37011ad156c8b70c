"""Stores files with the torchda that is imported: python make_files.py FOLDER"""

import contextlib
import json
import os
import shutil
import signal
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import stored_runs

import torchda as da
from torchda.api import train
from torchda.cli import main
from torchda.infer.sampler.sampler import Sampler
from torchda.run.cycle import Cycle

RUN = ["model=lorenz84", "filter=etkf", "filter.members=16", "observations.count=6", "observations.interval=0.1"]
RUN += ["burn_in=0", "runs=2", "integrator.fused=false"]
# By problem, the call during which it is interrupted.
STOPS = {
    "sampler": (3, Sampler),
    "sampler_recording": (3, Cycle),
    "sampler_groups": (8, Cycle),
    "groups": (8, Cycle),
    "field": (3, Cycle),
    "variational": (3, Cycle),
}
OWN_MODEL = 'def decay(t, x, p):\n    return {"a": p.k - x.a}\n'
OWN_PROBLEM = """\
filter: ukf
check: false
model:
  source: decay.py:decay
  states: {a: {law: Normal, loc: 1.0, scale: 1.0}}
  parameters: {k: {law: Normal, loc: 0.5, scale: 0.75}}
observations:
  file: table.csv
  sensors: {a: {measures: a, noise: 0.4}}
"""


@contextlib.contextmanager
def interrupted_at(row, kind=Cycle):
    """Ctrl-C comes during this row, counted over all passes and batches, or during this stage of the sampler."""
    advance, rows = kind.advance, []

    def counting(*arguments, **options):
        rows.append(None)
        if len(rows) == row:
            os.kill(os.getpid(), signal.SIGINT)
        return advance(*arguments, **options)

    with mock.patch.object(kind, "advance", counting), contextlib.suppress(da.Interrupted):
        yield


def command(*arguments):
    with mock.patch.object(sys, "argv", ["torchda", *arguments]), contextlib.suppress(SystemExit):
        main()


def numbers(result):
    whole = result.to_xarray()
    kept = [key for key in whole if key.endswith(("_mean", "_std")) and key.startswith(("analysis", "smoothed"))]
    return {key: whole[key].to_numpy().round(10).tolist() for key in kept}


def store_states():
    """Gives the numbers at which each of them ends."""
    ends = {}
    for name in sorted(stored_runs.KINDS):
        with interrupted_at(stored_runs.ROWS_STORED + (len(stored_runs.TABLE) if name == "passes" else 0)):
            stored_runs.assimilate(name, checkpoint=f"checkpoints/{name}.npz", check=False)
        ends[name] = numbers(stored_runs.assimilate(name, check=False))
        if name in stored_runs.LIVE:
            live = stored_runs.assimilator(name)
            stored_runs.step_through(live, slice(stored_runs.ROWS_STORED))
            live.save(f"live/{name}.npz")
    live = stored_runs.grouped_assimilator()
    stored_runs.step_through_groups(live, slice(8))
    live.save("live/groups.npz")
    return ends | {"live_groups": stored_runs.step_through_groups(live, slice(8, None)).mean.tolist()}


def store_problems():
    ends = {}
    for name, stop in STOPS.items():
        with interrupted_at(*stop):
            try:
                stored_runs.assimilate_problem(name, checkpoint=f"checkpoints/{name}.npz")
            except da.Interrupted as interrupted:
                if name == "sampler":
                    interrupted.result.save("results/unfinished")
        ends[name] = numbers(result := stored_runs.assimilate_problem(name))
        if name in ("sampler", "groups", "field"):
            result.save(f"results/{name}")
    return ends


def store_learnt():
    with mock.patch.object(train, "DENSE_WIDTH", 8):  # The usual network takes megabytes.
        stored_runs.train(2, checkpoint="learned/training.npz").save("learned/weights.npz")
    learnt = da.filters.LearnedFilter.load("learned/weights.npz")
    with interrupted_at(3):
        stored_runs.assimilate_learnt(learnt, checkpoint="learned/checkpoint.npz")
    return {"learned": numbers(stored_runs.assimilate_learnt(learnt))}


def store_grids():
    ends = {}
    for name in stored_runs.GRIDS:
        with mock.patch.object(train, "GRID_WIDTH", 4):
            options = {"interval": 0.5, "steps": 25, "cycles": 3, "integrator": stored_runs.RK4}
            (learnt := da.train_filter(*stored_runs.on_grid(name), **options)).save(f"learned/{name}.npz")
        ends[name] = numbers(stored_runs.assimilate_on_grid(name, learnt))
    Path("learned/grids.json").write_text(json.dumps(ends) + "\n")


def store_twins():
    for name in stored_runs.TWINS:
        with interrupted_at(2):
            stored_runs.assimilate_twin(name, checkpoint=f"twins/{name}.npz")
    ends = {name: stored_runs.assimilate_twin(name).to_xarray().analysis_mean for name in stored_runs.TWINS}
    Path("twins/ends.json").write_text(json.dumps({name: end.to_numpy().tolist() for name, end in ends.items()}) + "\n")


def store_folders():
    command(*RUN, "hydra.run.dir=result")
    with interrupted_at(9):
        command(*RUN, "runs_at_once=1", "hydra.run.dir=interrupted_batches")
    Path("decay.py").write_text(OWN_MODEL)
    Path("decay.yaml").write_text(OWN_PROBLEM)
    stored_runs.TABLE[["time", "a"]].to_csv("table.csv", index=False)
    with interrupted_at(3):
        command("experiment=decay.yaml", "hydra.run.dir=interrupted_table")
    command("-m", *RUN[:1], "filter=etkf,enkf", *RUN[2:], "hydra.sweep.dir=sweep")
    shutil.rmtree("sweep/1")
    with tempfile.TemporaryDirectory(dir=".") as other, contextlib.chdir(other):
        # The second job is as a sweep leaves one that never started.
        with mock.patch("torchda.cli.worker.Worker.run"):
            command("-m", *RUN[:1], "filter=etkf,enkf", *RUN[2:], "hydra.sweep.dir=sweep")
        shutil.move("sweep/1", "../sweep/1")
    for never_read in ("plots", "tensorboard", "__pycache__"):
        for folder in list(Path().rglob(never_read)):
            shutil.rmtree(folder)
    for path in [*Path().rglob("*.yaml"), *Path().rglob("*.txt")]:
        text = path.read_text().replace(str(Path(other).absolute()), ".").replace(str(Path.cwd()), ".")
        path.write_text(text.replace(str(Path(da.__file__).parents[1] / "conf"), "conf"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", da.AssimilationWarning)
    (folder := Path(sys.argv[1])).mkdir()
    os.chdir(folder)
    with mock.patch("torchda.io.plots.figures", return_value=[]):
        Path("ends.json").write_text(json.dumps(store_states() | store_problems() | store_learnt()) + "\n")
        store_grids()
        store_twins()
        store_folders()
