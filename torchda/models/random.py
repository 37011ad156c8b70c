"""The `random` that a map with a fourth argument receives.

A member has a *key* for each step: a whole number in float64. A draw's counter follows from the key, the number of
its call within the step, and its place in that call's array. So with its key, a random map is a function as any other.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function, is_tensor_like

from torchda.errors import InputError, suggest
from torchda.models.calling import as_tensor
from torchda.models.laws import LAWS, counters_of

KEY = "the key"  # Its name among a member's parameters, on its way to `Random`. No variable can have it.
KEYS = 2.0**52  # A forecast's first key lies below this, and each step of each member adds one.
COUNTING = {"poisson", "binomial", "euler_multinomial"}
IMPOSSIBLE = "A draw is NaN if its arguments are impossible, such as a size that is not whole, or a negative rate."
Numbers = Tensor | np.ndarray | float | Sequence[Any]


def takes_random(function: Callable[..., Any]) -> bool:
    """Whether it needs a fourth argument. One with a default is the function's own affair."""
    function = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        outer, inner = (inspect.signature(function, follow_wrapped=follow) for follow in (False, True))
    except (TypeError, ValueError):  # Compiled functions may have none.
        return False
    if _binds(outer, 3):  # A decorator that passes anything on may also supply a fourth argument itself.
        return _binds(outer, 4) and not _binds(inner, 3) and list(inner.parameters)[3:4] == ["random"]
    return _binds(outer, 4)


def _binds(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


class Random:
    """Independent draws for one member in one step, in float64. Arguments broadcast, with a draw for each element.

    Args:
        key: The member's; or (members,) for a batch that stands in for scalars.
        time_step: The map's.
        used: Gets the name of each law that is drawn from.
    """

    def __init__(self, key: Tensor, time_step: float, used: set[str]) -> None:
        self._key, self._time_step, self._used, self._calls = key, time_step, used, 0

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"random has no '{name}'. {suggest(name, [*LAWS, 'euler_multinomial'])}")

    def normal(self, shape: int | Sequence[int] = ()) -> Tensor:
        """With mean zero and standard deviation one."""
        return self._draw("normal", _shape("normal", shape))

    def uniform(self, shape: int | Sequence[int] = ()) -> Tensor:
        """Strictly between zero and one."""
        return self._draw("uniform", _shape("uniform", shape))

    def gamma(self, shape: Numbers, scale: Numbers = 1.0) -> Tensor:
        """With the mean `shape · scale`, and the variance `shape · scale²`."""
        shape, scale = self._tensor(shape), self._tensor(scale)
        return self._given("gamma", torch.where(scale >= 0, shape, math.nan)) * scale

    def poisson(self, mean: Numbers) -> Tensor:
        """A count of independent events."""
        return self._given("poisson", mean)

    def binomial(self, size: Numbers, probability: Numbers) -> Tensor:
        """The successes in a whole number of trials."""
        return self._given("binomial", size, probability)

    def euler_multinomial(self, size: Numbers, rates: Numbers, dt: Numbers | None = None) -> Tensor:
        """How many of `size` leave by each exit within `dt`, by default the map's step (Bretó and others, 2009).

        `rates` has an entry for each exit, and so has the result's first axis.
        """
        exits = rates if isinstance(rates, list | tuple) else self._tensor(rates)
        if getattr(exits, "ndim", 1) == 0 or not len(exits):
            raise InputError("random.euler_multinomial takes a list of rates, with one for each exit")
        each = [torch.where(rate >= 0, rate, math.nan) for rate in map(self._tensor, exits)]
        onwards = [*accumulate(each[::-1])][::-1]  # The sum of each exit's rate and those after it.
        span = self._tensor(self._time_step if dt is None else dt)
        leaving, counts = self.binomial(size, -torch.expm1(-onwards[0] * span)), []
        for rate, total in zip(each[:-1], onwards, strict=False):
            counts.append(self.binomial(leaving, torch.where(total > 0, rate / total, 0.0)))
            leaving = leaving - counts[-1]
        return torch.stack([*counts, leaving])

    def _tensor(self, value: Numbers) -> Tensor:
        if isinstance(value, list | tuple):
            return torch.stack([self._tensor(item) for item in value])
        if is_tensor_like(value) and (tensor := cast(Tensor, value)).device == self._key.device:
            return tensor.double()
        return as_tensor(value, torch.empty(0, dtype=torch.float64, device=self._key.device))

    def _given(self, law: str, *arguments: Numbers) -> Tensor:
        return self._draw(law, (), *map(self._tensor, arguments))

    def _draw(self, law: str, shape: tuple[int, ...], *arguments: Tensor) -> Tensor:
        self._used.add(law)
        self._calls += 1
        return random_draws(law, self._key, self._calls, shape, *arguments)


def _shape(law: str, shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, list | tuple) else (shape,)
    if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise InputError(f"random.{law} takes only a shape, such as 3 or (2, 3). Shift and scale what it gives")
    return tuple(map(int, sizes))


def random_draws(law: str, key: Tensor, call: int, shape: tuple[int, ...], *arguments: Tensor) -> Tensor:
    """Those of the step's call with this number. To whatever watches or traces torch's functions, it is one more."""
    if has_torch_function((key, *arguments)):
        return cast(Tensor, handle_torch_function(random_draws, (key, *arguments), law, key, call, shape, *arguments))
    if arguments and not key.ndim:
        shape = tuple(torch.broadcast_tensors(*arguments)[0].shape)
    places = torch.arange(math.prod(shape), device=key.device).reshape(shape)
    counters, *alike = torch.broadcast_tensors(counters_of(key, call, places), *arguments)
    if not arguments:
        return LAWS[law](counters)
    plain = key.ndim and not any(own.requires_grad for own in arguments)
    return (_Searched.forward if plain else _Searched.apply)(law, counters, *alike)


class _Searched(torch.autograd.Function):
    """A law whose search ends when all draws are found, which `torch.vmap` cannot follow by itself."""

    @staticmethod
    def forward(law: str, *tensors: Tensor) -> Tensor:
        return LAWS[law](*(own.flatten() for own in tensors)).reshape(tensors[0].shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.law = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise InputError(f"No gradient flows through random.{ctx.law}. Use assimilate, which needs none.")

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], law: str, *tensors: Tensor) -> tuple[Tensor, int]:
        if in_dims[1] is None:
            raise InputError(f"random.{law} would draw alike under the map's own torch.vmap. Give it whole arrays")
        batches = [
            own.expand(info.batch_size, *own.shape) if axis is None else own.movedim(axis, 0)
            for own, axis in zip(tensors, in_dims[1:], strict=True)
        ]
        return _Searched.apply(law, *batches), 0
