"""Points in the space of the germs, and going between coefficients and values there, as any function of them must."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchda.limits import require_memory
from torchda.polynomials.basis import HERMITE, SHRINK, Basis, Family, Table, multi_indices

GRIDS = ("tensor", "sparse")
Rule = tuple[np.ndarray, np.ndarray]  # Points (count, germs), and weights that sum to one.

LARGEST_TENSOR_GRID = 1024
POINTS_PER_TERM, FEWEST_POINTS = 4, 256


def tensor_grid(families: Sequence[Family], counts: Sequence[int]) -> Rule:
    """The product of Gauss rules with these numbers of nodes."""
    points, weights = np.zeros((1, len(families))), np.ones(1)
    for column, (family, count) in enumerate(zip(families, counts, strict=True)):
        if count > 1:
            nodes, shares = family.gauss(count)
            points, weights = np.repeat(points, count, 0), np.outer(weights, shares).ravel()
            points[:, column] = np.tile(nodes, len(points) // count)
    return points, weights


def sparse_grid(families: Sequence[Family], level: int) -> Rule:
    """Smolyak's combination of Gauss rules, which is exact up to the total degree 2 · level + 1."""
    dimensions, parts = len(families), []
    for index in multi_indices(dimensions, level):
        if (short := level - int(index.sum())) < dimensions:
            points, weights = tensor_grid(families, (index + 1).tolist())
            parts.append((points, (-1) ** short * math.comb(dimensions - 1, short) * weights))
    points, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    _, first, place = np.unique(points.round(12) + 0.0, axis=0, return_index=True, return_inverse=True)
    return points[first], np.bincount(place.ravel(), weights)


def even_points(families: Sequence[Family], count: int) -> np.ndarray:
    """Scrambled Sobol points, the same every time, with each germ at the middles of `count` equally likely bins."""
    from scipy.stats import qmc

    cube = qmc.Sobol(len(families), seed=0).random_base2(math.ceil(math.log2(count)))[:count]
    levels = (cube.argsort(0).argsort(0) + 0.5) / count
    return np.stack([family.quantile(column) for family, column in zip(families, levels.T, strict=True)], -1)


def grid(kind: str, families: Sequence[Family], level: int) -> Rule:
    """The `tensor` or `sparse` grid on which polynomials up to degree `level` are orthonormal."""
    return tensor_grid(families, [level + 1] * len(families)) if kind == "tensor" else sparse_grid(families, level)


def grid_size(kind: str, germs: int, level: int) -> int:
    """Its number of points, at most."""
    return (level + 1) ** germs if kind == "tensor" else math.comb(2 * germs + level, level) if germs > 1 else level + 1


@lru_cache(16)
def even_design(basis: Basis, count: int, extra: int = 0) -> Table:
    """The terms at `count` evenly spread points, followed by `extra` further standard normal germs."""
    points = even_points(basis.families + (HERMITE,) * extra, count)
    return Table(np.concatenate([basis.design(points[:, : basis.germs]), points[:, basis.germs :]], 1))


class Nodes(Protocol):
    def values(self, coefficients: Tensor) -> Tensor:
        """(runs, terms, variables) to (runs, points, variables)."""

    def fit(self, values: Tensor) -> Tensor:
        """(runs, points, variables) to (runs, terms, variables)."""


class Collocation:
    """`design` is (points, terms), and `projector` a left inverse of it."""

    def __init__(self, design: np.ndarray, projector: np.ndarray) -> None:
        self.design, self.projector = Table(design), Table(projector)

    def __len__(self) -> int:
        return len(self.design)

    def values(self, coefficients: Tensor) -> Tensor:
        return self.design.like(coefficients) @ coefficients

    def fit(self, values: Tensor) -> Tensor:
        # Without one value taken off, rounding would give a constant some variance.
        coefficients = self.projector.like(values) @ (values - values[:, :1])
        coefficients[:, :1] += values[:, :1]
        return coefficients


def exact_mean(values: Tensor) -> Tensor:
    """Over the points of (runs, points, variables). That of a constant has no rounding, so it gets no variance."""
    return values[:, :1] + (values - values[:, :1]).mean(1, keepdim=True)


class Members:
    """An ensemble as an expansion: its mean, and then its anomalies, scaled to a square root of the covariance."""

    def values(self, coefficients: Tensor) -> Tensor:
        return coefficients[:, :1] + coefficients[:, 1:] * math.sqrt(coefficients.shape[1] - 2)

    def fit(self, values: Tensor) -> Tensor:
        mean = exact_mean(values)
        return torch.cat([mean, (values - mean) / math.sqrt(values.shape[1] - 1)], 1)


def projection(basis: Basis, rule: Rule) -> Collocation:
    design = basis.design(rule[0])
    return Collocation(design, design.T * rule[1])


@lru_cache(8)
def sparse_nodes(basis: Basis) -> Collocation:
    """The smallest sparse grid on which the basis is orthonormal."""
    _require_room(basis, grid_size("sparse", basis.germs, basis.degree))
    return projection(basis, sparse_grid(basis.families, basis.degree))


@lru_cache(8)
def even_nodes(basis: Basis, count: int) -> Collocation:
    """Least squares on evenly spread points."""
    _require_room(basis, count)
    design = even_design(basis, count).array
    with threadpool_limits(1, "blas"):  # Its rounding depends on the threads, and a chaotic model magnifies that.
        return Collocation(design, np.linalg.pinv(design))


def regression_nodes(basis: Basis) -> Collocation:
    return even_nodes(basis, 2 ** math.ceil(math.log2(max(FEWEST_POINTS, POINTS_PER_TERM * basis.terms))))


@lru_cache(8)
def quadrature_nodes(basis: Basis) -> Collocation:
    """A tensor grid while that is small, because its weights are positive; otherwise a sparse one."""
    for count in (basis.degree + 2, basis.degree + 1):
        if count**basis.germs <= LARGEST_TENSOR_GRID:
            return projection(basis, tensor_grid(basis.families, [count] * basis.germs))
    return sparse_nodes(basis)


def _require_room(basis: Basis, points: int) -> None:
    require_memory(64.0 * points * basis.terms, f"{basis.terms:,} terms at {points:,} points", SHRINK)
