"""Lets a user's function meet the members' device and dtype, whatever tensors it has captured or makes."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_AUGMENTED = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "and", "or", "xor", "lshift", "rshift")
WRITING = {"__setitem__", "__set__", *(f"__i{name}__" for name in _AUGMENTED)}
VIEWS = {
    *("__getitem__", "view", "reshape", "flatten", "ravel", "unflatten", "squeeze", "unsqueeze", "transpose", "t"),
    *("permute", "movedim", "narrow", "select", "diagonal", "unbind", "split", "chunk", "detach", "contiguous"),
}


def in_double(numbers: float | Sequence[float], like: Tensor) -> Tensor:
    """A time or known inputs, as float64 on the device of `like`. In float32, Unix times lie 128 seconds apart."""
    if isinstance(numbers, float):
        return torch.full((), numbers, dtype=torch.float64, device=like.device)
    return torch.tensor(numbers, dtype=torch.float64, device="cpu").to(like.device, non_blocking=True)


def writes_in_place(name: str) -> bool:
    """Whether the torch function of this name changes its first operand."""
    return name in WRITING or (name.endswith("_") and not name.endswith("__"))


class Placing(TorchFunctionMode):
    """While it is on, the operands of every torch function are first brought to the device and dtype of `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.device, self.dtype = like.device, like.dtype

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
            value = torch.tensor(value, dtype=self.dtype, device="cpu")
        if isinstance(value, Tensor):
            dtype = self.dtype if value.is_floating_point() else value.dtype
            return value.to(self.device, dtype, non_blocking=value.is_cpu)
        if isinstance(value, list | tuple) and type(value) in (list, tuple):
            return type(value)(map(self._placed, value))
        return value


def tensors_in(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors_in(item)
