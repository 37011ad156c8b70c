"""Correlations between some of a model's variables: given ones, and those that fall off with distance."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchda.algebra import SymmetricRoot
from torchda.devices import sent
from torchda.errors import InputError
from torchda.models.geometry import Geometry, grid_spacing

MOST_DENSE = 2000  # Cells. The noise of more is smoothed from a lattice.
# The lattice's step, in lengths, and the squared distance in steps up to which a cell reads its knots.
STEP, REACH = 0.9, 6.01
STENCIL = range(-2, 3)
COARSEST = 3.0  # A grid's spacing, in lengths, at which neighbours are correlated by 0.01.
CELLS_AT_ONCE = 2**14


class Correlated(ABC):
    """Variables, its *cells*, with their correlation. A cell without noise has none, not even with itself.

    Attributes:
        names: Of the states or parameters.
        places: (cells,) in the model's vector of variables.
        std: (cells,)
        stated: The numbers that settle the correlation.
    """

    def __init__(self, names: Sequence[str], places: Tensor, std: Tensor, stated: Tensor) -> None:
        self.names, self.places, self.std, self.stated = tuple(names), places, std, stated
        self._placed: dict[tuple[int, torch.device, torch.dtype], Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_placed": {}}  # A copy's tables have other ids.

    @abstractmethod
    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The correlations (..., a, b) of the cells (..., a) with the cells (..., b), in float64 on their device."""

    def matrix(self) -> Tensor:
        cells = torch.arange(len(self.places), device="cpu")
        return self.between(cells, cells)

    def root(self) -> Tensor:
        """R (rank, cells), of which RᵀR is the `matrix`."""
        return self._root

    @cached_property
    def _root(self) -> Tensor:
        """The symmetric one is the same on every machine, which eigenvectors are not."""
        matrix = self.matrix()
        silent = matrix.diagonal() == 0
        return SymmetricRoot.apply(matrix + torch.diag(silent.double())) * ~silent

    @property
    def rank(self) -> int:
        """How many independent numbers `mix` takes."""
        return len(self.root())

    def mix(self, white: Tensor) -> Tensor:
        """From independent standard normal draws (..., rank), correlated ones (..., cells)."""
        return white @ self._beside(white, self.root())

    def _beside(self, like: Tensor, table: Tensor) -> Tensor:
        """One of its own tables, sent once."""
        key = id(table), like.device, like.dtype
        if key not in self._placed or table.requires_grad:
            self._placed[key] = sent(table, like)
        return self._placed[key]


class ByMatrix(Correlated):
    """`stated` is the correlation (cells, cells)."""

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._beside(rows, self.stated)[rows.unsqueeze(-1), columns.unsqueeze(-2)]


class ByFactor(Correlated):
    """`stated` is its root (rank, cells)."""

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        cells = self._beside(rows, self.stated).T
        return cells[rows] @ cells[columns].mT

    def root(self) -> Tensor:
        return self.stated


class ByDistance(Correlated):
    """exp(−d²/2), with each direction in units of its length, which is `stated`.

    On a sphere d is the chord, and around a period the bell is summed over all turns. With arcs, or the nearest turn
    alone, it would be no covariance.
    """

    def __init__(self, name: str, places: Tensor, std: Tensor, lengths: Tensor, at: Tensor, geometry: Geometry) -> None:
        """`lengths` (dimensions,) and the positions `at` (cells, dimensions) are in the geometry's units."""
        super().__init__([name], places, std, lengths)
        periods = list(geometry.periods)
        if geometry.radius is not None:
            lengths, periods = torch.cat([lengths[:1], lengths]), [None] * (len(periods) + 1)
        points = geometry.cartesian(at) / lengths
        # A field without depth has no coordinate there, and a masked cell may have none at all.
        axes = [axis for axis, own in enumerate(points.T) if len(own[own.isfinite()].unique()) > 1]
        self.placed, self.points = points[:, axes].isfinite().all(1), points[:, axes].nan_to_num()
        self.periods = [None if (period := periods[axis]) is None else period / float(lengths[axis]) for axis in axes]
        self.std = std * self.placed
        self.dense = len(places) <= MOST_DENSE or not axes
        spacing = None if self.dense else grid_spacing(self.points[self.placed], Geometry((None,) * len(axes)))
        if spacing is not None and spacing > COARSEST:
            raise InputError(
                f"The cells of '{name}' lie {spacing:.3g} correlation lengths apart, and so would be independent. The "
                "length is in the units of the positions, or of the sphere's radius. For independent noise give a "
                "plain number in place of the Covariance."
            )

    def between(self, rows: Tensor, columns: Tensor) -> Tensor:
        placed = self._beside(rows, self.placed)
        product = (placed[rows].unsqueeze(-1) & placed[columns].unsqueeze(-2)).double()
        for along, period in zip(self._beside(rows, self.points).T, self.periods, strict=True):
            product = product * _bell(along[rows].unsqueeze(-1) - along[columns].unsqueeze(-2), period, 1.0)
        return product

    @property
    def rank(self) -> int:
        return super().rank if self.dense else self._lattice[0]

    def mix(self, white: Tensor) -> Tensor:
        if self.dense:
            return super().mix(white)
        weights, knots = (self._beside(white, table) for table in self._lattice[1:])
        columns = white.reshape(-1, self.rank).T.contiguous()
        return embedding_bag(knots, columns, per_sample_weights=weights, mode="sum").T.reshape(*white.shape[:-1], -1)

    @cached_property
    def _lattice(self) -> tuple[int, Tensor, Tensor]:
        """How many knots there are, and for each cell the weights and the numbers (cells, stencil) of those near it.

        White noise on a lattice, smoothed by exp(−d²), has the correlation exp(−d²/2), here to within 0.02. Only knots
        near a cell exist, so the cost follows the cells, whatever the grid.
        """
        around = [0 if period is None else max(len(STENCIL), math.ceil(period / STEP)) for period in self.periods]
        steps = np.array(
            [period / count if period else STEP for period, count in zip(self.periods, around, strict=True)]
        )
        stencil = np.array(list(itertools.product(STENCIL, repeat=len(steps))))
        stencil = stencil[np.square(stencil * steps / STEP).sum(1) < REACH]
        points = self.points.where(self.placed[:, None], self.points[self.placed][0]).numpy()
        nearest = np.round(points / steps).astype(np.int64)
        extent = [count or int(np.ptp(own)) + len(STENCIL) for count, own in zip(around, nearest.T, strict=True)]

        def numbered(knots: np.ndarray) -> np.ndarray:
            return np.ravel_multi_index(tuple(np.moveaxis(knots, -1, 0)), extent, mode="wrap")

        _, first, homes = np.unique(numbered(nearest), return_index=True, return_inverse=True)
        reached = np.stack([numbered(nearest[first] + offset) for offset in stencil], 1)
        used, knots = np.unique(reached, return_inverse=True)
        weights = self.placed[:, None].double().repeat(1, len(stencil))
        rests = torch.from_numpy(points - nearest * steps)
        for part, rest in zip(weights.split(CELLS_AT_ONCE), rests.split(CELLS_AT_ONCE), strict=True):
            for axis, period in enumerate(self.periods):
                near = _bell(rest[:, axis, None] - rest.new_tensor(STENCIL) * steps[axis], period, 0.5**0.5)
                part *= near[:, torch.from_numpy(stencil[:, axis] - STENCIL[0])]
            part /= part.norm(dim=1, keepdim=True).clamp_min(1e-300)
        return len(used), weights, torch.from_numpy(knots.reshape(reached.shape).astype(np.int32)[homes])


def _bell(offsets: Tensor, period: float | None, width: float) -> Tensor:
    """exp(−offset² / 2 width²), wrapped around a period and scaled to a top of one."""
    if period is None:
        return torch.exp(-0.5 * (offsets / width).square())
    if period < width / 2:  # It is flat to rounding.
        return torch.ones_like(offsets)
    offsets, turns = (offsets + period / 2) % period - period / 2, math.ceil(8 * width / period)
    shifts = [turn * period for turn in range(-turns, turns + 1)]
    total = sum((_bell(offsets + shift, None, width) for shift in shifts), torch.zeros_like(offsets))
    return total / sum(math.exp(-0.5 * (shift / width) ** 2) for shift in shifts)


def dense_correlation(parts: Sequence[Correlated], size: int) -> Tensor:
    """Of all a model's variables: (size, size)."""
    matrix = torch.eye(size, dtype=torch.float64, device="cpu")
    for part in parts:
        matrix[part.places.unsqueeze(1), part.places] = part.matrix()
    return matrix


def dense_root(parts: Sequence[Correlated], size: int) -> Tensor:
    """Its root (rows, size)."""
    identity = torch.eye(size, dtype=torch.float64, device="cpu")
    roots = [part.root() for part in parts]
    rows = [
        own.new_zeros(len(own), size).index_copy(1, part.places, own) for part, own in zip(parts, roots, strict=True)
    ]
    return torch.cat([identity[independent_places(parts, size)], *rows])


def independent_places(parts: Sequence[Correlated], size: int) -> Tensor:
    alone = torch.ones(size, dtype=torch.bool, device="cpu")
    for part in parts:
        alone[part.places] = False
    return alone.nonzero()[:, 0]


class Mixing:
    """Turns `width` independent draws into one for each of the first `size` variables, with their correlations."""

    def __init__(self, parts: Sequence[Correlated], size: int) -> None:
        alone = independent_places(parts, size)
        self.parts, self.widths = parts, [len(alone), *(part.rank for part in parts)]
        self.width, order = sum(self.widths), torch.cat([alone, *(part.places for part in parts)]).argsort()
        self.order = None if order.diff().eq(1).all() else order

    def __call__(self, white: Tensor) -> Tensor:
        alone, *others = white.split(self.widths, -1)
        mixed = torch.cat([alone, *(part.mix(own) for part, own in zip(self.parts, others, strict=True))], -1)
        return mixed if self.order is None else mixed.index_select(-1, sent(self.order, mixed))
