"""How large each state is, so that tolerances and probes do not depend on units."""

import math

import torch
from torch import Tensor


def typical(states: Tensor, change: Tensor, terms: int) -> Tensor:
    """Each state's usual magnitude (states, 1). One that starts at rest at zero borrows the smallest of the others."""
    scale, moved = (rows.abs().mean(1).reshape(-1, terms).amax(1, keepdim=True) for rows in (states, change))
    scale = torch.where(scale > 0, scale, moved).repeat_interleave(terms, 0)
    smallest = torch.where(scale > 0, scale, math.inf).amin().nan_to_num(posinf=1.0)
    return torch.where(scale > 0, scale, smallest)
