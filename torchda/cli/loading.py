"""Imports the library, which takes seconds."""

import gc
import importlib
import sys


def load_library() -> None:
    """Is called once a command turns out to need it, so that help and a mistyped key are answered at once.

    The garbage collector would scan torch's objects again and again: as they are made, in the run, and at exit.
    """
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("torchda.cli.job")
        gc.freeze()
    finally:
        gc.enable()
