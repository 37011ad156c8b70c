"""Runs a right-hand side or a sensor's function on symbols, and records what it computes for one member."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.kernels.operations import ALIASES, LOGICAL, OPERATIONS, OPERATORS, POWERS, REARRANGING, TRUTHS
from torchda.kernels.program import Apply, Constant, Gather, Input, Load, Node, Program, Stage, Time, Untraceable
from torchda.models.functions import MemberFunction
from torchda.models.named import Named, split

MAX_ELEMENTS = 20_000_000

Axes = int | tuple[int, ...] | None


class Tracer:
    """Adds to a program what its symbols need stored."""

    def __init__(self, variables: int, detached: bool) -> None:
        self.program, self.detached = Program(variables), detached

    def allocate(self, shape: Sequence[int]) -> Tensor:
        self.program.rows += math.prod(shape)
        return _positions(shape) + (self.program.rows - math.prod(shape))

    def load(self, rows: Tensor) -> "Symbol":
        return Symbol(self, Load(rows.flatten().numpy()), rows.shape)

    def store(self, symbol: "Symbol") -> Tensor:
        rows = self.allocate(symbol.shape)
        self.program.stages.append(Stage(rows.flatten().numpy(), symbol.node))
        return rows

    def lift(self, value: object) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        numbers = self.numbers(value)
        return Symbol(self, Constant(numbers.flatten().numpy()), numbers.shape)

    def numbers(self, value: object) -> Tensor:
        """A known value, as a program may hold it."""
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        if numbers.requires_grad and not self.detached:
            raise Untraceable("it needs gradients")
        return numbers.detach()


def _positions(shape: Sequence[int]) -> Tensor:
    if math.prod(shape) > MAX_ELEMENTS:
        raise Untraceable(f"it forms an array of shape {tuple(shape)}")
    return torch.arange(math.prod(shape), device="cpu").reshape(tuple(shape))


class Symbol:
    """Stands in for a tensor. Rearrangements are worked out by applying torch's own function to element numbers."""

    __array_ufunc__ = None
    dtype, device = torch.float64, torch.device("cpu")

    def __init__(self, tracer: Tracer, node: Node, shape: Sequence[int]) -> None:
        self.tracer, self.node, self.shape, self.ndim = tracer, node, torch.Size(shape), len(shape)

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        flat = [item for arg in (*args, *kwargs.values()) for item in (arg if isinstance(arg, list | tuple) else [arg])]
        tracer = next(item.tracer for item in flat if isinstance(item, Symbol))
        return _call(tracer, function.__name__, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.rearranged(lambda index: index.T) if name == "T" else partial(_call, self.tracer, name, self)

    def __getitem__(self, key: Any) -> "Symbol":
        return self.rearranged(lambda index: index[key])

    def __setitem__(self, key: Any, value: object) -> None:
        rows = self.tracer.store(self).clone()
        rows[key] = self.tracer.store(self.tracer.lift(value))
        self.node = self.tracer.load(rows).node

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Symbol"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a value, where torch.where would do")

    def __float__(self) -> float:
        raise Untraceable("it turns a value into a Python number, as the math module does")

    def rearranged(self, arrange: Callable[[Tensor], Any]) -> Any:
        def gathered(index: Tensor) -> Symbol:
            return Symbol(self.tracer, Gather(self.node, index.flatten().numpy()), index.shape)

        index = arrange(_positions(self.shape))
        return gathered(index) if isinstance(index, Tensor) else tuple(gathered(part) for part in index)

    def broadcast(self, shape: Sequence[int]) -> "Symbol":
        return self if self.shape == tuple(shape) else self.rearranged(lambda index: index.expand(tuple(shape)))


def _install_operators() -> None:
    for name in OPERATORS:
        for method in (f"__{name}__", f"__r{name}__"):
            setattr(Symbol, method, lambda *args, method=method: _call(args[0].tracer, method, *args))


_install_operators()


def _call(tracer: Tracer, name: str, *args: Any, **kwargs: Any) -> Any:
    """The symbolic result of the torch function, tensor method or operator of this name."""
    if name.startswith("__"):
        name = name.strip("_")
        if name not in OPERATORS and name[1:] in OPERATORS and name[0] == "r":
            name, args = name[1:], args[::-1]
    if name in ("max", "min") and not (len(args) == 2 and isinstance(args[1], Symbol | Tensor)):
        raise Untraceable(f"it takes the {name} over a vector")
    name = ALIASES.get(name, name)
    if name in LOGICAL and all(isinstance(value, Symbol) and _is_truth(value.node) for value in args):
        name = LOGICAL[name]
    if name == "pow" and not isinstance(args[1], Symbol) and np.ndim(args[1]) == 0:
        exponent = float(tracer.numbers(args[1]))
        if exponent in POWERS:
            name, args = POWERS[exponent], args[:1]
    if name in OPERATIONS and not kwargs and len(args) == OPERATIONS[name].arity:
        symbols = [tracer.lift(value) for value in args]
        shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
        return Symbol(tracer, Apply(name, tuple(symbol.broadcast(shape).node for symbol in symbols)), shape)
    if name in REARRANGING:
        return args[0].rearranged(lambda index: getattr(index, name)(*args[1:], **kwargs))
    if name in COMPOSITE:
        return COMPOSITE[name](tracer, *args, **kwargs)
    raise Untraceable(f"it uses '{name}'" + (f" with {', '.join(kwargs)}" if kwargs else ""))


def _is_truth(node: Node) -> bool:
    """Whether torch would hold the node as booleans."""
    while isinstance(node, Gather):
        node = node.source
    return isinstance(node, Apply) and node.operation in TRUTHS


def _join(join: Callable[..., Tensor], tracer: Tracer, tensors: Sequence[object], *args: Any, **kwargs: Any) -> Symbol:
    return tracer.load(join([tracer.store(tracer.lift(part)) for part in tensors], *args, **kwargs))


def _sum(tracer: Tracer, value: Symbol, dim: Axes = None, keepdim: bool = False) -> Symbol:
    positions = _positions(value.shape)
    rows = tracer.store(tracer.lift(0.0).broadcast(positions.sum(dim, keepdim=True).shape))
    tracer.program.stages.append(Stage(rows.expand(value.shape).flatten().numpy(), value.node, adds=True))
    return tracer.load(rows.reshape(positions.sum(dim, keepdim=keepdim).shape))


def _mean(tracer: Tracer, value: Symbol, dim: Axes = None, keepdim: bool = False) -> Symbol:
    total = _sum(tracer, value, dim, keepdim)
    return _call(tracer, "div", total, value.shape.numel() / total.shape.numel())


def _matmul(tracer: Tracer, left: Any, right: Any) -> Symbol:
    left, right = (tracer.load(tracer.store(s)) if isinstance(s, Symbol) else tracer.lift(s) for s in (left, right))
    if max(left.ndim, right.ndim) > 2:
        raise Untraceable("it multiplies batches of matrices")
    return _sum(tracer, left * right, -1) if right.ndim == 1 else _sum(tracer, left[..., None] * right, -2)


def _diff(tracer: Tracer, value: Symbol, n: int = 1, dim: int = -1) -> Symbol:
    for _ in range(n):
        length = value.shape[dim] - 1
        value = value.narrow(dim, 1, length) - value.narrow(dim, 0, length)
    return value


def _clamp(tracer: Tracer, value: object, min: object = None, max: object = None) -> object:
    value = value if min is None else _call(tracer, "maximum", value, min)
    return value if max is None else _call(tracer, "minimum", value, max)


def _converted(tracer: Tracer, value: Symbol, like: object) -> Symbol:
    """A change of device or of precision, which a kernel ignores."""
    dtype = like.dtype if isinstance(like, Symbol | Tensor) else like
    if isinstance(dtype, torch.dtype) and not dtype.is_floating_point:
        raise Untraceable(f"it converts to {dtype}")
    return value if isinstance(like, str | torch.device) else value.positive()


COMPOSITE: dict[str, Callable[..., object]] = {
    "cat": partial(_join, torch.cat),
    "stack": partial(_join, torch.stack),
    "sum": _sum,
    "mean": _mean,
    "matmul": _matmul,
    "clamp": _clamp,
    "clamp_max": lambda tracer, value, max: _clamp(tracer, value, None, max),
    "relu": lambda tracer, value, inplace=False: _clamp(tracer, value, 0.0),
    "diff": _diff,
    "zeros_like": lambda tracer, value: tracer.lift(0.0).broadcast(value.shape),
    "ones_like": lambda tracer, value: tracer.lift(1.0).broadcast(value.shape),
    "full_like": lambda tracer, value, fill: tracer.lift(fill).broadcast(value.shape),
    "floordiv": lambda tracer, value, divisor: (tracer.lift(value) / divisor).floor(),
    "fmod": lambda tracer, value, divisor: value.sign() * (abs(value) % abs(divisor)),
    "heaviside": lambda tracer, value, at_zero: (value > 0) + (value == 0) * at_zero,
    "any": lambda tracer, value, dim=None: _sum(tracer, value.ne(0), dim).gt(0),
    "all": lambda tracer, value, dim=None: _sum(tracer, value.eq(0), dim).eq(0),
    "to": _converted,
    "type_as": _converted,
    "clone": lambda tracer, value: Symbol(tracer, value.node, value.shape),
    "size": lambda tracer, value, dim=None: value.shape if dim is None else value.shape[dim],
}


def trace(rhs: MemberFunction, detached: bool = False) -> Program:
    """A program holds plain numbers, so a function whose tensors need gradients has one only if `detached`."""
    model, tracer = rhs.model, Tracer(rhs.model.size, detached)
    rows = _positions([model.size])
    states = {name: tracer.load(part) for name, part in split(model.states, rows).items()}
    estimated = {name: tracer.load(part) for name, part in split(model.parameters, rows[model.state_size :]).items()}
    inputs = {name: Symbol(tracer, Input(i), ()) for i, name in enumerate(rhs.inputs)}
    time = Symbol(tracer, Time(), ())
    try:
        results, first = rhs.function(time, Named(states), Named(model.constants | inputs | estimated)), 0
        for index, result in enumerate(map(tracer.lift, results)):
            result = result if rhs.outputs is None else result.broadcast(rhs.outputs[index].shape or [1])
            tracer.program.stages.append(Stage(first + np.arange(result.shape.numel()), result.node, output=True))
            first += result.shape.numel()
    except Untraceable:
        raise
    except Exception as error:
        # The function already ran on tensors, so whatever fails here is a limit of tracing.
        raise Untraceable(f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}") from error
    return tracer.program
