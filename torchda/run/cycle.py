"""Where a filter stands in one group's rows. It drives `scan`, keeps its time, and gives its warnings."""

import copy
import math
import time as timer
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from torchda.core.belief import Belief
from torchda.core.context import Context, user_functions
from torchda.core.ensemble import stand_ins
from torchda.core.filter import AnyFilter, FixedInterval, Forecast, WithForecast
from torchda.core.handover import Handover
from torchda.core.rows import Rows
from torchda.core.scan import Backend, Stretch, scan
from torchda.core.step import Info, State, start
from torchda.errors import InputError
from torchda.filters.compiled.backend import backend_for
from torchda.models.functions import MemberFunction
from torchda.observations.clock import Clock
from torchda.observations.sensors import SensorSet
from torchda.run.health import Health
from torchda.run.schedule import Schedule
from torchda.run.setup import Setup, require_suitable
from torchda.solve.interval import Interval, Pending


class Cycle:
    """A copy can go ahead without changing the original. `steps` is the number of integration steps planned."""

    time: float
    rows: int  # That are done.
    inputs: list[float]
    pending: tuple[Pending, ...]  # The doses that were given before that time, and may still arrive.

    def __init__(
        self, setup: Setup, clock: Clock, origin: float, steps: float = math.inf, group: str | None = None
    ) -> None:
        self.setup, self.clock, self.start, self.group = setup, clock, origin, group
        self.filter: AnyFilter = setup.stepped_filter
        self.context = setup.context(origin, steps, grouped=group is not None)
        require_suitable(self.filter, self.context)
        self.began = timer.perf_counter()
        self.state = start(self.filter, self.context, self.context.rng)
        self.health = Health(np.zeros((setup.runs, 3)), setup.first_run)
        self.seconds = {"forecast": 0.0, "update": 0.0}
        self.interval = Interval(0.0, 0.0)  # The latest.
        self._rewind()

    @property
    def belief(self) -> Belief:
        return self.state.belief

    @cached_property
    def functions(self) -> dict[str, MemberFunction]:
        return user_functions(self.context)

    @cached_property
    def withheld_context(self) -> Context:
        """In which the withheld sensors take the place of the others."""
        setup = self.setup
        return self.context.afresh(sensors=SensorSet(setup.model, setup.withheld, self.start, setup.input_names))

    def label(self, time: float) -> str:
        return self.clock.label(time) + ("" if self.group is None else f" of group {self.group}")

    def backend(self, rows: float) -> Backend:
        """For a job of so many rows."""
        return backend_for(self.filter, self.context, rows)

    def through(self, rows: Rows, backend: Backend, first: int = 0, watch: bool = True) -> Iterator[Info | Stretch]:
        """Goes through the rows from the `first` on, and stands after each row or stretch that it yields.

        Args:
            watch: Warns when the innovations say that a run has lost the truth.
        """
        forecasting = 0.0

        def timed(belief: Belief, interval: Interval, context: Context) -> Forecast[Belief]:
            nonlocal forecasting
            began = timer.perf_counter()
            forecast = self.filter.forecast(belief, interval, context)
            forecasting += timer.perf_counter() - began
            return forecast

        began = timer.perf_counter()
        for state, info in scan(WithForecast(self.filter, timed), self.context, self.state, rows, backend, first):
            self.advance(state, info, watch)
            first += len(info)
            self.interval = rows.interval(first - 1)
            self.time, self.inputs = self.interval.end, rows.levels[first].tolist()
            self.pending = self.interval.pending and self._still_pending()
            self.count_seconds(forecast=forecasting, update=timer.perf_counter() - began - forecasting)
            yield info
            began, forecasting = timer.perf_counter(), 0.0

    def _still_pending(self) -> tuple[Pending, ...]:
        delays, upper = {number: dose.delay for number, dose in self.context.plan.doses.items()}, self.setup.model.upper
        longest = {number: float(upper[own]) if isinstance(own, int) else own for number, own in delays.items()}
        # Twice, to be clear of any rounding.
        return tuple(own for own in self.interval.pending if own.time + 2 * longest[own.input] >= self.time)

    def advance(self, state: State, info: Info | Stretch, watch: bool) -> None:
        """Takes over what `scan` found. If a warning is raised as an error, nothing has changed."""
        self.health = self.health.after(info, self.rows, self.label, watch)
        self.state, self.rows = state, self.rows + len(info)

    def count_seconds(self, **spent: float) -> None:
        self.seconds = {name: total + spent[name] for name, total in self.seconds.items()}

    def set_out(self, state: State, cause: str) -> None:
        """Begins a pass. A run for which the belief is not finite is lost, by this cause."""
        self.health, sound = self.health.from_first_row(), state.belief.moments[1].isfinite().all(-1)
        self.health.lose(~sound, cause, 0, self.label(self.start))
        self.state = state if sound.all() else State(state.belief.of_runs(stand_ins(sound)), state.rng)
        self._rewind()

    def for_group(
        self, group: str, number: int, clock: Clock, origin: float, earlier: "Cycle | None" = None
    ) -> "Cycle":
        """The cycle of another group, which knows what this one has learnt of the shared parameters.

        Args:
            earlier: That group's own cycle, if it is taken up again.
        """
        shared = [place for place in self.context.plan.own_delays if place in self.setup.model.shared]
        if shared and earlier is not None and earlier.pending:
            raise InputError(
                f"Group {group} cannot be taken up again: other groups have since changed the shared delay "
                f"'{self.setup.model.names[shared[0]]}', so its doses could arrive twice or never. Give each group's "
                "rows in one go, or add the delay to per_group."
            )
        cycle = copy.copy(self)
        cycle.group, cycle.clock, cycle.start, cycle.began = group, clock, origin, timer.perf_counter()
        cycle.context = self.context.starting_at(origin)
        if not self.health.all_lost:
            handover = Handover(self.setup.model, number, self.belief, None if earlier is None else earlier.belief)
            cycle.state = start(self.filter, replace(cycle.context, handover=handover), self.state.rng)
        cycle.health = self.health.from_first_row()
        cycle._rewind()
        if earlier is not None:
            cycle.time, cycle.rows, cycle.inputs = earlier.time, earlier.rows, earlier.inputs
            cycle.pending = earlier.pending
        return cycle

    def _rewind(self) -> None:
        self.time, self.rows, self.pending = self.start, 0, ()
        self.inputs = [given.first_level for given in self.setup.inputs.values()]


def first_cycle(setup: Setup, schedules: Sequence[Schedule]) -> Cycle:
    first = schedules[0]
    cycle = Cycle(setup, first.clock, first.start, setup.passes * _effort(setup, schedules), first.observations.group)
    for schedule in schedules:
        if isinstance(setup.filter, FixedInterval):
            setup.filter.check_times(schedule.times[: schedule.measured_rows])
    return cycle


def next_cycle(cycle: Cycle, number: int, schedule: Schedule) -> Cycle:
    assert schedule.observations.group is not None
    return cycle.for_group(schedule.observations.group, number, schedule.clock, schedule.start)


def first_context(setup: Setup, schedules: Sequence[Schedule]) -> Context:
    """For work on the record without a cycle. It shares no random numbers and no simulator with one."""
    context = setup.context(schedules[0].start, _effort(setup, schedules), schedules[0].observations.group is not None)
    schedules[0].require_columns(context.sensors)
    return context


def _effort(setup: Setup, schedules: Sequence[Schedule]) -> float:
    return sum(schedule.effort(setup.integrator) for schedule in schedules)
