"""Keeps compiled kernels on disk, under the hash of their whole source, and what was made for a model in memory."""

import hashlib
import importlib
import os
import stat
import sys
import time
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

from torchda.errors import AssimilationWarning
from torchda.keeping import replacing
from torchda.models.model import Model

Kernel = Callable[..., None]

T = TypeVar("T")
_KEPT: WeakKeyDictionary[Model, dict[Hashable, tuple[object, object]]] = WeakKeyDictionary()
_MAY_COMPILE = ContextVar("whether kernels may be compiled", default=True)


class Order(NamedTuple):
    """The arguments of `compile_kernel`."""

    source: str
    entry: str
    signature: Hashable


class NotCompiled(Exception):
    """A kernel is not in the cache, and may not be compiled now. Without an `order`, the cache could not keep it."""

    def __init__(self, order: Order | None) -> None:
        self.order = order


@contextmanager
def compiling(allowed: bool) -> Iterator[None]:
    token = _MAY_COMPILE.set(allowed and _MAY_COMPILE.get())
    try:
        yield
    finally:
        _MAY_COMPILE.reset(token)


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


@cache
def rules_text(decorator: str) -> str:
    """The functions in `sources/rules`, each under a back end's decorator."""
    text = text_of("rules")
    return text[text.index("\ndef ") :].replace("\ndef ", f"\n@{decorator}\ndef ")


def timed_kernel(source: str, entry: str, signature: Hashable) -> tuple[Kernel, float]:
    """`compile_kernel`, and the seconds it took to compile or to load from the cache."""
    began = time.perf_counter()
    return compile_kernel(source, entry, signature), time.perf_counter() - began


@cache
def compile_kernel(source: str, entry: str, signature: Hashable) -> Kernel:
    """The compiled function `entry` of this source."""
    # numba writes each file atomically, but numbers a source's variants without a lock: two nodes of a cluster could
    # take the same number, and one then load code for the other's CPU. So every variant has a source of its own.
    variant = entry, signature, _target()
    name = "torchda_kernel_" + hashlib.sha256(f"{variant}{source}".encode()).hexdigest()[:32]
    # A cache that is read-only, full or damaged costs only the time to compile.
    kept = None
    with suppress(Exception):
        kept = _kept(name, source, entry)
    if not _MAY_COMPILE.get() and not (kept and any(Path(kept.stats.cache_path).glob(f"{name}.*.nbc"))):
        raise NotCompiled(None if kept is None else Order(source, entry, signature))
    if kept is not None:
        with suppress(Exception):
            kept.compile(signature)
            return kept
    kernel = getattr(module_of(name, source, None), entry)
    kernel.compile(signature)
    return kernel


def address_of(kernel: Any, signature: str) -> int:
    """Where other kernels can call this one, as a C function."""
    if not kernel.overloads:  # As after unpickling.
        kernel.compile(signature)
    compiled = next(iter(kernel.overloads.values()))
    return importlib.import_module("numba").types.CompileResultWAP(compiled).__wrapper_address__()


def _target() -> tuple[object, ...]:
    """What numba compiles with and for."""
    numba, llvm = importlib.import_module("numba"), importlib.import_module("llvmlite.binding")
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES, bool(numba.config.ENABLE_AVX)
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system.
        features = llvm.get_host_cpu_features().flatten()
    return numba.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), features, chosen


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
    kernel = getattr(module_of(name, source, path), entry)
    return kernel if is_private(Path(kernel.stats.cache_path), name) else None


def module_of(name: str, source: str, path: Path | None) -> ModuleType:
    """Runs a source, which the file holds too if there is one. numba reads nothing of its cache until it compiles."""
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(CACHE=path is not None, __file__=str(path))
    exec(compile(source, str(path or name), "exec"), vars(module))
    return module


def is_private(folder: Path, prefix: str) -> bool:
    """Whether only this user can write the folder, its files whose names begin with `prefix`, and the folders above it.

    Warns if not. Windows has no such modes, and keeps a user's own folders from the others.
    """
    if sys.platform == "win32":
        return True
    folder = folder.resolve()
    # In a sticky folder such as /tmp, others can add entries but not replace this user's.
    above = {path: 0 if path.stat().st_mode & stat.S_ISVTX else stat.S_IWGRP | stat.S_IWOTH for path in folder.parents}
    # The files get their mode from the umask, which may let a group write that cannot enter the folder.
    writing = stat.S_IWOTH | (stat.S_IWGRP if folder.stat().st_mode & stat.S_IXGRP else 0)
    inside = {path: writing for path in folder.glob(f"{prefix}*") if ".tmp." not in path.name}
    for path, forbidden in (above | {folder: stat.S_IWGRP | stat.S_IWOTH} | inside).items():
        if _others_can_write(path, forbidden):
            _warn(path)
            return False
    return True


def _others_can_write(path: Path, forbidden: int) -> bool:
    status = path.stat()
    if status.st_uid not in (os.geteuid(), 0, Path("/").stat().st_uid):  # A container may show root as nobody.
        return True
    granted = status.st_mode & forbidden
    return bool(granted & stat.S_IWOTH) or bool(granted and not _is_own_group(status.st_gid))


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of the same name, and let that group write."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


@cache
def _warn(path: Path) -> None:
    warnings.warn(
        f"Another user can write to {path}, so nothing is loaded from the cache there, and the start is slower. Set "
        "TORCHDA_CACHE (and NUMBA_CACHE_DIR, if you use it) to a folder that only you can write to.",
        AssimilationWarning,
        stacklevel=2,
    )


def remembered(model: Model, purpose: Hashable, source: object, make: Callable[[], T]) -> T:
    """The latest one for this purpose if its `source`, such as a digest, was equal. It must not refer to the model."""
    kept = _KEPT.setdefault(model, {})
    if purpose not in kept or kept[purpose][0] != source:
        kept[purpose] = source, make()
    return cast(T, kept[purpose][1])
