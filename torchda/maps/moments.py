"""The polynomial estimator of least mean square error, from exact Gaussian moments."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import identity_like, padded, solve
from torchda.maps.square_root import innovation_root
from torchda.polynomials.indices import Lookup, multi_indices
from torchda.polynomials.products import Products, monomial_products
from torchda.polynomials.table import Table
from torchda.polynomials.taylor import Taylor, taylor_algebra


@lru_cache(8)
def _levels(columns: int, order: int) -> list[tuple[Table, Table]]:
    """For each degree from two on, each monomial as one of the degree before times one column."""
    indices, levels = multi_indices(columns, order), []
    find, degrees = Lookup(indices), indices.sum(1)
    for degree in range(2, order + 1):
        column = (indices[degrees == degree] > 0).argmax(1)
        parent = find(find.keys[degrees == degree] - find.keys[1 + column]) - np.argmax(degrees == degree - 1)
        levels.append((Table(parent), Table(column)))
    return levels


@lru_cache(8)
def _raising(large: Taylor, degree: int, by: int) -> Products:
    return monomial_products(large.indices, degree, by)


class PolynomialMap:
    """φ(y) = Σ K_α y^α up to `order`, for variables and whitened misfits (runs, terms, ·) in the Hermite basis of
    `algebra`. The noise gets germs of its own, and nothing is truncated, so the moments are exact.

    Isserlis' pairings are never listed: in the Hermite basis, a covariance is a product of coefficients.
    """

    def __init__(self, coefficients: Tensor, misfits: Tensor, algebra: Taylor, order: int) -> None:
        columns, self.order = misfits.shape[2], order
        self.small, self.large = (taylor_algebra(algebra.germs + columns, n * algebra.order) for n in (1, order))
        # Powers of standardised measurements span the same polynomials, and are far better conditioned.
        factor, standard = innovation_root(misfits)
        noise = torch.linalg.solve_triangular(factor.mT, identity_like(factor).expand_as(factor), upper=True)
        self.real, centred = -standard[:, :1], torch.cat([torch.zeros_like(standard[:, :1]), standard[:, 1:], noise], 1)
        self.variables, self.measured = (self.small.embedded(part, algebra) for part in (coefficients, centred))

        powers = [first := self.small.from_hermite(self.measured).permute(2, 1, 0)]
        for degree, (parent, column) in enumerate(_levels(columns, order), 1):
            multiply = _raising(self.large, degree * algebra.order, algebra.order)
            powers.append(multiply(powers[-1][parent.like(first)], first[column.like(first)]))
        features = torch.cat([padded(power, self.large.terms) for power in powers]).permute(2, 1, 0)
        features, variables = self.large.to_hermite(features), padded(self.variables, self.large.terms)
        self.gain = solve(features[:, 1:].mT @ features[:, 1:], features[:, 1:].mT @ variables[:, 1:])
        self.posterior = variables - features @ self.gain  # q + φ(z) − φ(y), in the Hermite basis of `large`
        self.posterior[:, :1] += self(self.real)

    def __call__(self, measured: Tensor) -> Tensor:
        """φ at standardised measurements (runs, count, columns)."""
        powers = [measured]
        for parent, column in _levels(measured.shape[2], self.order):
            powers.append(powers[-1][..., parent.like(measured)] * measured[..., column.like(measured)])
        return torch.cat(powers, 2) @ self.gain

    def posterior_at(self, design: Tensor) -> Tensor:
        """The posterior's values (runs, count, variables), given the terms of `small` at some points (count, terms)."""
        return design @ self.variables + self(self.real) - self(design @ self.measured)
