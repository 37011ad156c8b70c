"""Takes a fit's draws through other rows: other times, inputs, doses and groups."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.devices import repeatable
from torchda.errors import AssimilationWarning, InputError, TorchdaError, require_choice, require_flag, require_integer
from torchda.infer.likelihood.base import Record
from torchda.infer.likelihood.replay import Replay
from torchda.limits import require_memory
from torchda.models.model import moving_places, moving_variables
from torchda.observations.clock import same_instant
from torchda.observations.inputs import Input
from torchda.observations.observations import Observations
from torchda.observations.sensors import Sensor, SensorSet, none_withheld
from torchda.randomness import Stream, generator, next_seed, seeded
from torchda.run.fitted import Fitted, Group, Smoother, Unknowable, blank_rows, interleaved
from torchda.run.replicas import Read
from torchda.run.schedule import Schedule, schedules_of
from torchda.run.twin import true_start
from torchda.solve.propagator import Propagator

USUAL_DRAWS, FEWEST_DRAWS, USUAL_VALUES = 1000, 32, 2**25
WAYS_OUT = "Predict from the end of the record on, give states= or new=True, or fit with smc."


@dataclass(frozen=True)
class Drawn:
    """One group's draws, in float64 on the CPU. One that failed is NaN."""

    table: Observations
    rows: np.ndarray  # Their places among those of all groups.
    new: bool
    variables: Tensor  # (draws, rows, moving): the states, and the parameters that have process noise.
    parameters: Tensor  # (draws, the other variables)
    readings: Tensor  # (draws, rows, columns)
    measurements: Tensor  # The same with their noise.


class _Way(NamedTuple):
    """The rows that draws go through."""

    schedule: Schedule
    wanted: np.ndarray  # Those that were asked for.


def predicted(
    fitted: Fitted,
    observations: Any,
    *,
    start: Any = None,
    states: Mapping[str, Any] | None = None,
    new: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> tuple[list[Drawn], SensorSet]:
    """For each group of the observations, or of the fit if they are just times. `Result.predict` has the arguments."""
    require_flag("new", new)
    require_integer("seed", seed, 0)
    if not isinstance(states or {}, Mapping):
        raise InputError(f"states is a dictionary of starts by name, such as {{'x': 0.0}}, not {states!r}.")
    if isinstance(observations, Observations) and observations.crowd:
        raise InputError("A prediction is for one trajectory of each group, and these are many realisations.")
    if not isinstance(observations, Observations):
        observations = _at_times(fitted, observations)
    observations = replace(observations, sensors=none_withheld(observations.sensors))
    tables, rows = observations.by_group(), observations.rows_by_group().values()
    with torch.inference_mode(), repeatable(fitted.device), ExitStack() as stack:
        predictor = _Predictor(fitted, tables, stack, start, states or {}, new)
        predictor.choose_draws(draws, generator(seed, Stream.PREDICTION))
        rngs = (generator(seed, Stream.PREDICTION, group=1 + number) for number in range(len(tables)))
        drawn = list(map(predictor.drawn, rows, tables, rngs))
    failed = torch.stack([own.variables.isnan().any(2).any(1) for own in drawn])
    if failed.all():
        raise TorchdaError("The model failed for every draw. Check the new times and inputs, and their units.")
    if failed.any():
        message = f"The model failed for {int(failed.any(0).sum())} of {failed.shape[1]} draws, which are NaN."
        warnings.warn(f"{message} Means and intervals leave them out.", AssimilationWarning, stacklevel=4)
    return drawn, predictor.context.sensors


def _at_times(fitted: Fitted, times: Any) -> Observations:
    """For every fitted group."""
    if isinstance(times, str | Mapping) or np.ndim(times) > 1:
        raise InputError(
            f"predict takes a list of times, or observations from read_observations, not a {type(times).__name__}. "
            "For a table without measurements, read it with sensors={}."
        )
    if not np.size(times):
        raise InputError("predict needs at least one time, and the list is empty.")
    clock, names = fitted.groups[0].clock, [group.name for group in fitted.groups]
    moments = list(times) if np.ndim(times) else [times]
    if len({group.clock.origin for group in fitted.groups}) > 1 and any(isinstance(own, Real) for own in moments):
        raise InputError("The groups' clocks start at different dates, so give the times to predict as dates.")
    ordered = clock.moments(np.sort([clock.time(moment, "a time to predict") for moment in moments]))
    labels = None if names[0] is None else np.tile(np.array(names, object), len(moments))
    return replace(blank_rows(np.repeat(ordered, len(names))), groups=labels)


class _Predictor:
    """`tables` has the rows of each group."""

    def __init__(
        self,
        fitted: Fitted,
        tables: Sequence[Observations],
        stack: ExitStack,
        start: Any,
        states: Mapping[str, Any],
        new: bool,
    ) -> None:
        self.fitted, self.model, self.stack, self.start, self.new = fitted, fitted.model, stack, start, new
        self.numbers = {group.name: number for number, group in enumerate(fitted.groups)}
        self.records = fitted.observations.by_group() if fitted.observations else []
        self.rows = sum(len(table.times) for table in tables)
        for name in states:
            require_choice("state in states:", name, [own.name for own in moving_variables(self.model)])
        self.states = {name: self.model.per_component("The start", name, value) for name, value in states.items()}
        self.borrows = bool(fitted.inputs) and not tables[0].inputs  # The fit's own inputs and doses then hold.
        self.inputs = (
            self._fitted("The table has no inputs, so it takes those of").inputs if self.borrows else tables[0].inputs
        )
        if lacking := [column for column in fitted.inputs if column not in self.inputs]:
            raise InputError(f"The fit had the input '{lacking[0]}'. Read it from the new table too, in inputs=.")
        sensors = tables[0].sensors or self._fitted("The table has no sensors, so it takes those of").sensors
        if not tables[0].sensors and any(sensor.track is not None for sensor in sensors.values()):
            raise InputError("A sensor moves, so a prediction needs its track. Read the new table with the sensors.")
        self.context = self._context(none_withheld(sensors), self.inputs)
        for table in tables:
            self._require_distinct(table.group)
            if table.sensors:
                self.fitted.schedule(table, self._group(table)).require_columns(self.context.sensors)

    def choose_draws(self, count: int | None, rng: Generator) -> None:
        each = self.rows * (self.model.size + 2 * len(self.context.sensors.columns))
        count = min(USUAL_DRAWS, max(FEWEST_DRAWS, USUAL_VALUES // each)) if count is None else count
        require_integer("draws", count, 1)
        require_memory(32.0 * count * each, f"{count:,} draws at {self.rows:,} rows", "Lower draws.")
        order = torch.randperm(len(self.fitted.first), generator=rng, device="cpu")
        self.fitted = self.fitted.of_draws(order[torch.arange(count, device="cpu") % len(order)])

    def drawn(self, rows: np.ndarray, table: Observations, rng: Generator) -> Drawn:
        group, number = self._group(table), self.numbers.get(table.group)
        on_device, sensors = seeded(next_seed(rng), self.context.device), self.context.sensors
        if self.borrows and number is None:
            called = "A table without groups" if table.group is None else f"Group {table.group}"
            raise InputError(f"{called} was not fitted, so it needs inputs of its own. Read them from the table too.")
        if number is not None and not self.new and self.start is None and not self.states:
            course, way = self._going_on(table, number, on_device)
        else:
            way = (
                self._joined(table, group, number) if self.borrows and number is not None else self._alone(table, group)
            )
            first = self._newcomers(rng) if self.new or number is None else self._starts(number, on_device)
            course = self._forward(true_start(self.model, first, self.states), way.schedule, on_device)
        course, moving = course[:, (way.wanted - len(way.schedule)).tolist()], moving_places(self.model)
        times, inputs = way.schedule.times[way.wanted], way.schedule.rows.levels[1 + way.wanted]
        read, constant = Read.along(course, sensors, times, inputs, table), np.delete(range(self.model.size), moving)
        variables = course[..., moving].cpu(), course[:, 0, constant.tolist()].cpu()
        readings = read.readings.cpu(), read.with_noise(sensors, table, rng)
        return Drawn(table, rows, self.new or number is None, *variables, *readings)

    def _going_on(self, table: Observations, number: int, rng: Generator) -> tuple[Tensor, _Way]:
        """As the very system that was fitted. The course (draws, rows, variables) is that of the way's last rows."""
        fitted, group = self.fitted, self.fitted.groups[number]
        first = float(group.clock.times(table.times)[0])
        if fitted.last is not None and _no_earlier(first, group.reached, group):
            way = self._joined(table, group, number, group.reached)
            return self._forward(fitted.last[:, number], way.schedule, rng, int(way.wanted[0])), way
        later = _no_earlier(first, group.end, group)
        as_fitted = later or self.borrows or not self.inputs or self._is_record(table, number)
        if as_fitted and (self.model.random or fitted.first[:, number].isnan().any()):
            self._fitted("Within the record, the states depend on")
            way = self._joined(table, group, number)
            return self._smoothed(self._smoother, number, way.schedule, rng), way
        if self.model.random:
            raise InputError(
                "The model is random, and the table has other inputs within the fitted record, so the fitted course "
                "does not hold for it. For another course from the fitted start, give start=; or give new=True."
            )
        if later or self.borrows:
            way = self._joined(table, group, number)
        else:
            self._require_no_earlier_dose(first, number)
            way = self._alone(table, group)
        return self._forward(self._starts(number, rng), way.schedule, rng), way

    def _starts(self, number: int, rng: Generator) -> Tensor:
        """A fitted group's draws at its start. Those of the given states do not matter."""
        first, group = self.fitted.first[:, number], self.fitted.groups[number]
        if not true_start(self.model, first, self.states).isnan().any():
            return first
        self._fitted("The start depends on")
        record = self.records[number]
        rows = interleaved(record, group.clock.times(record.times), np.array([group.start]), None, record.inputs)
        return self._smoothed(self._start_smoother, number, self.fitted.schedule(rows[0], group), rng)[:, 0].cpu()

    def _newcomers(self, rng: Generator) -> Tensor:
        """Each draw's shared parameters, with all else drawn from its prior given those."""
        own = {variable.name: variable for variable in (*self.model.own, *moving_variables(self.model))}
        return self.model.redrawn(self.fitted.first[:, 0], own.values(), rng).detach()

    def _forward(self, members: Tensor, schedule: Schedule, rng: Generator, first: int = 0) -> Tensor:
        """Their course (draws, rows, variables) through the rows from the `first` on, with fresh process noise."""
        members, record = members.to(self.context.device), Record.of(schedule.rows, self.context)
        if not (first or self.model.random):
            return self._replay.courses(members, record, rng)
        context, course = self._replay.context_for(record), [members[None]]
        propagate = context.once(_propagator, len(members))
        rows = schedule.rows if first else schedule.rows.for_model(self.model, context.plan.doses)
        for interval in islice(rows.each_interval(), first, None):
            course.append(propagate(course[-1], interval, rng)[0] if interval.end > interval.start else course[-1])
        return torch.cat(course[1:]).transpose(0, 1)

    def _smoothed(self, smoother: Smoother, number: int, schedule: Schedule, rng: Generator) -> Tensor:
        try:
            return smoother.courses(number, schedule, rng)
        except Unknowable as cause:
            raise InputError(f"{cause} {WAYS_OUT}") from None

    def _group(self, table: Observations) -> Group:
        """With the clock and the start that hold for this table."""
        groups, start = self.fitted.groups, self.start
        if start is None and table.group in self.numbers:
            return groups[self.numbers[table.group]]
        if start is None and len({(group.clock.origin, group.start) for group in groups}) == 1:
            return groups[0]
        table = replace(table, time_unit=groups[0].clock.unit, timezone=table.timezone or groups[0].clock.timezone)
        (own,) = schedules_of(table, "each" if start is None else start, None, 0.0, self.model.time_step)
        return Group(table.group, own.clock, own.start, own.start, own.start)

    def _alone(self, table: Observations, group: Group) -> _Way:
        return _Way(self.fitted.schedule(table, group), np.arange(len(table.times)))

    def _joined(self, table: Observations, group: Group, number: int, pause: float | None = None) -> _Way:
        """Through the fitted rows too, and through one at the `pause`, which no row of the table precedes."""
        times = group.clock.times(table.times)
        if pause is None and self._is_record(table, number):
            return self._alone(self.records[number], group)
        if self.fitted.inputs:
            self._fitted("The earlier inputs and doses are in")
        record = self.records[number] if self.records else blank_rows(np.array([group.end]))
        own = group.clock.times(record.times)
        if None in self.model.counters.values() and not _no_earlier(times[0], own[-1], group):
            raise InputError(
                "A counter goes back to zero after each row, so further rows among the fitted ones would change what "
                "those count. Predict at the fitted rows or after them, or give the counter a period."
            )
        values = table.input_values
        if pause is not None:
            times = np.append(pause, times).clip(max(pause, own[-1]))
            values = None if values is None else np.vstack([np.full_like(values[:1], math.nan), values])
        rows, wanted = interleaved(record, own, times, values, self.inputs)
        return _Way(self.fitted.schedule(rows, group), wanted[pause is not None :])

    def _is_record(self, table: Observations, number: int) -> bool:
        """Whether the table has just the fitted rows, with their inputs."""
        if not self.records or not np.array_equal(table.times, (record := self.records[number]).times):
            return False
        if table.input_values is None or record.input_values is None:
            return table.input_values is None
        same = list(table.inputs.items()) == list(record.inputs.items())
        return same and np.array_equal(table.input_values, record.input_values, equal_nan=True)

    def _require_no_earlier_dose(self, first: float, number: int) -> None:
        """For a table that begins within the record. It may mean to add to such a dose, or to do without it."""
        group, doses = self.fitted.groups[number], [own for own in self.fitted.inputs if self.inputs[own].adds_to]
        if not doses or _no_earlier(group.start, first, group):
            return
        if self.records and (record := self.records[number]).input_values is not None:
            amounts = record.input_values[group.clock.times(record.times) < first]
            if not np.nan_to_num(amounts[:, [column in doses for column in record.inputs]]).any():
                return
        raise InputError(
            f"The table begins at {group.clock.label(first)}, within the fitted record and after some of its doses. "
            f"If those count, put them into the table. If not, give start={group.clock.label(group.start)}."
        )

    def _require_distinct(self, name: str | None) -> None:
        """A label that was only saved another way would otherwise pass for a new group."""
        if name is None or name in self.numbers or self.new:
            return
        if known := self._spellings.get(_spelling(name)):
            raise InputError(f"Group '{name}' was not fitted, but '{known}' was. Write it so, or rename a new one.")

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {_spelling(name): name for name in self.numbers if name is not None}

    def _fitted(self, cause: str) -> Observations:
        if self.fitted.observations is None:
            raise InputError(f"{cause} the fitted observations. A loaded result does not hold them: give fitted=.")
        return self.fitted.observations

    def _context(self, sensors: Mapping[str, Sensor], inputs: Mapping[str, Input]) -> Context:
        context = self.fitted.context(sensors, inputs, self.rows)
        self.stack.enter_context(context.plan)
        return context

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self.context, len(self.fitted.first))

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self.fitted, self._context(self.records[0].sensors, self.inputs))

    @cached_property
    def _start_smoother(self) -> Smoother:
        return Smoother(self.fitted, self._context(self.records[0].sensors, self.records[0].inputs))


def _propagator(context: Context, members: int) -> Propagator:
    return Propagator(context.plan, members)


def _no_earlier(time: float, other: float, group: Group) -> bool:
    return bool(time >= other or same_instant(time, other, group.start))


def _spelling(label: str) -> str:
    return re.sub(r"^0+(?=\d)|(?<=\d)\.0*$", "", label.casefold())
