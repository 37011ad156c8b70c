"""Lowers scalars to Triton functions, in which a scalar is a block of members with one in each thread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import Scalar, Varies, ordered
from torchda.solve.kernels.operations import OPERATIONS

CALL_WORK = 40  # An elementary function is inlined, and takes as long to compile as this many operations.

Value = Scalar | Sequence[Scalar]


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
        lines += _written(f"{function.name}({', '.join(function.arguments)}, known)", names, {}, function.result)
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
