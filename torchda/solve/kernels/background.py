"""Compiles a kernel into the cache in another process, so that nobody has to wait for it.

A thread would not do: the compiler holds Python's lock, for which each call of torch would then queue.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress

from torchda.solve.kernels.cache import Order, compile_kernel

_ORDERED: dict[Order, subprocess.Popen[bytes] | None] = {}


def compile_later(order: Order) -> bool:
    """Says whether there is something to wait for. An order is tried once, and may outlast this program."""
    if order not in _ORDERED:
        _ORDERED[order] = None
        with suppress(OSError), tempfile.TemporaryFile() as file:
            pickle.dump(order, file)
            file.seek(0)
            _ORDERED[order] = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=file,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        return _ORDERED[order] is not None
    return is_compiling(order)


def is_compiling(order: Order) -> bool:
    return (process := _ORDERED.get(order)) is not None and process.poll() is None


if __name__ == "__main__":
    if sys.platform != "win32":
        os.nice(10)
    compile_kernel(*pickle.load(sys.stdin.buffer))
