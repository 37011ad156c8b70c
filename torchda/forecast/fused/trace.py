"""Runs a right-hand side or a sensor's function on symbols, and records what it computes for one member."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.forecast.fused.operations import ALIASES, ELEMENTWISE, OPERATORS, POWERS, REARRANGING
from torchda.models.functions import MemberFunction, Named, split

MAX_ELEMENTS = 20_000_000


class Untraceable(Exception):
    """The function does something that the kernel cannot."""


@dataclass(frozen=True, eq=False)
class Node:
    """A flat array of values.

    `operation` is an elementwise one on `arguments`, or one of these, described by `data`: "load" (rows of the
    workspace), "constant" (numbers), "gather" (elements of the argument), "shared" (the time's or an input's name).
    """

    operation: str
    arguments: tuple["Node", ...] = ()
    data: Any = None


@dataclass(frozen=True)
class Stage:
    """Writes or adds element i of `node` to row `rows[i]` of the workspace, or of the rates."""

    rows: np.ndarray
    node: Node
    target: str = "work"
    adds: bool = False


@dataclass
class Program:
    """Stages in order. The workspace starts with the model's variables, and temporaries follow."""

    rows: int
    stages: list[Stage] = field(default_factory=list)

    def allocate(self, shape: Sequence[int]) -> Tensor:
        self.rows += math.prod(shape)
        return _positions(shape) + (self.rows - math.prod(shape))

    def load(self, rows: Tensor) -> "Symbol":
        return Symbol(self, Node("load", data=rows.flatten().numpy()), rows.shape)

    def store(self, symbol: "Symbol") -> Tensor:
        rows = self.allocate(symbol.shape)
        self.stages.append(Stage(rows.flatten().numpy(), symbol.node))
        return rows

    def lift(self, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        if numbers.requires_grad:
            raise Untraceable("it needs gradients")
        return Symbol(self, Node("constant", data=numbers.flatten().numpy()), numbers.shape)


def _positions(shape: Sequence[int]) -> Tensor:
    if math.prod(shape) > MAX_ELEMENTS:
        raise Untraceable(f"it forms an array of shape {tuple(shape)}")
    return torch.arange(math.prod(shape), device="cpu").reshape(tuple(shape))


class Symbol:
    """Stands in for a tensor. Rearrangements are worked out by applying torch's own function to element numbers."""

    __array_ufunc__ = None
    dtype, device = torch.float64, torch.device("cpu")

    def __init__(self, program: Program, node: Node, shape: Sequence[int]) -> None:
        self.program, self.node, self.shape, self.ndim = program, node, torch.Size(shape), len(shape)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        flat = [item for arg in (*args, *kwargs.values()) for item in (arg if isinstance(arg, list | tuple) else [arg])]
        program = next(item.program for item in flat if isinstance(item, Symbol))
        return _call(program, function.__name__, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.rearranged(lambda index: index.T) if name == "T" else partial(_call, self.program, name, self)

    def __getitem__(self, key: Any) -> "Symbol":
        return self.rearranged(lambda index: index[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        rows = self.program.store(self).clone()
        rows[key] = self.program.store(self.program.lift(value))
        self.node = self.program.load(rows).node

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a value, where torch.where would do")

    def __float__(self) -> float:
        raise Untraceable("it turns a value into a Python number, as the math module does")

    def rearranged(self, arrange: Callable[[Tensor], Any]) -> Any:
        def gathered(index: Tensor) -> Symbol:
            return Symbol(self.program, Node("gather", (self.node,), index.flatten().numpy()), index.shape)

        index = arrange(_positions(self.shape))
        return gathered(index) if isinstance(index, Tensor) else tuple(gathered(part) for part in index)

    def broadcast(self, shape: Sequence[int]) -> "Symbol":
        return self if self.shape == tuple(shape) else self.rearranged(lambda index: index.expand(tuple(shape)))


def _install_operators() -> None:
    for name in OPERATORS:
        for method in (f"__{name}__", f"__r{name}__"):
            setattr(Symbol, method, lambda *args, method=method: _call(args[0].program, method, *args))


_install_operators()


def _call(program: Program, name: str, *args: Any, **kwargs: Any) -> Any:
    """The symbolic result of the torch function, tensor method or operator of this name."""
    if name.startswith("__"):
        name = name.strip("_")
        if name not in OPERATORS and name[1:] in OPERATORS and name[0] == "r":
            name, args = name[1:], args[::-1]
    if name in ("max", "min") and not (len(args) == 2 and isinstance(args[1], Symbol | Tensor)):
        raise Untraceable(f"it takes the {name} over a vector")
    name = ALIASES.get(name, name)
    if name == "pow" and not isinstance(args[1], Symbol) and np.ndim(args[1]) == 0 and float(args[1]) in POWERS:
        name, args = POWERS[float(args[1])], args[:1]
    if name in ELEMENTWISE and not kwargs and len(args) == ELEMENTWISE[name][0]:
        symbols = [program.lift(value) for value in args]
        shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
        return Symbol(program, Node(name, tuple(symbol.broadcast(shape).node for symbol in symbols)), shape)
    if name in REARRANGING:
        return args[0].rearranged(lambda index: getattr(index, name)(*args[1:], **kwargs))
    if name in COMPOSITE:
        return COMPOSITE[name](program, *args, **kwargs)
    raise Untraceable(f"it uses '{name}'" + (f" with {', '.join(kwargs)}" if kwargs else ""))


def _join(join: Callable[..., Tensor], program: Program, tensors: Sequence[Any], *args: Any, **kwargs: Any) -> Symbol:
    return program.load(join([program.store(program.lift(part)) for part in tensors], *args, **kwargs))


def _sum(program: Program, value: Symbol, dim: Any = None, keepdim: bool = False) -> Symbol:
    positions = _positions(value.shape)
    rows = program.store(program.lift(0.0).broadcast(positions.sum(dim, keepdim=True).shape))
    program.stages.append(Stage(rows.expand(value.shape).flatten().numpy(), value.node, adds=True))
    return program.load(rows.reshape(positions.sum(dim, keepdim=keepdim).shape))


def _mean(program: Program, value: Symbol, dim: Any = None, keepdim: bool = False) -> Any:
    total = _sum(program, value, dim, keepdim)
    return _call(program, "div", total, value.shape.numel() / total.shape.numel())


def _matmul(program: Program, left: Any, right: Any) -> Symbol:
    left, right = (program.load(program.store(s)) if isinstance(s, Symbol) else program.lift(s) for s in (left, right))
    if max(left.ndim, right.ndim) > 2:
        raise Untraceable("it multiplies batches of matrices")
    return _sum(program, left * right, -1) if right.ndim == 1 else _sum(program, left[..., None] * right, -2)


def _clamp(program: Program, value: Any, min: Any = None, max: Any = None) -> Any:
    value = value if min is None else _call(program, "maximum", value, min)
    return value if max is None else _call(program, "minimum", value, max)


COMPOSITE: dict[str, Callable[..., Any]] = {
    "cat": partial(_join, torch.cat),
    "stack": partial(_join, torch.stack),
    "sum": _sum,
    "mean": _mean,
    "matmul": _matmul,
    "clamp": _clamp,
    "clamp_max": lambda program, value, max: _clamp(program, value, None, max),
    "relu": lambda program, value, inplace=False: _clamp(program, value, 0.0),
    "diff": lambda program, value, dim=-1: value[1:] - value[:-1],
    "zeros_like": lambda program, value: program.lift(0.0).broadcast(value.shape),
    "ones_like": lambda program, value: program.lift(1.0).broadcast(value.shape),
    "full_like": lambda program, value, fill: program.lift(fill).broadcast(value.shape),
    "clone": lambda program, value: Symbol(program, value.node, value.shape),
    "size": lambda program, value, dim=None: value.shape if dim is None else value.shape[dim],
}


def trace(rhs: MemberFunction) -> Program:
    model, program = rhs.model, Program(rhs.model.size)
    rows = _positions([model.size])
    states = {name: program.load(part) for name, part in split(model.states, rows).items()}
    estimated = {name: program.load(part) for name, part in split(model.parameters, rows[model.state_size :]).items()}
    inputs = {name: Symbol(program, Node("shared", data=f"inputs[{i}]"), ()) for i, name in enumerate(rhs.inputs)}
    time = Symbol(program, Node("shared", data="time"), ())
    try:
        results, first = rhs.function(time, Named(states), Named(model.constants | inputs | estimated)), 0
        for index, result in enumerate(map(program.lift, results)):
            result = result if rhs.sizes is None else result.broadcast([rhs.sizes[index]])
            program.stages.append(Stage(first + np.arange(result.shape.numel()), result.node, "rates"))
            first += result.shape.numel()
    except Untraceable:
        raise
    except Exception as error:
        # The function already ran on tensors, so whatever fails here is a limit of tracing.
        raise Untraceable(f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}") from error
    return program
