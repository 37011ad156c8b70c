"""One forecast and one update: the step that both a whole record and live use repeat."""

import copy
import math
import time as timer
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.context import Context, user_functions
from torchda.core.filter import Analysis, AnyFilter, Forecast, HasMoments, MultiPass, Prediction, Report
from torchda.core.handover import Handover
from torchda.core.rows import Row, interval_to, measurement_of
from torchda.core.whitening import UNRESOLVED, unresolved
from torchda.devices import repeatable
from torchda.errors import InputError
from torchda.models.functions import MemberFunction
from torchda.observations.clock import Clock
from torchda.observations.densities import as_gaussian
from torchda.observations.measurement import Measurement
from torchda.randomness import fork
from torchda.run.alarm import mean_squares
from torchda.run.health import BAD_SENSOR, BAD_UPDATE, BLEW_UP, Health
from torchda.run.setup import Setup
from torchda.run.suitability import require_suitable

SET_ASIDE = (
    "Measurements were set aside, because they lie in a hole of their field, far from any of its nodes. The diagnostic "
    "set_aside counts them."
)


@dataclass(frozen=True)
class Step:
    """What one row did. The entries of lost runs mean nothing."""

    time: float
    forecast: Forecast[Belief]
    analysis: Analysis[Belief]  # With all that the row reported. Without a measurement, its belief is the forecast.
    innovation: Tensor | None = None  # (runs, columns), in predicted standard deviations; NaN where not measured
    rejected: Tensor | None = None  # (runs, columns)
    prediction: Prediction[Belief, HasMoments] | None = None  # Before any value was turned away or stood in for.

    @property
    def predicted(self) -> tuple[Tensor, Tensor] | None:
        """The mean and spread (runs, columns) that the measurements were to have, on the scale of their noise."""
        if self.prediction is None or self.innovation is None:
            return None
        if self.prediction.readings.moments[0].shape != self.innovation.shape:  # Each realisation has its own.
            return None
        mean, spread = self.prediction.noise.added_to(*self.prediction.readings.moments)
        unmeasured = self.innovation.isnan()
        return mean.masked_fill(unmeasured, math.nan), spread.masked_fill(unmeasured, math.nan)


class Cycle:
    """Holds the belief and the time. `steps` is the number of integration steps planned, if that is known."""

    def __init__(
        self, setup: Setup, clock: Clock, start: float, steps: float = math.inf, group: str | None = None
    ) -> None:
        self.setup, self.clock, self.start, self.group = setup, clock, start, group
        self.filter: AnyFilter = setup.distributed or setup.filter
        self.context = setup.context(start, steps, grouped=group is not None)
        require_suitable(self.filter, self.context)
        self.began = timer.perf_counter()
        self.belief: Belief = self.filter.start(self.context)
        self.health = Health(torch.ones(setup.runs, dtype=setup.dtype, device=setup.device), setup.first_run)
        self.seconds = {"forecast": 0.0, "update": 0.0}
        self.time, self.rows, self.inputs = start, 0, _initial_inputs(setup)

    def for_group(self, group: str, number: int, clock: Clock, start: float, earlier: "Cycle | None" = None) -> "Cycle":
        """The cycle of another group, which knows what this one has learnt of the shared parameters.

        Args:
            earlier: That group's own cycle, if it is taken up again.
        """
        cycle = copy.copy(self)
        cycle.group, cycle.clock, cycle.start, cycle.began = group, clock, start, timer.perf_counter()
        if start != self.start:
            cycle.context = replace(self.context, plan=replace(self.context.plan, start=start), _made={})
        if not self.health.all_lost:
            handover = Handover(self.setup.model, number, self.belief, None if earlier is None else earlier.belief)
            cycle.belief = self.filter.start(replace(cycle.context, handover=handover))
        cycle.health = self.health.from_first_row()
        cycle.time, cycle.rows, cycle.inputs = start, 0, _initial_inputs(self.setup)
        if earlier is not None:
            cycle.time, cycle.rows, cycle.inputs = earlier.time, earlier.rows, earlier.inputs
        return cycle

    def label(self, time: float) -> str:
        return self.clock.label(time) + ("" if self.group is None else f" of group {self.group}")

    def advance(self, row: Row, watch: bool = True) -> Step:
        """Forecasts to the row's time and assimilates its values. If it raises, nothing has changed.

        Args:
            watch: Warns when the innovations say that a run has lost the truth.
        """
        interval, inputs = interval_to(row, self.time, self.inputs, self.setup.inputs, self.clock, self.start)
        context = self.context.for_row(interval, fork(self.context.rng))
        health = self.health.at(self.rows, partial(self.label, interval.end))

        began = timer.perf_counter()
        with repeatable(self.setup.device):
            forecast = health.checked(self.filter.forecast(self.belief, interval, context), BLEW_UP)
            forecast_done = timer.perf_counter()
            if row.values is None or health.all_lost:
                step = Step(interval.end, forecast, Analysis(forecast.belief).including(forecast))
                health.warn(step.analysis.warnings)
            else:
                step = self._assimilate(forecast, measurement_of(row, inputs, context), context, health, watch)

        self.count_seconds(forecast=forecast_done - began, update=timer.perf_counter() - forecast_done)
        self.belief, self.context, self.health = step.analysis.belief, context, health
        self.time, self.inputs, self.rows = interval.end, inputs, self.rows + 1
        return step

    def _assimilate(
        self, forecast: Forecast[Belief], measurement: Measurement, context: Context, health: Health, watch: bool
    ) -> Step:
        """Predicts the measurement, turns outliers away, stands in for censored values, and updates."""
        prediction = first = self._predict(forecast.belief, measurement, context, health)
        innovation, rejected = measurement.innovation(*prediction.readings.moments, prediction.noise), None
        complete = measurement.complete
        if self.setup.gate is not None:
            rejected = innovation.abs() > self.setup.gate
            measurement = measurement.without(rejected.unsqueeze(1))
            prediction = self._predict(prediction.belief, measurement, context, health).including(prediction)
        evidence = None
        if measurement.censored is not None and not self.filter.uses_noise_law:
            measurement, evidence = as_gaussian(measurement, *prediction.readings.moments, prediction.noise)
            prediction = self._predict(prediction.belief, measurement, context, health).including(prediction)
        analysis = self._update(prediction, measurement, context, health).including(forecast, prediction)
        if measurement.realisations is None:
            hidden = unresolved(prediction.readings.moments[1], prediction.noise)
            analysis = analysis.including(Report(warnings={UNRESOLVED: hidden}))
        if measurement.stencils and (far := int(context.sensors.far(measurement.stencils).sum())):
            count = innovation.new_full((context.runs,), far)
            analysis = analysis.including(Report(diagnostics={"set_aside": count}, warnings={SET_ASIDE: count > 0}))
        if evidence is not None and "log_evidence" in analysis.diagnostics:
            analysis = analysis.including(Report(diagnostics={"log_evidence": evidence}))
        analysis = health.concluded(analysis, mean_squares(innovation, rejected, complete) if watch else ())
        return Step(measurement.time, Forecast(prediction.belief, forecast.path), analysis, innovation, rejected, first)

    def _predict(
        self, forecast: Belief, measurement: Measurement, context: Context, health: Health
    ) -> Prediction[Belief, HasMoments]:
        prediction = self.filter.predict(forecast, measurement, context)
        if prediction.belief is forecast or (checked := health.checked(prediction, BAD_SENSOR)) is prediction:
            return prediction
        # A lost run has got a stand-in, whose readings are still to be found.
        return self.filter.predict(checked.belief, measurement, context).including(prediction)

    def _update(
        self, prediction: Prediction[Belief, HasMoments], measurement: Measurement, context: Context, health: Health
    ) -> Analysis[Belief]:
        if health.all_lost:
            return Analysis(prediction.belief)
        analysis = self.filter.update(prediction.belief, prediction, measurement, context)
        if not isinstance(analysis, Analysis):
            name, found = type(self.filter).__name__, type(analysis).__name__
            raise InputError(f"{name}.update must return torchda.extend.Analysis(belief), not {found}.")
        return analysis

    def count_seconds(self, **spent: float) -> None:
        self.seconds = {name: total + spent[name] for name, total in self.seconds.items()}

    def restart(self) -> None:
        """Ends a pass that is not the last: goes back to the start with what the filter has learnt."""
        assert isinstance(self.filter, MultiPass)
        with repeatable(self.setup.device):
            self.set_out(self.filter.restart(self.belief, self.context), BAD_UPDATE)

    def set_out(self, belief: Belief, cause: str) -> None:
        """Begins a pass. A run for which the belief is not finite is lost, by this cause."""
        self.health = self.health.at(0, partial(self.label, self.start))
        self.belief = self.health.checked(Analysis(belief), cause).belief
        self.health = self.health.from_first_row()
        self.time, self.rows, self.inputs = self.start, 0, _initial_inputs(self.setup)

    @cached_property
    def functions(self) -> dict[str, MemberFunction]:
        return user_functions(self.context)


def _initial_inputs(setup: Setup) -> list[float]:
    return [given.first_level for given in setup.inputs.values()]
