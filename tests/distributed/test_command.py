"""The command as several processes, all on the loopback interface."""

import json
import os
import signal
import subprocess
import sys

import pytest
import xarray as xr
from problems import COMMAND, command

from torchda.cli.launch import free_port

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="it plays faults with Linux's signals"),
]

MODEL = """
import os, signal, time
from pathlib import Path
import torchda.io.plots

torchda.io.plots.figures = lambda *arguments: []


def drift(t, x, p):
    return {"x": x.x.roll(1) - x.x}


def gauge(t, x, p):
    # Plays this process's fault once, in the middle of the filter's run.
    fault = Path(f"fault_{os.environ.get('RANK')}")
    if float(t) == 3 and fault.exists() and any(Path().glob("out/**/checkpoint.npz")):
        code = fault.read_text()
        fault.unlink()
        exec(code, dict(globals()))
    return x.x[::4]
"""
EXPERIMENT = """
filter: letkf
device: cpu
integrator: {method: rk4, step: 0.5, fused: false}
model:
  source: ring.py:drift
  members: 6
  states: {x: {law: Normal, loc: 1.0, scale: 0.3, size: 20}}
  period: 20
observations:
  count: 5
  sensors: {x: {measures: "ring.py:gauge", noise: 0.05, position: [0, 4, 8, 12, 16]}}
"""
# What a process and its parent listen on, in the middle of the run.
LISTING = """
import psutil
sockets = psutil.Process().net_connections() + psutil.Process().parent().net_connections()
found = [own.laddr.ip for own in sockets if own.status == psutil.CONN_LISTEN]
Path(f"sockets_{os.environ['RANK']}").write_text(" ".join(found))
"""
RUN = "experiment=mine.yaml", "hydra.run.dir=out"


@pytest.fixture(autouse=True)
def problem(tmp_path, monkeypatch, request):
    (tmp_path / "ring.py").write_text(MODEL)
    (tmp_path / "mine.yaml").write_text(EXPERIMENT)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "settings"))  # For the key.
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))
    monkeypatch.setattr("torchda.io.plots.figures", lambda *arguments: [])  # Undoes the model file's change.


def two_processes(folder, *arguments):
    """Their exit codes and errors. They are started without torchrun, which would itself end one that hangs."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    own = [os.environ | shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in "01"]
    processes = [
        subprocess.Popen([*COMMAND, *arguments], cwd=folder, env=env, stderr=subprocess.PIPE, text=True) for env in own
    ]
    try:
        return [(process.communicate(timeout=300)[1], process.returncode)[::-1] for process in processes]
    finally:
        for process in processes:
            process.kill()


def assert_as_one_process(torchda, folder):
    assert torchda("experiment=mine.yaml", "hydra.run.dir=alone") is None
    found, expected = xr.load_dataset(folder / "results.nc"), xr.load_dataset("alone/results.nc")
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_death_ends_a_busy_leader_and_one_process_goes_on(torchda, tmp_path):
    (tmp_path / "fault_0").write_text("time.sleep(1000)")
    (tmp_path / "fault_1").write_text("os.kill(os.getpid(), signal.SIGKILL)")
    (code, error), (other_code, _) = two_processes(tmp_path, *RUN)
    assert (code, other_code) == (1, -signal.SIGKILL)
    assert "has died" in error and "resume=out" in error
    assert torchda("resume=out") is None
    assert_as_one_process(torchda, tmp_path / "out")


def assert_only_on_the_loopback(folder):
    listening = [(folder / f"sockets_{rank}").read_text().split() for rank in "01"]
    assert all(listening) and {address for own in listening for address in own} == {"127.0.0.1"}


def test_a_run_on_one_node_listens_only_on_the_loopback_and_saves_on_a_signal(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "ib0")  # As a cluster sets it for all.
    (tmp_path / "fault_0").write_text(f"{LISTING}os.kill(os.getppid(), signal.SIGINT); time.sleep(1)")
    (tmp_path / "fault_1").write_text(f"{LISTING}os.kill(os.getpid(), signal.SIGTERM)")
    assert command("--processes", "2", *RUN, cwd=tmp_path).returncode == 128 + signal.SIGINT
    assert xr.load_dataset(tmp_path / "out" / "results.nc").sizes["time"] == 3
    assert_only_on_the_loopback(tmp_path)


def test_another_filter_is_refused_once_and_leaves_no_folder(tmp_path):
    (code, error), other = two_processes(tmp_path, *RUN, "filter=nn_enkf", "observations.file=absent.csv")
    assert code == 1 and "Use letkf, etkf or enkf" in error and other[0] == 0 and "error" not in other[1]
    assert not (tmp_path / "out").exists()


def test_the_tasks_of_a_launchers_job_share_its_run(torchda, tmp_path):
    for rank in "01":
        (tmp_path / f"fault_{rank}").write_text(LISTING)
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.tasks_per_node=2"
    assert torchda("-m", "experiment=mine.yaml", "hydra.sweep.dir=out", *launcher) is None
    assert json.loads((tmp_path / "out" / "0" / "summary.json").read_text())["processes"]["count"] == 2
    assert_only_on_the_loopback(tmp_path)
    assert_as_one_process(torchda, tmp_path / "out" / "0")
