"""Writes, loads and launches Triton kernels. In them a scalar is a block of members, with one in each thread.

Triton is optional, and is not imported before a GPU run asks for it.
"""

import atexit
import hashlib
import importlib
import os
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.solve.kernels.cache import module_of, rules_text, text_of
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import Scalar, Varies, ordered
from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.kernels.sources import methods

CALL_WORK = 40  # An elementary function is inlined, and takes as long to compile as this many operations.

Value = Scalar | Sequence[Scalar]

BLOCK = 32  # The members of one program. They are one warp, so none waits for the steps of more than these.
# Without fused multiply-adds, arithmetic rounds as that of torch's separate operations does.
STEPPING = {"num_warps": 1, "enable_fp_fusion": False}
SUMMING = STEPPING | {"num_warps": 4}
# The functions that the `rules` are written in.
SPELLINGS = {"where": "tl.where", "larger": "tl.maximum", "smaller": "tl.minimum"}


@dataclass(frozen=True)
class Function:
    """Its arguments are leaves that vary. It takes one more, `known`, which holds all that does not."""

    name: str
    arguments: Mapping[str, Value]
    result: Value


@dataclass(frozen=True)
class GpuCode:
    """The constants are not in the source, so one compiled kernel serves a model whatever their values."""

    source: str
    numbers: np.ndarray


def lowered(equations: Equations, functions: Sequence[Function]) -> GpuCode:
    """The functions, and `prepare`, which computes `known` once.

    That takes the members' variables, and a table that begins with `equations.shared` and then the `numbers`.
    """
    results = [scalar for function in functions for scalar in _listed(function.result)]
    needed, states = ordered(results), len(equations.states)
    used = [*results, *(argument for scalar in needed if scalar.varies for argument in scalar.arguments)]
    known = list(dict.fromkeys(scalar for scalar in used if not scalar.varies))
    constants = [scalar for scalar in needed if scalar.number is not None]
    table = [*equations.shared, *constants]

    loads = {scalar: f"tl.load(table + {place}).broadcast_to(BLOCK)" for place, scalar in enumerate(table)}
    loads |= {scalar: f"variables[{place}]" for place, scalar in enumerate(equations.parameters, states)}
    lines = [
        f"STATES, VARIABLES = tl.constexpr({states}), tl.constexpr({states + len(equations.parameters)})",
        f"NUMBERS = tl.constexpr({len(table)})",
        f"EACH = tl.constexpr({tuple(range(states))})",
        *_written("prepare(variables, table)", {}, loads, known),
    ]
    for function in functions:
        names = {scalar: f"known[{place}]" for place, scalar in enumerate(known)}
        for name, value in function.arguments.items():
            if isinstance(value, Scalar):
                names[value] = name
            else:
                names |= {scalar: f"{name}[{place}]" for place, scalar in enumerate(value)}
        lines += _written(f"{function.name}({', '.join([*function.arguments, 'known'])})", names, {}, function.result)
    numbers = np.array([scalar.number for scalar in constants], np.float64)
    return GpuCode("\n".join(lines) + "\n", numbers)


def work_of(rates: Sequence[Scalar]) -> int:
    """What they cost the compiler in each stage of a step, counted in arithmetic operations."""
    varying = [scalar for scalar in ordered(rates, Varies.TIME | Varies.STATE) if scalar.arguments]
    return sum(CALL_WORK if "libdevice" in OPERATIONS[scalar.operation].on_gpu else 1 for scalar in varying)


def _listed(value: Value) -> Sequence[Scalar]:
    return [value] if isinstance(value, Scalar) else value


def _written(heading: str, given: Mapping[Scalar, str], loads: Mapping[Scalar, str], result: Value) -> list[str]:
    names, lines = dict(given), ["@triton.jit", f"def {heading}:"]
    for number, scalar in enumerate(ordered(_listed(result), given=given)):
        arguments = [names[argument] for argument in scalar.arguments]
        value = OPERATIONS[scalar.operation].on_gpu.format(*arguments) if arguments else loads[scalar]
        names[scalar] = f"value_{number}"
        lines.append(f"    {names[scalar]} = {value}")
    if isinstance(result, Scalar):
        return [*lines, f"    return {names[result]}"]
    return [*lines, f"    return ({''.join(f'{names[scalar]}, ' for scalar in result)})"]


SPELLINGS |= {"absolute": "tl.abs", "root": "tl.sqrt", "negated": "~"}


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


def load(code: GpuCode) -> ModuleType:
    """The kernels for this code. Triton compiles each at its first launch, and has a cache of its own on disk."""
    constants = {key: value for key, value in vars(methods).items() if key.isupper()} | {"BLOCK": BLOCK}
    lines = ["from math import inf", "import triton.language as tl"]
    lines += [f"{key} = tl.constexpr({_plain(value)!r})" for key, value in constants.items()]
    rules = re.sub(rf"\b({'|'.join(SPELLINGS)})\(", lambda call: f"{SPELLINGS[call[1]]}(", rules_text("triton.jit"))
    return _module("\n".join([*lines, text_of("gpu", "gpu_adaptive"), rules, code.source]), _interpreting())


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
    """Triton reads its functions from their file, which lasts as long as this process."""
    folder = Path(tempfile.mkdtemp(prefix="torchda_triton_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = folder / f"torchda_triton_{hashlib.sha256(source.encode()).hexdigest()[:32]}.py"
    path.write_text(source, encoding="utf-8")
    return module_of(path.stem, source, path)


def _plain(value: Any) -> Any:
    return tuple(map(_plain, value)) if np.ndim(value) else np.asarray(value).item()
