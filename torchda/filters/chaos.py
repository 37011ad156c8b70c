"""The polynomial chaos filters with a square-root update, plain or iterated, and as lagged smoothers."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchda.algebra import padded
from torchda.core.context import Context
from torchda.core.expansion import Expansion, LaggedExpansion, folded
from torchda.core.filter import Analysis, FixedLagSmoother, Forecast, Report
from torchda.core.germs import Germs
from torchda.core.square_root import Update, cholesky_update, eigen_update, transform_update
from torchda.errors import require_choice, require_flag, require_integer, require_number
from torchda.filters.expansion import ExpansionFilter, ExpansionPrediction, X
from torchda.filters.gauss_newton import Frame, cautious_update, gauss_newton, plain_update, projected
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import INDEX_SETS, SHRINK, Basis, basis_of
from torchda.polynomials.nodes import Members, even_design, regression_nodes, sparse_nodes
from torchda.polynomials.regression import SparseNodes
from torchda.solve.flows import CROWD, AdaptiveFlow, Flow, GalerkinFlow, SampledFlow, galerkin_flow
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels.program import Untraceable
from torchda.solve.lifting import on_chaos

ADAPTIVE = ("gram_schmidt", "nonlinear_map")
PROPAGATIONS = ("auto", "galerkin", "sparse_grid", "regression", "sparse_regression", *ADAPTIVE)
LARGE_TOP_SHARE = 0.5
LOW_DEGREE = (
    "Over half of a forecast's variance lies in the highest degree, so the degree is too low for this spread and "
    "interval. Raise filter.degree, narrow the priors, or use an ensemble filter."
)


@dataclass(frozen=True, kw_only=True)
class ChaosFilter(ExpansionFilter[X]):
    """Holds every variable as a polynomial of one germ for each uncertain one.

    Args:
        degree: The highest degree of the polynomials.
        index_set: `total` has all terms up to `degree`, and `hyperbolic` few of those that mix germs.
        propagation: How forecasts are made. `auto` is `galerkin` for a polynomial model without bounds, which
            coefficients cannot keep to, and otherwise `regression`.
        trajectories: The runs of the model in a forecast by `sparse_regression` or in an adaptive basis.
        renewal: The Kullback-Leibler divergence above which an adaptive basis is renewed.
    """

    degree: int = 3
    index_set: str = "total"
    propagation: str = "auto"
    trajectories: int = 100
    renewal: float = 1e-7

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.degree", self.degree, 1)
        require_choice("filter.index_set", self.index_set, INDEX_SETS)
        require_choice("filter.propagation", self.propagation, PROPAGATIONS)
        require_integer("filter.trajectories", self.trajectories, 8)
        require_number("filter.renewal", self.renewal, 0)

    @property
    def renews(self) -> bool:
        """Whether the expansion is ever rebuilt from samples, which takes a normal germ for every variable."""
        return self.propagation in ADAPTIVE

    @property
    def forecasts_per_row(self) -> int:
        """About how often each interval is forecast."""
        return 1

    def germs(self, context: Context) -> Germs:
        rebuilt = self.renews or context.grouped
        return Germs(context.model, normal=rebuilt, everyone=rebuilt or context.model.noisy)

    def basis(self, context: Context) -> Basis:
        return basis_of(self.germs(context).families, self.degree, self.index_set)

    def check(self, context: Context) -> None:
        terms, width = self.basis(context).terms, context.model.size + len(context.sensors.columns)
        what = f"{context.runs} run(s) of {terms:,} terms for {context.model.size} variables"
        require_memory(400.0 * context.runs * terms * width, what, SHRINK, context.device)

    def plan(self, context: Context) -> Plan:
        return replace(context.plan, steps=context.plan.steps * self.forecasts_per_row)

    def make_flow(self, context: Context) -> Flow:
        plan, basis, count = self.plan(context), self.basis(context), self.trajectories
        if self.propagation in ADAPTIVE:
            need = 32.0 * context.runs * basis.terms * (CROWD + (4 + plan.model.state_size) * basis.terms)
            require_memory(need, f"An adaptive basis of {basis.terms:,} terms", SHRINK, context.device)
            return AdaptiveFlow(plan, basis, self.propagation == "gram_schmidt", count, self.renewal, context.runs)
        if self.propagation == "sparse_regression":
            need = 48.0 * context.runs * plan.model.size * basis.terms**2
            require_memory(need, f"Sparse regression on {basis.terms:,} terms", SHRINK, context.device)
            return SampledFlow(plan, SparseNodes(even_design(basis, count)), context.runs * count, Members())
        if self.propagation == "galerkin":
            return galerkin_flow(plan, basis, context.runs)
        if self.propagation == "auto" and not plan.model.bounded and plan.simulation is None:
            with suppress(Untraceable):
                rates = on_chaos(plan.rhs, basis)
                return GalerkinFlow(plan, basis, rates, context.runs)
        nodes = sparse_nodes(basis) if self.propagation == "sparse_grid" else regression_nodes(basis)
        return SampledFlow(plan, nodes, context.runs * len(nodes))

    def prior_coefficients(self, context: Context) -> Tensor:
        """With room for an interval's process noise."""
        basis, model = self.basis(context), context.model
        return padded(self.prior(self.germs(context), basis, context), basis.terms + model.noisy * model.size)

    def forecast(self, belief: X, interval: Interval, context: Context) -> Forecast[X]:
        start = folded(belief.coefficients, belief.basis)[0]
        moved, path = padded(start, belief.coefficients.shape[1]), None
        if interval.end > interval.start:
            moved, path = self.with_noise(start, interval, context)
        if belief.basis.degree == 1:
            return Forecast(belief.moved(moved), path)
        share = belief.basis.top_share(moved)[:, : context.model.state_size].amax(1)
        diagnostics, warnings = {"top_degree_share": share}, {LOW_DEGREE: share > LARGE_TOP_SHARE}
        return Forecast(belief.moved(moved), path, diagnostics=diagnostics, warnings=warnings)

    def readings(self, belief: Expansion, measurement: Measurement, context: Context) -> Tensor:
        coefficients, unfolded = folded(belief.coefficients, belief.basis)
        return unfolded(self.flow(context).measure(coefficients, measurement))


@dataclass(frozen=True, kw_only=True)
class ChaosSmoother(ChaosFilter[LaggedExpansion], FixedLagSmoother[LaggedExpansion]):
    """Keeps the last row's expansion beside its forecast, unless `smoothing_lag` is zero."""

    def start(self, context: Context) -> LaggedExpansion:
        return LaggedExpansion(self.prior_coefficients(context), self.basis(context), context.model)

    def forecast(self, belief: LaggedExpansion, interval: Interval, context: Context) -> Forecast[LaggedExpansion]:
        if self.smoothing_lag:
            past = padded(folded(belief.coefficients, belief.basis)[0], belief.coefficients.shape[1])
            belief = belief.moved(belief.coefficients, past=past)
        return super().forecast(belief, interval, context)

    def smoothed(self, belief: LaggedExpansion, back: int) -> LaggedExpansion:
        assert belief.past is not None
        return belief.moved(belief.past)


class Window:
    """What an update acts on, and the way from there to the present.

    For a smoother that is the last row's estimate, with the interval's process noise as further variables.
    """

    def __init__(self, belief: LaggedExpansion, flow: Flow, context: Context) -> None:
        self.basis, self.flow, self.context, self.size = belief.basis, flow, context, context.model.size
        self.moves, self.prior = False, belief.coefficients
        if belief.past is not None and context.interval.end > context.interval.start:
            self.moves, self.prior = True, belief.past
        if self.moves and context.model.noisy:
            noise = belief.coefficients.clone()
            noise[:, : self.basis.terms] = 0
            self.prior = torch.cat([self.prior, noise], 2)

    def past(self, estimate: Tensor) -> Tensor:
        return torch.cat(
            [self.context.model.clip_on_update_scale(estimate[:, :1, : self.size]), estimate[:, 1:, : self.size]], 1
        )

    def advance(self, estimate: Tensor, same_germs: bool = True) -> Tensor:
        if not self.moves:
            return estimate
        start, unfolded = folded(self.past(estimate), self.basis)
        flow, interval = self.flow, self.context.interval
        if estimate.shape[2] > self.size:
            # New germs would cut the correlation between the past and the estimated noise.
            return unfolded(flow(start, interval)) + estimate[..., self.size :]
        return unfolded(flow(start, interval) if same_germs else flow.forecast(start, interval)[0])


@dataclass(frozen=True, kw_only=True)
class PCTU(ChaosSmoother):
    """The polynomial chaos transform update.

    Van Dijk, Hakvoort and Rosić (2024), Sampling free iterative PCE filter for state and parameter estimation of
    nonlinear dynamical systems.

    Args:
        smoother: Updates the last row's estimate and forecasts it again, in place of updating the forecast.
    """

    smoother: bool = True
    square_root: ClassVar[Update] = staticmethod(transform_update)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("filter.smoother", self.smoother)

    @property
    def smoothing_lag(self) -> int:
        return int(self.smoother)

    @property
    def forecasts_per_row(self) -> int:
        return 1 + self.smoother

    def update(
        self, forecast: LaggedExpansion, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[LaggedExpansion]:
        window = Window(forecast, self.flow(context), context)
        estimate, report = self.estimate(window, forecast, prediction, measurement, context)
        analysis = self.inflated(window.advance(estimate, not window.flow.renews), measurement, context)
        past = window.past(estimate) if self.smoother else None
        return Analysis(forecast.moved(analysis, past=past)).including(report)

    def estimate(
        self,
        window: Window,
        forecast: Expansion,
        prediction: ExpansionPrediction,
        measurement: Measurement,
        context: Context,
    ) -> tuple[Tensor, Report]:
        """The window's prior, given the measurement."""
        whitened, misfits = self.whitened(prediction, measurement)
        if window.moves and window.flow.renews:
            in_same_germs = forecast.moved(window.advance(window.prior))
            misfits = whitened.misfits(self.readings(in_same_germs, measurement, context))
        return type(self).square_root(window.prior, misfits), Report()


@dataclass(frozen=True, kw_only=True)
class SRPCU(PCTU):
    """The square-root polynomial chaos update of Pajonk, Rosić and Matthies (2013)."""

    square_root: ClassVar[Update] = staticmethod(eigen_update)

    differentiable = False  # Its eigenvalues repeat where values are missing.


@dataclass(frozen=True, kw_only=True)
class PCSKF(PCTU):
    """The polynomial chaos square-root Kalman filter of Yu, Cui and Ni (2016)."""

    square_root: ClassVar[Update] = staticmethod(cholesky_update)


NOT_CONVERGED = (
    "The Gauss-Newton iteration did not converge, so its best iterate was used, with the error of its linearisation "
    "counted as noise. Raise filter.max_iterations or filter.degree, or narrow the priors."
)


@dataclass(frozen=True, kw_only=True)
class GNPCTU(PCTU):
    """Linearises model and sensors around the current posterior, updates the prior with that, and repeats.

    Args:
        max_iterations: Each iteration forecasts the interval once. With 1, the single step is taken as it is.
        tolerance: A run stops once a step moves its mean and spread by fewer prior standard deviations than this.
        cautious: Counts the error of each linearisation as further noise, which the paper does not.
    """

    max_iterations: int = 100
    tolerance: float = 1e-3
    cautious: bool = True

    differentiable = False  # Its iterations decompose matrices whose singular values repeat.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.max_iterations", self.max_iterations, 1)
        require_number("filter.tolerance", self.tolerance, 0)
        require_flag("filter.cautious", self.cautious)

    @property
    def forecasts_per_row(self) -> int:
        return 2 + min(self.max_iterations, 6)

    def estimate(
        self,
        window: Window,
        forecast: Expansion,
        prediction: ExpansionPrediction,
        measurement: Measurement,
        context: Context,
    ) -> tuple[Tensor, Report]:
        whitened = self.whitened(prediction, measurement)[0]

        def observe(coefficients: Tensor) -> Tensor:
            return whitened.misfits(self.readings(forecast.moved(coefficients), measurement, context))

        if self.max_iterations == 1:
            frame = Frame(window.prior)
            linear = projected(frame.prior, observe(window.advance(window.prior)))
            return frame.coefficients(plain_update(frame.prior, linear)), Report()
        update = cautious_update if self.cautious else plain_update
        outcome = gauss_newton(
            window.prior, window.advance, observe, self.max_iterations, self.tolerance, update=update
        )
        diagnostics = {"iterations": outcome.iterations, "converged": outcome.converged}
        return outcome.coefficients, Report(diagnostics=diagnostics, warnings={NOT_CONVERGED: ~outcome.converged})
