"""Keeps compiled kernels on disk, under the hash of their whole source, so that none can be stale."""

import hashlib
import os
import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from torchda.storage import replacing

SIGNATURE = (
    "void(i8, i8, f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8, u8[::1], f8[::1], i8[:, ::1], f8[:, ::1], "
    "f8[:, :, ::1], f8[:, ::1], f8[:, :, :, :, ::1])"
)


def folder() -> Path:
    if "TORCHDA_CACHE" in os.environ:
        return Path(os.environ["TORCHDA_CACHE"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchda"


@cache
def compile_kernel(generated: str) -> Any:
    """The compiled `advance` around this generated code."""
    source = Path(__file__).with_name("stepping.py").read_text(encoding="utf-8") + "\n\n" + generated
    name = "torchda_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    try:
        path = folder().absolute() / f"{name}.py"
        # numba's cache is tied to the file's time stamp, so an intact file is left alone.
        if not path.is_file() or path.read_bytes() != source.encode():
            with replacing(path) as temporary:
                temporary.write_bytes(source.encode())
        return _load(name, source, path)
    except Exception:
        # A cache that is read-only, full or damaged costs only the time to compile.
        return _load(name, source, None)


def _load(name: str, source: str, path: Path | None) -> Any:
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(CACHE=path is not None, __file__=str(path))
    exec(compile(source, str(path or name), "exec"), vars(module))
    module.advance.compile(SIGNATURE)
    return module.advance
