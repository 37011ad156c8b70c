import json
import os
import subprocess
import sys

import pytest
import xarray as xr
from problems import WITHOUT_PLOTS

from torchda.cli.folders import claimed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives each job its own process")

MODEL = """
import os, signal, time, traceback
from pathlib import Path
import torch
import torchda.io.plots

torchda.io.plots.figures = lambda *arguments: []


def decay(t, x, p):
    return {"x": -p.rate * x.x}


def gauge(t, x, p):
    # Plays a fault once, in the middle of the filter's run, and not in a trial of the function.
    is_due = float(t) == 3 and Path("fault").exists() and any(Path().glob("out/*/checkpoint.npz"))
    if is_due and not {Path(frame.filename).stem for frame in traceback.extract_stack()} & {"checkpoint", "captured"}:
        fault = Path("fault").read_text()
        Path("fault").unlink()
        exec(fault)
        time.sleep(1)
    Path("threads").write_text(f"{torch.get_num_threads()} {os.environ.get('TORCHDA_JOBS_AT_ONCE')}")
    return x.x
"""
EXPERIMENT = """
filter: enkf
device: cpu
model:
  source: decay.py:decay
  members: 20
  states: {x: {law: Normal, loc: 1.0, scale: 0.3}}
  parameters: {rate: {law: Uniform, low: 0.1, high: 0.5}}
observations:
  file: table.csv
  time: t
  sensors: {x: {measures: "decay.py:gauge", noise: 0.05}}
"""
SWEEP = "-m", "experiment=mine.yaml", "hydra.sweep.dir=out"


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch, request):
    (tmp_path / "decay.py").write_text(MODEL)
    (tmp_path / "mine.yaml").write_text(EXPERIMENT)
    (tmp_path / "table.csv").write_text("t,x\n" + "".join(f"{t},{0.8**t}\n" for t in range(8)))
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    # Has the model file's change undone afterwards.
    monkeypatch.setattr("torchda.io.plots.figures", lambda *arguments: [])


@pytest.fixture
def same_as_alone(torchda, tmp_path):
    def check(folder, *arguments):
        assert torchda("experiment=mine.yaml", *arguments, "hydra.run.dir=alone") is None
        xr.testing.assert_equal(*(xr.load_dataset(tmp_path / name / "results.nc") for name in (folder, "alone")))

    return check


def complete(folder):
    return json.loads((folder / "summary.json").read_text())["complete"]


@pytest.mark.slow
def test_joblib_gives_the_numbers_of_single_runs_and_outlives_a_killed_job(torchda, tmp_path, same_as_alone, capfd):
    from joblib import cpu_count
    from joblib.externals.loky import get_reusable_executor

    (tmp_path / "fault").write_text("os.kill(os.getpid(), signal.SIGKILL)")
    code = torchda(*SWEEP, "filter=enkf,etkf", "hydra/launcher=joblib", "hydra.launcher.n_jobs=8")
    get_reusable_executor(reuse=True).shutdown()
    assert code == 1
    printed = capfd.readouterr().out
    assert "1 done, 1 failed" in printed and "torchda-compare out" in printed and "innovation_chi2" not in printed
    (error,) = tmp_path.glob("out/*/error.txt")
    assert "signal 9" in error.read_text()
    threads, at_once = map(int, (tmp_path / "threads").read_text().split())
    assert at_once == 2 and threads <= max(1, cpu_count() // 2)
    same_as_alone(*(("out/1", "filter=etkf") if error.parent.name == "0" else ("out/0", "filter=enkf")))
    assert torchda(f"resume={error.parent}") is None
    assert complete(error.parent) and not error.exists()


@pytest.mark.slow
def test_a_job_gives_the_same_numbers_with_its_share_of_the_threads(tmp_path):
    """An iteration that does not converge magnifies the last digit, so "within rounding" needs every digit."""
    job = "filter=gn_pctu model=lorenz63 runs=2 observations.count=1 burn_in=0 filter.max_iterations=3"
    for threads in "12":
        command = [*WITHOUT_PLOTS, *job.split(), f"hydra.run.dir={threads}"]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"OMP_NUM_THREADS": threads}, check=True)
    xr.testing.assert_equal(*(xr.load_dataset(tmp_path / threads / "results.nc") for threads in "12"))


@pytest.mark.slow
def test_failed_jobs_leave_their_errors_and_the_others_finish(torchda, tmp_path):
    (tmp_path / "fault").write_text("os._exit(3)")
    assert torchda(*SWEEP, "filter.members=1,10,11") == 1
    assert "filter.members must be" in (tmp_path / "out/0/error.txt").read_text()
    assert "code 3" in (tmp_path / "out/1/error.txt").read_text()
    assert complete(tmp_path / "out/2")
    finished = (tmp_path / "out/2/summary.json").read_text()
    assert torchda("resume=out") == 1
    assert [path.parent.name for path in tmp_path.glob("out/*/error.txt")] == ["0"]
    assert complete(tmp_path / "out/1") and (tmp_path / "out/2/summary.json").read_text() == finished


@pytest.mark.slow
def test_ctrl_c_saves_the_running_job_and_the_sweep_resumes(torchda, tmp_path, same_as_alone):
    (tmp_path / "fault").write_text(f"[os.kill(process, signal.SIGINT) for process in (os.getpid(), {os.getpid()})]")
    assert torchda(*SWEEP, "seed=0,1") == 130
    assert not complete(tmp_path / "out/0") and not (tmp_path / "out/1/checkpoint.npz").exists()
    assert "'runs=2' cannot be given" in torchda("resume=out", "runs=2")
    (tmp_path / "mine.yaml").write_text(EXPERIMENT.replace("members: 20", "members: 30"))
    assert "model.members was 20, and is now 30" in torchda(*SWEEP, "seed=0,1", "resume=out")
    (tmp_path / "mine.yaml").write_text(EXPERIMENT)
    assert torchda(*SWEEP, "seed=0,1", "resume=out") is None
    same_as_alone("out/0", "seed=0")
    assert complete(tmp_path / "out/1")


@pytest.mark.slow
def test_a_requeued_job_goes_on_from_its_checkpoint(torchda, tmp_path, same_as_alone):
    # A second start from the beginning would meet the fault again, which then fails the job. So would the check.
    notice = "[os.kill(process, signal.SIGUSR2) for process in (os.getpid(), os.getppid())]"
    (tmp_path / "fault").write_text(f"Path('fault').write_text('os._exit(3)'); {notice}")
    assert torchda(*SWEEP, "check=false", "hydra/launcher=submitit_local") is None
    assert (tmp_path / "out/0/output.txt").read_text().count("Interrupted") == 1
    (tmp_path / "fault").unlink()
    same_as_alone("out/0")


@pytest.mark.slow
def test_a_sweep_into_a_used_folder_keeps_the_earlier_one(torchda, tmp_path):
    (tmp_path / "other.yaml").write_text(EXPERIMENT.replace("enkf", "etkf"))
    assert torchda("-m", "experiment=mine.yaml,other.yaml", "hydra.sweep.dir=out") is None
    before = {path.relative_to(tmp_path / "out"): path.read_bytes() for path in tmp_path.glob("out/**/*.*ml")}
    with claimed(tmp_path / "out/1"):
        for arguments in (SWEEP, ["resume=out"], ["resume=out/1"]):
            assert "still running" in torchda(*arguments)
    assert torchda(*SWEEP, "runs=0") == 1
    assert before == {name: (tmp_path / "out/earlier_1" / name).read_bytes() for name in before}
    assert json.loads((tmp_path / "out/earlier_1/1/summary.json").read_text())["filter"] == "ETKF"
    assert not (tmp_path / "out/1").exists()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("filter=enkf,enkff", "Did you mean 'enkf'"),
        ("seed=0,1 hydra.sweep.subdir=same", "a folder of its own"),
        ("seed=interval(0,1)", "List the values"),
        ("hydra/launcher=joblib hydra.launcher.n_jobs=0", "cannot be 0"),
    ],
)
def test_a_mistaken_sweep_is_refused_before_any_job(torchda, tmp_path, arguments, message):
    assert message in torchda(*SWEEP, *arguments.split())
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_gpu_launcher_asks_slurm_for_one_gpu_and_notice_of_the_time_limit(torchda, tmp_path, monkeypatch, capsys):
    (tmp_path / "bin").mkdir()
    for name in ("srun", "sbatch"):
        (tmp_path / "bin" / name).write_text('#!/bin/sh\ncp "$1" script; echo no such partition >&2; exit 1\n')
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    assert torchda(*SWEEP, "seed=0,1", "hydra/launcher=slurm_gpu") == 1
    assert "no such partition" in capsys.readouterr().err
    for line in ("--gpus-per-node=1", "--signal=USR2@120", "--array=0-1"):
        assert line in (tmp_path / "script").read_text()
    assert torchda("resume=out", "hydra.launcher.partition=other") == 1
    assert "--partition=other" in (tmp_path / "script").read_text()
