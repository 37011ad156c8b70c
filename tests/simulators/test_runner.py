"""A member's answer, or its failure, on local workers and in the calling process."""

import ctypes
import math
import os
import signal
import sys
import time
from functools import partial

import numpy as np
import pytest

from torchda.errors import InputError
from torchda.simulators import Call, Failure, Runner, Simulator


def run(simulator, calls):
    runner = Runner(simulator)
    try:
        return runner.run(calls)
    finally:
        runner.close()


def numbered(count):
    return [Call(0.0, 1.0, {"a": float(index)}, {}, index) for index in range(count)]


def decay(start, end, x, p):
    x.field *= math.exp(-p["rate"] * (end - start))
    return {"total": x.total + x["field"].sum(), "field": x.field}


@pytest.mark.parametrize("workers", [0, 1, 3])
def test_states_come_back_in_order_and_the_given_ones_are_untouched(workers):
    field = np.arange(6.0).reshape(2, 3)
    rates = np.linspace(0, 1, 41)
    calls = [Call(1.0, 3.0, {"field": field, "total": 1.0}, {"rate": rate}, None) for rate in rates]
    expected = np.exp(-2 * rates)[:, None] * np.arange(6.0)
    runner = Runner(Simulator(decay, workers=workers))
    for _ in range(2):  # The second time, cheap members go in chunks.
        assert np.allclose(runner.run(calls), np.column_stack([expected, 1 + expected.sum(1)]), rtol=1e-14)
    runner.close()
    assert field.ravel().tolist() == list(range(6))


def test_a_random_simulator_gets_its_seed():
    simulator = Simulator(lambda start, end, x, p, seed: {"a": np.random.default_rng(seed).normal()}, workers=2)
    assert simulator.random and not Simulator(decay).random
    assert np.ravel(run(simulator, numbered(5))).tolist() == [np.random.default_rng(s).normal() for s in range(5)]


def segfault():
    os.write(2, b"about to crash\n")
    ctypes.string_at(0)


def hang_in_c():
    print("about to hang")
    ctypes.PyDLL(None).sleep(600)  # Holds the interpreter's lock.


FAULTS = [
    (lambda: 1 / 0, "it raised ZeroDivisionError: division by zero", "1 / 0"),
    (lambda: sys.exit(4), "it called sys.exit(4)", "SystemExit"),
    (lambda: os._exit(3), "it exited with code 3", ""),
    (segfault, "it was ended by the signal SIGSEGV", "about to crash"),
    (hang_in_c, "it ran past the timeout of 2 s", "about to hang"),
    (lambda: os.kill(os.getpid(), signal.SIGTERM) or time.sleep(1), "it was ended by the signal SIGTERM", ""),
    (lambda: print("x" * 10**6, "the end") or input(), "it raised EOFError", "the end"),
]


@pytest.mark.slow
def test_a_member_fails_alone_also_inside_a_chunk():
    def advance(start, end, x, p):
        print("member", x.a)
        if end == 2.0 and x.a % 2:
            FAULTS[int(x.a) // 2][0]()
        return {"a": x.a + 1}

    runner = Runner(Simulator(advance, workers=2, timeout=2))
    runner.run(numbered(50))
    outcomes = runner.run([Call(1.0, 2.0, {"a": float(index)}, {}, None) for index in range(2 * len(FAULTS) + 1)])
    runner.close()
    assert np.ravel(outcomes[::2]).tolist() == list(range(1, len(outcomes) + 1, 2))
    for index, (failure, (_, cause, output)) in enumerate(zip(outcomes[1::2], FAULTS, strict=True)):
        assert failure.cause.startswith(cause)
        assert output in failure.output and len(failure.output) <= 4000
        assert f"member {2.0 * index}" not in failure.output


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (None, "it returned None, not a dict of the states 'a', 'b'"),
        ({"a": 1.0}, "no value for 'b'"),
        ({"a": 1.0, "b": [1, 2], "c": 0}, "it returned 'c', but the states are 'a', 'b'"),
        ({"a": 1.0, "b": 2.0}, "the shape () for 'b', which has the shape (2,)"),
        ({"a": "1", "b": [1, 2]}, "real numbers"),
        ({"a": 1j, "b": [1, 2]}, "real numbers"),
        ({"a": 1.0, "b": [1, [2]]}, "real numbers"),
        ({"a": 1.0, "b": np.ma.array([1, 2], mask=[0, 1])}, "real numbers"),
        ({"a": math.nan, "b": [1, 2]}, "nan for 'a'"),
        ({"a": 1, "b": [1, -math.inf]}, "-inf for 'b'"),
    ],
)
def test_nonsense_is_a_failure(returned, cause):
    call = Call(0.0, 1.0, {"a": 0.0, "b": np.zeros(2)}, {}, None)
    (failure,) = run(Simulator(lambda *_: returned, workers=0), [call])
    assert isinstance(failure, Failure) and cause in failure.cause


@pytest.mark.parametrize("advance", [lambda s, e, x, p: p.rat, lambda s, e, x, p: p["rat"]])
def test_an_unknown_name_gets_a_suggestion(advance):
    (failure,) = run(Simulator(advance, workers=0), [Call(0.0, 1.0, {"a": 0.0}, {"rate": 1.0}, None)])
    assert "no parameter 'rat'. Did you mean 'rate'?" in failure.cause


def test_a_state_may_have_a_methods_name_and_x_may_be_returned():
    def advance(start, end, x, p):
        x.values += 1
        x["items"] = 2 * x.items
        return x

    (states,) = run(Simulator(advance, workers=0), [Call(0.0, 1.0, {"values": 1.0, "items": 3.0}, {}, None)])
    assert states.tolist() == [2.0, 6.0]


def test_workers_have_one_thread_each(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    simulator = Simulator(lambda *_: {"a": int(os.environ["OMP_NUM_THREADS"])}, workers=1)
    assert run(simulator, numbered(1)) == [1.0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (partial(Simulator, ["./model"]), "Simulator.command"),
        (partial(Simulator, lambda t, x, p: x), r"must take \(start, end, x, p\)"),
        (partial(Simulator, decay, workers=-1), "workers must be"),
        (partial(Simulator, decay, timeout=0), "timeout must be"),
        (partial(Simulator, decay, executor="dask"), "submit method"),
    ],
)
def test_wrong_settings_are_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()
