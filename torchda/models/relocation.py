"""Finds and moves the tensors in a law, since torch's distributions have no `to`."""

import copy
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

HOLDERS = (Distribution, Transform, Constraint, torch.nn.Module)  # What a law is built of.


def tensors_of(prior: object) -> Iterator[Tensor]:
    """Those that a law was built from; none for anything else."""
    pending, seen = [prior] if isinstance(prior, Distribution) else list[object](), set()
    while pending:
        if id(part := pending.pop()) in seen:
            continue
        seen.add(id(part))
        if isinstance(part, Tensor):
            yield part
        elif isinstance(part, HOLDERS):
            pending += vars(part).values()
        elif isinstance(part, list | tuple | dict):
            pending += part.values() if isinstance(part, dict) else part


def device_of(*priors: object) -> torch.device:
    """The first device but the CPU on which one of these laws has a tensor, or else the CPU."""
    held = (tensor for prior in priors for tensor in tensors_of(prior))
    return next((tensor.device for tensor in held if not tensor.is_cpu), torch.device("cpu"))


def on_cpu(prior: Distribution) -> Distribution:
    """The law itself if it is there, or else a copy. All draws from priors are made there."""
    return prior if all(tensor.is_cpu for tensor in tensors_of(prior)) else _copied(prior, None, {})


def law_in_double(prior: Distribution) -> Distribution:
    """A detached copy on the CPU in float64, which gives a value outside its support no density and no error."""
    return _copied(prior, torch.float64, {})


def _copied(part: Any, dtype: torch.dtype | None, copies: dict[int, Any]) -> Any:
    """`copy.deepcopy` would part an inverse transform from the one that it inverts, as in a Gumbel law."""
    if id(part) in copies:
        return copies[id(part)]
    if isinstance(part, Tensor):
        return part.detach().to("cpu", dtype) if dtype is not None and part.is_floating_point() else part.cpu()
    if isinstance(part, weakref.ref):  # In some versions of torch, a transform's link to its inverse.
        return None
    if type(part) in (list, tuple):
        return type(part)(_copied(item, dtype, copies) for item in part)
    if not isinstance(part, (dict, *HOLDERS)):
        return part
    dtype = None if isinstance(part, torch.nn.Module) else dtype  # A network computes in its own.
    copies[id(part)] = copied = copy.copy(part)
    entries, originals = (copied, part) if isinstance(part, dict) else (vars(copied), vars(part))
    entries.update({name: _copied(value, dtype, copies) for name, value in originals.items()})
    if isinstance(part, Distribution):
        entries.update(vars(Distribution(part.batch_shape, part.event_shape, validate_args=False)))
    return copied
