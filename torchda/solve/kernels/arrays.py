"""The arrays of a program that is being traced. They never change, and hold truth values and integers as floats."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchda.solve.kernels.program import Apply, Constant, Gather, Load, Node, Program, Stage, Untraceable

MAX_ELEMENTS = 20_000_000

T = TypeVar("T")
Axes = int | tuple[int, ...] | None


def positions(shape: Sequence[int]) -> Tensor:
    if math.prod(shape) > MAX_ELEMENTS:
        raise Untraceable(f"it forms an array of shape {tuple(shape)}")
    return torch.arange(math.prod(shape), device="cpu").reshape(tuple(shape))


@dataclass(frozen=True)
class Array:
    node: Node
    shape: tuple[int, ...]


class Builder:
    """Makes arrays, and adds to a program what they need stored.

    If it `shares`, equal expressions are one node, so that the paths through a function cost only what they differ in.
    """

    def __init__(self, variables: int, shares: bool) -> None:
        self.program, self.shares, self._made = Program(variables), shares, dict[Hashable, object]()

    def load(self, rows: Tensor) -> Array:
        flat = rows.flatten().numpy()
        return Array(self._once(partial(Load, flat), Load, flat), tuple(rows.shape))

    def constant(self, value: Tensor | float) -> Array:
        numbers = np.array(value.double().numpy(force=True) if isinstance(value, Tensor) else value, np.float64)
        return Array(self._once(partial(Constant, numbers.ravel()), Constant, numbers), numbers.shape)

    def gather(self, source: Node, elements: Tensor) -> Array:
        flat = elements.flatten().numpy()
        return Array(self._once(partial(Gather, source, flat), source, flat), tuple(elements.shape))

    def rearranged(self, array: Array, arrange: Callable[[Tensor], Tensor]) -> Array:
        """Worked out by applying torch's own function to the elements' numbers."""
        return self.gather(array.node, arrange(positions(array.shape)))

    def broadcast(self, array: Array, shape: Sequence[int]) -> Array:
        if array.shape == tuple(shape):
            return array
        positions(shape)
        return self.rearranged(array, lambda index: index.expand(tuple(shape)))

    def apply(self, operation: str, *values: Array | float) -> Array:
        arrays = [value if isinstance(value, Array) else self.constant(value) for value in values]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        nodes = tuple(self.broadcast(array, shape).node for array in arrays)
        return Array(self._once(partial(Apply, operation, nodes), operation, nodes), shape)

    def store(self, array: Array) -> Tensor:
        """The rows that hold it from now on, in its shape."""
        return self._once(partial(self._stored, array), "store", array)

    def rows_of(self, array: Array) -> Tensor:
        """As `store`, but what lies in rows already stays there."""
        if isinstance(array.node, Load):
            return torch.from_numpy(array.node.rows).reshape(array.shape)
        return self.store(array)

    def sum(self, array: Array, dim: Axes = None, keepdim: bool = False) -> Array:
        def summed() -> Tensor:
            rows = self._stored(self.broadcast(self.constant(0.0), kept))
            self.program.stages.append(Stage(rows.expand(array.shape).flatten().numpy(), array.node, adds=True))
            return rows

        index = positions(array.shape)
        kept = index.sum(dim, keepdim=True).shape
        return self.load(self._once(summed, "sum", array, kept).reshape(index.sum(dim, keepdim=keepdim).shape))

    def _stored(self, array: Array) -> Tensor:
        rows = positions(array.shape) + self.program.rows
        self.program.rows += rows.numel()
        self.program.stages.append(Stage(rows.flatten().numpy(), array.node))
        return rows

    def _once(self, make: Callable[[], T], *identity: Hashable | np.ndarray) -> T:
        if not self.shares:
            return make()
        key = tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in identity)
        if key not in self._made:
            self._made[key] = make()
        return cast(T, self._made[key])


def _join(join: Callable[..., Tensor], build: Builder, tensors: Sequence[Array], *args: Any, **kwargs: Any) -> Array:
    return build.load(join([build.store(part) for part in tensors], *args, **kwargs))


def _mean(build: Builder, value: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    total = build.sum(value, dim, keepdim)
    return build.apply("div", total, math.prod(value.shape) / math.prod(total.shape))


def _matmul(build: Builder, *factors: Array) -> Array:
    left, right = (own if isinstance(own.node, Constant) else build.load(build.store(own)) for own in factors)
    if max(len(left.shape), len(right.shape)) > 2:
        raise Untraceable("it multiplies batches of matrices")
    if len(right.shape) == 1:
        return build.sum(build.apply("mul", left, right), -1)
    return build.sum(build.apply("mul", build.rearranged(left, lambda index: index[..., None]), right), -2)


def _diff(build: Builder, value: Array, n: int = 1, dim: int = -1) -> Array:
    for _ in range(n):
        index, length = positions(value.shape), value.shape[dim] - 1
        value = build.apply("sub", *(build.gather(value.node, index.narrow(dim, first, length)) for first in (1, 0)))
    return value


def _clamp(build: Builder, value: Array, min: Array | float | None = None, max: Array | float | None = None) -> Array:
    value = value if min is None else build.apply("maximum", value, min)
    return value if max is None else build.apply("minimum", value, max)


def _floor_divide(build: Builder, value: Array | float, divisor: Array | float) -> Array:
    """As in torch and Python, it goes with the remainder: 1.0 // 0.1 is 9, though 1.0 / 0.1 rounds to 10."""
    whole = build.apply("div", build.apply("sub", value, build.apply("remainder", value, divisor)), divisor)
    whole = build.apply("floor", build.apply("add", whole, 0.5))
    if isinstance(divisor, Array) or not divisor:
        return build.apply("where", divisor, whole, build.apply("div", value, divisor))
    return whole


def _fmod(build: Builder, value: Array, divisor: Array | float) -> Array:
    left = build.apply("remainder", build.apply("abs", value), build.apply("abs", divisor))
    return build.apply("mul", build.apply("sign", value), left)


def _heaviside(build: Builder, value: Array, at_zero: Array) -> Array:
    return build.apply("add", build.apply("gt", value, 0.0), build.apply("mul", build.apply("eq", value, 0.0), at_zero))


def _filled(build: Builder, like: Array, fill_value: Array | float) -> Array:
    return build.broadcast(fill_value if isinstance(fill_value, Array) else build.constant(fill_value), like.shape)


def _count(build: Builder, test: str, value: Array, dim: Axes) -> Array:
    return build.sum(build.apply(test, value, 0.0), dim)


# torch's functions that are several operations. Tensors reach them as arrays, and other arguments as they are.
COMPOSITE: dict[str, Callable[..., Array]] = {
    "cat": partial(_join, torch.cat),
    "stack": partial(_join, torch.stack),
    "sum": Builder.sum,
    "mean": _mean,
    "matmul": _matmul,
    "clamp": _clamp,
    "clamp_max": lambda build, value, max: _clamp(build, value, None, max),
    "relu": lambda build, value, inplace=False: _clamp(build, value, 0.0),
    "diff": _diff,
    "zeros_like": lambda build, like: _filled(build, like, 0.0),
    "ones_like": lambda build, like: _filled(build, like, 1.0),
    "full_like": _filled,
    "copy": _filled,
    "floordiv": _floor_divide,
    "fmod": _fmod,
    "heaviside": _heaviside,
    "any": lambda build, value, dim=None: build.apply("gt", _count(build, "ne", value, dim), 0.0),
    "all": lambda build, value, dim=None: build.apply("eq", _count(build, "eq", value, dim), 0.0),
}
