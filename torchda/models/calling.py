"""What stands between a user's function of one member and torch.

`Placing` lets it meet the members' device and dtype, whatever tensors it has captured or makes. `Watching` learns from
one call what holds for all. Each `Way` applies it to many members, and lets none of them see another.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchda.devices import sent
from torchda.errors import InputError

_AUGMENTED = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift")
WRITING = {"__setitem__", "__set__", *(f"__i{name}__" for name in _AUGMENTED)}
VIEWS = {
    *("__getitem__", "view", "reshape", "flatten", "ravel", "unflatten", "squeeze", "unsqueeze", "transpose", "t"),
    *("permute", "movedim", "narrow", "select", "diagonal", "unbind", "split", "chunk", "detach", "contiguous"),
}
# Each element of the result follows from the same element of the operands. Names lack their underscores.
ELEMENTWISE = {
    *("add", "sub", "rsub", "mul", "div", "rdiv", "divide", "true_divide", "pow", "rpow", "neg", "positive", "abs"),
    *("floordiv", "rfloordiv", "floor_divide", "remainder", "rmod", "fmod", "floor", "ceil", "round", "trunc", "sign"),
    *("square", "sqrt", "rsqrt", "reciprocal", "exp", "expm1", "log", "log1p", "log2", "log10", "logaddexp", "hypot"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("arcsin", "arccos", "arctan", "arctan2", "deg2rad", "rad2deg", "erf", "erfc", "lgamma", "sigmoid", "softplus"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "invert", "logical_and", "logical_or", "logical_not"),
    *("where", "maximum", "minimum", "clamp", "clip", "clamp_min", "clamp_max", "relu", "heaviside"),
    *("zeros_like", "ones_like", "clone", "double", "to", "random_draws"),
}
# The result's shape does not depend on the operands' values.
SHAPING = {"stack", "cat", "reshape", "view", "unsqueeze", "expand", "expand_as", "float", "type_as", "as_tensor"}
JUMPING = {"lt", "le", "gt", "ge", "sign", "heaviside", "floor", "ceil", "round", "trunc", "floordiv", "remainder"}
HARMLESS = {"dtype", "device"}
EXPOSING = {"numpy", "array"}  # They give memory to NumPy, whose writes are not seen.
READING = {*EXPOSING, "bool", "float", "int", "index", "item", "tolist"}  # They give values to Python.
Call = Callable[..., object]
# From states and parameters (components, *members) to (size, *members). `zero` is added to the known values.
Apply = Callable[..., Tensor]
Way = Callable[[Apply, Tensor, Tensor], Tensor]
DECIDING = {"any", "all", "min", "max", "amin", "amax"}
ROUNDING = 1e-9  # Vectorised functions round the ends of an array differently from its middle.


def in_double(numbers: float | Sequence[float], like: Tensor) -> Tensor:
    """A time or known inputs, as float64 on the device of `like`. In float32, Unix times lie 128 seconds apart."""
    if isinstance(numbers, float):
        return torch.full((), numbers, dtype=torch.float64, device=like.device)
    on_host = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    return on_host if like.is_cpu else sent(on_host, torch.empty(0, dtype=torch.float64, device=like.device))


def as_tensor(value: Any, like: Tensor) -> Tensor:
    if like.is_cpu or (isinstance(value, Tensor) and not value.is_cpu):
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)
    if isinstance(value, int | float):
        return torch.full((), value, dtype=like.dtype, device=like.device)
    return sent(torch.as_tensor(value, dtype=like.dtype, device="cpu"), like)


def writes_in_place(name: str) -> bool:
    """Whether the torch function of this name changes its first operand."""
    return name in WRITING or (name.endswith("_") and not name.endswith("__"))


class Placing(TorchFunctionMode):
    """While it is on, the operands of every torch function are first brought to the device and dtype of `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = torch.empty(0, dtype=like.dtype, device=like.device)

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if name == "__get__":  # An attribute, such as a shape.
            return function(*args, **kwargs)
        # What is written into, now or later through a view, must stay itself, or the writing would be lost.
        views = name in VIEWS and not any(True for _ in tensors_in([*args[1:], *kwargs.values()]))
        kept = int(views or writes_in_place(name) or bool(kwargs.get("inplace")))
        named = {key: value if key == "out" else self._placed(value) for key, value in kwargs.items()}
        return function(*args[:kept], *map(self._placed, args[kept:]), **named)

    def _placed(self, value: object) -> object:
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            value = torch.tensor(value, dtype=self.like.dtype, device="cpu")
        if isinstance(value, Tensor):
            return sent(value, self.like)
        if isinstance(value, list | tuple) and type(value) in (list, tuple):
            return type(value)(map(self._placed, value))
        return value


def tensors_in(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)


def name_of(function: Call) -> str:
    """Of a torch function, or of the attribute that it gets."""
    name = getattr(function, "__name__", "")
    return str(getattr(function, "__self__").__name__ if name == "__get__" else name)  # noqa: B009


def written_by(name: str, args: Sequence[object], kwargs: Mapping[str, object]) -> list[Tensor]:
    """The tensors that this call changes."""
    in_place = writes_in_place(name) or bool(kwargs.get("inplace"))
    return list(tensors_in([args[:1] if in_place else (), kwargs.get("out")]))


class Watching(TorchFunctionMode):
    """Follows the time and the inputs (the `drive`) and the member's variables through torch's operations.

    As long as none of them reaches Python, the function does the same operations in every call.

    Attributes:
        steady: Whether all of them stayed within torch.
        elementwise: Whether the member met only elementwise operations on scalars, which a batch may be given to.
        jumps: Whether it met an operation that jumps.
        writes: Whether anything was changed in place.
        reads_time: Whether the time was used.
        rounds: Whether something in float64 was rounded to float32.
        record: The operations with all other values that entered them. While it is the same, so is the function.
    """

    def __init__(self, times: Sequence[Tensor], inputs: Iterable[Tensor], member: Iterable[Tensor]) -> None:
        super().__init__()
        self.steady, self.elementwise, self.writes, self.reads_time, self.rounds = True, True, False, False, False
        self.jumps = False
        self.record: list[Hashable] = []
        self._times, self._drive = {id(time) for time in times}, set[int]()
        self._followed: dict[int, tuple[int, Tensor]] = {}  # By id, its number. Holding it keeps the id its own.
        self._follow([*times, *inputs], drive=True)
        self._follow(member, drive=False)

    def __torch_function__(
        self, function: Call, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        name, kwargs = name_of(function), kwargs or {}
        if name in HARMLESS:
            return function(*args)
        given = [*args, *kwargs.values()]
        operands, written = list(tensors_in(given)), written_by(name, args, kwargs)
        followed = [id(operand) for operand in operands if id(operand) in self._followed]
        if followed:
            self.record.append((name, *kwargs, self._noted(given)))
        result, name = function(*args, **kwargs), name.strip("_")
        self.writes |= bool(written) or name in EXPOSING
        if isinstance(result, Tensor) and result.dtype == torch.float32:
            self.rounds |= any(operand.dtype == torch.float64 for operand in operands)
        if not followed:
            return result

        elementwise = name in ELEMENTWISE or (name in ("max", "min") and len(operands) == 2)
        elementwise &= isinstance(result, Tensor) and all(self._is_of_member(target) for target in written)
        self.steady &= name not in READING or isinstance(result, Tensor)
        self.reads_time |= not self._times.isdisjoint(followed)
        if not self._drive.isdisjoint(followed):
            self.steady &= elementwise or (name in SHAPING and not written)
        if not (of_drive := self._drive.issuperset(followed)):
            # Among a batch and scalars the batch's dtype wins, and among scalars the widest.
            wide = isinstance(result, Tensor) and not result.ndim and result.dtype in (torch.float64, torch.bool)
            self.elementwise &= elementwise and wide
            self.jumps |= name in JUMPING
        self._follow(tensors_in(result), drive=of_drive)
        return result

    def returned(self, results: Sequence[object]) -> None:
        self.record.append(self._noted(results))
        self.reads_time |= any(id(tensor) in self._times for tensor in tensors_in(results))
        self.elementwise &= all(isinstance(value, int | float) or getattr(value, "ndim", 1) == 0 for value in results)

    def _is_of_member(self, tensor: Tensor) -> bool:
        return id(tensor) in self._followed and id(tensor) not in self._drive

    def _follow(self, tensors: Iterable[Tensor], drive: bool) -> None:
        for tensor in tensors:
            if id(tensor) not in self._followed:
                self._followed[id(tensor)] = len(self._followed), tensor
                if drive:
                    self._drive.add(id(tensor))

    def _noted(self, value: object) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple(map(self._noted, value))
        if isinstance(value, Tensor):
            if id(value) in self._followed:
                return self._followed[id(value)][0]
            numbers = value if value.layout == torch.strided else value.to_sparse_coo().coalesce().values()
            value = (numbers.float() if numbers.dtype == torch.bfloat16 else numbers).numpy(force=True)
        if isinstance(value, np.ndarray):
            return value.shape, value.tobytes()
        return repr(value) if isinstance(value, int | float | complex | str | slice | np.generic) else None


class Guarding(TorchFunctionMode):
    """While it is on, refuses to write into these known parameters, which are too large to be copied for each call."""

    def __init__(self, parameters: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.names = {value.untyped_storage().data_ptr(): name for name, value in parameters.items()}

    def __torch_function__(
        self, function: Call, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        for target in written_by(name_of(function), args, kwargs or {}):
            with suppress(RuntimeError):  # A batch under vmap has no memory of its own, and is no parameter.
                if name := self.names.get(target.untyped_storage().data_ptr()):
                    raise InputError(f"the large parameter '{name}' is changed in place. Change a clone() of it")
        return function(*args, **(kwargs or {}))


def mapped(apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
    return torch.vmap(apply, in_dims=1)(states, parameters).T


def mapped_with_known_values(apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
    """Each member has known values of its own, as `rate = p.inflow; rate -= x.a` needs."""
    return mapped(lambda own, others: apply(own, others, zero=own.new_zeros(())), states, parameters)


def compared(apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
    """For scalars that pass through NumPy, or anything else that `torch.vmap` cannot follow.

    The function gets all members at once. That result is kept only if each member has the same in half the company,
    and if no decision was made on values that differ. Otherwise the members take turns.
    """
    with Deciding(states.shape[1]) as deciding:
        whole = apply(states, parameters)
    if states.shape[1] > 1 and deciding.unanimous:
        halves = torch.cat([*map(apply, states.tensor_split(2, 1), parameters.tensor_split(2, 1))], 1)
        if torch.allclose(whole, halves, ROUNDING, 0.0, equal_nan=True):
            return whole
    return torch.stack([*map(apply, states.T, parameters.T)], 1)


class Deciding(TorchFunctionMode):
    """Notes whether each test such as `(x.a > 0).any()` has the outcome that every member alone would give it."""

    def __init__(self, members: int) -> None:
        super().__init__()
        self.members, self.unanimous = members, True

    def __torch_function__(
        self, function: Call, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        result = function(*args, **(kwargs or {}))
        if name_of(function) in DECIDING and isinstance(result, Tensor) and result.numel() < self.members:
            values = args[0]
            if isinstance(values, Tensor) and self.members in values.shape:
                self.unanimous &= bool((values == values.flatten()[0]).all())
        return result
