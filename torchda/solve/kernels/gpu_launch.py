"""Loads and launches Triton kernels. Triton is optional, and is not imported before a GPU run asks for it."""

import hashlib
import importlib
import linecache
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.solve.kernels.sources import methods

BLOCK = 32  # The members of one program. They are one warp, so none waits for the steps of more than these.
# Without fused multiply-adds, arithmetic rounds as that of torch's separate operations does.
STEPPING = {"num_warps": 1, "enable_fp_fusion": False}
SUMMING = STEPPING | {"num_warps": 4}


def no_triton(device: torch.device) -> str | None:
    """Why Triton cannot run on this device."""
    # Importing Triton takes a while, so its own reading of the variable comes last.
    if device.type != "cuda" and "TRITON_INTERPRET" not in os.environ:
        return f"Triton runs on CUDA, not on {device}"
    try:
        interpreting = _interpreting()
    except (ImportError, AttributeError):
        return "Triton 3.6 or later is not installed"
    return None if interpreting or device.type == "cuda" else f"Triton runs on CUDA, not on {device}"


def load(source: str, entry: str) -> Any:
    """The kernel of this name. Triton compiles it at its first launch, and has a cache of its own on disk."""
    return getattr(_module(source, _interpreting()), entry)


def launch(kernel: Any, programs: int, *arguments: Tensor | int, **options: object) -> None:
    """The first argument is a tensor. Triton itself would take the current GPU, wherever that lies."""
    first = arguments[0]
    assert isinstance(first, Tensor)
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext(), np.errstate(all="ignore"):
        kernel[(programs,)](*arguments, **options)


def _interpreting() -> bool:
    return importlib.import_module("triton").knobs.runtime.interpret


@cache
def _module(source: str, interpreting: bool) -> ModuleType:
    name = "torchda_triton_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    # Triton reads a function's source through `inspect`, which looks here before it looks for a file.
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    module = sys.modules[name] = ModuleType(name)
    constants = {key: value for key, value in vars(methods).items() if key.isupper()} | {"BLOCK": BLOCK}
    constexpr = importlib.import_module("triton.language").constexpr
    vars(module).update({key: constexpr(_plain(value)) for key, value in constants.items()})
    libdevice = _HostLibdevice() if interpreting else importlib.import_module("triton.language.extra.libdevice")
    vars(module).update(libdevice=libdevice)
    exec(compile(source, name, "exec"), vars(module))
    return module


def _plain(value: Any) -> Any:
    return tuple(map(_plain, value)) if np.ndim(value) else np.asarray(value).item()


class _HostLibdevice:
    """Triton's interpreter lacks CUDA's library of elementary functions. There, torch's of the same names stand in."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = getattr(torch, name)

        def apply(*blocks: Any) -> Any:
            result = blocks[0] + 0.0  # A new block of the right type.
            result.handle.data = function(*(torch.tensor(block.handle.data, device="cpu") for block in blocks)).numpy()
            return result

        return apply
