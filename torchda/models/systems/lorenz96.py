"""Lorenz (1996), Predictability: a problem partly solved."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal


def lorenz96(t: Any, x: Any, p: Any) -> dict[str, Any]:
    """One vector state x on a ring; parameter forcing."""
    return {"x": (x.x.roll(-1) - x.x.roll(2)) * x.x.roll(1) - x.x + p.forcing}


def local_quadratic(t: Any, x: Any, p: Any) -> dict[str, Any]:
    """Rates with 18 coefficients, of which Lorenz-96 is one choice (Chen, Sanz-Alonso and Willett, 2022).

    The terms are 1; x[i−2], ..., x[i+2]; their squares; the products of neighbours, and those of next but one.
    """
    near = torch.stack([x.x.roll(shift) for shift in (2, 1, 0, -1, -2)])
    terms = torch.cat([near, near * near, near[:-1] * near[1:], near[:-2] * near[2:]])
    return {"x": p.coefficients[0] + p.coefficients[1:] @ terms}


def around_first_axis(loc: Tensor, scale: Tensor) -> Normal:
    """The benchmark's prior: normal around (loc, 0, ..., 0)."""
    return Normal(torch.cat([loc[:1], torch.zeros_like(loc[1:])]), scale)
