"""Forecasts in a basis that follows the state (Rosić, 2019, after Gerritsma, van der Steen, Vos and Karniadakis, 2010).

The model runs from a few points only. Polynomials of a recent state, fitted to those, carry a large crowd along.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchda.algebra import above_rounding, inverse_of, moments, spread_of
from torchda.polynomials.basis import Basis
from torchda.polynomials.nataf import nataf_expansion
from torchda.polynomials.nodes import Nodes, even_nodes, exact_mean
from torchda.polynomials.sparse import relevance_vectors
from torchda.solve.flows import NodalFlow
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.propagator import Propagator

CROWD = 2048
STEPS_PER_CHECK = 5
HELD_OUT = 0.15
REACH = 0.5  # How far, in units of the trajectories' range, the crowd may stray beyond it.


def gram_schmidt(columns: Tensor) -> Tensor:
    """Makes (runs, points, terms) orthonormal in the mean, by the modified process. Dependent columns become zero."""
    rows = columns.mT.contiguous()
    floors = torch.finfo(rows.dtype).eps ** 0.5 * rows.square().mean(2, keepdim=True).sqrt()
    for term in range(rows.shape[1]):
        current, later = rows[:, term, None], rows[:, term + 1 :]
        size = current.square().mean(2, keepdim=True).sqrt()
        current *= inverse_of(size * (size > floors[:, term, None]))
        later.baddbmm_(later @ current.mT, current, alpha=-1 / rows.shape[2])
    return rows.mT


def divergence(true: Tensor, fitted: Tensor) -> Tensor:
    """The Kullback-Leibler divergence (runs,) between Gaussian fits to the marginals of (runs, points, variables)."""
    (mean, std), (other_mean, other_std) = moments(true), moments(fitted)
    each = (other_std / std).log() + (std.square() + (mean - other_mean).square()) / (2 * other_std.square()) - 0.5
    return each.where(above_rounding(std, mean), 0.0).sum(1)


class AdaptiveFlow(NodalFlow):
    """The basis is Hermite, with a germ for each variable.

    Args:
        orthogonal: Orthonormalises the monomials of the last state on the crowd; otherwise they are used as they are.
        trajectories: The runs of the model, of which some are held out to measure the fit.
        tolerance: The divergence on those above which the basis is renewed from the last state.
    """

    renews = True

    def __init__(
        self, plan: Plan, basis: Basis, orthogonal: bool, trajectories: int, tolerance: float, runs: int
    ) -> None:
        self.basis, self.orthogonal, self.trajectories, self.tolerance = basis, orthogonal, trajectories, tolerance
        self.propagator = Propagator(plan, runs * trajectories)
        super().__init__(plan, self.propagator)

    @property
    def nodes(self) -> Nodes:
        return even_nodes(self.basis, max(CROWD, 2 * self.trajectories, 4 * self.basis.terms))

    def __call__(self, coefficients: Tensor, interval: Interval) -> Tensor:
        for crowd, _, _ in self.crowds(coefficients, interval):
            last = crowd
        return self.nodes.fit(self.model.to_update_scale(last))

    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]:
        pieces = []
        for crowd, mean, std in self.crowds(coefficients, interval):
            last = crowd
            pieces.append((mean, std))
        return nataf_expansion(self.model.to_update_scale(last), self.basis), self.path(interval, pieces)

    def crowds(self, coefficients: Tensor, interval: Interval) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Every few steps, the crowd (runs, points, variables), and the trajectories' mean and spread on the way."""
        crowd, count = self.model.from_update_scale(self.nodes.values(coefficients)), self.trajectories
        times, states = self.integrator.grid(interval.start, interval.end), self.model.state_size
        held, terms = slice(count - max(2, math.ceil(HELD_OUT * count)), count), self._terms(crowd)
        for first in range(0, len(times) - 1, STEPS_PER_CHECK):
            solver, grid = self.propagator.solver(crowd), times[first : first + STEPS_PER_CHECK + 1]
            true, mean, std = solver(crowd[:, :count], None, grid, interval)
            true = true[..., :states]
            fitted = _fitted(terms, true[:, : held.start])
            stale = (~(divergence(true[:, held], fitted[:, held]) <= self.tolerance)).nonzero()[:, 0]
            if first and len(stale):
                terms[stale] = self._terms(crowd[stale])
            fitted, low, high = _fitted(terms, true), true.amin(1, keepdim=True), true.amax(1, keepdim=True)
            fitted = fitted.clamp(low - REACH * (high - low), high + REACH * (high - low))
            crowd = torch.cat([torch.cat([true, fitted[:, count:]], 1), crowd[..., states:]], 2)
            yield crowd, mean, std

    def _terms(self, crowd: Tensor) -> Tensor:
        mean = crowd.mean(1, keepdim=True)
        monomials = self.basis.monomials((crowd - mean) * inverse_of(spread_of(mean, crowd - mean)))
        return gram_schmidt(monomials) if self.orthogonal else monomials


def _fitted(terms: Tensor, known: Tensor) -> Tensor:
    """The whole crowd's states, from those of its first members."""
    centre = exact_mean(known)
    return centre + terms @ relevance_vectors(terms[:, : known.shape[1]], known - centre).weights
