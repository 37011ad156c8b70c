"""The orthonormal polynomials of one standard random variable, which is called a germ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.polynomial import hermite_e, legendre
from scipy import special
from torch import Tensor


@dataclass(frozen=True)
class Family:
    """`recurrence(n)` is b in  x ψ[n−1] = b(n) ψ[n] + b(n−1) ψ[n−2]."""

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
