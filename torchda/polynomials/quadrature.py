"""Points (count, germs) in the space of the germs, with weights that sum to one where there are any."""

import math
from collections.abc import Sequence

import numpy as np

from torchda.polynomials.families import Family
from torchda.polynomials.indices import multi_indices

GRIDS = ("tensor", "sparse")
Rule = tuple[np.ndarray, np.ndarray]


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
