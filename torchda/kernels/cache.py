"""Keeps compiled kernels on disk, under the hash of their whole source, so that none can be stale."""

import hashlib
import importlib
import os
import sys
import time
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from torchda.storage import replacing

Kernel = Callable[..., None]


def folder() -> Path:
    if "TORCHDA_CACHE" in os.environ:
        return Path(os.environ["TORCHDA_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchda"


def source_of(*names: str) -> str:
    """The text of these files in `sources`, after the one that all kernels share."""
    return text_of("common", *names)


@cache
def text_of(*names: str) -> str:
    files = [Path(__file__).with_name("sources") / f"{name}.py" for name in names]
    return "".join(file.read_text(encoding="utf-8") + "\n\n" for file in files)


def timed_kernel(source: str, entry: str, signature: Hashable) -> tuple[Kernel, float]:
    """`compile_kernel`, and the seconds it took to compile or to load from the cache."""
    import_numba()
    began = time.perf_counter()
    return compile_kernel(source, entry, signature), time.perf_counter() - began


@cache
def compile_kernel(source: str, entry: str, signature: Hashable) -> Kernel:
    """The compiled function `entry` of this source."""
    # numba writes each file atomically, but numbers a source's variants without a lock: two nodes of a cluster could
    # take the same number, and one then load code for the other's CPU. So every variant has a source of its own.
    variant = entry, signature, _target().codegen().magic_tuple(), importlib.import_module("numba").__version__
    name = "torchda_kernel_" + hashlib.sha256(f"{variant}{source}".encode()).hexdigest()[:32]
    try:
        path = folder().absolute() / f"{name}.py"
        # numba's cache is tied to the file's time stamp, so an intact file is left alone.
        if not path.is_file() or path.read_bytes() != source.encode():
            with replacing(path) as temporary:
                temporary.write_bytes(source.encode())
        return _load(name, source, path, entry, signature)
    except Exception:
        # A cache that is read-only, full or damaged costs only the time to compile.
        return _load(name, source, None, entry, signature)


def address_of(kernel: Any, signature: str) -> int:
    """Where other kernels can call this one."""
    if not kernel.overloads:  # As after unpickling.
        kernel.compile(signature)
    compiled = next(iter(kernel.overloads.values()))
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@cache
def import_numba() -> None:
    """It imports most of itself on first use, which is no part of compiling."""
    _target().refresh()


def _target() -> Any:
    return importlib.import_module("numba.core.registry").cpu_target.target_context


def _load(name: str, source: str, path: Path | None, entry: str, signature: Hashable) -> Kernel:
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(CACHE=path is not None, __file__=str(path))
    exec(compile(source, str(path or name), "exec"), vars(module))
    getattr(module, entry).compile(signature)
    return getattr(module, entry)
