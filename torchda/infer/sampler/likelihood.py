"""What the sampler asks of a likelihood, and that of a model without process noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.core.rows import Rows
from torchda.models.layout import Variable
from torchda.observations.measurement import Measurement, Noise
from torchda.solve.interval import Interval
from torchda.solve.propagator import Propagator


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(Rows):
    """One run's measured rows, each with its interval and its measurement, which may be of nothing."""

    intervals: Sequence[Interval]
    measurements: Sequence[Measurement]

    @classmethod
    def of(cls, rows: Rows, context: Context) -> "Record":
        """The context holds one run."""
        rows = rows.up_to(rows.values.shape[1])
        measurements = [rows.measurement(index, context) for index in range(len(rows))]
        return cls(**vars(rows), intervals=list(rows.each_interval()), measurements=measurements)

    @property
    def start(self) -> float:
        return float(self.times[0])

    def interval(self, index: int) -> Interval:
        return self.intervals[index]

    def measurement(self, index: int, context: Context) -> Measurement:
        return self.measurements[index].for_runs(context.runs)


def side_by_side(rows: Sequence[Measurement]) -> Measurement:
    """One measurement that has these rows as its runs. It has the first one's time and inputs."""
    sides = [torch.zeros_like(row.values) if row.censored is None else row.censored for row in rows]
    levels = [row.std for row in rows if row.std is not None]
    return replace(
        rows[0],
        values=torch.cat([row.values for row in rows]),
        used=torch.cat([row.used for row in rows]),
        complete=all(row.complete for row in rows),
        std=torch.stack(levels).unsqueeze(1) if levels else None,
        censored=torch.cat(sides) if any(row.censored is not None for row in rows) else None,
    )


VALUES_AT_ONCE = 2**22


class Likelihood(ABC):
    """Members are (count, variables) at a record's start, on the run's device."""

    random = False  # Whether the same member gets another value each time.

    def __init__(self, context: Context) -> None:
        self.context, self.model = context, context.model
        self._contexts: dict[float, Context] = {}

    @property
    def left_out(self) -> list[Variable]:
        """The variables whose start it estimates itself."""
        return []

    @property
    def mostly_in_kernels(self) -> bool:
        """Whether the calls so far have left torch only small operations."""
        return False

    @abstractmethod
    def __call__(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        """The log-density (count, rows) of each of the first rows, given those before.

        It is NaN where the member failed, and −∞ where it only makes the measurement impossible.
        """

    @abstractmethod
    def courses(self, members: Tensor, record: Record, rng: Generator) -> Tensor:
        """For each member, a draw (count, rows, variables) of the course at the rows, given all of them."""

    def failing(self, members: Tensor, record: Record, rng: Generator) -> float:
        """The largest share of their inner filters' members that fails at one row."""
        return 0.0

    @property
    @abstractmethod
    def compile_seconds(self) -> float: ...

    def context_for(self, record: Record) -> Context:
        """Counters' periods count from a group's start, so each start has its own."""
        start = record.start if self.model.counters else self.context.plan.start
        if start not in self._contexts:
            self._contexts[start] = self.context.afresh(plan=replace(self.context.plan, start=start))
        return self._contexts[start]


def fixed_noise(measurement: Measurement) -> Noise:
    """All that `Measurement.log_likelihood` takes from a `Noise` and that is the same for every member."""
    variance = torch.zeros_like(measurement.values)
    for place, law in measurement.sensors.laws:
        if law.gaussian and not law.varying and (own := law.variance(measurement.values[..., place])) is not None:
            variance[..., place] = own
    return Noise(0.0, variance if measurement.std is None else variance + measurement.std.square(), ())


def log_density(measurement: Measurement, noise: Noise, values: Tensor) -> Tensor:
    """Of the measurement under members (runs, members, variables): (runs, members), and NaN for one that failed."""
    predicted, arguments = measurement.predict(values), measurement.noise_arguments(values)
    density = measurement.log_likelihood(predicted, replace(noise, arguments=arguments))
    taint = 0 * (values.sum(-1) + predicted.sum(-1))  # 0 · ∞ is NaN.
    return density.nan_to_num(math.nan, -math.inf, -math.inf) + taint


MOST_ROWS = 32  # That are solved and judged in one call, since on small models a call costs more than its work.
FEW_VALUES = 48  # Of one member in one row.


class Replay(Likelihood):
    """`batch` is the number of members in a typical call, which decides which kernel pays."""

    def __init__(self, context: Context, batch: int) -> None:
        plan, sensors = context.plan, context.sensors
        self._stride = max(1, min(MOST_ROWS, VALUES_AT_ONCE // (batch * (plan.model.size + len(sensors.columns)))))
        self._joins = plan.integrator.adaptive and None not in plan.model.counters.values()
        if self._joins:  # max_steps holds between two rows.
            integrator = replace(plan.integrator, max_steps=plan.integrator.max_steps * self._stride)
            context = replace(context, plan=replace(plan, integrator=integrator))
        super().__init__(context)
        self.batch = batch
        functions = [*sensors.functions.values(), *sensors.arguments.functions.values()]
        self._timeless = not (
            sensors.moving or any(own.reads_time or own.reads & set(plan.inputs) for own in functions)
        )
        self._measurements: dict[tuple[Record, int, int], tuple[Measurement, Noise]] = {}

    @property
    def mostly_in_kernels(self) -> bool:
        small = self.model.size + len(self.context.sensors.columns) <= FEW_VALUES
        return small and any(own.kernel is not None for own in self._propagators)

    @property
    def compile_seconds(self) -> float:
        return sum(propagator.compile_seconds for propagator in self._propagators)

    def propagator(self, record: Record) -> Propagator:
        return self.context_for(record).once(_propagator, self.batch)

    @property
    def _propagators(self) -> list[Propagator]:
        return [context.once(_propagator, self.batch) for context in self._contexts.values()]

    def __call__(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        densities, first = [], 0
        for values in self._stretches(members, record, rows):
            for part in [values] if self._timeless else values.split(1):
                densities.append(log_density(*self._measured(record, first, first + len(part)), part))
                first += len(part)
        return torch.cat(densities).T

    def courses(self, members: Tensor, record: Record, rng: Generator) -> Tensor:
        return torch.cat(list(self._stretches(members, record, len(record)))).transpose(0, 1)

    def steps(self, members: Tensor, record: Record) -> float:
        """The mean number of adaptive steps in which they go through the record's first stretch of rows."""
        (states, parameters), total = members.T.contiguous().tensor_split([self.model.state_size]), 0.0
        for leg in self._legs(record.intervals[: self._stride]):
            if leg[-1].end > leg[0].start:
                states = self._solved(states, parameters, leg, record)[-1]
                total += float(self.propagator(record).solvers.suiting(states).member_steps().mean())
        return total

    def _measured(self, record: Record, first: int, last: int) -> tuple[Measurement, Noise]:
        if (record, first, last) not in self._measurements:
            measurement = side_by_side(record.measurements[first:last])
            self._measurements[record, first, last] = measurement, fixed_noise(measurement)
        return self._measurements[record, first, last]

    def _stretches(self, members: Tensor, record: Record, rows: int) -> Iterator[Tensor]:
        """The members (rows, count, variables) at the first rows, some of those at a time."""
        states, parameters = members.T.contiguous().tensor_split([self.model.state_size])
        for first in range(0, rows, self._stride):
            solved = []
            for leg in self._legs(record.intervals[first : min(first + self._stride, rows)]):
                solved.append(self._solved(states, parameters, leg, record))
                states = solved[-1][-1]
            path = torch.cat(solved)
            # Each variable's values lie together in memory, which is how sensors read them.
            yield torch.cat([path.transpose(0, 1), parameters.unsqueeze(1).expand(-1, len(path), -1)]).permute(1, 2, 0)

    def _legs(self, intervals: Sequence[Interval]) -> list[list[Interval]]:
        """Joins the intervals over which nothing changes for an adaptive solver."""
        legs: list[list[Interval]] = []
        for interval in intervals:
            before = legs[-1][0] if legs and self._joins else None
            dosed = any(interval.inputs[index] for index in self.context.plan.doses)
            if before and before.inputs == interval.inputs and not (dosed or any(before.slopes + interval.slopes)):
                legs[-1].append(interval)
            else:
                legs.append([interval])
        return legs

    def _solved(self, states: Tensor, parameters: Tensor, leg: Sequence[Interval], record: Record) -> Tensor:
        """The states (intervals, states, count) at the end of each interval."""
        start, end, integrator = leg[0].start, leg[-1].end, self.context.plan.integrator
        if end == start:
            return states.expand(len(leg), -1, -1)
        solver, interval = self.propagator(record).solvers.suiting(states), replace(leg[0], end=end)
        if not integrator.adaptive:
            *_, last = solver.pieces(states, parameters, integrator.grid(start, end), interval)
            return last[-1:].clone()
        times, places = np.unique([start, *(own.end for own in leg)], return_inverse=True)
        return torch.cat([states[None], *solver.pieces(states, parameters, times, interval)])[places[1:].tolist()]


def _propagator(context: Context, members: int) -> Propagator:
    return Propagator(context.plan, members)
