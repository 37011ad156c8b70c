"""3D-Var, and 4D-Var with the model as a strong constraint: one estimate, and perturbed copies that show its error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, Normal

from torchda.algebra import ceiling_of, coefficient_moments
from torchda.core.belief import Marginals
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Analysis, Filter, FixedLagSmoother, Forecast, Prediction, where_measured
from torchda.core.whitening import Whitened
from torchda.errors import InputError, require_integer, require_number
from torchda.filters.ensemble import predicted, prior_members, require_deterministic, require_room
from torchda.filters.free import FreeRun
from torchda.filters.iterative import WindowEnsemble
from torchda.filters.jumps import unknown_in_a_jump
from torchda.filters.variational.background import MEMBERS_PER_VARIABLE, Background
from torchda.filters.variational.minimum import OrdinaryTensors, minimum, require_gradients, require_room_for_gradients
from torchda.observations.measurement import Measurement
from torchda.randomness import Stream, generator, normal
from torchda.solve.integrator import Forecaster
from torchda.solve.interval import Interval, Path
from torchda.solve.propagator import Propagator


def about_first(values: Tensor) -> Tensor:
    """From (runs, 1 + members, n), the first row, and a root of the others' mean square about it."""
    first = values[:, :1]
    return torch.cat([first, (values[:, 1:] - first) / (values.shape[1] - 1) ** 0.5], 1)


@dataclass(frozen=True)
class Perturbed(Ensemble):
    """`values` (runs, 1 + members, variables) are the estimate, and then the members."""

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = coefficient_moments(about_first(self.values))
        # An absurd estimate is a loss too, although the members may stay close to it.
        return mean.clone(), std.where(mean.abs() < ceiling_of(mean.dtype), torch.nan)

    @property
    def members(self) -> Ensemble:
        return Ensemble(self.values[:, 1:])

    @property
    def rank_levels(self) -> int | None:
        return self.members.rank_levels

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        return self.members.marginals(truth)

    def samples(self, limit: int) -> Tensor:
        return self.members.samples(limit)


MOST_DRAWS, FEWEST_DRAWS, DRAWN_VALUES = 2**14, 64, 2**22


def prior_mean(members: Tensor, context: Context) -> Tensor:
    """The values (runs, 1, variables) at the mean on the update scale. A later group takes that of its members."""
    model = context.model
    if context.handover is not None:
        return model.from_update_scale(model.to_update_scale(members).mean(1, keepdim=True))
    count = min(max(DRAWN_VALUES // model.size, FEWEST_DRAWS), MOST_DRAWS)
    draws = model.sample(count, generator(context.seed, Stream.PROBE)).detach()
    mean = model.scale.invert(model.to_update_scale(draws[None]).mean(1, keepdim=True))
    for variable in model.variables.values():
        free = torch.cat([model.lower[variable.place], model.upper[variable.place]]).isinf().all()
        if isinstance(variable.prior, Tensor):
            mean[..., variable.place] = variable.prior.detach().flatten()
        elif free and isinstance(variable.prior, Normal | MultivariateNormal | LowRankMultivariateNormal):
            mean[..., variable.place] = variable.prior.mean.detach().flatten()
    return model.started(model.bounds.reflect(mean + model.offsets(context.seed, context.ids))).to(members)


SMALL_MODEL, MANY_MEMBERS, FEW_MEMBERS = 32, 256, 20
MEMBERS_TOLERANCE = 0.05  # In posterior standard deviations. Their sampling error is larger.
NOT_CONVERGED = (
    "The minimisation did not converge, so its best iterate was used. Raise filter.max_iterations, narrow the priors, "
    "or for var4d lower filter.lag."
)


@dataclass(frozen=True, kw_only=True)
class Estimate(Perturbed):
    first: Tensor | None = None  # (runs, ...): the first interval in which time passed, from which the climate follows.

    @property
    def first_interval(self) -> Interval | None:
        return None if self.first is None else Interval.of_numbers(self.first[0].tolist())


V = TypeVar("V", bound=Estimate)
VariationalPrediction = Prediction[Estimate, Perturbed]


@dataclass(frozen=True, kw_only=True)
class VariationalFilter(Background, Filter[V, Perturbed]):
    """One estimate, and members that measure its error, which a modelled covariance does not tell.

    They go through the same forecasts and gains as the estimate, each with noise of its own, and their distance from it
    is the spread.

    Args:
        members: By default 256 for a model of up to 32 variables, and otherwise 20.
        max_iterations: Of Gauss and Newton. Each runs the sensors, and in 4D-Var the model, once with gradients.
        tolerance: A run stops once a step is shorter than so many posterior standard deviations.
    """

    members: int | None = None
    max_iterations: int = 10
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members is not None:
            require_integer("filter.members", self.members, 2)
        require_integer("filter.max_iterations", self.max_iterations, 1)
        require_number("filter.tolerance", self.tolerance, 0, above=True)

    def member_count(self, context: Context) -> int:
        return self.members or (MANY_MEMBERS if context.model.size <= SMALL_MODEL else FEW_MEMBERS)

    def ensemble(self, context: Context) -> FreeRun:
        """What forecasts the estimate and the members."""
        return FreeRun(1 + self.member_count(context))

    def propagator(self, context: Context) -> Propagator:
        return self.ensemble(context).propagator(context)

    def forecaster(self, context: Context) -> Forecaster:
        return self.propagator(context)

    def check(self, context: Context) -> None:
        self.ensemble(context).check(context)
        for function in context.sensors.functions.values():
            require_gradients(function)
        context.once(self.given)

    def first_values(self, context: Context) -> Tensor:
        self.propagator(context)  # A model that cannot be integrated is refused now.
        members = prior_members(self.member_count(context), context)
        return torch.cat([prior_mean(members, context), members], 1)

    def forecast(self, belief: V, interval: Interval, context: Context) -> Forecast[V]:
        forecast = self.ensemble(context).forecast(belief, interval, context)
        if forecast.path is None:
            return Forecast(belief)
        # The estimate goes without process noise, and the path is its own.
        estimate, values = belief.values[:, :1], forecast.belief.values
        times = context.plan.integrator.grid(interval.start, interval.end)
        estimate, course, _ = self.propagator(context).solver(estimate)(estimate, None, times, interval)
        sound, first = estimate.isfinite().all(2, keepdim=True), belief.first
        if context.model.noisy:
            values = torch.cat([estimate.where(sound, values[:, :1]), values[:, 1:]], 1)
        if first is None:
            first = torch.tensor([interval.numbers] * len(values), dtype=torch.float64, device=values.device)
        path = Path(forecast.path.times, course.where(sound, forecast.path.mean), forecast.path.std)
        moved = cast(V, forecast.belief).moved(values, first=first)
        return Forecast(moved, path).including(forecast)

    def predict(self, forecast: V, measurement: Measurement, context: Context) -> Prediction[V, Perturbed]:
        prediction = predicted(forecast, measurement, context)
        readings = Perturbed(prediction.readings.values)
        return Prediction(prediction.belief, readings, prediction.noise).including(prediction)

    def analysed(
        self,
        background: Estimate,
        advance: Callable[[Tensor], Tensor],
        prediction: VariationalPrediction,
        measurement: Measurement,
        context: Context,
    ) -> Analysis[Estimate]:
        """The estimate and the members at the background's time, from which `advance` leads to the measurement's."""
        model, values = context.model, context.model.to_update_scale(background.values)
        estimate, errors = about_first(values).tensor_split([1], 1)
        covariance = self.covariance(errors, self.propagator(context), background.first_interval, context)
        readings, variance = about_first(prediction.readings.values), prediction.noise.variance
        whitened = Whitened.of_coefficients(readings, measurement, prediction.noise, coarse=True)

        def misfit(point: Tensor) -> Tensor:
            advanced = advance(model.scale.invert(point))
            with OrdinaryTensors():
                return whitened.misfits(measurement.predict(advanced))

        found = minimum(estimate, covariance, misfit, model.scale.bounds, self.max_iterations, self.tolerance)

        # The estimate's error e becomes e + K (ε − G e), for noise ε. So does each member's.
        members = errors.shape[1]
        noise = normal((context.runs, members, measurement.values.shape[2]), errors, context.rng)
        noise = noise * (whitened.scale * variance.sqrt()).where(variance > 0, 1.0)  # Its own, if the gain took more.
        innovations = noise - noise.mean(1, keepdim=True) - found.gain.tangent(errors) * members**0.5
        weights, solved = found.gain.solved(innovations, MEMBERS_TOLERANCE)
        after = errors + covariance(found.gain.adjoint(weights)) / members**0.5

        estimate, after = model.scale.coefficients(found.point, after).tensor_split([1], 1)
        values = model.scale.samples(torch.cat([estimate, estimate + after * members**0.5], 1))
        values = where_measured(measurement, values, background.values)
        converged = found.converged & solved.flatten()
        warnings = {NOT_CONVERGED: ~converged} if self.max_iterations > 1 else {}
        diagnostics = {"iterations": found.iterations, "converged": converged}
        return Analysis(Estimate(values, first=background.first), diagnostics=diagnostics, warnings=warnings)


@dataclass(frozen=True, kw_only=True)
class Var3D(VariationalFilter[Estimate]):
    """Forecasts one state x_b, and takes the x that minimises |x − x_b|² in B⁻¹ plus |z − h(x)|² in R⁻¹."""

    def check(self, context: Context) -> None:
        super().check(context)
        model, needed = context.model, MEMBERS_PER_VARIABLE * context.model.size
        if model.parameters and self.member_count(context) < needed:
            name = model.parameters[0].name
            raise InputError(
                f"var3d learns '{name}' only by its correlation with the states, which takes {needed} members here. "
                f"Raise filter.members, give '{name}' a number, or use letkf."
            )

    def start(self, context: Context) -> Estimate:
        return Estimate(self.first_values(context))

    def update(
        self, forecast: Estimate, prediction: VariationalPrediction, measurement: Measurement, context: Context
    ) -> Analysis[Estimate]:
        return self.analysed(forecast, lambda values: values, prediction, measurement, context)


@dataclass(frozen=True, kw_only=True)
class Window(Estimate, WindowEnsemble):
    """With the last rows' estimates and members, and the intervals between them."""


@dataclass(frozen=True, kw_only=True)
class Var4D(VariationalFilter[Window], FixedLagSmoother[Window]):
    """Fits the state at the start of a window to the new measurement, and runs the model M from there.

    It takes the x that minimises |x − x_b|² in B⁻¹ plus |z − h(M(x))|² in R⁻¹. The window slides by one row, and x_b
    lies on the last optimum's course, so each z counts once.

    Args:
        lag: How many rows back the window starts.
    """

    lag: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.lag", self.lag, 1)

    @property
    def smoothing_lag(self) -> int:
        return self.lag

    def check(self, context: Context) -> None:
        if context.model.simulator is not None:
            raise InputError("var4d needs the model's gradients, and a Simulator has none. Use var3d, letkf or enks.")
        require_deterministic("var4d", context.model)
        require_gradients(context.plan.rhs)
        if unknown := unknown_in_a_jump(context):
            raise InputError(
                f"var4d follows gradients, and those do not show where a jump lies that depends on {unknown}. Use "
                "ienks or smc, or smooth the jump with torch.sigmoid."
            )
        require_room(self.member_count(context), context, self.lag)
        super().check(context)

    def start(self, context: Context) -> Window:
        return Window.without_past(self.first_values(context))

    def forecast(self, belief: Window, interval: Interval, context: Context) -> Forecast[Window]:
        intervals = (*belief.intervals, interval)[-self.lag :]
        window = belief.remembering(self.lag).moved(belief.values, intervals=intervals)
        return super().forecast(window, interval, context)

    def update(
        self, forecast: Window, prediction: VariationalPrediction, measurement: Measurement, context: Context
    ) -> Analysis[Window]:
        def advance(values: Tensor) -> Tensor:
            return forecast.across(values, self.propagator(context), context.rng)

        require_room_for_gradients(forecast.intervals, context)
        background = Estimate(forecast.past[:, :, 0], first=forecast.first)
        analysis = self.analysed(background, advance, prediction, measurement, context)
        window, reports = Window.without_past(analysis.belief.values), []
        window = window.moved(window.values, first=forecast.first)
        for interval in forecast.intervals:
            reports.append(self.forecast(window, interval, context))
            window = reports[-1].belief
        return Analysis(window).including(analysis, *reports)

    def smoothed(self, belief: Window, back: int) -> Perturbed:
        return Perturbed(belief.past[:, :, -back])
