"""Truncated Taylor arithmetic, and the exact moments of polynomials of standard normal variables."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from torchda.devices import sent
from torchda.polynomials.basis import HERMITE, Basis, Products, Table, monomial_products, pairs_up_to


class Taylor:
    """Polynomials up to a total order, as coefficients of monomials (elements, terms, batch)."""

    def __init__(self, germs: int, order: int) -> None:
        self.germs, self.order, self.basis = germs, order, Basis((HERMITE,) * germs, order, "total")
        self.indices, self.find = self.basis.indices, self.basis.find
        self.terms, self._degrees = len(self.indices), Table(self.indices.sum(1, dtype=float)[:, None])

    @cached_property
    def products(self) -> Products:
        return monomial_products(self.indices)

    def apply(self, name: str, a: Tensor, b: Tensor | None = None) -> Tensor:
        """One of the functions in `SMOOTH`."""
        if b is not None:
            return BINARY[name](self, a, b)
        if name in EXPONENTS:
            return self.power(a, EXPONENTS[name])
        if name in CYCLES:
            # The derivatives of these come round.
            values = [sign * function(a[:, :1]) for sign, function in CYCLES[name]]
            return self._composed(a, [values[k % len(values)] / math.factorial(k) for k in range(self.order + 1)])
        centre, result = getattr(torch, name)(a[:, :1]), torch.zeros_like(a)
        result = self.plus(result, centre)
        # A derivative that depends on the result gains one order in each round.
        for _ in range(self.order if name in RECURSIVE else 1):
            slope = RECURSIVE[name](self, result) if name in RECURSIVE else DERIVATIVES[name](self, a)
            result = self.integral(centre, (slope, a))
        return result

    def plus(self, a: Tensor, constant: Tensor | float) -> Tensor:
        return torch.cat([a[:, :1] + constant, a[:, 1:]], 1)

    def square(self, a: Tensor) -> Tensor:
        return self.products(a, a)

    def power(self, a: Tensor, exponent: Tensor | float) -> Tensor:
        series, binomial = [], torch.ones_like(a[:, :1])
        for k in range(self.order + 1):
            series.append((binomial * a[:, :1] ** (exponent - k)).masked_fill(binomial == 0, 0.0))
            binomial = binomial * (exponent - k) / (k + 1)
        return self._composed(a, series)

    def integral(self, centre: Tensor, *differentials: tuple[Tensor, Tensor]) -> Tensor:
        """The f with this constant term and df = Σ slope · da. Scaling each term by its degree is a derivation."""
        degrees = self._degrees.like(centre)
        total = sum(self.products(slope, a * degrees) for slope, a in differentials) / degrees.clamp_min(1)
        return torch.cat([centre, total[:, 1:]], 1)

    def _composed(self, a: Tensor, series: list[Tensor]) -> Tensor:
        """Σ series[k] · (a − a₀)^k. A constant stays one, also where a derivative is infinite, as that of √x at 0."""
        change = torch.cat([torch.zeros_like(a[:, :1]), a[:, 1:]], 1)
        constant = (change == 0).all(1, keepdim=True)
        result = change * series[-1].masked_fill(constant, 0.0)
        for coefficient in reversed(series[1:-1]):
            result = self.products(self.plus(result, coefficient.masked_fill(constant, 0.0)), change)
        return self.plus(result, series[0])

    @cached_property
    def _changes(self) -> tuple[Table, Table, Table, Table]:
        """Monomial α = β + 2κ holds Hermite polynomial β, and the other way round. Gives α, β and both factors."""
        degrees = self.indices.sum(1)
        low, half = pairs_up_to(degrees, (self.order - degrees) // 2)
        high = self.find(self.find.keys[low] + 2 * self.find.keys[half])
        factorials = gammaln(self.indices + 1.0).sum(1)
        pairings = factorials[high] - factorials[half] - degrees[half] * math.log(2)
        there = np.exp(pairings - factorials[low] / 2)
        back = (-1.0) ** degrees[half] * np.exp(pairings - factorials[low] - factorials[high] / 2)
        return Table(high), Table(low), Table(there[:, None]), Table(back[:, None])

    def to_hermite(self, monomials: Tensor) -> Tensor:
        """(..., terms, n) in the orthonormal Hermite basis, where the mean comes first and covariances are products."""
        return self._changed(monomials, self._changes[2])

    def from_hermite(self, coefficients: Tensor) -> Tensor:
        return self._changed(coefficients, self._changes[3])

    def _changed(self, coefficients: Tensor, factors: Table) -> Tensor:
        if self.order == 1:
            return coefficients
        high, low = (table.like(coefficients) for table in self._changes[:2])
        entries = coefficients.index_select(-2, high) * factors.like(coefficients)
        return torch.zeros_like(coefficients).index_add_(-2, low, entries)

    def embedded(self, coefficients: Tensor, source: "Taylor") -> Tensor:
        """(runs, terms, n) of an algebra of a lower order or in the first few germs. Rows beyond its terms are the
        linear terms of the next germs.
        """
        extra = 1 + source.germs + np.arange(coefficients.shape[1] - source.terms)
        places = torch.from_numpy(np.append(self.find(self.find.keys_of(source.indices)), extra))
        total = coefficients.new_zeros((len(coefficients), self.terms, coefficients.shape[2]))
        return total.index_copy_(1, sent(places, coefficients), coefficients)


taylor_algebra = lru_cache(16)(Taylor)


def _atan2(t: Taylor, y: Tensor, x: Tensor) -> Tensor:
    inverse = t.power(t.square(x) + t.square(y), -1.0)
    return t.integral(torch.atan2(y[:, :1], x[:, :1]), (t.products(x, inverse), y), (-t.products(y, inverse), x))


EXPONENTS = {"reciprocal": -1.0, "sqrt": 0.5, "rsqrt": -0.5}
CYCLES: dict[str, list[tuple[int, Callable[[Tensor], Tensor]]]] = {
    "exp": [(1, torch.exp)],
    "sin": [(1, torch.sin), (1, torch.cos), (-1, torch.sin), (-1, torch.cos)],
    "cos": [(1, torch.cos), (-1, torch.sin), (-1, torch.cos), (1, torch.sin)],
    "sinh": [(1, torch.sinh), (1, torch.cosh)],
    "cosh": [(1, torch.cosh), (1, torch.sinh)],
}
RECURSIVE: dict[str, Callable[[Taylor, Tensor], Tensor]] = {  # The derivative, from the function's value.
    "tan": lambda t, f: t.plus(t.square(f), 1),
    "tanh": lambda t, f: t.plus(-t.square(f), 1),
    "sigmoid": lambda t, f: f - t.square(f),
}
DERIVATIVES: dict[str, Callable[[Taylor, Tensor], Tensor]] = {
    "expm1": lambda t, a: t.apply("exp", a),
    "log": lambda t, a: t.power(a, -1.0),
    "log1p": lambda t, a: t.power(t.plus(a, 1), -1.0),
    "log2": lambda t, a: t.power(a, -1.0) / math.log(2),
    "log10": lambda t, a: t.power(a, -1.0) / math.log(10),
    "asin": lambda t, a: t.power(t.plus(-t.square(a), 1), -0.5),
    "acos": lambda t, a: -t.power(t.plus(-t.square(a), 1), -0.5),
    "atan": lambda t, a: t.power(t.plus(t.square(a), 1), -1.0),
    "asinh": lambda t, a: t.power(t.plus(t.square(a), 1), -0.5),
    "acosh": lambda t, a: t.power(t.plus(t.square(a), -1), -0.5),
    "atanh": lambda t, a: t.power(t.plus(-t.square(a), 1), -1.0),
    "erf": lambda t, a: t.apply("exp", -t.square(a)) * (2 / math.sqrt(math.pi)),
    "erfc": lambda t, a: t.apply("exp", -t.square(a)) * (-2 / math.sqrt(math.pi)),
}
BINARY: dict[str, Callable[[Taylor, Tensor, Tensor], Tensor]] = {
    "power": lambda t, a, b: t.power(a, b[:, :1]),  # The exponent is certain.
    "pow": lambda t, a, b: t.apply("exp", t.products(b, t.apply("log", a))),
    "hypot": lambda t, a, b: t.power(t.square(a) + t.square(b), 0.5),
    "atan2": _atan2,
}
SMOOTH = {*EXPONENTS, *CYCLES, *RECURSIVE, *DERIVATIVES, *BINARY}
