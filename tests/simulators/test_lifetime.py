"""No worker outlives its run, and no signal meant for the run fails a member."""

import gc
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
from problems import ROOT

from torchda.simulators import Call, Runner, Simulator

CALLS = [Call(0.0, 1.0, {"a": 0.0}, {}, None)]

# It has no __main__ guard.
SCRIPT = """
import ctypes, os, pathlib, signal, subprocess, sys, time
from torchda.simulators import Call, Runner, Simulator

def hang(start, end, x, p):
    subprocess.Popen(["sleep", "600"])
    subprocess.Popen(["sleep", "600"], start_new_session=True)
    pathlib.Path("started").touch()
    ctypes.PyDLL(None).sleep(600)

def wait(start, end, x, p):
    pathlib.Path("started").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.01)
    return {"a": 7.0}

if sys.argv[1] == "wait":
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: None)
else:
    signal.signal(signal.SIGINT, signal.default_int_handler)
runner = Runner(Simulator(globals()[sys.argv[1]], workers=1))
print(runner.run([Call(0.0, 1.0, {"a": 0.0}, {}, None)]))
"""


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def start(tmp_path):
    """Starts the script, and gives it and its descendants once the member runs."""
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "scratch").mkdir()
    started = []

    def begin(function):
        parent = psutil.Popen(
            [sys.executable, "script.py", function],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path / "scratch")},
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(parent)
        eventually((tmp_path / "started").exists)
        started.extend(parent.children(recursive=True))
        return parent, started[1:]

    yield begin
    for process in filter(running, started):
        process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name)
def test_nothing_outlives_a_parent_that_is_ended(number, start, tmp_path):
    parent, family = start("hang")
    assert len(family) == 4
    parent.send_signal(number)
    parent.communicate(timeout=60)
    eventually(lambda: not any(map(running, family)))
    assert not list((tmp_path / "scratch").glob("torchda-*"))


@pytest.mark.slow
@pytest.mark.parametrize("sender", ["terminal", "scheduler"])
def test_a_parent_that_defers_a_signal_gets_its_members(sender, start, tmp_path):
    parent, family = start("wait")
    if sender == "terminal":
        os.killpg(parent.pid, signal.SIGINT)
    else:
        for process in (parent, *family):
            process.terminate()
    (tmp_path / "go").touch()
    assert parent.communicate(timeout=60)[0] == "[array([7.])]\n"
    assert not any(map(running, family))


def test_workers_start_late_stay_between_rows_and_end_with_the_runner():
    before = set(psutil.Process().children())
    runner = Runner(Simulator(lambda *_: {"a": os.getpid()}, workers=2))
    assert set(psutil.Process().children()) <= before
    first = runner.run(CALLS)
    assert runner.run(CALLS) == first
    runner.close()
    runner.close()
    assert set(psutil.Process().children()) <= before
    assert runner.run(CALLS) != first
    del runner
    gc.collect()
    assert set(psutil.Process().children()) <= before
