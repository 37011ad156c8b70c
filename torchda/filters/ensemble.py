"""What all ensemble filters share: their first members, their forecast, and what is done when members fail."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from inspect import get_annotations
from typing import Any, Literal, Self, cast

import torch
from torch import Generator, Tensor
from typing_extensions import TypeVar

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, blown_up, donors, replaced, rotated, surviving_weights, take
from torchda.core.filter import Analysis, Filter, FixedLagSmoother, Forecast, Prediction, where_measured
from torchda.core.square_root import gaussian_log_density
from torchda.core.whitening import Whitened
from torchda.errors import AssimilationWarning, InputError, require_flag, require_integer, require_number
from torchda.filters.failures import forecast_failures, sensor_failures, survival
from torchda.filters.inflation import ADAPTIVE, Widening, require_inflation
from torchda.filters.localisation import earlier_columns
from torchda.limits import require_memory
from torchda.models.geometry import Lengths, grid_spacing
from torchda.models.model import Model
from torchda.models.priors import Climate
from torchda.models.samples import Samples
from torchda.observations.measurement import Measurement
from torchda.randomness import Stream, fork, generator, next_seed, seeded
from torchda.solve.delays import on_the_way
from torchda.solve.integrator import Forecaster, Interval, Plan
from torchda.solve.portion import drawn_singly, member_streams
from torchda.solve.propagator import Propagator
from torchda.solve.random_map import NOT_FOLLOWED

WORKING_COPIES = 8  # Of the members, during an update.


def prior_members(members: int, context: Context, own: range | None = None) -> Tensor:
    """Each run's own draws (runs, members, variables), or the `own` ones among them."""
    model, seed, group = context.model, context.seed, 0 if context.handover is None else context.handover.number
    streams = [generator(seed, Stream.PRIOR, run, group=group) for run in context.ids]
    context.once(_warn_of_unused_files, members)
    values = _draws(model, members, range(members) if own is None else own, streams)
    offsets = model.offsets(seed, context.ids)
    values = context.placed(model.bounds.reflect(values + offsets if offsets.any() else values))
    values = model.started(values) if offsets.any() or context.parameters else values
    if context.handover is not None:
        values = context.handover.members(values)
    if model.dependent and (context.parameters if context.handover is None else context.handover.own is None):
        values = _given_parents(values, context, own.start if own else 0)
    return values.to(context.device, context.dtype)


def _warn_of_unused_files(context: Context, members: int) -> None:
    for files in [len(own.grid.files) for own in context.model.given.values() if own.grid and own.grid.files][:1]:
        if members < files:
            message = f"The filter has {members} members, so it takes a random choice of the {files} member files. "
            warnings.warn(f"{message}To use all, set filter.members={files}.", AssimilationWarning, stacklevel=2)


def _given_parents(values: Tensor, context: Context, first: int) -> Tensor:
    """Draws the dependent priors again, where given or inherited values have replaced their parents' draws."""
    model, handover, runs = context.model, context.handover, []
    again = [own for own in model.dependent if handover is None or own.place.start not in model.shared]
    for run, members in zip([*context.ids] * context.copies, values, strict=True):
        stream = generator(context.seed, Stream.PRIOR, run, group=0 if handover is None else handover.number)
        runs.append(model.redrawn(members, again, seeded(next_seed(stream) + first, "cpu")))
    return model.started(torch.stack(runs))


def _draws(model: Model, members: int, own: range, streams: Sequence[Generator]) -> Tensor:
    variables = model.variables.values()
    # Snapshots are dealt out together, so that no two members get the same.
    if drawn_singly(members, model.size) and not any(isinstance(own.prior, Climate | Samples) for own in variables):
        each = (member_streams(rng, members, own) for rng in streams)
        return torch.stack([torch.cat([model.sample(1, stream) for stream in run]) for run in each])
    return model.samples(members, streams)[:, own.start : own.stop]


def require_room(members: int, context: Context, lag: int = 0, share: float = 1.0) -> None:
    """`share` is the part of the ensemble that lies on this device."""
    per_member = context.model.size * (1 + lag) + len(context.sensors.columns)
    require_memory(
        WORKING_COPIES * context.dtype.itemsize * context.runs * members * per_member * share,
        f"{context.runs} run(s) of {members} members with {context.model.size} variables",
        "Lower runs or filter.members.",
        context.device,
    )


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
        return context.built(_propagator, self.members)

    def forecaster(self, context: Context) -> Forecaster:
        return self.propagator(context)

    @property
    def _radius(self) -> Lengths | None:
        """Of a filter that is localised."""
        return getattr(self, "radius", None)

    def start(self, context: Context) -> E:
        self.propagator(context)  # A model that cannot be integrated is refused now.
        return cast(E, Ensemble(prior_members(self.members, context)))

    def forecast(self, belief: E, interval: Interval, context: Context) -> Forecast[E]:
        if interval.end == interval.start:
            return Forecast(belief)
        propagate, model = self.propagator(context), context.model
        same_noise = fork(context.rng) if model.noisy or model.draws else context.rng
        if model.draws and not (model.noisy or context.reports):
            values, path = propagate.drawn(belief.values, interval, context.rng), None
        else:
            values, path = propagate(belief.values, interval, context.rng, belief.weights)
        # A random map's law may have so long a tail that a member far from the rest is a sound draw.
        bad = blown_up(values, None if model.draws else belief.values)
        if bad is None:
            return Forecast(belief.moved(values), path)
        # The path's statistics were gathered with the bad members in them, and their NaN would reach every gradient.
        if propagate.simulation is None and (context.reports or values.requires_grad):
            sound = take(belief.values, donors(bad))
            again, path = propagate(sound, interval, same_noise, surviving_weights(belief, bad))
            values = again if values.requires_grad else values
        report = forecast_failures(bad, belief.values, context.plan) if context.reports else survival(belief, bad)
        return Forecast(replaced(belief.moved(values), bad), path).including(report)

    def predict(self, forecast: E, measurement: Measurement, context: Context) -> Prediction[E, Ensemble]:
        return predicted(forecast, measurement, context)

    def log_density(self, prediction: Prediction[E, Ensemble], measurement: Measurement, context: Context) -> Tensor:
        """That of a normal law with the mean and covariance of the members' readings, and the noise on top."""
        readings, members = prediction.readings, prediction.readings.values.shape[1]
        mean = readings.moments[0].unsqueeze(1)
        shares = 1.0 if readings.weights is None else members * readings.weights.unsqueeze(2)
        root = (readings.values - mean) * (shares / (members - 1)) ** 0.5
        whitened = Whitened.of_coefficients(torch.cat([mean, root], 1), measurement, prediction.noise)
        earlier = None if self._radius is None else earlier_columns(measurement, self._radius, context)
        density = gaussian_log_density(whitened, torch.cat([-whitened.innovation, whitened.anomalies], 1), earlier)
        if all(law.counts for _, law in measurement.sensors.laws):
            density = density.clamp_max(0.0)  # A narrow normal law would make a count of zero more than certain.
        # An update passes over a prediction that has no spread, but a value that contradicts it is impossible.
        contradicted = measurement.used & (whitened.scale == 0) & ~mean.isclose(measurement.values)
        return density.masked_fill(contradicted.any(2).squeeze(1), -math.inf)


def predicted(forecast: E, measurement: Measurement, context: Context) -> Prediction[E, Ensemble]:
    """Each member's readings. A member for which they are not finite is replaced."""
    values, arguments, reports = measurement.predict(forecast.values), measurement.noise_arguments(forecast.values), []
    computed = values if arguments is None else torch.cat([values, arguments], -1)
    if measurement.sensors.may_fail and (bad := blown_up(computed)) is not None:
        names = context.model.names
        reports.append(sensor_failures(bad, forecast.values, names) if context.reports else survival(forecast, bad))
        forecast, values = replaced(forecast, bad), take(values, donors(bad))
        arguments = None if arguments is None else take(arguments, donors(bad))
    readings = forecast if values is forecast.values else Ensemble(values, forecast.weights)
    noise = measurement.noise(values, context.rng, forecast.weights, arguments)
    return Prediction(forecast, readings, noise).including(*reports)


class _Sized:
    """Notes whether a filter was told its `members`, since a default cannot be told by its value."""

    def __new__(cls, *arguments: Any, **settings: Any) -> Self:
        filter = super().__new__(cls)
        vars(filter)["_sized"] = bool(arguments) or "members" in settings
        return filter


@dataclass(frozen=True)
class ShiftingFilter(EnsembleFilter[E], _Sized):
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

    def suiting(self, model: Model) -> Self:
        """With as many members as the model's states were given, unless it was told how many.

        The default radius counts grid spacings, if the data's coordinates make it less than one.
        """
        given, changes = [own.prior for own in model.states if isinstance(own.prior, Samples)], dict[str, Any]()
        if given and not vars(self)["_sized"]:
            changes["members"] = given[0].count
        default = getattr(type(self), "radius", None)
        if default and self._radius == default and any(own.grid and own.grid.positions for own in given):
            spacing = grid_spacing(model.positions[:, : 2 if model.sphere else None], model.geometry) or 0.0
            changes |= {"radius": default * spacing} if spacing > default else {}
        return replace(self, **changes) if changes else self

    def __post_init__(self) -> None:
        super().__post_init__()
        require_inflation(self.inflation)
        if not self._own_relaxation:
            require_number("filter.relaxation", self.relaxation, 0, 1)
        require_flag("filter.rotate", self.rotate)

    @property
    def learns_delays(self) -> bool:
        return True

    @cached_property
    def widening_part(self) -> Widening | None:
        """The part that applies an inflation which depends on what the update did. `inflated` applies any other."""
        relaxation = 0.0 if self._own_relaxation else self.relaxation
        if self.inflation != ADAPTIVE and not relaxation:
            return None
        return Widening(self.inflation, relaxation, self._radius)

    @property
    def fixed_inflation(self) -> float:
        """The factor that `inflated` applies."""
        return 1.0 if self.widening_part else float(self.inflation)

    @property
    def _own_relaxation(self) -> bool:
        """Whether a subclass has declared a setting of that name, which it applies itself."""
        return any("relaxation" in get_annotations(kind) for kind in type(self).__mro__ if kind is not ShiftingFilter)

    @cached_property
    def _uninflated(self) -> Self:
        plain = copy.copy(self)  # Not `replace`, since a subclass may refuse these settings.
        vars(plain).update(inflation=1.0, widening_part=None)
        return plain

    def assimilate(
        self, prediction: Prediction[E, Ensemble], measurement: Measurement, context: Context
    ) -> Analysis[E]:
        if context.interval.pending and context.plan.estimated_delays:
            return self._with_doses_on_the_way(prediction, measurement, context)
        if self.widening_part is None:
            return super().assimilate(prediction, measurement, context)
        analysis = self._uninflated.assimilate(prediction, measurement, context)
        sums = self.widening_part.evidence(prediction, measurement, context)
        return self.widening_part.analysis(prediction.belief, analysis, sums, measurement, context.model.scale)

    def _with_doses_on_the_way(
        self, prediction: Prediction[E, Ensemble], measurement: Measurement, context: Context
    ) -> Analysis[E]:
        """Updates the sum of each state and what is on its way to it, which does not jump when a dose arrives.

        Otherwise a member whose delay is moved across the present would get a dose twice, or never.
        """
        interval, forecast = context.interval, prediction.belief
        prediction = replace(prediction, belief=forecast.moved(forecast.values + _coming(forecast, context)))
        analysis = self.assimilate(prediction, measurement, context.for_row(replace(interval, pending=()), context.rng))
        values = context.model.clip(analysis.belief.values - _coming(analysis.belief, context))
        return replace(analysis, belief=analysis.belief.moved(values))

    def centred(self, forecast: Ensemble, context: Context) -> tuple[Tensor, Tensor]:
        """The mean (runs, 1, variables) and the anomalies (runs, members, variables), on the update scale."""
        values = context.model.to_update_scale(forecast.values)
        mean = forecast.moments[0].unsqueeze(1) if values is forecast.values else values.mean(1, keepdim=True)
        return mean, values - mean

    def inflated(self, values: Tensor, context: Context) -> Tensor:
        """Inflates by a fixed factor, and rotates (runs, members, variables)."""
        if (inflation := self.fixed_inflation) == 1 and not self.rotate:
            return values
        mean, free = values.mean(1, keepdim=True), context.model.free
        anomalies = values - mean
        if self.rotate:
            anomalies = torch.cat([rotated(anomalies[..., :free], context.rng), anomalies[..., free:]], -1)
        return mean.add(anomalies, alpha=inflation)

    def shifted(self, forecast: E, analysis: Tensor, measurement: Measurement, context: Context) -> E:
        """The ensemble of analysed members (runs, members, variables): inflated, off the update scale, in bounds."""
        values = context.model.scale.members(self.inflated(analysis, context))
        return forecast.moved(where_measured(measurement, values, forecast.values))


def _coming(belief: Ensemble, context: Context) -> Tensor:
    return on_the_way(context.plan, context.interval, belief.values)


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


def require_fractions_allowed(name: str, plan: Plan) -> None:
    """For a filter that moves its members."""
    if plan.needs_whole_states:
        raise InputError(
            f"{name} would turn counts into fractions, and the random map's binomial draws need whole sizes. Use smc "
            "or particle, or round the sizes in the map and bound the states at zero."
        )


def require_deterministic(name: str, model: Model) -> None:
    """For a smoother that runs the model again from an earlier time, and so needs one trajectory for each start."""
    if not model.random:
        return
    if model.draws:
        raise InputError(f"{name} runs the model again and must get the same trajectory, so it {NOT_FOLLOWED}")
    needed = "a model without process noise" if model.noisy else "a simulator that takes no seed"
    raise InputError(
        f"{name} needs {needed}, because it runs the model again and must get the same trajectory. "
        "Use enks, which is a smoother too."
    )
