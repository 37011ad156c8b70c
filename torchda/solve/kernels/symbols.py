"""Stands in for tensors while a function is traced.

Each symbol carries a real tensor, its `like`, and every operation is also done on those. So it is torch that decides
each result's shape and dtype, and whether it is a view, through which a later write reaches other symbols.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchda.models.calling import name_of
from torchda.models.random import random_draws
from torchda.solve.kernels.arrays import COMPOSITE, Array, Builder, positions
from torchda.solve.kernels.operations import COMPARISONS, OPERATIONS
from torchda.solve.kernels.program import Node, Untraceable

TRUTHS = {*COMPARISONS, "logical_and", "logical_or", "logical_not"}
LOGICAL = {"add": "logical_or", "mul": "logical_and"}  # What these do to two booleans.

# The powers that torch also computes without calling pow.
POWERS = {1.0: "positive", 2.0: "square", 3.0: "cube", 0.5: "sqrt", -0.5: "rsqrt", -1.0: "reciprocal"}

REARRANGING = {
    *("roll", "flip", "reshape", "flatten", "unsqueeze", "squeeze", "expand", "repeat", "repeat_interleave"),
    *("transpose", "permute", "narrow", "index_select", "unbind", "split", "chunk", "view", "clone", "contiguous"),
    *("t", "movedim", "select", "diagonal", "ravel", "unflatten", "tile", "expand_as", "view_as", "reshape_as"),
}

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "floordiv", "mod", "matmul", "neg", "pos", "abs")
OPERATORS = {*_ARITHMETIC, "and", "or", "xor", "invert", *COMPARISONS}

ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **dict.fromkeys(("truediv", "true_divide", "divide"), "div"),
    **dict.fromkeys(("clip", "clamp_min"), "clamp"),
    **dict.fromkeys(("concat", "concatenate"), "cat"),
    **dict.fromkeys(("dot", "mv", "mm"), "matmul"),
    "pos": "positive",
    "and": "logical_and",
    "or": "logical_or",
    "xor": "ne",
    "invert": "logical_not",
    "floor_divide": "floordiv",
    "mod": "remainder",
    "max": "maximum",
    "min": "minimum",
    "negative": "neg",
    "zero": "zeros_like",
    "fill": "full_like",
}

DTYPES = (torch.float64, torch.float32, torch.int64, torch.bool)
CONVERSIONS = {"to", "type_as", "double", "float", "long", "bool"}
BITWISE = {"and", "or", "xor", "invert"}
ON_TRUTHS = {  # Those that give truth values as they do numbers, or have a counterpart that does.
    *(*TRUTHS, *LOGICAL, "where", "maximum", "minimum", "any", "all"),
    *("cat", "stack", "copy", "zeros_like", "ones_like", "full_like"),
}
ROUNDING = {"floor", "ceil", "round", "remainder", "floordiv", "fmod"}


class Tracer:
    """What the symbols of one call share.

    Args:
        detached: Whether tensors that need gradients may be taken as plain numbers.
        instants: Whether the value at single instants matters, as it does not in a rate.
        decide: The truth of a condition on the time and the inputs.
    """

    def __init__(self, build: Builder, detached: bool, instants: bool, decide: Callable[[Node], bool]) -> None:
        self.build, self.detached, self.instants, self.decide = build, detached, instants, decide
        self.declined: BaseException | None = None  # Kept, since the function may catch it and go another way.

    def decline(self, reason: str) -> NoReturn:
        self.declined = self.declined or Untraceable(reason)
        raise self.declined

    def symbol(self, array: Array, like: Tensor, of_member: bool) -> "Symbol":
        """One with memory of its own, which is laid out as that of `like` is."""
        like = like if _room(like) == like.numel() else like.clone()
        if not like.is_contiguous():
            array = self.build.gather(array.node, _places(like).argsort())
        return Symbol(self, like, Memory(array.node, like.numel(), of_member))

    def array(self, value: object) -> Array:
        if isinstance(value, Symbol):
            return value.array
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        if numbers.requires_grad and not self.detached:
            self.decline("it needs gradients")
        return self.build.constant(numbers)


@dataclass(eq=False)
class Memory:
    """What a symbol and its views hold now. `of_member` says whether it depends on a state or an unknown parameter."""

    node: Node
    size: int
    of_member: bool


def _room(like: Tensor) -> int:
    return like.untyped_storage().nbytes() // like.element_size()


def _seen_as(like: Tensor, memory: Tensor) -> Tensor:
    """The same view of another memory."""
    return memory.as_strided(like.shape, like.stride(), like.storage_offset())


def _places(like: Tensor) -> Tensor:
    """Where each of its elements lies in its memory."""
    return _seen_as(like, positions([_room(like)])).flatten()


class Symbol:
    __array_ufunc__ = None
    device = torch.device("cpu")

    tracer: Tracer
    like: Tensor
    memory: Memory

    def __init__(self, tracer: Tracer, like: Tensor, memory: Memory) -> None:
        vars(self).update(tracer=tracer, like=like, memory=memory, shape=like.shape, ndim=like.ndim, dtype=like.dtype)

    @property
    def array(self) -> Array:
        """Its present value."""
        node = (
            self.memory.node if self._is_whole else self.tracer.build.gather(self.memory.node, _places(self.like)).node
        )
        return Array(node, tuple(self.shape))

    @property
    def _is_whole(self) -> bool:
        return bool(self.like.numel() == self.memory.size and self.like.is_contiguous())

    def write(self, value: Array, of_member: bool, key: Any = ...) -> None:
        """As `self[key] = value`."""
        build, memory = self.tracer.build, self.memory
        memory.of_member |= of_member
        if key is ... and self._is_whole and len(value.shape) <= self.ndim:
            memory.node = build.broadcast(value, self.shape).node
            return
        rows = build.rows_of(Array(memory.node, (memory.size,))).clone()
        _seen_as(self.like, rows)[key] = build.store(value)
        memory.node = build.load(rows).node

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> object:
        return _call(function, *args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("T", "mT"):
            return _rearranged(self, lambda tensor: getattr(tensor, name))
        if not callable(method := getattr(Tensor, name)):
            self.tracer.decline(f"it uses '{name}'")
        return partial(_call, method, self)

    def __setattr__(self, name: str, value: object) -> None:
        self.tracer.decline(f"it sets a tensor's '{name}'")

    def __getitem__(self, key: Any) -> Any:
        return _rearranged(self, lambda tensor: tensor[key])

    def __setitem__(self, key: Any, value: object) -> None:
        _require_apart(self[key], value)
        dtype = torch.as_tensor(_like(value)).dtype
        self.write(_cast(self.tracer, self.tracer.array(value), dtype, self.dtype), _of_member([value]), key)

    def __len__(self) -> int:
        return len(self.like)

    def __iter__(self) -> Iterator["Symbol"]:
        return (self[index] for index in range(len(self)))

    def __deepcopy__(self, memo: object) -> Any:
        return self.clone()

    def __bool__(self) -> bool:
        if self.memory.of_member or self.like.numel() != 1:
            self.tracer.decline("it branches on a value, where torch.where would do")
        return bool(self.tracer.decide(self.array.node))

    def __float__(self, *args: object, **kwargs: object) -> NoReturn:
        self.tracer.decline("it turns a value into a Python number, as the math module does")

    __int__ = __round__ = __array__ = __float__


def _install_operators() -> None:
    for name in OPERATORS:
        for method in (f"__{name}__", f"__r{name}__", f"__i{name}__"):
            if hasattr(Tensor, method):
                setattr(
                    Symbol, method, lambda *args, method=method: _call(getattr(Tensor, method), *args, _name=method)
                )


_install_operators()


def _symbols_in(values: Sequence[object]) -> Iterator[Symbol]:
    for value in values:
        if isinstance(value, Symbol):
            yield value
        elif isinstance(value, list | tuple):
            yield from _symbols_in(value)


def _of_member(values: Sequence[object]) -> bool:
    return any(symbol.memory.of_member for symbol in _symbols_in(values))


def _replaced(value: Any, replace: Callable[[Any], Any]) -> Any:
    """An argument with something else in place of each symbol, tensor and NumPy array."""
    if isinstance(value, Symbol | Tensor | np.ndarray):
        return replace(value)
    return type(value)(_replaced(item, replace) for item in value) if type(value) in (list, tuple) else value


def _like(value: Any) -> Any:
    if isinstance(value, Symbol):
        return value.like
    if isinstance(value, Tensor):
        return value.detach().cpu()
    return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value


def _call(function: Callable[..., Any], *args: Any, _name: str = "", **kwargs: Any) -> Any:
    """The symbolic result of a torch function, a tensor's method or an operator."""
    given, called = [*args, *kwargs.values()], _name or name_of(function)
    tracer = next(_symbols_in(given)).tracer
    name, in_place, reflected = _parsed(called)
    in_place |= bool(kwargs.get("inplace"))
    if function is random_draws:
        return _drawn(tracer, *args)
    if name in ("size", "dim", "numel"):
        return function(args[0].like, *args[1:], **kwargs)
    if not (args and isinstance(args[0], Symbol)) and (in_place or name in REARRANGING or name == "getitem"):
        tracer.decline("it writes into a tensor of its own" if in_place else "it indexes by a value")
    if name in REARRANGING and not in_place:
        others = [_like(value) if name.endswith("_as") else value for value in args[1:]]
        return _rearranged(args[0], lambda tensor: function(tensor, *others, **kwargs))
    if name in ("max", "min") and not (len(args) == 2 and isinstance(args[1], Symbol | Tensor)):
        tracer.decline(f"it takes the {name} over a vector")
    operation = ALIASES.get(name, name)
    plain = operation in OPERATIONS and not kwargs and len(args) == OPERATIONS[operation].arity
    if "out" in kwargs or not (plain or operation in COMPOSITE or name in CONVERSIONS):
        tracer.decline(f"it uses '{called.strip('_')}'" + (f" with {', '.join(kwargs)}" if kwargs else ""))

    likes = _replaced(args, _like)
    if operation == "matmul":  # As when the function is placed, the factors may differ in precision.
        likes = [like.double() if like.is_floating_point() else like for like in likes]
    like = function(*likes, **{key: _replaced(value, _like) for key, value in kwargs.items()})
    if name in CONVERSIONS:
        return _converted(tracer, args[0], like)
    if operation == "positive":
        return args[0]
    _require_same_arithmetic(tracer, name, operation, likes, like)
    operands = args[::-1] if reflected else args
    if function is Tensor.where:
        operands = (args[1], args[0], *args[2:])
    array = _computed(tracer, operation, operands, kwargs, like.dtype)
    if not in_place:
        return tracer.symbol(array, like, _of_member(given))
    for operand in given[1:]:
        _require_apart(args[0], operand)
    args[0].write(array, _of_member(given))
    return args[0]


def _drawn(tracer: Tracer, law: str, key: Symbol, call: int, shape: tuple[int, ...], *arguments: object) -> Symbol:
    arrays = [tracer.array(argument) for argument in arguments]
    shape = np.broadcast_shapes(shape, *(array.shape for array in arrays))
    array = tracer.build.apply(law, call, tracer.build.constant(positions(shape)), *arrays)
    return tracer.symbol(array, torch.ones(shape, dtype=torch.float64, device="cpu"), True)


def _parsed(called: str) -> tuple[str, bool, bool]:
    """The bare name, whether the first operand is changed, and whether the operands come in reverse."""
    name = called.strip("_")
    if called.startswith("__") and name not in OPERATORS and name[1:] in (*OPERATORS, "div"):
        return name[1:], name[0] == "i", name[0] == "r"
    return name, called == "__setitem__" or (called.endswith("_") and not called.endswith("__")), False


def _computed(tracer: Tracer, name: str, args: Sequence[Any], kwargs: dict[str, Any], dtype: torch.dtype) -> Array:
    if name == "pow" and not isinstance(args[1], Symbol) and np.ndim(_like(args[1])) == 0:
        tracer.array(args[1])  # It may need gradients.
        if (exponent := float(_like(args[1]))) in POWERS:
            name, args = POWERS[exponent], args[:1]
    name, arrays = LOGICAL.get(name, name) if dtype == torch.bool else name, _replaced(args, tracer.array)
    if name in OPERATIONS:
        return tracer.build.apply(name, *arrays)
    array = COMPOSITE[name](tracer.build, *arrays, **{key: _replaced(kwargs[key], tracer.array) for key in kwargs})
    if name in ("full_like", "copy"):
        return _cast(tracer, array, torch.as_tensor(_like([*args, *kwargs.values()][1])).dtype, dtype)
    return array


def _require_same_arithmetic(tracer: Tracer, name: str, operation: str, likes: Sequence[Any], result: Tensor) -> None:
    """Declines what float64 would not do as torch does. Rounding to float32 is ignored where no jump follows it."""
    if result.dtype not in DTYPES:
        tracer.decline(f"it computes in {result.dtype}")
    if result.dtype != torch.bool and name in BITWISE:
        tracer.decline("it works on the bits of integers")
    if result.dtype == torch.bool and operation not in ON_TRUTHS:
        tracer.decline(f"it applies '{name}' to truth values")
    if result.dtype == torch.int64 and operation == "pow" and not isinstance(likes[1], int):
        tracer.decline("it takes a power of integers")
    if operation in ROUNDING and result.dtype == torch.float32:
        tracer.decline(f"it applies '{name}' in float32")
    if operation in COMPARISONS and tracer.instants and torch.result_type(*likes) == torch.float32:
        tracer.decline("it compares in float32")


def _cast(tracer: Tracer, array: Array, source: torch.dtype, target: torch.dtype) -> Array:
    if target not in DTYPES or (target == torch.int64 and source.is_floating_point):
        tracer.decline(f"it converts to {target}")
    return tracer.build.apply("ne", array, 0.0) if target == torch.bool and source != torch.bool else array


def _converted(tracer: Tracer, value: Symbol | Tensor, like: Tensor) -> Symbol | Tensor:
    """A change of device or of precision is one that a kernel ignores."""
    if not isinstance(value, Symbol):
        return value.to(like.dtype)
    if like.dtype == value.dtype:
        return value if like is value.like else tracer.symbol(value.array, like.cpu(), value.memory.of_member)
    return tracer.symbol(_cast(tracer, value.array, value.dtype, like.dtype), like.cpu(), value.memory.of_member)


def _rearranged(symbol: Symbol, arrange: Callable[[Tensor], Any]) -> Any:
    tracer, memory = symbol.tracer, symbol.like.untyped_storage().data_ptr()
    arranged = arrange(symbol.like)
    parts = [arranged] if isinstance(arranged, Tensor) else arranged
    if any(part.dtype != symbol.dtype for part in parts):
        tracer.decline("it views a tensor as another dtype")
    if all(part.untyped_storage().data_ptr() == memory for part in parts):
        views = tuple(Symbol(tracer, part, symbol.memory) for part in parts)
        return views[0] if isinstance(arranged, Tensor) else views
    return tracer.symbol(tracer.build.rearranged(symbol.array, arrange), arranged, symbol.memory.of_member)


def _require_apart(target: Symbol, source: object) -> None:
    """torch leaves open what a write gives that reads some of the elements it changes at other places."""
    if isinstance(source, Symbol) and source.memory is target.memory:
        written, read = _places(target.like), _places(source.like)
        if not torch.equal(written, read) and torch.isin(read, written).any():
            target.tracer.decline("it writes into a part of an array from a part that overlaps it")
