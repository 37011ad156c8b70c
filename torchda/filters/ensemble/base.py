"""What all ensemble filters share."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from inspect import get_annotations
from typing import Any, ClassVar, Literal, cast

import torch
from torch import Tensor
from typing_extensions import TypeVar

from torchda.beliefs.ensemble import Ensemble, rotated, take
from torchda.beliefs.repair import blown_up, donors, replaced, surviving_weights
from torchda.errors import require_flag, require_integer, require_number
from torchda.filters.base import Filter
from torchda.filters.capabilities import FixedLagSmoother
from torchda.filters.context import Context
from torchda.filters.ensemble.failures import forecast_failures, sensor_failures
from torchda.filters.ensemble.prior import prior_members, require_room
from torchda.filters.ensemble.widening import ADAPTIVE, carrying, require_inflation, resuming, widening
from torchda.filters.outcomes import Analysis, Forecast, Prediction, where_measured
from torchda.forecast.integrator import Interval
from torchda.forecast.propagator import Propagator
from torchda.maps.whitening import Whitened
from torchda.observations.measurement import Measurement
from torchda.randomness import fork

E = TypeVar("E", bound=Ensemble, default=Ensemble)
EnsemblePrediction = Prediction[Ensemble, Ensemble]  # Each member's readings are (runs, members, columns).


def _propagator(context: Context, members: int) -> Propagator:
    return Propagator(context.plan, context.runs * members)


@dataclass(frozen=True)
class EnsembleFilter(Filter[E, Ensemble]):
    """Draws members from the prior and integrates each of them, which leaves a subclass only `update` to write.

    One that carries more than members has its own subclass `E` of `Ensemble`, and returns it from `start`.

    Args:
        members: The number of members in each run.
    """

    members: int = 256

    def __post_init__(self) -> None:
        require_integer("filter.members", self.members, 2)

    def check(self, context: Context) -> None:
        require_room(self.members, context, self.smoothing_lag if isinstance(self, FixedLagSmoother) else 0)

    def propagator(self, context: Context) -> Propagator:
        """What moves the members through time. It is made once for the run."""
        return context.once(_propagator, self.members)

    def start(self, context: Context) -> E:
        self.propagator(context)  # A model that cannot be integrated is refused now.
        return cast(E, Ensemble(prior_members(self.members, context)))

    def forecast(self, belief: E, interval: Interval, context: Context) -> Forecast[E]:
        if interval.end == interval.start:
            return Forecast(belief)
        propagate, same_noise = self.propagator(context), fork(context.rng) if context.model.noisy else context.rng
        values, path = propagate(belief.values, interval, context.rng, belief.weights)
        bad = blown_up(values, belief.values)
        if bad is None:
            return Forecast(belief.moved(values), path)
        if propagate.simulation is None:  # The path's statistics were gathered with the bad members in them.
            _, path = propagate(take(belief.values, donors(bad)), interval, same_noise, surviving_weights(belief, bad))
        report = forecast_failures(bad, belief.values, context.plan)
        return Forecast(replaced(belief.moved(values), bad), path).including(report)

    def predict(self, forecast: E, measurement: Measurement, context: Context) -> Prediction[E, Ensemble]:
        return predicted(forecast, measurement, context)


def predicted(forecast: E, measurement: Measurement, context: Context) -> Prediction[E, Ensemble]:
    """Each member's readings. A member for which they are not finite is replaced."""
    values, arguments, reports = measurement.predict(forecast.values), measurement.noise_arguments(forecast.values), []
    computed = values if arguments is None else torch.cat([values, arguments], -1)
    if measurement.sensors.may_fail and (bad := blown_up(computed)) is not None:
        reports.append(sensor_failures(bad, forecast.values, context.model.names))
        forecast, values = replaced(forecast, bad), take(values, donors(bad))
        arguments = None if arguments is None else take(arguments, donors(bad))
    readings = forecast if values is forecast.values else Ensemble(values, forecast.weights)
    noise = measurement.noise(values, context.rng, forecast.weights, arguments)
    return Prediction(forecast, readings, noise).including(*reports)


@dataclass(frozen=True)
class ShiftingFilter(EnsembleFilter[E]):
    """A filter that moves its members.

    Args:
        inflation: After each update, the members' distances from their mean are multiplied by this. "adaptive"
            finds a factor for each variable from the innovations: from those nearby, if the filter has a `radius`.
        relaxation: Before that, each variable's spread goes this part of the way back to the forecast's.
        rotate: After each update, the members are mixed by a random rotation that keeps mean and covariance.
    """

    _: KW_ONLY
    inflation: float | Literal["adaptive"] = 1.0
    relaxation: float = 0.0
    rotate: bool = False

    widens_itself: ClassVar[bool] = False  # It calls `widened`, since the members to widen are not the analysis.
    own_relaxation: ClassVar[bool] = False  # A subclass has declared a setting of that name, and applies it itself.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.own_relaxation = cls.own_relaxation or "relaxation" in get_annotations(cls)
        for name, wrap in {"start": resuming, "forecast": carrying, "predict": carrying, "update": widening}.items():
            owner = next(base for base in cls.__mro__ if name in vars(base))
            # The others are wrapped already, or hand the share on as they are.
            if owner is cls or not (issubclass(owner, ShiftingFilter) or issubclass(ShiftingFilter, owner)):
                setattr(cls, name, wrap(getattr(cls, name)))

    def __post_init__(self) -> None:
        super().__post_init__()
        require_inflation(self.inflation)
        if not self.own_relaxation:
            require_number("filter.relaxation", self.relaxation, 0, 1)
        require_flag("filter.rotate", self.rotate)

    @resuming
    def start(self, context: Context) -> E:
        return super().start(context)

    @property
    def widens(self) -> bool:
        """Whether its inflation depends on what the update did, so that `widened` applies it, and not `inflated`."""
        return self.inflation == ADAPTIVE or (not self.own_relaxation and self.relaxation > 0)

    @property
    def fixed_inflation(self) -> float:
        """The factor that `inflated` applies: one, if the filter `widens`."""
        return 1.0 if self.widens else float(self.inflation)

    def centred(self, forecast: Ensemble, context: Context) -> tuple[Tensor, Tensor]:
        """The mean (runs, 1, variables) and the anomalies (runs, members, variables), on the update scale."""
        values = context.model.to_update_scale(forecast.values)
        mean = forecast.moments[0].unsqueeze(1) if values is forecast.values else values.mean(1, keepdim=True)
        return mean, values - mean

    def inflated(self, values: Tensor, context: Context) -> Tensor:
        """Inflates by a fixed factor, and rotates (runs, members, variables)."""
        if (inflation := self.fixed_inflation) == 1 and not self.rotate:
            return values
        mean = values.mean(1, keepdim=True)
        return mean.add(rotated(values - mean, context.rng) if self.rotate else values - mean, alpha=inflation)

    def shifted(self, forecast: E, analysis: Tensor, measurement: Measurement, context: Context) -> E:
        """The ensemble of analysed members (runs, members, variables): inflated, off the update scale, in bounds."""
        values = context.model.scale.members(self.inflated(analysis, context))
        return forecast.moved(where_measured(measurement, values, forecast.values))


@dataclass(frozen=True)
class LinearFilter(ShiftingFilter):
    """A filter whose update is linear in the members, given their whitened predictions."""

    @abstractmethod
    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        """From centred members (runs, members, variables) to the analysis minus the forecast mean."""

    def update(
        self, forecast: Ensemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Ensemble]:
        mean, anomalies = self.centred(forecast, context)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        analysis = mean + self.analyse(anomalies, whitened, context)
        return Analysis(self.shifted(forecast, analysis, measurement, context))
