"""Members on an executor that the user brings."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import submitit

from torchda.errors import TorchdaError
from torchda.simulators import Call, Failure, Runner, Simulator


def advance(start, end, x, p):
    if x.a == -1:
        raise ValueError("negative")
    if x.a == -2:
        os._exit(3)
    if x.a == -3:
        time.sleep(600)
    return {"a": 2 * x.a}


def run(simulator, *values):
    outcomes = Runner(simulator).run([Call(0.0, 1.0, {"a": float(value)}, {}, None) for value in values])
    return [outcome.cause if isinstance(outcome, Failure) else outcome.item() for outcome in outcomes]


def processes():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.mark.slow
@pytest.mark.parametrize("make", [ThreadPoolExecutor, processes])
def test_a_standard_executor_runs_members_and_stays_open(make):
    with make() as executor:
        assert run(Simulator(advance, executor=executor), 1, -1, 2) == [2, "it raised ValueError: negative", 4]
        guarded = Simulator(advance, executor=executor, timeout=2, workers=1)
        assert run(guarded, -2, 1, -3, 2) == ["it exited with code 3", 2, "it ran past the timeout of 2 s", 4]
        assert run(Simulator.command(["cp", "{input}", "{output}"], executor=executor), 5) == [5]
        assert executor.submit(abs, -1).result() == 1


def test_a_node_needs_no_torch():
    with processes() as executor:
        assert run(Simulator(lambda *_: {"a": int("torch" in sys.modules)}, executor=executor), 0) == [0]


def test_a_pool_that_a_member_broke_is_an_error_with_a_way_out():
    with processes() as executor, pytest.raises(TorchdaError, match="give the Simulator a timeout"):
        run(Simulator(advance, executor=executor), 1, -2)


def test_cheap_members_share_tasks():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with Counting(1) as executor:
        runner = Runner(Simulator(advance, executor=executor))
        calls = [Call(0.0, 1.0, {"a": float(value)}, {}, None) for value in range(2000)]
        runner.run(calls[:1])
        assert np.ravel(runner.run(calls)).tolist() == list(range(0, 4000, 2))
        assert executor.tasks < 1000


def test_submitit_gets_as_many_jobs_as_there_are_workers(tmp_path):
    simulator = Simulator(advance, executor=submitit.LocalExecutor(tmp_path), workers=2)
    assert run(simulator, 1, 2, -1, 3) == [2, 4, "it raised ValueError: negative", 6]
    assert len(list(tmp_path.glob("*_result.pkl"))) == 2
