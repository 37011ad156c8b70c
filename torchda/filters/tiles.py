"""The LETKF on a large grid with many measurements, where tables of each site's neighbours would fill the memory.

Sites that lie together form a tile, and share most of their measurements. One matrix product then gives all their Gram
matrices: the products of each column's predictions with one another, times the tapers.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchda.core.gain import ACCURACY, series_analysis
from torchda.observations.neighbourhoods import BATCH_VALUES, Places, Taper, divided
from torchda.solve.kernels.cache import compile_kernel, source_of

TILE_SITES = 128
FEWEST_SITES, FEWEST_PAIRS = 2**12, 2**22  # Pairs of a site and a column in its reach. Fewer are kept in tables.
MOST_MEMBERS = 128  # With more, the products of all pairs of members cost more than they save.
LARGEST_TRACE = 1e9  # Beyond it, rounding takes too many digits of the identity beside a Gram matrix.
SIGNATURE = "void(float64[:, ::1], float64[:, :, ::1], float64[::1], float64[::1])"


class Tiles:
    """Takes the place of `Neighbourhoods`, on the CPU."""

    def __init__(self, places: Places, taper: Taper) -> None:
        self.places, self.taper, self.located, self.unlocated = places, taper, places.located, places.unlocated
        self.sites, self.points = taper.stretched(places.sites), taper.stretched(places.points)
        self.spots, self.tree = taper.geometry.searchable(self.sites.numpy()), taper.geometry.tree(self.points.numpy())

    @classmethod
    def if_large(cls, places: Places, taper: Taper) -> "Tiles | None":
        if len(places.sites) < FEWEST_SITES or len(places.sites) * len(places.points) < FEWEST_PAIRS:
            return None
        tiles = cls(places, taper)
        sample = tiles.spots[np.random.default_rng(0).integers(len(tiles.spots), size=256)]
        neighbours = tiles.tree.query_ball_point(sample, taper.reach, return_length=True)
        return tiles if neighbours.max() * len(tiles.spots) >= FEWEST_PAIRS else None

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each tile's variables, the columns that reach any of them, and the tapers (columns, sites)."""
        places = self.places
        for own, centre, width in divided(self.spots, lambda count, *_: count <= TILE_SITES):
            found = torch.from_numpy(np.array(self.tree.query_ball_point(centre, self.taper.reach + width), np.int64))
            distances = self.taper.geometry.between(self.points[found], self.sites[own])
            reached = distances.amin(1) < self.taper.reach
            columns, taper = places.placed[found[reached]], self.taper.at(distances[reached])
            if len(places.everywhere):
                columns = torch.cat([columns, places.everywhere])
                taper = torch.cat([taper, taper.new_ones(len(places.everywhere), len(own))])
            yield places.located[own], columns, taper

    def add_up(self, by_column: Tensor, sums: Tensor) -> None:
        """Gives each site in `sums` (..., variables) the tapered sum of (..., columns)."""
        for sites, columns, taper in self:
            sums[..., sites] = by_column[..., columns] @ taper.to(sums)

    def analysis(self, anomalies: Tensor, predicted: Tensor, innovation: Tensor) -> Tensor:
        """As `local_analysis`."""
        members, unlocated = anomalies.shape[1], self.unlocated
        by_column = torch.cat([predicted, innovation], 1).mT.contiguous()
        found, shared = torch.empty_like(anomalies), anomalies[..., unlocated].unsqueeze(1)
        pooled = torch.zeros_like(shared[:, 0])
        for sites, columns, taper in self:
            own = anomalies[..., sites].mT.unsqueeze(-1)
            own = torch.cat([own, shared.expand(-1, len(sites), -1, -1)], -1)
            near = by_column[:, columns]
            plain = members > min(MOST_MEMBERS, 2 * len(columns)) or near.requires_grad or own.requires_grad
            local = None if plain else _by_kernel(own, near, taper)
            local = _by_series(own, near, taper.to(near)) if local is None else local
            found[..., sites] = local[..., 0].mT
            pooled += local[..., 1:].sum(1)
        found[..., unlocated] = pooled / len(self.sites)
        return found


def _by_series(own: Tensor, near: Tensor, taper: Tensor) -> Tensor:
    """From (runs, sites, members, variables), and each column's predictions and innovation (runs, columns, ·)."""
    if not len(taper):
        return own
    weights, columns = taper.T.topk(max(1, int((taper > 0).sum(0).max())), sorted=False)
    parts, batch = [], max(1, BATCH_VALUES // (near[:, 0].numel() * columns.shape[1]))
    for sites in torch.arange(len(columns), device="cpu").split(batch):
        local = (near[:, columns[sites]] * weights[sites].sqrt().unsqueeze(-1)).mT
        parts.append(series_analysis(own[:, sites], *local.tensor_split([-1], -2)))
    return torch.cat(parts, 1)


def _by_kernel(own: Tensor, near: Tensor, taper: Tensor) -> Tensor | None:
    """The same, or None if the sensors are too precise for it."""
    members = own.shape[2]
    root = near.double().mT.contiguous() / (members - 1) ** 0.5
    trace = float((root[:, :-1].square().sum(1) @ taper).max())
    if not trace < LARGEST_TRACE:
        return None
    kernel, fractions = (
        compile_kernel(source_of("local"), "analyse", SIGNATURE),
        _root_fractions(int(trace).bit_length()),
    )
    found = own.permute(0, 3, 2, 1).to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    products = root.new_empty((members + 1) * (members + 2) // 2, len(taper))
    for rows, anomalies in zip(root.numpy(), found.numpy(), strict=True):
        for row, part in enumerate(np.split(products.numpy(), np.arange(1, members + 1).cumsum())):
            np.multiply(rows[: row + 1], rows[row], out=part)
        kernel((products @ taper).numpy(), anomalies, *fractions)
    return found.permute(0, 3, 2, 1).to(own)


@cache
def _root_fractions(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and weights for (1 + g)^(−1/2) = Σ weight / (g + shift), where 0 ≤ g ≤ 2^bits.

    It is the midpoint rule for (2/π) ∫ dt / (1 + g + t²) after the substitution t = sc(u), with Jacobi's functions.
    """
    from scipy.special import ellipj, ellipk

    ratio = 1 + 2.0**bits
    digits = -ACCURACY * math.log(np.finfo(float).eps) + 3
    terms, quarter = math.ceil(digits * (math.log(ratio) + 3) / (2 * math.pi**2)), ellipk(1 - 1 / ratio)
    sn, cn, dn, _ = ellipj((np.arange(terms) + 0.5) * quarter / terms, 1 - 1 / ratio)
    return 1 + (sn / cn) ** 2, 2 * quarter / (math.pi * terms) * dn / cn**2
