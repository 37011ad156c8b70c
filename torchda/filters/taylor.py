"""The filters on Taylor polynomials: with a linear update, or with a polynomial one from exact Gaussian moments.

Servadio, Zanetti and Jones, Nonlinear filtering with a polynomial series of Gaussian random variables.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import identity_like, matched, padded, solve, triangular
from torchda.core.context import Context
from torchda.core.expansion import Expansion, folded
from torchda.core.filter import Analysis, Forecast
from torchda.core.germs import Germs
from torchda.core.square_root import cholesky_update, innovation_root
from torchda.errors import InputError, require_flag, require_integer
from torchda.filters.expansion import ExpansionFilter, ExpansionPrediction
from torchda.limits import require_memory
from torchda.models.functions import MemberFunction
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import (
    MOST_TERMS,
    Basis,
    Lookup,
    Products,
    Table,
    basis_of,
    monomial_products,
    multi_indices,
    term_count,
)
from torchda.polynomials.taylor import Taylor, taylor_algebra
from torchda.randomness import normal
from torchda.solve.flows import TaylorFlow
from torchda.solve.integrator import Interval
from torchda.solve.kernels.program import Untraceable
from torchda.solve.lifting import on_taylor
from torchda.solve.system import Rates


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


LOWER_ORDERS = "Lower filter.taylor_order or runs, or use an ensemble filter such as etkf."


def _expanded(function: MemberFunction, algebra: Taylor) -> Rates:
    try:
        return on_taylor(function, algebra)
    except Untraceable as cause:
        raise InputError(
            f"{function.label} has no Taylor series: {cause}. Write it with smooth functions, or use ekf, ukf or "
            "gn_pctu, which take any."
        ) from None


@dataclass(frozen=True, kw_only=True)
class DAHO(ExpansionFilter[Expansion]):
    """The Kalman update with the exact moments of Taylor polynomials (Valli, Armellin, Di Lizia and Lavagna, 2012).

    Args:
        taylor_order: The order to which model and sensors are expanded.
    """

    taylor_order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.taylor_order", self.taylor_order, 1)

    @property
    def prior_degree(self) -> int:
        return 1

    def wide_germs(self, context: Context) -> int:
        """One for each variable, and as many again for process noise."""
        return context.model.size * (1 + context.model.noisy)

    def check(self, context: Context) -> None:
        germs, order = self.wide_germs(context), self.taylor_order
        terms, width = term_count(germs, order), context.model.size + len(context.sensors.columns)
        what = f"Order {order} in {germs} variables, with {terms:,} terms,"
        if terms > MOST_TERMS:
            raise InputError(f"{what} is over the limit of {MOST_TERMS:,}. {LOWER_ORDERS}")
        need = 400.0 * context.runs * terms * width + 100.0 * term_count(2 * germs, order)
        require_memory(need, what, LOWER_ORDERS, context.device)

    def make_flow(self, context: Context) -> TaylorFlow:
        algebra, wide = (taylor_algebra(n, self.taylor_order) for n in (context.model.size, self.wide_germs(context)))
        return TaylorFlow(context.plan, context.sensors, algebra, wide, _expanded, context.runs)

    def flow(self, context: Context) -> TaylorFlow:
        return context.built(self.make_flow)

    def start(self, context: Context) -> Expansion:
        germs, model = Germs(context.model, normal=True, everyone=True), context.model
        basis = basis_of(germs.families, self.taylor_order)
        prior = self.prior(germs, basis_of(germs.families, self.prior_degree), context)
        return Expansion(padded(prior, basis.terms + model.noisy * model.size), basis, model)

    def forecast(self, belief: Expansion, interval: Interval, context: Context) -> Forecast[Expansion]:
        if interval.end == interval.start:
            return Forecast(belief)
        moved, path = self.with_noise(folded(belief.coefficients, belief.basis)[0], interval, context)
        return Forecast(belief.moved(moved), path)

    def widened(self, belief: Expansion, context: Context) -> Tensor:
        flow = self.flow(context)
        return flow.wide.embedded(belief.coefficients, flow.algebra)

    def readings(self, belief: Expansion, measurement: Measurement, context: Context) -> Tensor:
        return self.flow(context).measure(self.widened(belief, context), measurement)

    def update(
        self, forecast: Expansion, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[Expansion]:
        analysis = self.analysis(forecast, self.whitened(prediction, measurement)[1], context)
        analysis = self.inflated(padded(analysis, forecast.coefficients.shape[1]), measurement, context)
        return Analysis(forecast.moved(analysis))

    def analysis(self, belief: Expansion, misfits: Tensor, context: Context) -> Tensor:
        """The posterior's leading coefficients in the belief's basis."""
        return as_gaussian(cholesky_update(self.widened(belief, context), misfits))


def as_gaussian(coefficients: Tensor) -> Tensor:
    return torch.cat([coefficients[:, :1], triangular(coefficients[:, 1:])], 1)


MOST_MOMENTS = 5e7  # Coefficients of all the measurement's powers, for one run.


@dataclass(frozen=True, kw_only=True)
class HOPUFG(DAHO):
    """q + φ(z) − φ(y) with φ a polynomial, after which only mean and covariance are kept.

    Args:
        update_order: The order of φ in the measured values.
    """

    update_order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.update_order", self.update_order, 1)

    def check(self, context: Context) -> None:
        columns, degree = len(context.sensors.columns), self.update_order * self.taylor_order
        germs, powers = self.wide_germs(context) + columns, term_count(columns, self.update_order)
        terms = term_count(germs, degree)
        what = f"Update order {self.update_order} at Taylor order {self.taylor_order}, with {terms:,} moments for each "
        what += f"of {powers:,} powers of the measurement,"
        advice = "Lower filter.update_order, filter.taylor_order or runs, or use an ensemble filter such as etkf."
        if terms * powers > MOST_MOMENTS:
            raise InputError(f"{what} is over the limit of {MOST_MOMENTS:,.0f} in all. {advice}")
        pairs = term_count(germs, degree - self.taylor_order) * term_count(germs, self.taylor_order)
        need = 48.0 * context.runs * terms * (powers + context.model.size) + 100.0 * pairs + 20.0 * terms * germs
        require_memory(need, what, advice, context.device)
        super().check(context)

    def analysis(self, belief: Expansion, misfits: Tensor, context: Context) -> Tensor:
        update = PolynomialMap(self.widened(belief, context), misfits, self.flow(context).wide, self.update_order)
        return self.reduced(update, belief.basis, context)

    def reduced(self, update: PolynomialMap, basis: Basis, context: Context) -> Tensor:
        return as_gaussian(update.posterior)


@dataclass(frozen=True, kw_only=True)
class HOPUF(HOPUFG):
    """The update of `HOPUFG`, whose posterior is fitted by least squares in new germs that its linear part defines.

    Args:
        samples: The points of that fit; raised to four for each term if it is less.
        keep_moments: Gives the fit the posterior's exact mean and covariance. The paper's loses what it cannot fit.
    """

    samples: int = 1000
    keep_moments: bool = True

    differentiable = False  # It fits its posterior by decompositions whose singular values repeat.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.samples", self.samples, 1)
        require_flag("filter.keep_moments", self.keep_moments)

    @property
    def prior_degree(self) -> int:
        return self.taylor_order

    def check(self, context: Context) -> None:
        super().check(context)
        terms = term_count(context.model.size, self.taylor_order)
        need = 40.0 * context.runs * max(self.samples, 4 * terms) * (terms + context.model.size)
        require_memory(need, f"Fitting {terms:,} terms", "Lower filter.samples or runs.", context.device)

    def reduced(self, update: PolynomialMap, basis: Basis, context: Context) -> Tensor:
        germs, posterior = update.small.germs, update.posterior
        points = normal((max(self.samples, 4 * basis.terms), germs), posterior, context.rng)
        values = update.posterior_at(update.small.basis.evaluate(points)) - posterior[:, :1]
        directions = torch.linalg.qr(update.large.from_hermite(posterior)[:, 1 : 1 + germs])[0]
        design = basis.evaluate(points @ directions)
        fit = solve(design.mT @ design, design.mT @ values)
        if self.keep_moments:
            return torch.cat([posterior[:, :1], matched(fit[:, 1:], posterior[:, 1:])], 1)
        return torch.cat([posterior[:, :1] + fit[:, :1], fit[:, 1:]], 1)
