"""What a GPU needs: few waits of the host, sums in a fixed order, and to be left alone when it is not used."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor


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
    return tensor.to(like.device, dtype, non_blocking=tensor.is_cpu)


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
    parts = iter(torch.cat(away).cpu().split([len(part) for part in away]))
    return [(own.detach() if own.is_cpu else next(parts).reshape(own.shape)).numpy() for own in tensors]


def fetched(groups: Sequence[Mapping[str, Tensor]]) -> list[dict[str, Tensor]]:
    """The same tensors on the CPU, without gradients, for one wait."""
    arrays = iter(read_together([tensor for group in groups for tensor in group.values()]))
    return [{name: torch.from_numpy(next(arrays)).to(own.dtype) for name, own in group.items()} for group in groups]


def leave_gpus_alone(optimizer: torch.optim.Optimizer) -> None:
    """Before each step torch asks whether a CUDA graph is being captured, which starts CUDA also for the CPU."""
    for check in ("_cuda_graph_capture_health_check", "_accelerator_graph_capture_health_check"):
        vars(optimizer)[check] = lambda: None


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
    settings = vars(torch.utils)["deterministic"]
    before, settings.fill_uninitialized_memory = settings.fill_uninitialized_memory, fill
    return bool(before)


_AS_IT_IS, _DETERMINISTIC = nullcontext(), _Deterministic()
