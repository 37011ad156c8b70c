"""Sets of multi-indices. Each is closed downwards and graded: the constant, the linear terms in order, and so on."""

import math
from functools import cache

import numpy as np

INDEX_SETS = ("total", "hyperbolic")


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
