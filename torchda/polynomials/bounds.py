"""How much of an expansion lies outside a range, and the nearest expansion that stays inside."""

from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchda.polynomials.basis import Basis, even_design
from torchda.polynomials.table import Table

MOST_POINTS, MOST_VALUES = 2**16, 2**23
WORST_AT_ONCE, ROUNDS = 512, 30
MARGIN = 1e-3  # In standard deviations. It keeps the polynomial from dipping out between the points that hold it.


def _count(basis: Basis) -> int:
    return min(MOST_POINTS, MOST_VALUES // basis.terms)


@lru_cache(2)
def _witnesses(basis: Basis) -> Table:
    """The terms at random points, which are not those at which the bounds are enforced."""
    levels = np.random.default_rng(0).random((basis.germs, _count(basis)))
    return Table(basis.design(np.stack([f.quantile(row) for f, row in zip(basis.families, levels, strict=True)], 1)))


def mass_outside(coefficients: Tensor, basis: Basis, lower: Tensor, upper: Tensor) -> Tensor:
    """For (runs, terms, n), the probability (runs,) that any of the n variables lies outside its range."""
    design, lower, upper = _witnesses(basis).like(coefficients), lower.to(coefficients), upper.to(coefficients)
    outside = (((values := design @ run) < lower) | (values > upper) for run in coefficients)
    return torch.stack([points.any(1).to(design).mean() for points in outside])


def kept_inside(coefficients: Tensor, basis: Basis, lower: Tensor, upper: Tensor) -> Tensor:
    """The nearest coefficients (runs, terms, n), in the mean square, whose values at many points are all in range."""
    design, result = even_design(basis, _count(basis)).array, coefficients.cpu().double().numpy().copy()
    for run in result:
        for column, low, high in zip(run.T, lower.tolist(), upper.tolist(), strict=True):
            if np.isfinite(column).all() and np.isfinite([low, high]).any():
                column += _shortest_correction(design, column, low, high)
    return torch.from_numpy(result).to(coefficients)


def _shortest_correction(design: np.ndarray, start: np.ndarray, low: float, high: float) -> np.ndarray:
    """Lawson and Hanson's least-distance problem, on a growing set of the worst points."""
    values, scale = design @ start, max(float(np.linalg.norm(start[1:])), 1e-12 * abs(start[0]), 1e-100)
    margin = min(MARGIN * scale, (high - low) / 4)
    shortfall = np.concatenate([low + margin - values, values - high + margin]) / scale
    correction, held = np.zeros_like(start), np.empty(0, int)
    for _ in range(ROUNDS):
        moved = design @ correction
        excess = shortfall - np.concatenate([moved, -moved])
        worst = np.argpartition(-excess, min(WORST_AT_ONCE, len(design)))[:WORST_AT_ONCE]
        if excess[worst].max() < 0.1 * margin / scale:
            break
        held = np.union1d(held, worst[excess[worst] > 0])
        system = np.vstack([design[held % len(design)].T * np.where(held < len(design), 1, -1), shortfall[held]])
        goal = np.eye(len(system))[-1]
        residual = system @ nnls(system, goal, maxiter=100 * len(held))[0] - goal
        correction = -residual[:-1] / residual[-1]
    return correction * scale
