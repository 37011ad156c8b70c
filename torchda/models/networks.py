"""Lets any `torch.nn.Module` that a user's function calls take one member, under `torch.vmap` too.

For the length of a call the modules are in evaluation mode, and their `forward` is stood in for. Afterwards they are as
they were.
"""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchda.devices import sent
from torchda.models.calling import Apply, Deciding, mapped, tensors_in
from torchda.models.recurrent import plain_forward

CONVOLUTION = re.compile(r"Conv(?:Transpose)?([123])d")
ROUNDING = 1e-5  # Of the largest value. In single precision a batch rounds differently from one member.
Call = Callable[..., Any]
# How many axes of length one go before a module's input, and where they go in its hidden states.
Axes = tuple[int, tuple[int, ...]]
_ONE_AT_A_TIME = threading.RLock()  # Two threads may share a module.


def convolved_axes(module: nn.Module) -> int:
    """Of its first convolution, or zero. A script's layers keep only the names of their classes."""
    for own in module.modules():
        for name in (getattr(own, "original_name", ""), *(kind.__name__ for kind in type(own).__mro__)):
            if found := CONVOLUTION.fullmatch(name):
                return int(found[1])
    return 0


def first_weight(module: nn.Module) -> Tensor | None:
    return next((own for own in (*module.parameters(), *module.buffers()) if own.is_floating_point()), None)


def agree(first: Tensor, second: Tensor) -> bool:
    slack = ROUNDING * first.detach().nan_to_num(0, 0, 0).abs().max()
    return first.shape == second.shape and torch.equal((first - second).abs() > slack, torch.zeros_like(first).bool())


class Networks:
    """Some modules, with all that lie within them."""

    def __init__(self, found: Iterable[nn.Module]) -> None:
        self.modules = list({id(own): own for module in found for own in module.modules()}.values())
        self._weighted = [own for own in self.modules if first_weight(own) is not None]
        self._plain = {id(own): forward for own in self._weighted if (forward := plain_forward(own)) is not None}
        # Other modules meet the members' dtype. A convolution is slow in float64, and a script hides its operations.
        self._keep_dtype = {
            id(own) for own in self._weighted if convolved_axes(own) or isinstance(own, torch.jit.ScriptModule)
        }
        self._attends = any(isinstance(own, nn.MultiheadAttention) for own in self.modules)
        self._axes: dict[object, Axes] = {}  # By module and the shapes that it was given.
        self._inside, self._member = False, list[Tensor]()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Training mode would draw random numbers, mix the members, and overwrite the running statistics."""
        with _ONE_AT_A_TIME, ExitStack() as stack:
            training = [own for own in self.modules if own.training]
            stack.callback(self._restore, training, [vars(own).get("forward") for own in self._weighted])
            for own in training:
                own.training = False
            for own in self._weighted:
                vars(own)["forward"] = partial(self._call, own, self._plain.get(id(own)) or own.forward)
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))  # vmap would give the fused ones a member at a time.
            if self._attends:
                stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
                torch.backends.mha.set_fastpath_enabled(False)
            yield

    def _restore(self, training: Sequence[nn.Module], forwards: Sequence[Call | None]) -> None:
        for own in training:
            own.training = True
        for own, forward in zip(self._weighted, forwards, strict=True):
            vars(own).pop("forward", None)
            if forward is not None:
                vars(own)["forward"] = forward

    def unmapped(self, apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
        """A `Way` for modules that `torch.vmap` cannot follow: they get real tensors, and all around them is mapped."""

        def with_member(own: Tensor, others: Tensor) -> Tensor:
            self._member = [own]
            return apply(own, others)

        try:
            return mapped(with_member, states, parameters)
        finally:
            self._member = []

    def _call(self, module: nn.Module, forward: Call, *given: Any, **named: Any) -> Any:
        """Only the outermost module that is given tensors is adapted to them."""
        if self._inside or not any(isinstance(own, Tensor) for own in given):
            return forward(*given, **named)
        forward, self._inside = partial(forward, **named), True
        try:
            forward = partial(self._outside_vmap, forward) if self._member else forward
            forward = partial(_in_own_dtype, module, forward) if id(module) in self._keep_dtype else forward
            key = id(module), *(own.shape for own in tensors_in(given))
            if key in self._axes:
                return _with_axes(forward, self._axes[key], *given)
            errors = []
            for axes in _candidates(module, given):
                try:
                    result = _with_axes(forward, axes, *given)
                except (RuntimeError, ValueError, IndexError, AssertionError) as error:
                    errors.append(error)
                    continue
                self._axes[key] = axes
                return result
            raise errors[0]
        finally:
            self._inside = False

    def _outside_vmap(self, forward: Call, *given: Any) -> Any:
        results: list[Any] = []

        def on_tensors(*tensors: Tensor) -> list[Tensor]:
            results[:] = [forward(*_replaced(given, iter(tensors)))]
            return list(tensors_in(results))

        tensors = _Unmapped.apply(on_tensors, *self._member, *tensors_in(given))
        return _replaced(results[0], iter(tensors))


def _replaced(value: Any, tensors: Iterator[Tensor]) -> Any:
    """Tensors, or tuples and lists of them, with these in their places."""
    if type(value) in (list, tuple):
        return type(value)(_replaced(own, tensors) for own in value)
    return next(tensors) if isinstance(value, Tensor) else value


def _in_own_dtype(module: nn.Module, forward: Call, *given: Any) -> Any:
    """A scalar, such as the time, keeps its own."""
    weight, arrays = first_weight(module), [own for own in tensors_in(given) if own.ndim and own.is_floating_point()]
    if weight is None or not arrays:
        return forward(*given)
    result = forward(*_replaced(given, (sent(own, weight) if own.ndim else own for own in tensors_in(given))))
    return _replaced(result, (sent(own, arrays[0]) for own in tensors_in(result)))


def _candidates(module: nn.Module, given: Sequence[Any]) -> list[Axes]:
    """The shapes as they are, and then those with the axes of batch and channel, or of batch and time, added."""
    arrays, convolved = [own for own in tensors_in(given) if own.ndim], convolved_axes(module)
    if not arrays:
        return [(0, ())]
    counts = dict.fromkeys([max(0, convolved + 2 - arrays[0].ndim) if convolved else 0, 1, 2])
    hidden = [(), (0,), (-2,), (0, 0)] if len(arrays) > 1 else [()]
    return list(dict.fromkeys([(0, ()), *((count, own) for count in counts for own in hidden)]))


def _with_axes(forward: Call, axes: Axes, *given: Any) -> Any:
    """The first array is the input, and the first result loses the axes that it got. The others are hidden states."""
    if axes == (0, ()):
        return forward(*given)
    (count, places), lifted, shapes = axes, list[Tensor](), dict[torch.Size, torch.Size]()
    for own in tensors_in(given):
        before, is_input = own.shape, not any(earlier.ndim for earlier in lifted)
        for place in () if not before else (0,) * count if is_input else places:
            own = own.unsqueeze(place)
        lifted.append(own)
        shapes |= {} if is_input else {own.shape: before}
    result = forward(*_replaced(given, iter(lifted)))
    results = list(tensors_in(result))
    for _ in range(count):
        results[:1] = [own.squeeze(0) for own in results[:1]]
    results[1:] = [own.reshape(shapes.get(own.shape, own.shape)) for own in results[1:]]
    return _replaced(result, iter(results))


class _Unmapped(torch.autograd.Function):
    """Steps out of `torch.vmap`. The `member` sees to that also where no argument differs between the members."""

    @staticmethod
    def forward(call: Callable[..., list[Tensor]], member: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(call(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        """Gradients are recorded within `vmap`."""

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], call: Callable[..., list[Tensor]], member: Tensor, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
        batches = [
            own.expand(info.batch_size, *own.shape) if axis is None else own.movedim(axis, 0)
            for own, axis in zip(tensors, in_dims[2:], strict=True)
        ]
        results = _as_a_batch(call, batches) or [torch.stack(own) for own in zip(*map(call, *batches), strict=True)]
        return tuple(results), (0,) * len(results)


def _as_a_batch(call: Callable[..., list[Tensor]], batches: Sequence[Tensor]) -> list[Tensor] | None:
    """From (members, ...). As in `compared`, it counts only if each member has the same in half the company."""
    members, first = len(batches[0]), call(*(own[0] for own in batches))

    def together(*parts: Tensor) -> list[Tensor]:
        results = call(*(own.flatten(0, 1) if own.shape[1:2] == (1,) else own for own in parts))
        return [own.reshape(len(parts[0]), *one.shape) for own, one in zip(results, first, strict=True)]

    with suppress(RuntimeError, ValueError, IndexError, AssertionError, TypeError):
        with Deciding(members) as deciding:
            whole = together(*batches)
        with torch.no_grad():
            halves = zip(*map(together, *(own.tensor_split(2) for own in batches)), strict=True)
            same = [agree(torch.cat(two), own) for two, own in zip(halves, whole, strict=True)]
            if deciding.unanimous and all(same) and all(map(agree, first, (own[0] for own in whole))):
                return whole
    return None
