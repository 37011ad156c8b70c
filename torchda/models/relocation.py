"""Brings priors that were built from a GPU's tensors to the CPU, where all draws from them are made."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint


def device_of(*priors: object) -> torch.device:
    """The first device but the CPU on which one of these distributions has a tensor, or else the CPU."""
    held = (tensor for prior in priors if isinstance(prior, Distribution) for tensor in _tensors(prior, set()))
    return next((tensor.device for tensor in held if not tensor.is_cpu), torch.device("cpu"))


def on_cpu(prior: Distribution) -> Distribution:
    """The law itself if it is there, or else a copy. torch's distributions have no `to`."""
    tensors = list(_tensors(prior, set()))
    if all(tensor.is_cpu for tensor in tensors):
        return prior
    return copy.deepcopy(prior, {id(tensor): tensor.cpu() for tensor in tensors})


def _tensors(holder: object, seen: set[int]) -> Iterator[Tensor]:
    if id(holder) in seen:
        return
    seen.add(id(holder))
    if isinstance(holder, Tensor):
        yield holder
    elif isinstance(holder, Distribution | Transform | Constraint | torch.nn.Module):
        yield from _tensors(vars(holder), seen)
    elif isinstance(holder, list | tuple | dict):
        for part in holder.values() if isinstance(holder, dict) else holder:
            yield from _tensors(part, seen)
