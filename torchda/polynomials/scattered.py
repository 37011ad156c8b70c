"""Expansions through realisations at scattered points: least interpolation, basis pursuit, and keeping in a range."""

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.linalg import block_diag, orth
from scipy.optimize import linprog, nnls
from torch import Tensor

from torchda.errors import InputError
from torchda.polynomials.basis import MOST_TERMS, Basis, Table, basis_of, term_count
from torchda.polynomials.nodes import even_design

REALISATIONS_PER_TERM, MOST_FINE_TERMS = 4, 500

ROUNDING = 1e-10  # A singular value below this share of its block's norm tells no points apart.

MOST_POINTS, MOST_VALUES = 2**16, 2**23
WORST_AT_ONCE, ROUNDS = 512, 30
MARGIN = 1e-3  # In standard deviations. It keeps the polynomial from dipping out between the points that hold it.


@dataclass(frozen=True)
class Refinement:
    """A basis inside a richer one, whose further terms many realisations can determine."""

    coarse: Basis
    fine: Basis

    @classmethod
    def of(cls, coarse: Basis, realisations: int) -> "Refinement":
        """The highest total degree, up to twice the basis's own and one, that so many realisations support."""
        for degree in range(2 * coarse.degree + 1, coarse.degree - 1, -1):
            if term_count(coarse.germs, degree) <= min(MOST_FINE_TERMS, realisations / REALISATIONS_PER_TERM):
                return cls(coarse, basis_of(coarse.families, degree))
        return cls(coarse, coarse)

    @cached_property
    def _places(self) -> Table:
        return Table(self.fine.find(self.fine.find.keys_of(self.coarse.indices)))

    def narrowed(self, coefficients: Tensor) -> Tensor:
        """(runs, fine terms, n) to (runs, coarse terms, n)."""
        return coefficients.index_select(1, self._places.like(coefficients))

    def widened(self, coefficients: Tensor) -> Tensor:
        wide = coefficients.new_zeros((len(coefficients), self.fine.terms, coefficients.shape[2]))
        return wide.index_copy_(1, self._places.like(coefficients), coefficients)


def least_interpolator(points: np.ndarray, basis: Basis) -> np.ndarray:
    """The matrix (terms, count) from values at points (count, germs) to their interpolant's coefficients.

    That is the polynomial of lowest degree through points in any arrangement, by Narayan and Xiu (2012), Stochastic
    collocation methods on unstructured grids in high dimensions via interpolation.
    Terms of the interpolant that the basis lacks are dropped, which is its orthogonal projection. The values at a
    repeated point are averaged.
    """
    whole, space = _least_space(points, basis)
    interpolator = space @ np.linalg.lstsq(whole.design(points) @ space, np.eye(len(points)), rcond=None)[0]
    places = whole.find(whole.find.keys_of(basis.indices))
    return np.where(places[:, None] >= 0, interpolator[places], 0.0)


def _least_space(points: np.ndarray, basis: Basis) -> tuple[Basis, np.ndarray]:
    """A basis of total degree, and in it the polynomials (terms, distinct points) that span the least space."""
    # Its rows are the combinations of points that vanish on every polynomial of the degrees done so far.
    unresolved = np.linalg.svd(np.ones((len(points), 1)))[0].T[1:]
    blocks = [np.ones((1, 1))]
    for degree in itertools.count(1):
        if term_count(basis.germs, degree) > MOST_TERMS:
            raise InputError(
                f"The realisations' inputs lie so close to a curve that interpolating them takes degree {degree} or "
                "more. Spread them out, or use filter.collocation=auto."
            )
        whole = basis_of(basis.families, degree)
        block = whole.design(points)[:, whole.indices.sum(1) == degree]
        reduced = unresolved @ block
        # The left factor must be square, and the right one may be far too wide for that.
        left, values, right = np.linalg.svd(reduced, full_matrices=len(reduced) > reduced.shape[1])
        rank = int((values > ROUNDING * np.linalg.norm(block)).sum())
        blocks.append(right[:rank].T)
        unresolved = left.T[rank:] @ unresolved
        # Each degree tells at least one more distinct point apart, so without a gain only repeated points are left.
        if rank == 0 or not len(unresolved):
            break
    return whole, block_diag(*blocks)


def basis_pursuit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of all least-squares fits of values (count,) by a design (count, terms), the one of least ℓ1 norm.

    With fewer values than terms those fits are exact. NaN stands for a problem that has no finite answer.
    """
    failed = np.full(design.shape[1], np.nan)
    if not (np.isfinite(design).all() and np.isfinite(values).all()):
        return failed
    shortest = np.linalg.lstsq(design, values, rcond=None)[0]
    scale = np.linalg.norm(shortest)
    if scale == 0:
        return shortest
    # All fits agree in the design's row space. Orthonormal rows and a unit scale suit the solver's absolute tolerances.
    rows = orth(design.T).T
    costs = np.ones(2 * design.shape[1])
    program = linprog(costs, A_eq=np.hstack([rows, -rows]), b_eq=rows @ shortest / scale, bounds=(0, None))
    if not program.success:
        return failed
    positive, negative = np.split(program.x, 2)
    return scale * (positive - negative)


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
