"""The rows that a filter goes through: many as arrays on the host, or one as a step takes it."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.devices import sent
from torchda.errors import InputError
from torchda.models.model import Model
from torchda.models.options import ON_A_STEP
from torchda.observations.clock import Clock
from torchda.observations.inputs import Input
from torchda.observations.measurement import Measurement
from torchda.observations.observations import Realisations
from torchda.solve.interval import Interval, Pending, instant_before


class Row(NamedTuple):
    interval: Interval  # That leads to it.
    measurement: Measurement | None


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows. The measurements may end before the times do, and NaN marks what was not measured."""

    times: np.ndarray  # (1 + rows,): the first is where the beliefs stand.
    levels: np.ndarray  # (1 + rows, inputs): the known inputs at each of those times.
    slopes: np.ndarray  # (rows, inputs): their rates of change on the way to each row.
    measured: np.ndarray  # (rows,): whether there is an update.
    values: Tensor  # (runs or 1, measured rows, columns)
    std: Tensor | None = None  # (measured rows, columns)
    censored: Tensor | None = None  # As `values`: −1 where all that is known is "below the value", +1 for "above".
    realisations: Realisations | None = None
    tracks: Mapping[str, Tensor] = field(default_factory=dict)  # By moving sensor: (measured rows, count, dimensions).
    delayed: tuple[Pending, ...] = ()  # The doses with a delay, in order, and with those from before the first time.
    begins: bool = False  # Whether the prior holds at the first time.
    steady: bool = False  # Whether the states go to their steady state on the way to the first row.

    def __len__(self) -> int:
        return len(self.measured)

    @classmethod
    def joined(cls, groups: Sequence["Rows"]) -> "Rows":
        """Those of groups that differ only in their values, as further runs."""
        if len(groups) == 1:
            return groups[0]
        censored = None
        if any(own.censored is not None for own in groups):
            censored = torch.cat(
                [torch.zeros_like(own.values) if own.censored is None else own.censored for own in groups]
            )
        measured = np.any([own.measured for own in groups], 0)
        return replace(
            groups[0], measured=measured, values=torch.cat([own.values for own in groups]), censored=censored
        )

    def up_to(self, count: int) -> Self:
        """The first rows."""
        times, levels = self.times[: 1 + count], self.levels[: 1 + count]
        return replace(self, times=times, levels=levels, slopes=self.slopes[:count], measured=self.measured[:count])

    def for_model(self, model: Model, doses: Iterable[int]) -> Self:
        """With its steady start, if it has one. A row at the start then lies an instant after the first time.

        Args:
            doses: Their numbers among the inputs.
        """
        if not (model.steady_start and self.begins):
            return self
        times, levels = self.times.copy(), self.levels.copy()
        for later in self.levels[1:][times[1:] == times[0]]:
            levels[0] = np.where(np.isnan(levels[0]), later, levels[0])
        if np.isnan(levels[0]).any():
            raise InputError("A steady start needs each input's level. Give it in the first row, or as its `initial`.")
        if times[1] == times[0]:
            times[0], levels[0, list(doses)] = instant_before(times[0]), 0.0
        return replace(self, times=times, levels=levels, begins=False, steady=True)

    def row(self, index: int, context: Context) -> Row:
        interval = (self if index else self.for_model(context.model, context.plan.doses)).interval(index)
        return Row(interval, self.measurement(index, context) if self.measured[index] else None)

    def interval(self, index: int) -> Interval:
        start, end = self.times[index : index + 2].tolist()
        pending = self.delayed and self.delayed[: bisect_left(self.delayed, end, key=attrgetter("time"))]
        levels, slopes = tuple(self.levels[index].tolist()), tuple(self.slopes[index].tolist())
        return Interval(start, end, levels, slopes, True, pending, self.steady and not index)

    def each_interval(self) -> Iterator[Interval]:
        return map(self.interval, range(len(self)))

    def tracks_at(self, index: int) -> dict[str, Tensor]:
        return {name: track[index] for name, track in self.tracks.items()}

    def measurement(self, index: int, context: Context) -> Measurement:
        """A row's values on the run's device and the noise's scale, for each run."""
        sensors, like, time = context.sensors, context.empty(), float(self.times[1 + index])
        realisations = None if self.realisations is None else self.realisations.row(index)
        given = self.values.narrow(1, index, 1) if realisations is None else realisations.values
        missing = given.isnan()
        stencils, aside = sensors.stencils(self.tracks_at(index)), 0
        if stencils or sensors.unusable is not None:
            aside = int(((far := sensors.far(stencils)) & ~missing[0, 0]).sum())
            missing = missing | far
        complete = not missing.any()
        values = sensors.to_noise_scale(given)
        values, used = sent(values if complete else values.masked_fill(missing, 0.0), like), sent(~missing, like)
        std = None if self.std is None else sent(self.std[index], like)
        censored = None
        if self.censored is not None and self.censored[:, index].any():
            censored = sent(self.censored[:, index, None].to(like.dtype), like)
        inputs = self.levels[1 + index].tolist()
        tables = values, used, complete, std, realisations, censored, stencils, aside
        return Measurement(sensors, time, inputs, *tables).for_runs(context.runs)


def driven(
    times: np.ndarray, first: Sequence[float], cells: np.ndarray, inputs: Mapping[str, Input], clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """The `levels` and `slopes` of `Rows` with these times.

    Args:
        first: The inputs' levels at the first time.
        cells: What the rows say of them (rows, inputs), with NaN for nothing.
    """
    spans = np.diff(times)
    levels, slopes = np.empty((len(times), len(inputs))), np.zeros((len(spans), len(inputs)))
    for index, (column, given) in enumerate(inputs.items()):
        levels[0, index] = level = first[index]
        for row, (span, cell) in enumerate(zip(spans.tolist(), cells[:, index].tolist(), strict=True)):
            if span and math.isnan(level):
                raise InputError(
                    f"Input '{column}' has no value at {clock.label(times[row])}. Give one in a row at that time, or "
                    "as the input's `initial`."
                )
            before = level
            if given.adds_to is not None:  # A dose's level is the amount that waits for time to move on.
                level = (0.0 if span else before) + (0.0 if math.isnan(cell) else cell)
            elif not math.isnan(cell):
                level = cell
            levels[1 + row, index] = level
            if span and given.interpolation == "linear":
                slopes[row, index] = (level - before) / span
    return levels, slopes


def delayed_doses(times: np.ndarray, levels: np.ndarray, inputs: Mapping[str, Input]) -> tuple[Pending, ...]:
    """Those of `Rows` with these times and levels. A dose at the last time still waits in the levels."""
    delayed = [given.delay != 0 for given in inputs.values()]
    if not any(delayed):
        return ()
    rows, numbers = ((levels[:-1] != 0) & delayed & (np.diff(times) > 0)[:, None]).nonzero()
    return tuple(map(Pending, numbers.tolist(), times[rows].tolist(), levels[rows, numbers].tolist()))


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
