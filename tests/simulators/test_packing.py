"""Functions reach the workers from wherever they were written, without torch."""

import importlib
import sys
import threading

import pytest

from torchda.cli.build import _loaded
from torchda.errors import InputError
from torchda.simulators import Call, Runner, Simulator

LIGHT = """
import functools, sys
import torchda as da
from neighbour_of_the_model import TWO

class Scale:
    factor = TWO

@functools.cache
def offset():
    return 1.0

def advance(start, end, x, p):
    assert "torch" not in sys.modules and "torchda" not in sys.modules
    return {"a": Scale.factor * x.a + offset()}
"""
COMPILED = """
import ctypes, ctypes.util
library = ctypes.CDLL(ctypes.util.find_library("m"))
library.hypot.argtypes, library.hypot.restype = [ctypes.c_double] * 2, ctypes.c_double

def advance(start, end, x, p):
    return {"a": library.hypot(x.a, 4.0) + 2}
"""


def answer(advance):
    return Runner(Simulator(advance, workers=1)).run([Call(0.0, 1.0, {"a": 3.0}, {}, None)])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "neighbour_of_the_model.py").write_text("TWO = 2.0")
    yield tmp_path
    for name in ("neighbour_of_the_model", "the_model", "torchda_user_the_model"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("text", [LIGHT, COMPILED], ids=["light", "compiled"])
@pytest.mark.parametrize(
    "load", [lambda path: _loaded(str(path)), lambda path: importlib.import_module(path.stem)], ids=["cli", "import"]
)
def test_a_function_in_a_file(text, load, folder):
    (folder / "the_model.py").write_text(text)
    assert answer(load(folder / "the_model.py").advance) == [7.0]


def test_a_function_in_a_notebook(folder):
    cell = {"__name__": "__main__"}
    exec(LIGHT, cell)
    assert answer(cell["advance"]) == [7.0]


def test_what_cannot_be_sent_is_refused_with_a_way_out():
    cell, lock = {"__name__": "__main__"}, threading.Lock()
    exec(COMPILED, cell)
    for advance in (cell["advance"], lambda *_: lock):
        with pytest.raises(InputError, match="cannot be sent.*module of its own"):
            answer(advance)


def test_what_a_worker_cannot_load_is_no_fault_of_a_member(folder):
    (folder / "the_model.py").write_text(COMPILED)
    advance = importlib.import_module("the_model").advance
    (folder / "the_model.py").write_text("raise OSError('no licence')")
    with pytest.raises(InputError, match="could not load.*no licence"):
        answer(advance)
