"""What 3D-Var and 4D-Var share: one estimate, the cost's minimum, and the members that measure its error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchda.beliefs.perturbed import Perturbed, about_first
from torchda.errors import require_integer, require_number
from torchda.filters.base import Filter
from torchda.filters.context import Context
from torchda.filters.ensemble.base import predicted
from torchda.filters.ensemble.free import FreeRun
from torchda.filters.ensemble.prior import prior_members
from torchda.filters.outcomes import Analysis, Forecast, Prediction, where_measured
from torchda.filters.variational.background import Background
from torchda.filters.variational.gradients import require_gradients
from torchda.filters.variational.start import prior_mean
from torchda.forecast.interval import Interval, Path
from torchda.forecast.propagator import Propagator
from torchda.maps.linearisation import OrdinaryTensors
from torchda.maps.variational import minimum
from torchda.maps.whitening import Whitened
from torchda.observations.measurement import Measurement
from torchda.randomness import normal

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
