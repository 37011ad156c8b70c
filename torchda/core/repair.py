"""Finds members that blew up, and replaces them."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from torchda.algebra import ceiling_of
from torchda.core.ensemble import Ensemble
from torchda.rare import happens

E = TypeVar("E", bound=Ensemble)

SUSPECT_GROWTH = 1e3  # Growth of a variable's largest magnitude in one step that earns a closer look.
OUTLIER = 1e6  # How many times the bulk's magnitude a member must reach to count as blown up.


def blown_up(values: Tensor, before: Tensor | None = None) -> Tensor | None:
    """Which members (runs, members) are not finite, or have run away from the rest since `before`. None if none."""
    magnitude = values.detach().abs()
    ceiling = ceiling_of(values.dtype)
    if before is None:
        return ~(magnitude <= ceiling).all(-1) if happens(~(magnitude.amax() <= ceiling)) else None
    earlier = before.detach().abs().amax(1, keepdim=True)
    if not happens(~(magnitude.amax(1, keepdim=True) <= (SUSPECT_GROWTH * earlier).clamp_max_(ceiling))):
        return None
    ordered = magnitude.nan_to_num(0.0, 0.0).sort(1).values
    bulk = torch.maximum(ordered[:, int(0.9 * (values.shape[1] - 1))].unsqueeze(1), earlier)
    bad = ~(magnitude <= torch.where(bulk > 0, OUTLIER * bulk, math.inf).clamp_max(ceiling)).all(-1)
    return bad if bad.any() else None


def donors(bad: Tensor) -> Tensor:
    """For each member (runs, members), its own index, or if it is bad that of a healthy one, taken in turn."""
    healthy_first = bad.to(torch.uint8).argsort(dim=1, stable=True)
    turn = (bad.cumsum(1) - 1) % (~bad).sum(1, keepdim=True).clamp_min(1)
    return torch.where(bad, healthy_first.gather(1, turn), torch.arange(bad.shape[1], device=bad.device))


def stand_ins(sound: Tensor) -> Tensor:
    """For each run (runs,), its own index, or if it is not sound that of the first run that is."""
    return torch.where(sound, torch.arange(len(sound), device=sound.device), sound.int().argmax())


def replaced(ensemble: E, bad: Tensor) -> E:
    """Copies healthy members over the bad ones. A run with fewer than two healthy members becomes NaN."""
    copied, weights = ensemble.selected(donors(bad)), ensemble.weights
    if weights is not None:
        weights = torch.where(bad.any(1, keepdim=True), surviving_weights(ensemble, bad), weights)
    return copied.moved(copied.values.masked_fill(((~bad).sum(1) < 2)[:, None, None], math.nan), weights=weights)


def surviving_weights(ensemble: Ensemble, bad: Tensor) -> Tensor:
    weights = (~bad).to(ensemble.values) * (1.0 if ensemble.weights is None else ensemble.weights)
    return weights / weights.sum(1, keepdim=True)
