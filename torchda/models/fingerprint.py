"""Tells whether a model's functions were edited since a checkpoint, by what they give and by what they compute with.

Unlike source text, these ignore comments, names and printing, and notice a captured number or a helper function.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchda.models.functions import MemberFunction
from torchda.models.named import split

SPREAD_TIMES, MOST_ROWS, MOST_SWITCHES = 32, 512, 64
STORED_VALUES = 2**16  # A large model, or one with many functions, is probed at fewer times.
GOLDEN = 0.6180339887498949  # Spreads the times evenly, and out of step with any periodic forcing.
TOLERANCE = 1e-5  # Relative to an output's magnitude. A network in single precision rounds differently by machine.
COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}


@torch.no_grad()
def fingerprint(
    functions: Mapping[str, MemberFunction],
    estimate: Tensor,
    start: float,
    now: float,
    rows: Sequence[float] | np.ndarray = (),
    levels: Sequence[float] = (),
) -> dict[str, Tensor]:
    """The functions' values at trial members and an estimate (1, variables), over the time that the run has covered.

    Args:
        rows: The times of its rows, at which a function may look values up.
        levels: The inputs' present ones.
    """
    if not functions:
        return {}
    points = torch.cat([next(iter(functions.values())).trial, estimate])
    room = max(2, STORED_VALUES // (len(points) * sum(function.size for function in functions.values())))
    times = start + (np.arange(min(SPREAD_TIMES, room)) * GOLDEN) % 1 * (now - start)
    if room > SPREAD_TIMES and any(function.reads_time for function in functions.values()):
        times = np.append(times, rows[:: 1 + len(rows) // min(MOST_ROWS, room - SPREAD_TIMES)])
    probes = {"points": points, "times": torch.from_numpy(np.unique(times))}
    probes["inputs"] = _trial_inputs(len(levels)).repeat(len(probes["times"]), 1)
    probes["inputs"][1::2] = points.new_tensor(levels).nan_to_num(1.0)
    return probes | {f"values.{name}": _values(function, probes) for name, function in functions.items()}


@torch.no_grad()
def edited(functions: Mapping[str, MemberFunction], stored: Mapping[str, Tensor]) -> MemberFunction | None:
    """The first function that gives other values than were stored of it."""
    for name, function in functions.items():
        if (before := stored.get(f"values.{name}")) is not None:
            now = _values(function, stored)
            magnitude = before.nan_to_num(0, 0, 0).abs().amax(0, keepdim=True)
            if ((now - before).abs() > TOLERANCE * magnitude).any() or (now.isnan() != before.isnan()).any():
                return function
    return None


def _trial_inputs(count: int) -> Tensor:
    return 1.25 + torch.arange(count, dtype=torch.float64, device="cpu") / 8


def _values(function: MemberFunction, probes: Mapping[str, Tensor]) -> Tensor:
    """(times, outputs, points)."""
    points, times = probes["points"], probes["times"]
    states, parameters = points.T.tensor_split([function.model.state_size])
    values = points.new_full((len(times), function.size, len(points)), torch.nan)
    for index, (time, inputs) in enumerate(zip(times, probes["inputs"], strict=True)):
        with suppress(Exception):  # A function may be defined only where the run needs it, such as at the rows' times.
            values[index] = function(time, states, parameters, inputs)
    return values


@dataclass(frozen=True)
class Ingredients:
    """What a function computes with. They show an edit that no probe reaches, such as a threshold's."""

    switches: list[float]  # The times that it compares `t` with, and at which it then goes another way.
    numbers: list[float]  # Without 0 and ±1, which any rearrangement of a formula brings in.
    arrays: list[Any]  # In the order of their first use.


@torch.no_grad()
def ingredients(function: MemberFunction, point: Tensor, start: float, now: float) -> Ingredients | None:
    """Between these times, for one member (variables,). None if the function is not defined there."""
    try:
        calls, switches, tried = [_Call(function, point, time) for time in (start, now)], [], set[float]()
        compared = calls[0].compared | calls[1].compared
        while (left := [time for time in compared - tried if start <= time < now]) and len(tried) < MOST_SWITCHES:
            tried.add(time := min(left))
            before, after = max(start, math.nextafter(time, -math.inf)), math.nextafter(time, math.inf)
            sides = [_Call(function, point, side) for side in (before, time, after)]
            compared = compared.union(*(side.compared for side in sides))
            if not (sides[0].is_like(sides[1]) and sides[1].is_like(sides[2])):
                switches.append(time)
                calls += sides
    except Exception:
        return None
    arrays = {id(array): array for call in calls for array in call.arrays}
    numbers = {number for call in calls for number in call.numbers} - {0.0, 1.0, -1.0}
    return Ingredients(sorted(switches), sorted(numbers), list(arrays.values()))


class _Call(TorchFunctionMode):
    """Calls the function once, and notes all that it hands to torch without having got it from torch or torchda."""

    def __init__(self, function: MemberFunction, point: Tensor, time: float) -> None:
        super().__init__()
        model, self._t = function.model, point.new_tensor(time)
        self.compared, self.numbers, self.arrays = set[float](), set[float](), list[Any]()
        states, parameters = point.clone().tensor_split([model.state_size])
        x, p = split(model.states, states), split(model.parameters, parameters)
        p |= {name: value.detach().clone() for name, value in model.constants.items()}
        p |= dict(zip(function.inputs, _trial_inputs(len(function.inputs)), strict=True))
        self._known = {id(tensor): tensor for tensor in (self._t, *x.values(), *p.values())}
        with self:
            returned = function.results([(self._t, x, p)] * len(function.function.parts))
        for value in returned:
            self._note(value)
        self.values = torch.cat([torch.as_tensor(own, device="cpu").double().flatten() for own in returned])

    def is_like(self, other: "_Call") -> bool:
        return torch.allclose(self.values, other.values, TOLERANCE, 0.0, equal_nan=True)

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        on_time = len(args) == 2 and args[0] is self._t and isinstance(args[1], int | float)
        if on_time and func.__name__.strip("_") in COMPARISONS:
            self.compared.add(float(args[1]))
        else:
            for leaf in _leaves([args, kwargs or {}]):
                self._note(leaf)
        result = func(*args, **(kwargs or {}))
        self._known |= {id(leaf): leaf for leaf in _leaves(result) if isinstance(leaf, Tensor)}
        return result

    def _note(self, value: Any) -> None:
        if not isinstance(value, int | float | np.number | np.ndarray | Tensor) or id(value) in self._known:
            return
        if np.ndim(value):
            self._known[id(value)] = value
            self.arrays.append(value)
        else:
            self.numbers |= {part for part in (complex(value).real, complex(value).imag) if not math.isnan(part)}


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _leaves(part)
    else:
        yield value
