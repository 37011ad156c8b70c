"""Orthonormal bases in several germs, and what follows from coefficients (..., terms, variables) in them."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.limits import require_memory
from torchda.polynomials.families import HERMITE, Family
from torchda.polynomials.indices import Lookup, multi_indices, term_count
from torchda.polynomials.products import Products, galerkin_products
from torchda.polynomials.quadrature import even_points
from torchda.polynomials.table import Table

MOST_TERMS = 20_000
SHRINK = (
    "Lower filter.degree, set filter.index_set=hyperbolic, give known values to more variables, or use an ensemble "
    "filter such as etkf."
)


@dataclass(frozen=True)
class Basis:
    """Term 0 is the constant and terms 1 to `germs` are linear, so the mean is the first coefficient, and the other
    rows are a square root of the covariance. Make one with `basis_of`, which shares its tables.
    """

    families: tuple[Family, ...]
    degree: int
    index_set: str

    @property
    def germs(self) -> int:
        return len(self.families)

    @cached_property
    def terms(self) -> int:
        return term_count(self.germs, self.degree, self.index_set)

    @cached_property
    def indices(self) -> np.ndarray:
        return multi_indices(self.germs, self.degree, self.index_set)

    @cached_property
    def find(self) -> Lookup:
        return Lookup(self.indices)

    @cached_property
    def products(self) -> Products:
        if self.index_set == "total":
            counts = [math.comb(self.germs + order - 1, order) for order in range(self.degree + 1)]
            entries = sum(
                counts[q] * counts[r] * sum(counts[: self.degree + 1 - max(q, r)])
                for q in range(self.degree + 1)
                for r in range(self.degree + 1 - q)
            )
            require_memory(100.0 * entries, f"The {entries:,} triple products of {self.terms:,} terms", SHRINK)
        return galerkin_products(self.indices, self.families)

    @cached_property
    def _factors(self) -> Table:
        """(factors, terms): the one-dimensional polynomials that each term is a product of."""
        germs = np.argsort(self.indices == 0, 1, kind="stable")[:, : max(1, (self.indices > 0).sum(1).max())]
        return Table((np.take_along_axis(self.indices, germs, 1).astype(int) * self.germs + germs).T)

    def evaluate(self, points: Tensor) -> Tensor:
        """(..., germs) to (..., terms)."""
        table = None
        for family in dict.fromkeys(self.families):
            own = torch.cat(family.evaluate(points, self.degree), -1)
            if table is not None:
                chosen = torch.tensor([f is family for f in self.families] * (self.degree + 1), device=points.device)
                own = torch.where(chosen, own, table)
            table = own
        assert table is not None
        return self._multiplied(table)

    def monomials(self, points: Tensor) -> Tensor:
        """The plain powers with the same multi-indices."""
        return self._multiplied(torch.cat([points**order for order in range(self.degree + 1)], -1))

    def _multiplied(self, table: Tensor) -> Tensor:
        first, *others = (table.index_select(-1, factor) for factor in self._factors.like(table))
        return math.prod(others, start=first)

    def design(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(torch.from_numpy(points)).numpy()

    def top_share(self, coefficients: Tensor) -> Tensor:
        """The share of each variable's variance in the terms at the edge of the index set."""
        squares = coefficients.square()
        top = squares.index_select(-2, self._edge.like(squares)).sum(-2)
        return top / squares[..., 1:, :].sum(-2).clamp_min(torch.finfo(squares.dtype).tiny)

    @cached_property
    def _edge(self) -> Table:
        raised = self.find(self.find.keys[:, None] + self.find.keys[None, 1 : 1 + self.germs])
        return Table(np.flatnonzero((raised < 0).all(1)))

    def sobol_indices(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of variance (..., germs, variables) that each germ causes alone, and with any others."""
        squares, used = coefficients[..., 1 : self.terms, :].square(), self.indices[1:] > 0
        shares = squares / coefficients[..., 1:, :].square().sum(-2, keepdim=True)
        alone = used & (used.sum(1, keepdims=True) == 1)
        return torch.from_numpy(alone.T).to(shares) @ shares, torch.from_numpy(used.T).to(shares) @ shares


@lru_cache(32)
def basis_of(families: tuple[Family, ...], degree: int, index_set: str = "total") -> Basis:
    basis = Basis(families, degree, index_set)
    if basis.terms > MOST_TERMS:
        raise InputError(
            f"An expansion of degree {degree} in {basis.germs} uncertain variables has {basis.terms:,} terms, and the "
            f"limit is {MOST_TERMS:,}. {SHRINK}"
        )
    return basis


@lru_cache(16)
def even_design(basis: Basis, count: int, extra: int = 0) -> Table:
    """The terms at `count` evenly spread points, followed by `extra` further standard normal germs."""
    points = even_points(basis.families + (HERMITE,) * extra, count)
    return Table(np.concatenate([basis.design(points[:, : basis.germs]), points[:, basis.germs :]], 1))
