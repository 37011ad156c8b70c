"""Heat conduction on [−1, 1] with both ends at zero and a random conductivity, by finite volumes."""

from typing import Any

import torch
from torch import Tensor

from torchda.models.priors import karhunen_loeve


def heat(t: Any, x: Any, p: Any) -> dict[str, Any]:
    """One vector state u at the inner points. The conductivity between them is conductivity + modes @ z."""
    spacing, end = 2 / (len(x.u) + 1), torch.zeros_like(x.u[:1])
    flux = (p.conductivity + p.modes @ p.z) * torch.cat([end, x.u, end]).diff()
    return {"u": flux.diff() / spacing**2 + p.source}


def exponential_modes(points: Tensor, terms: Tensor) -> Tensor:
    """The modes of the covariance exp(−|a − b|), between the points."""
    edges = torch.linspace(-1, 1, int(points) + 2, dtype=torch.float64, device="cpu")
    return karhunen_loeve((edges[1:] + edges[:-1]) / 2, lambda a, b: torch.exp(-(a - b).abs()), int(terms))


def cold(points: Tensor) -> Tensor:
    return points.new_zeros(int(points))
