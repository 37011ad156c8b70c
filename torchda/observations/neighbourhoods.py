"""Which measurements lie near each variable, for localised filters."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.devices import at_once, sent
from torchda.errors import InputError
from torchda.limits import require_memory
from torchda.models.geometry import Geometry, Lengths
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet

BATCH_VALUES, SEARCH_VALUES = 2**20, 2**16
FEW_POINTS = 2**12  # With no more, a GPU measures every distance sooner than the host searches a tree.
# The half-width for which the Gaspari-Cohn function is exp(−1/2) at a distance of one.
HALF_WIDTH_PER_RADIUS = 1.7385885412543753


def gaspari_cohn(distance: Tensor, radius: float) -> Tensor:
    """The taper of Gaspari and Cohn (1999), exp(−1/2) at `radius`."""
    r = (distance / (HALF_WIDTH_PER_RADIUS * radius)).clamp_max(2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r.clamp_min(1))
    return torch.where(r <= 1, near, far)


def require_independent(sensors: SensorSet) -> None:
    if any(law.correlation is not None for _, law in sensors.laws):
        raise InputError("A localised filter needs independent noise at each sensor. Use etkf or nn_transport.")


class Taper:
    """With a radius for each direction, space is stretched until that of the first one with a limit serves all."""

    def __init__(self, geometry: Geometry, radius: Lengths) -> None:
        lengths = geometry.lengths("filter.radius", radius)
        self.radius = next(length for length in lengths if math.isfinite(length))
        self.reach, self._factors = 2 * HALF_WIDTH_PER_RADIUS * self.radius, [self.radius / own for own in lengths]
        periods = zip(geometry.periods, self._factors, strict=True)
        self.geometry = replace(geometry, periods=tuple((period or 0.0) * own or None for period, own in periods))

    def stretched(self, positions: Tensor) -> Tensor:
        """Positions (..., dimensions) on the CPU, in its `geometry`."""
        return positions if set(self._factors) == {1.0} else positions * positions.new_tensor(self._factors)

    def at(self, distances: Tensor) -> Tensor:
        return gaspari_cohn(distances, self.radius)

    def between(self, positions: Tensor, others: Tensor) -> Tensor:
        """A correlation (count, others). Where it reaches over half way round, it is one only with chords."""
        geometry, positions, others = self.geometry, self.stretched(positions), self.stretched(others)
        rounds = geometry.periods if geometry.radius is None else [2 * math.pi * geometry.radius]
        if any(length and 2 * self.reach > length for length in rounds):
            return self.at(geometry.chords(positions.unsqueeze(1), others).norm(dim=-1))
        return self.at(geometry.between(positions, others))


class Places(NamedTuple):
    """Where variables and columns lie, on the CPU. A track's padding is neither `placed` nor `everywhere`."""

    located: Tensor  # The variables that have a position,
    sites: Tensor  # those positions,
    unlocated: Tensor  # and the other variables.
    placed: Tensor  # The same of the columns.
    points: Tensor
    everywhere: Tensor

    @classmethod
    def of(cls, sensors: SensorSet, share: range | None = None, row: Tensor | None = None) -> "Places":
        """Of a `share` of the variables, which are then counted from its first, or of all.

        Args:
            row: The columns' positions in one row, if a sensor moves.
        """
        positions, measured = sensors.model.positions, sensors.positions if row is None else row
        positions = positions if share is None else positions[share.start : share.stop]
        located, placed = ~positions[:, 0].isnan(), ~measured[:, 0].isnan()
        everywhere = ~placed
        for name in sensors.moving:
            everywhere[sensors.places[name]] = False
        variables = located.nonzero()[:, 0], positions[located], (~located).nonzero()[:, 0]
        return cls(*variables, placed.nonzero()[:, 0], measured[placed], everywhere.nonzero()[:, 0])


def divided(
    spots: np.ndarray, small: Callable[[int, np.ndarray, float], bool]
) -> Iterator[tuple[Tensor, np.ndarray, float]]:
    """Halves `searchable` positions until each part is `small`, by its count and the ball that holds it.

    Gives each part's indices, and that ball's centre and radius.
    """
    waiting = [np.arange(len(spots))]
    while waiting:
        part = spots[own := waiting.pop()]
        low, high = part.min(0), part.max(0)
        width = float(np.linalg.norm(part - (centre := (low + high) / 2), axis=1).max())
        if len(own) == 1 or small(len(own), centre, width):
            yield torch.from_numpy(own), centre, width
        else:
            waiting += np.array_split(own[part[:, (high - low).argmax()].argsort(kind="stable")], 2)


def within_reach(model: Model, sites: Tensor, points: Tensor, radius: Lengths) -> tuple[Tensor, Tensor]:
    """For each site, the indices of the points near it and their tapers, both (sites, neighbours), on the CPU.

    Sites and points are positions (count, dimensions). Rows are padded with the number of points and a taper of zero.
    """
    own = Taper(model.geometry, radius)
    search = _Search(own.geometry, own.stretched(sites), own.stretched(points), own.radius)
    found, taper = search.tables(0, torch.float64)
    for rows, own_found, own_taper in search.chunks():
        found[rows], taper[rows] = own_found, own_taper
    return found, taper


class _Search:
    """Finds the points near each site, nearest first, for so few sites at a time that only the tables take memory."""

    def __init__(self, geometry: Geometry, sites: Tensor, points: Tensor, radius: float) -> None:
        self.geometry, self.radius, self.reach = geometry, radius, 2 * HALF_WIDTH_PER_RADIUS * radius
        self.sites, self.points = sites, points
        self.count = max(1, self.most_in_reach())

    def most_in_reach(self) -> int:
        self._places, self._tree = self.geometry.searchable(self.sites.numpy()), self.geometry.tree(self.points.numpy())
        return int(self._tree.query_ball_point(self._places, self.reach, return_length=True).max(initial=0))

    def tables(self, extra: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Room for the indices and the tapers, with `extra` places after each site's neighbours."""
        shape = len(self.sites), self.count + extra
        what = f"{shape[1]} neighbours of {shape[0]} variables"
        require_memory(20.0 * math.prod(shape), what, "Lower filter.radius.", self.sites.device)
        return self.sites.new_empty(shape, dtype=torch.long), self.sites.new_empty(shape, dtype=dtype)

    def chunks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        length = max(1, SEARCH_VALUES // self.count)
        for first in range(0, len(self.sites), length):
            sites = self._places[rows := slice(first, first + length)]
            distance, found = self._tree.query(sites, np.arange(1, self.count + 1), distance_upper_bound=self.reach)
            if self.geometry.radius is not None and self._tree.n:  # The tree measures chords, which are shorter.
                offsets = torch.from_numpy(self._tree.data.take(found, 0, mode="clip") - sites[:, None])
                distance = np.where(np.isinf(distance), np.inf, self.geometry.arcs(offsets).numpy())
            yield rows, torch.from_numpy(found), gaspari_cohn(torch.from_numpy(distance), self.radius)


class _EveryPair(_Search):
    """For a GPU, on which the sites and points lie. It is waited for once."""

    def most_in_reach(self) -> int:
        return int(torch.stack([(own < self.reach).sum(1).amax() for _, own in self._distances()]).amax())

    def chunks(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        for rows, own in self._distances():
            distance, found = own.topk(self.count, largest=False)
            yield rows, found.where(distance < self.reach, len(self.points)), gaspari_cohn(distance, self.radius)

    def _distances(self) -> Iterator[tuple[slice, Tensor]]:
        length = max(1, at_once(BATCH_VALUES, self.sites) // self.points.numel())
        for first in range(0, len(self.sites), length):
            rows = slice(first, first + length)
            yield rows, self.geometry.distances(self.sites[rows].unsqueeze(1), self.points)


@dataclass(frozen=True)
class Neighbourhoods:
    """For each variable that has a position, the columns within reach, padded to one length with a taper of zero."""

    located: Tensor  # (sites,): the variables that have a position
    unlocated: Tensor  # the other variables
    columns: Tensor  # (sites, neighbours)
    taper: Tensor  # (sites, neighbours)

    @classmethod
    def of(
        cls, sensors: SensorSet, radius: Lengths, like: Tensor, share: range | None = None, row: Tensor | None = None
    ) -> "Neighbourhoods":
        """Of the same arguments' `Places`. A sensor without a position speaks to every site in full."""
        require_independent(sensors)
        located, sites, unlocated, numbers, points, everywhere = Places.of(sensors, share, row)
        own = Taper(sensors.model.geometry, radius)
        sites, points = own.stretched(sites), own.stretched(points)
        if row is not None and not like.is_cpu and len(sites) and 0 < len(numbers) <= FEW_POINTS:
            sites, points = sites.to(like.device, non_blocking=True), points.to(like.device, non_blocking=True)
        search = (_Search if sites.is_cpu else _EveryPair)(own.geometry, sites, points, own.radius)
        columns, taper = search.tables(len(everywhere), like.dtype)
        numbers = sent(pad(numbers, (0, 1)), columns)
        for rows, found, own_taper in search.chunks():
            columns[rows, : search.count], taper[rows, : search.count] = numbers[found], own_taper
        columns[:, search.count :], taper[:, search.count :] = sent(everywhere[None], columns), 1.0
        return cls(*(sent(table, like) for table in (located, unlocated, columns, taper)))

    def widened(self, neighbours: int) -> "Neighbourhoods":
        """Padded to at least so many."""
        padding = (0, max(0, neighbours - self.columns.shape[1]))
        return replace(self, columns=pad(self.columns, padding), taper=pad(self.taper, padding))

    @classmethod
    def everywhere(cls, sensors: SensorSet, like: Tensor) -> "Neighbourhoods":
        """For a model without positions: every variable is a site, and every column is near it."""
        variables = torch.arange(sensors.model.size, device=like.device)
        columns = torch.arange(len(sensors.columns), device=like.device).expand(len(variables), -1)
        return cls(variables, variables[:0], columns, like.new_ones(columns.shape))

    def by_site(self, anomalies: Tensor, analyse: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
        """Each variable from its own site's analysis. Those without a position get the mean over the sites.

        `analyse` takes the last three of what `batches` gives, and answers in the shape of the last.
        """
        found, pooled = torch.empty_like(anomalies), torch.zeros_like(anomalies[..., self.unlocated])
        for sites, columns, root, own in self.batches(anomalies):
            local = analyse(columns, root, own)
            found[..., sites] = local[..., 0].mT
            pooled += local[..., 1:].sum(1)
        found[..., self.unlocated] = pooled / max(1, len(self.located))
        return found

    def batches(self, anomalies: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Sites, their columns, the roots of their tapers (sites, neighbours, 1), and what is analysed there.

        The last is (runs, sites, members, 1 + unlocated): the site's own variable, then those without a position.
        """
        runs, members, _ = anomalies.shape
        shared = anomalies[..., self.unlocated].unsqueeze(1)
        each = runs * members * (self.columns.shape[1] + shared.shape[-1])
        batch = max(1, at_once(BATCH_VALUES, anomalies) // each)
        for first in range(0, len(self.located), batch):
            sites, columns, taper = (table[first : first + batch] for table in (self.located, self.columns, self.taper))
            own = anomalies.index_select(-1, sites).mT.unsqueeze(-1)
            yield (
                sites,
                columns,
                taper.sqrt().unsqueeze(-1),
                torch.cat([own, shared.expand(-1, len(sites), -1, -1)], -1),
            )
