"""Keeps compiled kernels on disk, under the hash of their whole source, so that none can be stale."""

import hashlib
import importlib
import os
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from torchda.keeping import replacing
from torchda.solve.kernels.privacy import is_private

Kernel = Callable[..., None]


def folder() -> Path:
    if "TORCHDA_CACHE" in os.environ:
        return Path(os.environ["TORCHDA_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchda"


def private_folder(prefix: str) -> Path | None:
    """The cache, if it can be made and no other user can write it or its files whose names begin so."""
    try:
        folder().mkdir(0o700, parents=True, exist_ok=True)
        return folder().resolve() if is_private(folder(), prefix) else None
    except OSError:
        return None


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
    # A cache that is read-only, full or damaged costs only the time to compile.
    with suppress(Exception):
        if (kernel := _kept(name, source, entry)) is not None:
            kernel.compile(signature)
            return kernel
    kernel = _defined(name, source, None, entry)
    kernel.compile(signature)
    return kernel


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


def _kept(name: str, source: str, entry: str) -> Any:
    """The function with numba's cache, or None if another user could have written that: numba unpickles it."""
    if (kept := private_folder(name)) is None:
        return None
    path = kept / f"{name}.py"
    # numba's cache may be tied to the file's time stamp, so an intact file is left alone.
    if not path.is_file() or path.read_bytes() != source.encode():
        with replacing(path) as temporary:
            temporary.write_bytes(source.encode())
            temporary.chmod(0o644)
    (kept / "__pycache__").mkdir(0o700, exist_ok=True)
    kernel = _defined(name, source, path, entry)
    return kernel if is_private(Path(kernel.stats.cache_path), name) else None


def _defined(name: str, source: str, path: Path | None, entry: str) -> Any:
    """numba reads nothing of its cache until the function is compiled."""
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(CACHE=path is not None, __file__=str(path))
    exec(compile(source, str(path or name), "exec"), vars(module))
    return getattr(module, entry)


@contextmanager
def only_if_compiled() -> Iterator[None]:
    yield
