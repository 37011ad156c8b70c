"""What a GPU needs: few waits of the host, sums in a fixed order, and to be left alone when it is not used."""

import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.adamw import adamw

PINNED_FROM = 2**16  # Values. So many come faster through memory that is kept for such copies.
MOST_ROOM, BYTES_FOR_ROOM = 64, 2**30
ADAM_PIECES, HOST_THREADS = 32, 4


def description(device: torch.device) -> str:
    """Such as `cpu`, or `cuda:0 (NVIDIA A100)`."""
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def sent(tensor: Tensor, like: Tensor) -> Tensor:
    """On the device of `like`, and in its dtype unless it holds indices or flags.

    A plain `to` would wait until a GPU has done all that it was given before.
    """
    dtype = like.dtype if tensor.is_floating_point() and like.is_floating_point() else tensor.dtype
    if tensor.is_cpu and like.is_cpu and tensor.dtype == dtype:
        return tensor
    if tensor.is_cpu and not like.is_cpu and (constants := Constants.current()) is not None:
        return constants.copy_of(tensor.to(dtype), like.device)
    return tensor.to(like.device, dtype, non_blocking=tensor.is_cpu)


class Constants:
    """What a function has `sent` while it was made into a graph. A replay could not fetch it from the host again."""

    _current: ContextVar["Constants | None"] = ContextVar("constants", default=None)

    def __init__(self) -> None:
        self.capturing = False  # Then all must be known from a plain call.
        self._kept: dict[Hashable, Tensor] = {}

    @classmethod
    def current(cls) -> "Constants | None":
        return cls._current.get()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = self._current.set(self)
        try:
            yield
        finally:
            self._current.reset(token)

    def copy_of(self, tensor: Tensor, device: torch.device) -> Tensor:
        key = tensor.dtype, tensor.shape, tensor.stride(), tensor.numpy(force=True).tobytes()
        if key not in self._kept:
            if self.capturing:
                raise RuntimeError("it sends other values to the GPU in each call")
            self._kept[key] = tensor.to(device, non_blocking=True)
        return self._kept[key].clone()


def at_once(values: int, like: Tensor) -> int:
    """How many values to work on together, if so many suit a CPU's cache. A GPU takes more, by its memory."""
    return values if like.is_cpu else values * _room_on(like.device)


@cache
def _room_on(device: torch.device) -> int:
    memory = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else 0
    return max(1, min(MOST_ROOM, memory // BYTES_FOR_ROOM))


def sent_numbers(numbers: Sequence[float] | np.ndarray, like: Tensor) -> Tensor:
    """`like.new_tensor`, without its wait."""
    return sent(torch.tensor(numbers, dtype=like.dtype, device="cpu"), like)


def sent_indices(indices: Sequence[int] | np.ndarray, like: Tensor) -> Tensor:
    """To index `like` with. A list would be copied to a GPU with a wait, each time that it is used."""
    return sent(torch.tensor(indices, dtype=torch.long, device="cpu"), like)


def read_together(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Their values, for which a GPU is waited for once. From a GPU, flags and integers come as floats."""
    away = [tensor.detach().flatten().double() for tensor in tensors if not tensor.is_cpu]
    if not away:
        return [(tensor.detach() if tensor.requires_grad else tensor).numpy() for tensor in tensors]
    joined = torch.cat(away)
    pinned = joined.is_cuda and len(joined) >= PINNED_FROM
    on_host = torch.empty_like(joined, device="cpu", pin_memory=True).copy_(joined) if pinned else joined.cpu()
    parts = iter(on_host.split([len(part) for part in away]))
    return [(own.detach() if own.is_cpu else next(parts).reshape(own.shape)).numpy() for own in tensors]


def fetched(groups: Sequence[Mapping[str, Tensor]]) -> list[dict[str, Tensor]]:
    """The same tensors on the CPU, without gradients, for one wait."""
    arrays = iter(read_together([tensor for group in groups for tensor in group.values()]))
    return [{name: torch.from_numpy(next(arrays)).to(own.dtype) for name, own in group.items()} for group in groups]


class Adam(torch.optim.Adam):
    """Steps by torch's functional form. The class's own step starts CUDA, also for weights on the CPU."""

    rule: Callable[..., None] = staticmethod(adam)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            states = [self.state_of(weight, group["fused"]) for weight in weights]
            means, squares, steps = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
            options = {name: group[name] for name in ("lr", "weight_decay", "eps", "fused")}
            options["beta1"], options["beta2"] = group["betas"]
            gradients = [weight.grad for weight in weights]
            with torch.no_grad():
                if group["fused"] and len(weights) == 1 and weights[0].is_cuda:
                    # The fused kernel gives one multiprocessor 65,536 weights, or else a whole tensor.
                    weights, gradients, means, squares = (
                        list(own[0].view(-1).chunk(ADAM_PIECES)) for own in (weights, gradients, means, squares)
                    )
                    steps = list(steps[0].repeat(len(weights)))
                    states[0]["step"] += 1
                self.rule(weights, gradients, means, squares, [], steps, amsgrad=False, maximize=False, **options)
        return loss

    def state_of(self, weight: Tensor, fused: bool | None) -> dict[str, Tensor]:
        state = self.state[weight]
        if not state:
            state["step"] = torch.zeros((), dtype=torch.float32, device=weight.device if fused else "cpu")
            state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(weight), torch.zeros_like(weight)
        return state


class AdamW(Adam):
    """Decays the weights themselves, and leaves their gradients as they are."""

    rule = staticmethod(adamw)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Inside it torch shares an operation among so many threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def few_threads_beside(device: torch.device) -> AbstractContextManager[None]:
    """The host has little work in a GPU's run. Shared among all cores, each piece waits for any one that is busy."""
    return _AS_IT_IS if device.type == "cpu" or torch.get_num_threads() <= HOST_THREADS else torch_threads(HOST_THREADS)


def repeatable(device: torch.device) -> AbstractContextManager[None]:
    """Inside it a GPU adds in a fixed order, in `index_add`, `cumsum` and their kin, as a CPU always does."""
    return _AS_IT_IS if device.type == "cpu" else _DETERMINISTIC


class _Deterministic:
    """torch's switch holds for the whole process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._switched = self._filled = False

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if not torch.are_deterministic_algorithms_enabled():
                self._switched, self._filled = True, _fill_new_memory(False)
                torch.use_deterministic_algorithms(True, warn_only=True)

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._switched and not self._inside:
                torch.use_deterministic_algorithms(False)
                _fill_new_memory(self._filled)
                self._switched = False


def _fill_new_memory(fill: bool) -> bool:
    """The switch would also have each `torch.empty` filled, which is one more launch. Gives the earlier setting."""
    settings: Any = torch.utils.deterministic  # Its setting is a property of the module, which mypy cannot see.
    before, settings.fill_uninitialized_memory = settings.fill_uninitialized_memory, fill
    return bool(before)


_AS_IT_IS, _DETERMINISTIC = nullcontext(), _Deterministic()
