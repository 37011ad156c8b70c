"""The rows that a run goes through: the observations, then the times to forecast to."""

import copy
import hashlib
import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torchda.core.rows import Rows, delayed_doses, driven, on_steps
from torchda.errors import AssimilationWarning, InputError, require_number
from torchda.observations.clock import Clock, same_instant
from torchda.observations.inputs import bridge_gaps
from torchda.observations.observations import Observations, Truth
from torchda.observations.sensors import SensorSet
from torchda.solve.integrator import Integrator

MAX_FORECAST_ROWS = 1000
FARTHEST = 1e6  # A forecast's reach, in lengths of the record.
LAST_DATE = np.datetime64("9999-12-31", "us")
MOST_STEPS = 1e10  # For one member. The quickest kernel takes days to move an ensemble so far.


def schedules_of(
    observations: Observations, start: Any, forecast_to: Any, burn_in: float, time_step: float | None
) -> list["Schedule"]:
    """One for each group. They all have the same start, unless that is `"each"`."""
    start = observations.start if start is None else start
    if isinstance(start, str) and start == "each":
        groups = observations.by_group()
        return [Schedule(own, *_origin(own, None), forecast_to, burn_in, time_step) for own in groups]
    origin = _origin(observations, start)
    schedules = [Schedule(own, *origin, forecast_to, burn_in, time_step) for own in observations.by_group()]
    latest = max(schedules, key=lambda schedule: schedule.times[0])
    if start is None and any(own.times[own.measured_rows - 1] < latest.times[0] for own in schedules):
        warnings.warn(
            f"All groups start at {origin[0].label(origin[1])}, but the first row of group {latest.observations.group} "
            f"is at {origin[0].label(latest.times[0])}, after another group's last. If each starts at its own first "
            "row, give start=each; if not, give the start.",
            AssimilationWarning,
            stacklevel=3,
        )
    return schedules


def _origin(observations: Observations, start: Any) -> tuple[Clock, float]:
    """The clock, and the start in the model's time."""
    if start is None and observations.times.dtype.kind == "M":
        return Clock(observations.times[0], observations.time_unit, observations.timezone), 0.0
    if start is None:
        start = observations.times[0] if observations.truth is None else observations.truth.times[0]
    clock = Clock.starting(start, observations.time_unit, observations.timezone)
    if (dated := observations.times.dtype.kind == "M") != (clock.origin is not None):
        raise InputError(
            f"The table's times are {'dates' if dated else 'numbers'}, so start must be one too, not {start!r}."
        )
    return clock, clock.time(start)


class Verification(NamedTuple):
    leads: np.ndarray
    required: bool  # Whether the user asked for it.


class Schedule:
    """Its `observations` and `rows` hold only what is assimilated. The same rows of other sensors are `withheld`."""

    truth: Truth | None = None  # One that the user supplied.
    verification: Verification | None = None

    def __init__(
        self,
        observations: Observations,
        clock: Clock,
        start: float,
        forecast_to: Any,
        burn_in: float,
        time_step: float | None,
    ) -> None:
        self.withheld = observations.only(assimilated=False) if observations.withholds else None
        self.observations = observations = observations.only(assimilated=True)
        self.clock, self.start = clock, start
        measured = _without_rounding(self.clock.times(observations.times), self.start)
        if measured[0] < self.start:
            first, begin = self.clock.labels_apart(measured[0], self.start)
            raise InputError(
                f"The first measurement, at {first}, lies before the start, {begin}. Move the start back, or leave it "
                "out to begin at the first row."
            )
        self.measured_rows = len(measured)
        times = np.concatenate([measured, self._forecast_times(measured, forecast_to, time_step)])
        self.times = on_steps(times, time_step, clock, start)
        # Rows at one time share a slot of the result: the first gives its forecast, the last its analysis.
        later = self.times[1:] > self.times[:-1]
        self.opens, self.closes = np.append(True, later), np.append(later, True)
        self.slots = np.append(False, later).cumsum(dtype=np.int32)
        self.empty = observations.values[0].isnan().all(-1).numpy()
        self.inputs = observations.input_values
        if self.inputs is not None:
            self.inputs = bridge_gaps(observations.inputs, self.start, measured, self.inputs)
        require_number("burn_in", burn_in, 0)
        if self.start + burn_in > measured[-1] + 1e-9 * burn_in:
            message = f"The burn-in of {burn_in:g} outlasts the measurements, so the scores cover the whole record."
            warnings.warn(message, AssimilationWarning, stacklevel=3)
            burn_in = 0.0
        self.burn_in = burn_in

    def __len__(self) -> int:
        return len(self.times)

    def effort(self, integrator: Integrator) -> float:
        effort = integrator.effort(np.diff(self.times, prepend=self.start))
        if effort > MOST_STEPS:
            raise InputError(
                f"From {self.clock.label(self.start)} to {self.clock.label(self.times[-1])} there are {effort:.2g} "
                f"steps of {integrator.step:g}. Check start, forecast_to and the unit of time, or take longer steps."
            )
        return effort

    def for_runs(self, runs: slice) -> "Schedule":
        part = copy.copy(self)
        part.observations = self.observations.for_runs(runs)
        part.withheld = self.withheld and self.withheld.for_runs(runs)
        return part

    def of_withheld(self) -> "Schedule":
        """With those in the place of its observations."""
        assert self.withheld is not None
        part = copy.copy(self)
        part.observations, part.withheld = self.withheld, None
        return part

    def without(self, rejected: torch.Tensor) -> "Schedule":
        """With the values (rows, columns) that were rejected as missing ones."""
        part = copy.copy(self)
        part.observations = replace(self.observations, values=self.observations.values.masked_fill(rejected, math.nan))
        return part

    @property
    def rows(self) -> Rows:
        given, (levels, slopes) = self.observations, self._drive
        measured = np.append(~self.empty, np.zeros(len(self) - self.measured_rows, bool))
        tables = given.values, given.std, given.censored, given.realisations, given.tracks
        times = np.append(self.start, self.times)
        return Rows(times, levels, slopes, measured, *tables, delayed_doses(times, levels, given.inputs), begins=True)

    @cached_property
    def _drive(self) -> tuple[np.ndarray, np.ndarray]:
        inputs = self.observations.inputs
        cells = np.full((len(self), len(inputs)), math.nan)
        if self.inputs is not None:
            cells[: self.measured_rows] = self.inputs
        first = [given.first_level for given in inputs.values()]
        return driven(np.append(self.start, self.times), first, cells, inputs, self.clock)

    def require_columns(self, sensors: SensorSet) -> None:
        read, measured = list(self.observations.columns), sensors.columns
        if len(read) != len(measured) or not all(map(_same_column, read, measured)):
            raise InputError(
                f"The sensors measure {len(measured)} value(s) ({', '.join(measured[:6])}), but the table gave "
                f"{len(read)} ({', '.join(read[:6])}). A vector needs the columns name[0], name[1], ..., and an array "
                "name[0,0], name[0,1], ..."
            )

    def scored(self, times: np.ndarray) -> slice:
        """Those of these ascending times that lie between the burn-in and the last measurement."""
        first = np.searchsorted(times, self.start + self.burn_in * (1 - 1e-9))
        return slice(int(first), int(np.searchsorted(times, self.times[self.measured_rows - 1], side="right")))

    def digest(self) -> str:
        """Identifies the data, so that a checkpoint is not continued on other measurements."""
        total = hashlib.sha256(np.append(self.times, self.burn_in).tobytes())
        given, many = self.observations, self.observations.realisations
        for array in (
            given.values,
            given.std,
            given.censored,
            self.inputs,
            *((many.inputs, many.values) if many else ()),
            *(track.flatten() for track in given.tracks.values()),
        ):
            for part in [] if array is None else np.asarray(array).reshape(1 if array.ndim < 3 else len(array), -1):
                total.update(np.where(np.isnan(part), np.inf, part).tobytes())
        return total.hexdigest()

    def digests(self) -> dict[str, str]:
        """Of the data's parts, by what a message calls them."""
        given, last = self.observations, self.measured_rows
        parts = {"times": self.times[:last], "forecast_to": self.times[last:], "burn_in": self.burn_in}
        inputs = [] if self.inputs is None else zip(given.inputs, self.inputs.T, strict=True)
        parts |= {f"input '{column}'": values for column, values in inputs}
        parts |= {"standard deviations": given.std, "censored cells": given.censored}
        parts |= {f"track of sensor '{name}'": track for name, track in given.tracks.items()}
        parts |= {"truth": self.truth and self.truth.values, "leads": self.verification and self.verification.leads}
        held = self.withheld
        tables = [] if held is None else [held.values, held.std, held.censored, *held.tracks.values()]
        parts["withheld values"] = np.concatenate([(), *(np.ravel(own) for own in tables if own is not None)])
        arrays = {name: np.asarray(() if part is None else part, float) for name, part in parts.items()}
        return {
            name: hashlib.sha256(np.nan_to_num(own, nan=np.inf).tobytes()).hexdigest() for name, own in arrays.items()
        }

    def _forecast_times(self, measured: np.ndarray, forecast_to: Any, time_step: float | None) -> np.ndarray:
        if forecast_to is None:
            return measured[:0]
        listed = np.ndim(forecast_to) > 0
        moments = forecast_to if listed else [forecast_to]
        times = np.unique([self.clock.time(moment, "forecast_to") for moment in moments])
        if (times <= measured[-1]).any():
            raise InputError(f"forecast_to must lie after the last measurement, at {self.clock.label(measured[-1])}.")
        self._require_in_reach(times, measured[-1])
        gaps = np.diff(np.unique(np.append(measured, self.start)))
        if listed or not len(gaps):
            return times
        # One time is reached in steps like the table's own.
        spacing = max(float(np.median(gaps)), (times[0] - measured[-1]) / MAX_FORECAST_ROWS)
        spacing = spacing if time_step is None else time_step * max(1, round(spacing / time_step))
        count = math.ceil((times[0] - measured[-1]) / spacing - 1e-6)
        return np.append(measured[-1] + spacing * np.arange(1, count), times)

    def _require_in_reach(self, times: np.ndarray, last: float) -> None:
        """Such a time is a slip, as of milliseconds for days, and would be found out only after a long wait."""
        reach = last + FARTHEST * ((last - self.start) or math.inf)
        if self.clock.origin is not None:
            reach = min(reach, self.clock.times(np.array([LAST_DATE]))[0])
        if (times > reach).any():
            raise InputError(
                f"forecast_to={times[-1]:g} lies too far beyond the record, from {self.clock.label(self.start)} to "
                f"{self.clock.label(last)}. It can be {self.clock.label(reach)} at most: check its unit."
            )


def _without_rounding(times: np.ndarray, start: float) -> np.ndarray:
    """Gives rows whose times differ only by rounding the first one's time."""
    times = np.append(start, times)
    new = np.append(True, ~same_instant(times[1:], times[:-1], start))
    return times[new][new.cumsum() - 1][1:]


def _same_column(read: str, measured: str) -> bool:
    """An array's components may also be numbered straight through."""
    stem, _, index = read.rpartition("[")
    flat = "," in measured and "," not in index and measured.startswith(f"{stem}[")
    return read in (measured, f"{measured}[0]") or flat
