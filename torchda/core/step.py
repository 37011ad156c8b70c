"""The one step: forecast to a row, predict its measurement, and update.

It reads no clock, gives no warning, and changes nothing that it was given. It looks at a tensor's values only by
`happens`, and is differentiable wherever its mathematics is.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from torchda.core.belief import Belief
from torchda.core.context import Context
from torchda.core.ensemble import stand_ins
from torchda.core.filter import Analysis, AnyFilter, Forecast, HasMoments, Prediction, Report
from torchda.core.rows import Row
from torchda.core.whitening import UNRESOLVED, unresolved
from torchda.devices import repeatable
from torchda.models.random import IMPOSSIBLE
from torchda.observations.densities import as_gaussian
from torchda.observations.measurement import Measurement
from torchda.randomness import common_draws, fork
from torchda.rare import happens

AnyPrediction = Prediction[Belief, HasMoments]
Outcome = TypeVar("Outcome", Forecast[Belief], AnyPrediction, Analysis[Belief])

BLEW_UP = "the forecast blew up. Narrow the priors, add bounds, or for an ODE shorten integrator.step."
DREW_NAN = f"the map gave no finite values. {IMPOSSIBLE}"
BAD_SENSOR = "a sensor's function is not finite for the estimate. Add bounds that keep it defined."
BAD_UPDATE = "the update gave values that are not finite. Check the measurement and its noise level, or set a gate."
SET_ASIDE = (
    "Reports were set aside, because they lie outside the domain, on a masked cell or in a hole among the nodes. "
    "set_aside lists them, in the result or the live estimate. If they are many, check their positions' order and unit."
)


class State(NamedTuple):
    """All that goes from one row to the next. Given parameters ride in the belief, as variables without spread."""

    belief: Belief
    rng: Generator


@dataclass(frozen=True)
class Info:
    """What one row did. The entries of lost runs mean nothing."""

    time: float
    forecast: Forecast[Belief]
    analysis: Analysis[Belief]  # With all that the row reported. Without a measurement, its belief is the forecast.
    lost: Mapping[str, Tensor]  # By cause, the runs (runs,) that were not finite, and are now copies of a sound one.
    innovation: Tensor | None = None  # (runs, columns), in predicted standard deviations; NaN where not measured
    rejected: Tensor | None = None  # (runs, columns)
    prediction: tuple[AnyPrediction, Measurement] | None = None  # Before any value was turned away or stood in for.

    def __len__(self) -> int:
        return 1

    @property
    def log_likelihood(self) -> Tensor | None:
        """Of the row's values given those before (runs, 1), if anything was measured or lost."""
        density = self.analysis.diagnostics.get("log_evidence")
        return None if density is None else density.unsqueeze(1)

    @property
    def predicted(self) -> tuple[Tensor, Tensor] | None:
        """The mean and spread (runs, columns) that the measurements were to have, on the scale of their noise."""
        if self.prediction is None:
            return None
        prediction, measurement = self.prediction
        if measurement.realisations is not None:  # Each realisation has its own.
            return None
        mean, spread = prediction.noise.added_to(*prediction.readings.moments)
        return mean.where(measurement.used[:, 0], math.nan), spread.where(measurement.used[:, 0], math.nan)


def start(filter: AnyFilter, context: Context, rng: Generator) -> State:
    """The prior, at `context.parameters`. In a later group it knows what `context.handover` does."""
    context = context.for_row(context.interval, fork(rng))
    belief, earlier = filter.start(context), context.handover and context.handover.own
    return State(belief if earlier is None else belief.continuing(earlier), context.rng)


def step(filter: AnyFilter, context: Context, state: State, row: Row) -> tuple[State, Info]:
    """Takes every run to the row, and assimilates what was measured there."""
    context, lost = context.for_row(row.interval, fork(state.rng)), dict[str, Tensor]()
    with repeatable(context.device), common_draws(context.runs, context.copies):
        forecast = filter.forecast(state.belief, row.interval, context)
        cause = DREW_NAN if context.model.draws else BLEW_UP
        forecast = _checked(_continuing(forecast, state.belief), cause, lost, context)
        if row.measurement is None or _all_lost(lost):
            info = Info(row.interval.end, forecast, Analysis(forecast.belief).including(forecast), lost)
        else:
            info = _assimilated(filter, forecast, row.measurement, lost, context)
    return State(info.analysis.belief, context.rng), info


def _assimilated(
    filter: AnyFilter, forecast: Forecast[Belief], measurement: Measurement, lost: dict[str, Tensor], context: Context
) -> Info:
    """Predicts the measurement, turns outliers away, stands in for censored values, and updates."""
    prediction = _predicted(filter, forecast.belief, measurement, lost, context)
    first, innovation, rejected = (prediction, measurement), None, None
    if context.reports:
        innovation = measurement.innovation(*prediction.readings.moments, prediction.noise)
    if innovation is not None and context.gate is not None:
        rejected = innovation.abs() > context.gate
        measurement = measurement.without(rejected.unsqueeze(1))
        prediction = _predicted(filter, prediction.belief, measurement, lost, context).including(prediction)
    correction = None
    if measurement.censored is not None and not filter.uses_noise_law:
        measurement, correction = as_gaussian(measurement, *prediction.readings.moments, prediction.noise)
        prediction = _predicted(filter, prediction.belief, measurement, lost, context).including(prediction)

    analysis = Analysis(prediction.belief) if _all_lost(lost) else _updated(filter, prediction, measurement, context)
    if correction is not None and "log_evidence" in analysis.diagnostics:
        analysis = analysis.including(Report(diagnostics={"log_evidence": correction}))
    remarks = _remarks(prediction, measurement, context) if context.reports else []
    analysis = _checked(analysis.including(forecast, prediction, *remarks), BAD_UPDATE, lost, context)
    forecast = Forecast(prediction.belief, forecast.path)
    return Info(measurement.time, forecast, analysis, lost, innovation, rejected, first)


def _predicted(
    filter: AnyFilter, forecast: Belief, measurement: Measurement, lost: dict[str, Tensor], context: Context
) -> AnyPrediction:
    prediction = _continuing(filter.predict(forecast, measurement, context), forecast)
    if prediction.belief is forecast or (checked := _checked(prediction, BAD_SENSOR, lost, context)) is prediction:
        return prediction
    # A lost run has got a stand-in, whose readings are still to be found.
    return filter.predict(checked.belief, measurement, context).including(prediction)


def _updated(
    filter: AnyFilter, prediction: AnyPrediction, measurement: Measurement, context: Context
) -> Analysis[Belief]:
    analysis = filter.assimilate(prediction, measurement, context)
    if context.model.held:
        analysis = replace(analysis, belief=analysis.belief.holding_last(context.model.held, prediction.belief))
    if context.reports or "log_evidence" in analysis.diagnostics:
        return analysis
    correction: Tensor | float = 0.0
    if measurement.censored is not None:
        measurement, correction = as_gaussian(measurement, *prediction.readings.moments, prediction.noise)
        prediction = filter.predict(prediction.belief, measurement, context)
    density = filter.log_density(prediction, measurement, context) + correction
    return analysis.including(Report(diagnostics={"log_evidence": density}))


def _remarks(prediction: AnyPrediction, measurement: Measurement, context: Context) -> list[Report]:
    """On values that count for less than they should."""
    remarks = []
    if measurement.realisations is None:
        remarks.append(Report(warnings={UNRESOLVED: unresolved(prediction.readings.moments[1], prediction.noise)}))
    if measurement.aside:
        count = torch.full((context.runs,), measurement.aside, dtype=context.dtype, device=context.device)
        remarks.append(Report(diagnostics={"set_aside": count}, warnings={SET_ASIDE: count > 0}))
    return remarks


def _continuing(outcome: Outcome, earlier: Belief) -> Outcome:
    belief = outcome.belief.continuing(earlier)
    return outcome if belief is outcome.belief else replace(outcome, belief=belief)


def _checked(outcome: Outcome, cause: str, lost: dict[str, Tensor], context: Context) -> Outcome:
    """Notes the runs whose belief is not finite, and puts a copy of a sound run in their place.

    The copy keeps NaN out of the batch's linear algebra and adaptive steps; it is never reported.
    """
    belief = outcome.belief
    if context.reports:
        figures = belief.moments[1]
    else:  # Nothing else needs the moments then.
        parts = [tensor.detach().unsqueeze(1) for tensor in belief.bare().values()]
        figures = torch.stack([part.sum(list(range(1, part.ndim))) for part in parts], 1)
    if not happens(figures - figures):  # That is zero, unless a figure is not finite.
        return outcome
    sound = figures.isfinite().all(1)
    lost[cause] = ~sound | lost.get(cause, False)
    return replace(outcome, belief=belief.of_runs(stand_ins(sound)))


def _all_lost(lost: Mapping[str, Tensor]) -> bool:
    return any(runs.all() for runs in lost.values())
