"""The true course of a twin experiment."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.errors import InputError, as_numbers, require_choice
from torchda.models.model import Model
from torchda.models.priors import Climate
from torchda.observations.observations import Truth
from torchda.run.schedule import Schedule
from torchda.solve.integrator import Interval
from torchda.solve.propagator import Propagator


@dataclass(frozen=True)
class Course:
    """The times of the rows, the inputs' levels at each, and the intervals that lead through them."""

    start: float
    times: np.ndarray
    inputs: Sequence[Sequence[float]]
    intervals: Sequence[Interval]

    @classmethod
    def through(cls, times: np.ndarray, start: float) -> "Course":
        knots = np.unique(np.append(times, start)).tolist()
        return cls(start, times, [()] * len(times), [Interval(*ends) for ends in pairwise(knots)])

    @classmethod
    def of(cls, schedule: Schedule) -> "Course":
        rows = schedule.rows
        intervals = [own for own in rows.each_interval() if own.end > own.start]
        return cls(schedule.start, schedule.times, rows.levels[1:].tolist(), intervals)

    @property
    def spans(self) -> np.ndarray:
        return np.array([interval.end - interval.start for interval in self.intervals])


def true_values(model: Model, truth: Mapping[str, Any], groups: Sequence[str | None]) -> list[dict[str, Tensor]]:
    """For each group, the values that were given for all of them, or as `rate[A]` for it alone."""
    shared = {name for name, variable in model.variables.items() if variable.place.start in model.shared}
    meanings: dict[str, tuple[str, str | None]] = {name: (name, None) for name in model.variables}
    meanings |= {f"{n}[{g}]": (n, g) for g in groups if g is not None for n in model.variables if n not in shared}
    values: dict[str | None, dict[str, Tensor]] = {group: {} for group in (None, *groups)}
    for key, value in truth.items():
        require_choice("variable in truth:", key, meanings)
        (name, group), numbers = meanings[key], as_numbers(f"The truth of '{key}'", value)
        if numbers.numel() not in (1, size := model.variables[name].size):
            raise InputError(f"The truth of '{key}' has {numbers.numel()} values for {size} component(s).")
        values[group][name] = numbers.flatten()
    return [values[None] | values[group] for group in groups]


def true_draw(model: Model, rng: Generator) -> Tensor:
    """One draw (1, variables) from the prior. From a climate, it is a snapshot that no member can be."""
    drawn = model.sample(1, rng)
    for variable in model.variables.values():
        if isinstance(variable.prior, Climate):
            drawn[0, variable.place] = variable.prior.truth(rng)
    return drawn


def true_start(model: Model, drawn: Tensor, given: Mapping[str, Tensor]) -> Tensor:
    """From draws (runs, 1, variables). A given value wins over a start that is computed from the parameters."""

    def with_given(values: Tensor) -> Tensor:
        for name, numbers in given.items():
            values[..., model.variables[name].place] = numbers
        return values

    return with_given(model.started(with_given(drawn.clone())))


def followed(propagate: Propagator, initial: Tensor, course: Course, rngs: Sequence[Generator]) -> Truth:
    model, runs = propagate.model, len(initial)
    steps = (propagate.integrator.grid(interval.start, interval.end)[1:] for interval in course.intervals)
    grid = np.concatenate([[course.start], *steps])
    values = initial.repeat(1, len(grid), 1)
    for batch in [slice(None)] if propagate.keeps_runs_apart else [slice(run, run + 1) for run in range(runs)]:
        current, done = initial[batch], 1
        for interval in course.intervals:
            current, path = propagate(current, interval, rngs[batch])
            values[batch, done : done + len(path.times)] = current
            values[batch, done : done + len(path.times) - 1, : model.state_size] = path.mean[:, :-1]
            done += len(path.times)
    if not math.isfinite(values.sum()):
        run, step = (~torch.isfinite(values).all(-1)).nonzero()[0].tolist()
        if propagate.simulation is not None and propagate.simulation.errors:
            error = propagate.simulation.errors[0]
            raise InputError(f"The simulator failed for the truth of run {run}: {error['cause']}\n{error['output']}")
        raise InputError(
            f"The truth of run {run} blew up at time {grid[step]:g}. Shorten the step, or narrow the priors."
        )
    return Truth(grid, values, model, propagate.compile_seconds)
