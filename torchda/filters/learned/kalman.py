"""The learned filter's local analysis: a square-root Kalman update with tapered covariances, patch by patch.

`letkf` solves a problem for each variable. Here a patch of variables shares one, over all the measurements near it,
which costs far less with few members, and has a sound gradient for the radius.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchda.algebra import cholesky, identity_like
from torchda.core.context import Context
from torchda.devices import at_once, sent
from torchda.limits import require_memory
from torchda.models.geometry import grid_spacing
from torchda.observations.neighbourhoods import Places, Taper, divided

REACH = 3.5  # In radii. The taper is 0.002 there.
FEW_COLUMNS = 64  # For each patch. With fewer, more patches save nothing.
BATCH_VALUES = 2**17  # Of the patches that are worked on together. More would take memory, and save no time.
FAR = 1e12  # A squared distance at which nothing is left of a taper.


@dataclass(frozen=True)
class KalmanStep:
    increment: Tensor  # (runs, ends, 1, variables), of the mean
    anomalies: Tensor  # (runs, ends, members, variables), after the update
    weights: Tensor  # (runs, 1, columns): S⁻¹d, what each measurement adds to the others
    standardised: Tensor  # (runs, 1, columns): each innovation over its own predicted spread


@dataclass(frozen=True)
class Patches:
    """Variables that lie together, and the columns near them. Both are padded with the number that there are."""

    variables: Tensor  # (patches, most variables)
    columns: Tensor  # (patches, most columns), in ascending order, on which the square root depends
    distances: Tensor  # (patches, most columns, most variables + most columns), squared and in grid spacings
    unplaced: Tensor  # The variables that are in no patch.


def kalman_step(
    anomalies: Tensor, predicted: Tensor, innovation: Tensor, patches: Patches | None, radius: Tensor
) -> KalmanStep:
    """Andrews's (1968) square root:  A ← A − Y (L + I)⁻ᵀ L⁻¹ C,  with  LLᵀ = S = cov(Y) + I  and  C = cov(Y, A).

    The anomalies A (runs, ends, members, variables) are those at one time, or at both ends of an interval. The
    predicted ones Y (runs, members, columns) and the innovation d (runs, 1, columns) are whitened. Both covariances
    have a Gaussian taper. A variable without a place gets the mean of the updates at all places, as in `letkf`.
    """
    rows = torch.cat([innovation, predicted], 1).unsqueeze(1)
    if patches is None:
        solved = _solved(rows, 1.0)
        change, weights = solved @ _covariance(rows[..., 1:, :], anomalies), solved[:, 0, :1]
    else:
        change, weights = _by_patch(anomalies, rows, patches, radius)
    standardised = innovation * (predicted.square().sum(1, keepdim=True) / (predicted.shape[1] - 1) + 1).rsqrt()
    return KalmanStep(change[:, :, :1], anomalies - change[:, :, 1:], weights, standardised)


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    return (first / (first.shape[-2] - 1)).mT @ second


def _solved(rows: Tensor, taper: Tensor | float) -> Tensor:
    """From d and Y as (..., 1 + members, columns), d S⁻¹ and Y (L + I)⁻ᵀ L⁻¹."""
    innovation, predicted = rows.tensor_split([1], -2)
    own = _covariance(predicted, predicted) * taper
    identity = identity_like(own)
    root = cholesky(own + identity)
    white = torch.linalg.solve_triangular(root.mT, innovation, upper=True, left=False)
    damped = torch.linalg.solve_triangular((root + identity).mT, predicted, upper=True, left=False)
    return torch.linalg.solve_triangular(root, torch.cat([white, damped], -2), upper=False, left=False)


def _by_patch(anomalies: Tensor, rows: Tensor, patches: Patches, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The increment and what the anomalies lose (runs, ends, 1 + members, variables), and the columns' weights."""
    (runs, ends, members, size), width = anomalies.shape, patches.variables.shape[1]
    unplaced, placed = anomalies[..., patches.unplaced].unsqueeze(2), size - len(patches.unplaced)
    anomalies, rows = pad(anomalies, (0, 1)), pad(rows, (0, 1))
    change = anomalies.new_zeros(runs, ends, 1 + members, 1 + size)
    weights, shares = torch.zeros_like(rows[:, 0, :1]), torch.zeros_like(rows[0, 0, 0])
    batch = max(1, at_once(BATCH_VALUES, rows) // (runs * ends * patches.distances[0].numel()))
    tables = (table.split(batch) for table in (patches.variables, patches.columns, patches.distances))
    for variables, columns, distances in zip(*tables, strict=True):
        across, among = (distances / (-2 * radius.square())).clamp_min(-50.0).exp().to(rows).tensor_split([width], -1)
        near = _gathered(rows, columns)
        solved, predicted, share = _solved(near, among), near[..., 1:, :], across.sum(-1) / placed
        own = solved @ (_covariance(predicted, _gathered(anomalies, variables)) * across)
        change.index_add_(-1, variables.flatten(), own.transpose(2, 3).flatten(3))
        pooled = (solved * share.unsqueeze(1)) @ _covariance(predicted, unplaced)
        change.index_add_(-1, patches.unplaced, pooled.sum(2))
        weights.index_add_(-1, columns.flatten(), (solved[:, :, :, 0] * share).flatten(2))
        shares.index_add_(0, columns.flatten(), share.flatten())
    return change[..., :-1], (weights / shares.clamp_min(1e-30))[..., :-1]


def _gathered(values: Tensor, index: Tensor) -> Tensor:
    """From (runs, ends, members, all) to (runs, ends, patches, members, each patch's)."""
    return values.index_select(-1, index.flatten()).unflatten(-1, index.shape).transpose(2, 3)


class Patchwork:
    """Makes the `Patches`, and keeps them while the radius and the sensors stay about where they are.

    Args:
        spacings: The grid's, in each dimension. By default the distance between neighbours serves for all.
    """

    def __init__(self, context: Context, spacings: tuple[float, ...] | None) -> None:
        model, self.sensors, self.like = context.model, context.sensors, context.empty().float()
        self.space = Taper(model.geometry, spacings or grid_spacing(model.positions, model.geometry) or 1.0)
        self.size, self._reach = model.size, math.nan
        self._kept: Patches | None = None

    def at(self, radius: float, row: Tensor | None) -> Patches:
        """For a radius in grid spacings, and the columns' positions in a row if any moves."""
        reach = REACH * self.space.radius * 2 ** (math.ceil(4 * math.log2(radius)) / 4)
        if reach != self._reach or row is not None or self._kept is None:
            places = Places.of(self.sensors, row=row)
            if reach != self._reach:
                self._divide(places, reach)
            self._kept = self._with_columns(places)
        return self._kept

    def _divide(self, places: Places, reach: float) -> None:
        """Into patches that are small beside the reach, or have few columns."""
        sites, fewest = self.space.stretched(places.sites), len(places.sites) * FEW_COLUMNS / len(self.sensors.columns)
        spots = self.space.geometry.searchable(sites.numpy())
        parts, centres, widths = zip(
            *divided(spots, lambda count, _, width: count <= fewest or 2 * width <= reach), strict=True
        )
        self._reach, self._centres, self._reaches = reach, np.array(centres), np.array(widths) + reach
        self._variables = pad_sequence([places.located[part] for part in parts], True, self.size)
        self._sites = pad_sequence([sites[part] for part in parts], True, math.nan)

    def _with_columns(self, places: Places) -> Patches:
        """A column without a place reaches every variable, and counts as independent of the columns with one."""
        geometry, count, points = self.space.geometry, len(self.sensors.columns), self.space.stretched(places.points)
        found = geometry.tree(points.numpy()).query_ball_point(self._centres, self._reaches)
        near = [torch.cat([places.placed[own], places.everywhere]).sort().values for own in found]
        columns = pad_sequence([*near, torch.full((1,), count, device="cpu")], True, count)[:-1]
        shape = *columns.shape, self._variables.shape[1] + columns.shape[1]
        require_memory(4.0 * math.prod(shape), "The learned filter's local analysis", "Use letkf.", self.like.device)
        points = points.new_full((1 + count, points.shape[1]), math.nan).index_copy(0, places.placed, points)[columns]
        whole, distances = torch.isin(columns, places.everywhere), torch.empty(shape, dtype=torch.float32, device="cpu")
        batch = max(1, BATCH_VALUES // math.prod(shape[1:]))
        for some in (slice(first, first + batch) for first in range(0, len(columns), batch)):
            # Around a ring or a sphere they are chords, which keeps a Gaussian taper positive semidefinite.
            others = torch.cat([self._sites[some], points[some]], 1)
            offsets = geometry.chords(points[some].unsqueeze(2), others.unsqueeze(1)) / self.space.radius
            reached = torch.cat([self._variables[some] < self.size, whole[some]], 1).unsqueeze(1)
            distances[some] = offsets.square().sum(-1).nan_to_num(FAR).masked_fill(whole[some, :, None] & reached, 0.0)
        return Patches(*(sent(table, self.like) for table in (self._variables, columns, distances, places.unlocated)))
