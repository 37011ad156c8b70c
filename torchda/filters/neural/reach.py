"""Keeps a fitted map from throwing single members to where neither the forecast nor the others' update leads.

A fit is right where the members are dense. A member at their edge gets an extrapolated mean, and is divided by an
extrapolated spread, so it may land anywhere; and the next update finds it further out still.
"""

import math

import torch
from torch import Tensor

REACH = 4.0  # In standard deviations. One normal draw in 16,000 lies beyond, so a Gaussian update is left as it is.
SPREAD_PER_DEVIATION = math.sqrt(math.pi / 2)  # Of a normal law. One wild member hardly moves the mean deviation.


def allowed_share(analysis: Tensor, centre: Tensor, forecast: Tensor) -> Tensor:
    """How much of each member's way from the centre (runs, 1, variables) may stay: at most one.

    A member may lie within the forecast's range, which keeps heavy tails, or near the centre, which may itself have
    left that range. The analysis, the forecast and the result are (runs, members, variables).
    """
    way = analysis - centre
    near = REACH * SPREAD_PER_DEVIATION * way.abs().mean(1, keepdim=True)
    to_edge = torch.where(way > 0, forecast.amax(1, keepdim=True) - centre, centre - forecast.amin(1, keepdim=True))
    room = torch.maximum(near, to_edge)
    return torch.where(way.abs() > room, room / way.abs(), 1.0)
