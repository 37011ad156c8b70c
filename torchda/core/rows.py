"""One row of a table, and the interval and the measurement that it stands for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchda.core.context import Context
from torchda.devices import sent
from torchda.errors import InputError
from torchda.models.options import ON_A_STEP
from torchda.observations.clock import Clock, same_instant
from torchda.observations.inputs import Input
from torchda.observations.measurement import Measurement
from torchda.observations.observations import Realisations
from torchda.solve.integrator import Interval


@dataclass(frozen=True)
class Row:
    """What is known at one time. NaN marks what was not measured."""

    time: float
    values: Tensor | None = None  # (runs or 1, columns)
    std: Tensor | None = None  # (columns,)
    inputs: Sequence[float] | None = None
    realisations: Realisations | None = None
    censored: Tensor | None = None  # As `values`: −1 where all that is known is "below the value", +1 for "above".
    tracks: Mapping[str, Tensor] = field(default_factory=dict)  # Each moving sensor's positions (count, dimensions).


def interval_to(
    row: Row, now: float, levels: Sequence[float], inputs: Mapping[str, Input], clock: Clock, start: float
) -> tuple[Interval, list[float]]:
    """The stretch from `now`, when the inputs have these `levels`, up to the row; and their levels from then on."""
    end = now if same_instant(row.time, now, start) else row.time
    if end < now:
        then, current = clock.labels_apart(end, now)
        raise InputError(f"Time {then} lies before {current}, where the estimate stands. Times must not decrease.")
    following, slopes, span = list(levels), [], end - now
    for index, (column, given) in enumerate(inputs.items()):
        if span and math.isnan(levels[index]):
            raise InputError(
                f"Input '{column}' has no value at {clock.label(now)}. Give one in a row at that time, or as the "
                "input's `initial`."
            )
        value = math.nan if row.inputs is None else float(row.inputs[index])
        if given.adds_to is not None:  # A dose's level is the amount that waits for time to move on.
            following[index] = (0.0 if span else levels[index]) + (0.0 if math.isnan(value) else value)
        elif not math.isnan(value):
            following[index] = value
        slopes.append((following[index] - levels[index]) / span if span and given.interpolation == "linear" else 0.0)
    return Interval(now, end, tuple(levels), tuple(slopes)), following


def measurement_of(row: Row, inputs: Sequence[float], context: Context) -> Measurement:
    """The row's values on the run's device and the noise's scale, for each run."""
    assert row.values is not None
    given = row.values.unsqueeze(1) if row.realisations is None else row.realisations.values
    missing, like, time = given.isnan(), context.empty(), context.interval.end
    if stencils := context.sensors.stencils(row.tracks, f"the row at time {time:.10g}"):
        missing = missing | context.sensors.far(stencils)
    complete = not missing.any()
    values = context.sensors.to_noise_scale(given)
    values, used = sent(values if complete else values.masked_fill(missing, 0.0), like), sent(~missing, like)
    if values.shape[0] != context.runs:
        values, used = values.expand(context.runs, -1, -1), used.expand(context.runs, -1, -1)
    std = None if row.std is None else sent(row.std, like)
    censored = None
    if row.censored is not None and row.censored.any():
        censored = sent(row.censored.unsqueeze(1).to(like.dtype), like)
    return Measurement(context.sensors, time, inputs, values, used, complete, std, row.realisations, censored, stencils)


def on_steps(times: np.ndarray, time_step: float | None, clock: Clock, start: float) -> np.ndarray:
    """Refuses times between a map's steps. Those that share a step get the first one's time."""
    if time_step is None:
        return times
    steps = np.round((times - start) / time_step)
    missed = abs(times - start - steps * time_step) > ON_A_STEP * time_step + 4 * np.spacing(abs(times))
    for time in times[missed][:1]:
        before = start + time_step * math.floor((time - start) / time_step)
        raise InputError(
            f"Time {clock.label(time)} lies between two steps of the map, at {clock.label(before)} and "
            f"{clock.label(before + time_step)}. Check time_step and start, or move the row to a step."
        )
    return np.where(steps == 0, start, times[np.searchsorted(steps, steps)])
