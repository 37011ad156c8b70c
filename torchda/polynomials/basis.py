"""Orthonormal bases in several germs, their products, and what follows from coefficients (..., terms, variables).

A germ is a standard random variable. Each set of multi-indices is closed downwards and graded: the constant, the linear
terms in order, and so on.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import torch
from numpy.polynomial import hermite_e, legendre
from scipy import special
from torch import Tensor

from torchda.errors import InputError
from torchda.limits import require_memory

INDEX_SETS = ("total", "hyperbolic")

GATHERED_VALUES = 2**21

MOST_TERMS = 20_000
SHRINK = (
    "Lower filter.degree, set filter.index_set=hyperbolic, give known values to more variables, or use an ensemble "
    "filter such as etkf."
)


class Table:
    """A constant array that is worked out once with NumPy, and used on any device."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __len__(self) -> int:
        return len(self.array)

    def like(self, tensor: Tensor) -> Tensor:
        """The array on the tensor's device: indices as long integers, and numbers in its dtype."""
        key = tensor.device, tensor.dtype if self.array.dtype.kind == "f" else torch.long
        if key not in self._copies:
            # A copy made in inference mode could not take part in a later gradient.
            with torch.inference_mode(False):
                self._copies[key] = torch.tensor(self.array, device=key[0], dtype=key[1])
        return self._copies[key]


@dataclass(frozen=True)
class Family:
    """The polynomials of one germ. `recurrence(n)` is b in  x ψ[n−1] = b(n) ψ[n] + b(n−1) ψ[n−2]."""

    name: str
    recurrence: Callable[[int], float]
    nodes: Callable[[int], tuple[np.ndarray, np.ndarray]]
    quantile: Callable[[np.ndarray], np.ndarray]
    cdf: Callable[[np.ndarray], np.ndarray]

    def evaluate(self, points: Tensor, degree: int) -> list[Tensor]:
        """The polynomials of degrees 0 to `degree`."""
        values = [torch.ones_like(points), points / self.recurrence(1)]
        for order in range(2, degree + 1):
            values.append((points * values[-1] - self.recurrence(order - 1) * values[-2]) / self.recurrence(order))
        return values[: degree + 1]

    def gauss(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes, and weights that sum to one."""
        points, weights = self.nodes(count)
        return points, weights / weights.sum()

    def design(self, points: np.ndarray, degree: int) -> np.ndarray:
        """(points, degree + 1)."""
        return torch.stack(self.evaluate(torch.from_numpy(points), degree), -1).numpy()

    def triples(self, degree: int) -> np.ndarray:
        """E[ψ[i] ψ[j] ψ[k]]."""
        points, weights = self.gauss(3 * degree // 2 + 1)
        values = self.design(points, degree)
        table = np.einsum("q,qi,qj,qk->ijk", weights, values, values, values)
        table[0] = table[:, 0] = table[:, :, 0] = np.eye(degree + 1)  # Orthonormality, without its rounding.
        return table


HERMITE = Family("hermite", math.sqrt, hermite_e.hermegauss, special.ndtri, special.ndtr)  # A standard normal germ.
LEGENDRE = Family(  # A germ that is uniform on [−1, 1].
    "legendre", lambda n: n / math.sqrt(4 * n * n - 1), legendre.leggauss, lambda u: 2 * u - 1, lambda x: (x + 1) / 2
)


def term_count(dimensions: int, degree: int, index_set: str = "total") -> int:
    """The size of the set, without listing it. `total` holds Σ α ≤ degree, and `hyperbolic` ∏ (α + 1) ≤ degree + 1."""
    if index_set == "total":
        return math.comb(dimensions + degree, degree)

    @cache
    def tuples(length: int, limit: int) -> int:
        return sum(tuples(length - 1, limit // factor) for factor in range(2, limit + 1)) if length else 1

    return sum(math.comb(dimensions, used) * tuples(used, degree + 1) for used in range((degree + 1).bit_length()))


def multi_indices(dimensions: int, degree: int, index_set: str = "total") -> np.ndarray:
    """(terms, dimensions)."""
    levels, last = [np.zeros((1, dimensions), np.int16)], np.zeros(1, int)
    for _ in range(degree):
        # Raising only the last variable in use, or a later one, reaches each index once.
        parent, last = np.nonzero(np.arange(dimensions) >= last[:, None])
        level = levels[-1][parent]
        level[np.arange(len(level)), last] += 1
        if index_set == "hyperbolic":
            inside = np.prod(level + 1.0, 1) <= degree + 1
            level, last = level[inside], last[inside]
        levels.append(level)
    return np.concatenate(levels)


class Lookup:
    """Finds indices in a set by keys that add up as the indices do, so that sums need never be spelt out."""

    def __init__(self, indices: np.ndarray) -> None:
        # Random 64-bit multipliers: a false match among a billion look-ups has a chance below one in a million.
        self._multipliers = np.random.default_rng(0).integers(2**64, size=(indices.shape[1],), dtype=np.uint64)
        self.keys = self.keys_of(indices)
        self._order = np.argsort(self.keys)

    def keys_of(self, indices: np.ndarray) -> np.ndarray:
        """Indices of fewer dimensions count as zero in the others."""
        return indices.astype(np.uint64) @ self._multipliers[: indices.shape[1]]

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        """Each key's position in the set, or −1."""
        found = self._order[np.searchsorted(self.keys, keys, sorter=self._order) % len(self.keys)]
        return np.where(self.keys[found] == keys, found, -1)


class Products:
    """Entry e adds `weight[e] · a[left[e]] · b[right[e]]` to term `target[e]` of a·b. Targets are in order."""

    def __init__(self, left: np.ndarray, right: np.ndarray, target: np.ndarray, weight: np.ndarray, terms: int) -> None:
        order = np.lexsort((right, left, target))
        self.left, self.right, self.target, self.weight = (Table(a[order]) for a in (left, right, target, weight))
        self.terms = terms

    def __len__(self) -> int:
        return len(self.target)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        """Multiplies (elements, terms, batch)."""
        size = max(1, GATHERED_VALUES // (len(self) * len(a)))
        if a.shape[2] > size:
            return torch.cat([self(*pair) for pair in zip(a.split(size, 2), b.split(size, 2), strict=True)], 2)
        entries = a.index_select(1, self.left.like(a)) * b.index_select(1, self.right.like(a))
        total = a.new_zeros((len(a), self.terms, a.shape[2]))
        return total.index_add_(1, self.target.like(a), entries * self.weight.like(a).unsqueeze(-1))


def pairs_up_to(degrees: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of a place in `allowed` and a term whose degree is at most the value there."""
    counts = np.searchsorted(degrees, allowed, side="right")
    places = np.repeat(np.arange(len(counts)), counts)
    return places, np.arange(len(places)) - np.repeat(np.cumsum(counts) - counts, counts)


def monomial_products(indices: np.ndarray, left_degree: int | None = None, right_degree: int | None = None) -> Products:
    """Exponents add, and what leaves the set is dropped. Factors of a lower degree may then be given shorter."""
    degrees, find = indices.sum(1), Lookup(indices)
    room = degrees[-1] - degrees[degrees <= (degrees[-1] if left_degree is None else left_degree)]
    left, right = pairs_up_to(degrees, room if right_degree is None else np.minimum(room, right_degree))
    target = find(find.keys[left] + find.keys[right])
    kept = target >= 0
    return Products(left[kept], right[kept], target[kept], np.ones(kept.sum()), len(indices))


def galerkin_products(indices: np.ndarray, families: Sequence[Family]) -> Products:
    """E[ψ_α ψ_β ψ_γ] is zero unless α = p + q, β = p + r and γ = q + r for some multi-indices p, q and r."""
    degrees, find, sums = indices.sum(1), Lookup(indices), monomial_products(indices)
    entry, p = pairs_up_to(degrees, degrees[-1] - np.maximum(degrees[sums.left.array], degrees[sums.right.array]))
    left, right = (find(find.keys[p] + find.keys[part.array[entry]]) for part in (sums.left, sums.right))
    kept = (left >= 0) & (right >= 0)
    left, right, target = left[kept], right[kept], sums.target.array[entry[kept]]
    weight, tables = np.ones(len(target)), {family: family.triples(int(degrees[-1])) for family in set(families)}
    for column, family in zip(indices.T, families, strict=True):
        weight *= tables[family][column[left], column[right], column[target]]
    return Products(left, right, target, weight, len(indices))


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
