"""Uncertainty held as members, and how those that blew up are found and replaced."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.algebra import ceiling_of, moments
from torchda.core.belief import Belief, Marginals
from torchda.devices import repeatable, sent_numbers
from torchda.randomness import normal
from torchda.rare import happens


def take(values: Tensor, members: Tensor) -> Tensor:
    """From (runs, members, ...), the members with the indices (runs, count)."""
    if values.ndim == 3 and values.stride(1) == 1 < values.stride(2):  # Each variable stays in one piece of memory.
        return values.permute(2, 0, 1).gather(2, members.expand(values.shape[2], -1, -1)).permute(1, 2, 0)
    index = members.reshape(*members.shape, *[1] * (values.ndim - 2))
    return values.gather(1, index.expand(*members.shape, *values.shape[2:]))


def effective_size(weights: Tensor) -> Tensor:
    return weights.sum(-1).square() / weights.square().sum(-1)


def log_mean_exp(logarithms: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm (...) of the mean of independent estimates (repeats, ...), and its error by the jackknife."""
    count, plain = len(logarithms), logarithms.detach()
    nothing = torch.full_like(plain[:1], -math.inf)
    before, after = (torch.cat([nothing, own[:-1].logcumsumexp(0)]) for own in (plain, plain.flip(0)))
    error = before.logaddexp(after.flip(0)).std(0) * (count - 1) / math.sqrt(count)
    return logarithms.logsumexp(0) - math.log(count), error.nan_to_num(math.inf, math.inf)


def running_sum(weights: Tensor) -> Tensor:
    with repeatable(weights.device):
        return weights.cumsum(-1)


def systematic(weights: Tensor, count: int, offset: Tensor | float) -> Tensor:
    """The indices (runs, count) that evenly spaced points, shifted by `offset` in (0, 1), pick from the weights."""
    total = running_sum(weights)
    # The points under each running sum are counted, which is faster than a search for each point.
    under = (total / total[:, -1:] * count - offset).ceil_().nan_to_num_(0.0).clamp_(0, count).long()
    under.masked_fill_(total == total[:, -1:], count)  # Rounding must leave no point over.
    passed = under.new_zeros(len(under), count + 1).scatter_add_(1, under, torch.ones_like(under))
    return passed[:, :-1].cumsum(1).clamp_max_(weights.shape[-1] - 1)


def rotated(anomalies: Tensor, rng: Generator) -> Tensor:
    """Mixes centred members (runs, members, variables) by a uniform random rotation that keeps their covariance."""
    runs, members, variables = anomalies.shape
    # Coordinates in the subspace of centred ensembles, by the Householder reflection of (1, ..., 1).
    coordinates = anomalies[:, 1:] - anomalies[:, :1] / (1 + members**0.5)
    if variables < members - 1:
        coordinates = torch.linalg.qr(coordinates, mode="reduced" if coordinates.requires_grad else "r")[1]
    draws = normal((runs, members, coordinates.shape[1]), anomalies, rng)
    frame, triangle = torch.linalg.qr(draws - draws.mean(1, keepdim=True))
    return (frame * triangle.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)) @ coordinates


def _sorted(rows: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Sorts (runs, variables, members) along the members, and the weights with them."""
    # NumPy's vectorised sort is about ten times faster than torch's on a CPU, and shares the memory.
    on_cpu = rows.device.type == "cpu"
    if weights is None and on_cpu:
        ordered = rows.detach().numpy().copy()
        ordered.sort()
        return torch.from_numpy(ordered), None
    if weights is None:
        return rows.sort().values, None
    rows = rows.contiguous()
    order = torch.from_numpy(np.argsort(rows.detach().numpy())) if on_cpu else rows.argsort()
    return rows.gather(-1, order), weights.unsqueeze(1).expand_as(rows).gather(-1, order)


def central_interval(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """The 5% and 95% quantiles of sorted members (..., members) of equal weight."""
    members = ordered.shape[-1]
    # The k-th of n members stands at probability k / (n + 1), which makes coverage unbiased.
    position = min(max(0.05 * (members + 1) - 1, 0.0), (members - 1) / 2)
    index, share = int(position), position % 1
    lower = ordered[..., index] + share * (ordered[..., index + 1] - ordered[..., index])
    upper = ordered[..., -1 - index] + share * (ordered[..., -2 - index] - ordered[..., -1 - index])
    return lower, upper


def _crps_and_rank(ordered: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """For sorted members (..., members) of equal weight, which are used up: fresh memory costs more than the sums."""
    members, errors = ordered.shape[-1], ordered.contiguous().sub_(truth.unsqueeze(-1))
    below = torch.searchsorted(errors, torch.zeros_like(errors[..., :1]))[..., 0].masked_fill(truth.isnan(), 0)
    levels = (torch.arange(members, dtype=errors.dtype, device=errors.device) + 0.5) / members
    # The CRPS is twice the mean of max(e, 0) − level · e: the pinball loss of the members as quantiles.
    weighted = errors.mul_(levels).sum(-1)
    above = errors.clamp_min_(0).div_(levels).sum(-1)
    return 2 * (above - weighted) / members, below.to(errors.dtype) / members


def per_member(stored_as: str | None = None, *, optional: bool = False) -> Any:
    """Declares a field of an `Ensemble` as (runs, members, ...), so that it follows members that are replaced.

    Args:
        stored_as: Its name in checkpoints, if that is not the field's.
        optional: Makes it None until it is given.
    """
    metadata = {"per_member": True, "stored_as": stored_as}
    return field(default=None, metadata=metadata) if optional else field(metadata=metadata)


@dataclass(frozen=True)
class Ensemble(Belief):
    """Uncertainty held as members. A filter that carries more from row to row adds fields in a subclass.

    Args:
        values: The members (runs, members, variables).
        weights: (runs, members), which sum to one. By default all are equal.
        inflation_share: What adaptive inflation has learnt: (runs, 1), or (runs, variables) for a localised filter.
    """

    values: Tensor
    weights: Tensor | None = None
    inflation_share: Tensor | None = field(default=None, kw_only=True)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Mean and standard deviation: (runs, variables)."""
        return moments(self.values, self.weights)

    @property
    def rank_levels(self) -> int | None:
        return self.values.shape[1] + 1 if self.weights is None else None

    def moved(self, values: Tensor, **changes: Any) -> Self:
        """The same ensemble with other members, and with new values for the named fields."""
        return replace(self, values=values, **changes)

    def continuing(self, earlier: Belief) -> Self:
        if self.inflation_share is not None or not isinstance(earlier, Ensemble) or earlier.inflation_share is None:
            return self
        return self.moved(self.values, inflation_share=earlier.inflation_share)

    def holding_last(self, count: int, forecast: Self) -> Self:
        # Inflation would otherwise grow their rounding errors, row after row.
        return self.moved(torch.cat([self.values[..., :-count], forecast.values[..., -count:]], -1))

    def selected(self, members: Tensor) -> Self:
        """The members with the indices (runs, count), each with all that is its own but its weight."""
        own = {field.name: getattr(self, field.name) for field in fields(self) if field.metadata.get("per_member")}
        changes = {name: take(tensor, members) for name, tensor in own.items() if tensor is not None}
        return self.moved(take(self.values, members), **changes)

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        members = self.values.shape[1]
        ordered, weights = _sorted(self.values.mT, self.weights)
        if weights is None:
            lower, upper = central_interval(ordered)
            return Marginals(lower, upper, *(() if truth is None else _crps_and_rank(ordered, truth)))
        total = running_sum(weights)
        levels = sent_numbers([0.05, 0.95], total).expand(*total.shape[:-1], 2).contiguous()
        lower, upper = ordered.gather(-1, torch.searchsorted(total, levels).clamp_max(members - 1)).unbind(-1)
        if truth is None:
            return Marginals(lower, upper)
        errors = ordered - truth.unsqueeze(-1)
        # CRPS = E|X − truth| − E|X − X'| / 2, in one pass over the sorted members.
        crps = torch.linalg.vecdot(errors.abs() - errors * (2 * total - weights - 1), weights)
        return Marginals(lower, upper, crps, torch.linalg.vecdot((errors < 0).to(weights), weights))

    def samples(self, limit: int) -> Tensor:
        if self.weights is None:
            return self.values[:, :limit]
        return take(self.values, systematic(self.weights, min(limit, self.values.shape[1]), 0.5))

    def bare(self) -> dict[str, Tensor]:
        return {"values": self.values} | ({} if self.weights is None else {"weights": self.weights})


E = TypeVar("E", bound=Ensemble)

SUSPECT_GROWTH = 1e3  # Growth of a variable's largest magnitude in one step that earns a closer look.
OUTLIER = 1e6  # How many times the bulk's magnitude a member must reach to count as blown up.


def blown_up(values: Tensor, before: Tensor | None = None) -> Tensor | None:
    """Which members (runs, members) are not finite, or have run away from the rest since `before`. None if none."""
    values, ceiling = values.detach(), ceiling_of(values.dtype)
    if before is None:
        within = (values.amax() <= ceiling) & (values.amin() >= -ceiling)
        return ~(values.abs() <= ceiling).all(-1) if happens(~within) else None
    magnitude, earlier = values.abs(), before.detach().abs().amax(1, keepdim=True)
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
