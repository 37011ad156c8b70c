"""Twin experiments: measurements simulated from a known truth."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.core.rows import on_steps
from torchda.errors import InputError, TorchdaError, as_numbers, require_choice, require_integer, require_number
from torchda.limits import require_memory
from torchda.models.model import Model
from torchda.models.priors import Climate
from torchda.models.random import IMPOSSIBLE
from torchda.observations.clock import Clock
from torchda.observations.inputs import doses_of, input_names
from torchda.observations.moving import Stencil
from torchda.observations.observations import Observations, Truth
from torchda.observations.sensors import Sensor, SensorSet, in_order
from torchda.observations.tracks import drawn_track, with_counts
from torchda.randomness import Stream, generator, normal
from torchda.run.schedule import Schedule, schedules_of
from torchda.solve.integrator import Integrator, Interval, Plan
from torchda.solve.propagator import Propagator
from torchda.solve.steppers.dormand_prince import Auto, Dopri5UnlessStiff


@dataclass(frozen=True)
class Course:
    """The times of the rows, the inputs' levels at each, and the intervals that lead through them."""

    start: float
    times: np.ndarray
    inputs: Sequence[Sequence[float]]
    intervals: Sequence[Interval]
    settling: Interval | None  # That of a steady start, which comes before them.

    @classmethod
    def through(cls, times: np.ndarray, start: float, model: Model) -> "Course":
        knots = np.unique(np.append(times, start)).tolist()
        intervals = [Interval(*ends) for ends in pairwise(knots)]
        settling = Interval(start, start, steady=True).settling() if model.steady_start else None
        return cls(start, times, [()] * len(times), intervals, settling)

    @classmethod
    def of(cls, schedule: Schedule, model: Model) -> "Course":
        rows = schedule.rows
        intervals = [own for own in rows.each_interval() if own.end > own.start]
        first = rows.for_model(model, ()).interval(0)
        settling = replace(first, start=schedule.start).settling() if first.steady else None
        return cls(schedule.start, schedule.times, rows.levels[1:].tolist(), intervals, settling)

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
        (name, group), numbers = (
            meanings[key],
            as_numbers(f"The truth of '{key}'", model.covered(meanings[key][0], value)),
        )
        if numbers.numel() not in (1, size := model.variables[name].size):
            raise InputError(f"The truth of '{key}' has {numbers.numel()} values for {size} component(s).")
        values[group][name] = numbers.flatten()
    return [values[None] | values[group] for group in groups]


def true_draw(model: Model, rng: Generator) -> Tensor:
    """One draw (1, variables) from the prior. From a climate or given members, it is one that no member can be."""
    drawn, weights = model.sample(1, rng), None
    for name, samples in model.given.items():
        weights = normal((1, samples.count), drawn, rng) / (samples.count - 1) ** 0.5 if weights is None else weights
        drawn[:, model.variables[name].place] = samples.dealt(weights)
    for variable in model.variables.values():
        if isinstance(variable.prior, Climate):
            drawn[0, variable.place] = variable.prior.truth(rng)
    return drawn


def _given_parents(
    model: Model, drawn: Tensor, given: Mapping[str, Tensor], later_group: bool, rngs: Sequence[Generator]
) -> Tensor:
    """Draws (runs, 1, variables) whose dependent priors follow the given values, and those that the groups share."""
    again = [own for own in model.dependent if own.name not in given]
    again = [own for own in again if not (later_group and own.place.start in model.shared)]
    members = true_start(model, drawn, given)
    return torch.stack([model.redrawn(own, again, rng) for own, rng in zip(members, rngs, strict=True)])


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
    if course.settling is not None:
        initial = propagate(initial, course.settling, rngs)[0]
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
        advice = IMPOSSIBLE if model.draws else "Shorten the step, or narrow the priors."
        raise InputError(f"The truth of run {run} blew up at time {grid[step]:g}. {advice}")
    return Truth(grid, values, model, propagate.compile_seconds)


@torch.no_grad()
def simulate(
    model: Model,
    sensors: Mapping[str, Sensor],
    times: Any,
    *,
    start: Any = None,
    truth: Mapping[str, Any] | None = None,
    runs: int = 1,
    seed: int = 0,
    integrator: Integrator | None = None,
    groups: int | Sequence[str] | None = None,
) -> Observations:
    """Simulates a truth and measures it at `times`. Run i depends on `seed` and i alone.

    Args:
        model: The dynamics, with the priors of its states and parameters.
        sensors: By name, what is measured and with which noise.
        times: Numbers; or observations from a table, whose times, inputs, groups, tracks, gaps and limits are copied.
        start: By default 0, or as in `assimilate` for a table.
        truth: True initial states and parameters by name. Each run draws the others from the prior.
        runs: Independent repetitions, each with its own truth and noise.
        seed: Decides all random draws.
        integrator: By default `auto`, which for a truth takes the steps of `dopri5` unless the model is too stiff.
        groups: How many are measured at these times, or their names.
    """
    if isinstance(times, Observations):
        if groups is not None or times.crowd:
            raise InputError("A twin of a table has that table's own groups, and cannot be of realisations.")
        require_integer("runs", runs, 1)
        require_integer("seed", seed, 0)
        design = replace(times, start=start)
        courses = [Course.of(own, model) for own in schedules_of(design, start, None, 0.0, model.time_step)]
    else:
        require_own_noise(sensors)
        start = 0.0 if start is None else start
        times, names = checked_times(times, start, runs, seed), _group_names(groups)
        labels = None if names is None else np.tile(np.array(names, object), len(times))
        design = Observations(
            sensors, times.repeat(len(names or [None])), (), torch.empty(0), groups=labels, start=start
        )
        courses = [Course.through(on_steps(times, model.time_step, Clock(), start), start, model)] * len(
            names or [None]
        )
    design = replace(design, tracks=_tracks(model, in_order(sensors), design, courses, seed))
    sensors = with_counts(sensors, design.tracks)
    return as_stored(partial(_simulate, model, sensors, design, courses, truth or {}, runs, seed), model, integrator)


def _tracks(
    model: Model, sensors: Mapping[str, Sensor], design: Observations, courses: Sequence[Course], seed: int
) -> dict[str, Tensor]:
    """The table's own, or else drawn."""
    groups = [(rows, course.times) for rows, course in zip(design.rows_by_group().values(), courses, strict=True)]
    tracks = {name: design.tracks.get(name) for name, sensor in sensors.items() if sensor.track is not None}
    return {
        name: drawn_track(name, sensors[name], groups, seed, model.positions.shape[1]) if track is None else track
        for name, track in tracks.items()
    }


def _simulate(
    model: Model,
    sensors: Mapping[str, Sensor],
    design: Observations,
    courses: Sequence[Course],
    truth: Mapping[str, Any],
    runs: int,
    seed: int,
    integrator: Integrator,
) -> Observations:
    rows, inputs = design.rows_by_group(), input_names(design.inputs)
    bound, given = SensorSet(model, sensors, courses[0].start, inputs), true_values(model, truth, list(rows))
    spans = np.concatenate([course.spans for course in courses])
    steps = integrator.steps(spans).sum()
    size = 8 * runs * (steps * model.size + 2 * len(design.times) * len(bound.columns))
    require_memory(size, f"The truth of {runs} run(s) over {steps:.0f} steps", "Lower runs or observations.count.")
    stencils = [
        bound.stencils({name: track[row] for name, track in design.tracks.items()})
        for row in range(len(design.times) if bound.moving else 0)
    ]
    readings = torch.empty((runs, len(design.times), len(bound.columns)), dtype=torch.float64, device="cpu")
    # The solver must not depend on the number of runs, so the kernel is chosen as if there were one.
    parts = _parts(bound, courses[0].start, inputs)
    doses, truths = doses_of(model, design.inputs), list[Truth]()
    plan = Plan(
        model, integrator, courses[0].start, inputs, steps=integrator.effort(spans), makes_data=True, doses=doses
    )
    propagators: dict[float, Propagator] = {}
    with plan:
        for number, (course, own_rows) in enumerate(zip(courses, rows.values(), strict=True)):
            if course.start not in propagators:
                propagators[course.start] = Propagator(replace(plan, start=course.start))
            rngs = [generator(seed, Stream.TRUTH, run, group=number) for run in range(runs)]
            drawn = model.clip(torch.stack([true_draw(model, rng) for rng in rngs]) + model.offsets(seed, range(runs)))
            if truths:
                drawn[..., model.shared] = truths[0].values[:, :1, model.shared]
            if model.dependent:
                drawn = _given_parents(model, drawn, given[number], bool(truths), rngs)
            truths.append(followed(propagators[course.start], true_start(model, drawn, given[number]), course, rngs))
            rngs = [generator(seed, Stream.MEASUREMENTS, run, group=number) for run in range(runs)]
            std = None if design.std is None else design.std[own_rows]
            own_stencils = [stencils[row] for row in own_rows] if stencils else [{}] * len(own_rows)
            measured = readings[:, own_rows]
            for part, columns in parts:
                levels = None if std is None else std[:, columns]
                measured[..., columns] = _measured(truths[-1], course, part, own_stencils, levels, rngs)
            readings[:, own_rows] = measured
    for name, track in design.tracks.items():
        readings[..., bound.places[name]].masked_fill_(track[..., 0].isnan(), math.nan)
    if (masked := model.masked) is not None:
        readings.masked_fill_(torch.from_numpy(np.append(masked, False)[bound.variables]), math.nan)
    simulated = replace(design, sensors=bound.sensors, columns=bound.columns, values=readings, report=None)
    if design.groups is None:
        simulated = replace(simulated, truth=truths[0])
    else:
        simulated = replace(simulated, truths=dict(zip(map(str, rows), truths, strict=True)))
    return _with_gaps_and_limits(simulated, design, bound) if design.columns else simulated


def _parts(bound: SensorSet, start: float, inputs: Sequence[str]) -> list[tuple[SensorSet, list[int] | slice]]:
    """Each with its columns. Withheld sensors come last, so that the others get the noise that they get alone."""
    if all(own.assimilate for own in bound.sensors.values()):
        return [(bound, slice(None))]
    parts: list[tuple[SensorSet, list[int] | slice]] = []
    for assimilated in (True, False):
        if sensors := {name: own for name, own in bound.sensors.items() if own.assimilate == assimilated}:
            columns = [place for name in sensors for place in range(len(bound.columns))[bound.places[name]]]
            parts.append((SensorSet(bound.model, sensors, start, inputs), columns))
    return parts


def _measured(
    truth: Truth,
    course: Course,
    sensors: SensorSet,
    stencils: Sequence[Mapping[str, Stencil]],
    std: Tensor | None,
    rngs: Sequence[Generator],
) -> Tensor:
    """(runs, rows, columns)."""
    steps = np.searchsorted(truth.times, course.times).clip(0, len(truth.times) - 1)
    rows = [
        (truth.values[:, step], float(t), own) for step, t, own in zip(steps, course.times, course.inputs, strict=True)
    ]
    readings = torch.stack([sensors.measure(*row, own) for row, own in zip(rows, stencils, strict=True)], 1)
    arguments = [found for row in rows if (found := sensors.arguments.at(*row)) is not None]
    for run, rng in enumerate(rngs):
        add_noise(readings[run], sensors, rng, torch.stack([row[run] for row in arguments]) if arguments else None)
        if std is not None:
            readings[run] += std * normal(std.shape, std, rng)
    return readings


def _with_gaps_and_limits(simulated: Observations, design: Observations, sensors: SensorSet) -> Observations:
    """A column's limits, or a moving sensor's, are the tightest that the table's censored cells show."""
    if len(design.columns) != len(simulated.columns):
        raise InputError(f"The sensors measure {len(simulated.columns)} value(s), and the table {len(design.columns)}.")
    table = design.values[:1]
    values = simulated.values.masked_fill(table.isnan(), math.nan)
    if design.censored is None:
        return replace(simulated, values=values)
    lower = table.where(design.censored[:1] < 0, -math.inf).amax(1, keepdim=True)
    upper = table.where(design.censored[:1] > 0, math.inf).amin(1, keepdim=True)
    for name in sensors.moving:
        place = sensors.places[name]
        lower[..., place], upper[..., place] = lower[..., place].max(), upper[..., place].min()
    censored = (values > upper).to(torch.int8) - (values < lower).to(torch.int8)
    return replace(simulated, values=values.clamp(lower, upper), censored=censored)


def as_stored(
    simulated: Callable[[Integrator], Observations], model: Model, integrator: Integrator | None
) -> Observations:
    """A checkpoint resumes only on the very same data, so a truth takes `auto` only where `dopri5` gives none.

    No release has stored a population's, whose many groups need the kernel.
    """
    integrator = (integrator or Integrator()).suiting(model)
    if integrator.kind is Auto and not model.dependent:
        with suppress(TorchdaError):
            return simulated(replace(integrator, method=Dopri5UnlessStiff))
    return simulated(integrator)


def checked_times(times: Any, start: float, runs: int, seed: int) -> np.ndarray:
    """Checks a twin experiment's settings."""
    require_integer("runs", runs, 1)
    require_integer("seed", seed, 0)
    require_number("start", start)
    times = as_numbers("times", times).numpy()
    if times.ndim != 1 or not len(times) or (np.diff(times, prepend=start) < 0).any():
        raise InputError("times must be a list of numbers in increasing order, none before the start.")
    return times


def require_own_noise(sensors: Mapping[str, Sensor]) -> None:
    if any(sensor.std_column for sensor in in_order(sensors).values()):
        raise InputError("A twin experiment has no column of standard deviations. Give each sensor a noise level.")


def _group_names(groups: Any) -> list[str] | None:
    if groups is None:
        return None
    if not isinstance(groups, list | tuple):
        require_integer("groups", groups, 1)
        groups = range(1, groups + 1)
    if not groups or len({*map(str, groups)}) < len(groups):
        raise InputError(f"groups must be a number, or a list of different names, not {groups!r}.")
    return list(map(str, groups))


def add_noise(readings: Tensor, sensors: SensorSet, rng: Generator, arguments: Tensor | None = None) -> None:
    """To readings (rows, columns), with the noise laws' `arguments` for each row."""
    # Blocks of one length keep the first rows' noise the same however many rows follow.
    length = max(1, 4096 // readings.shape[1])

    def filled(block: Tensor) -> Tensor:
        return torch.cat([block, block[-1:].expand(length - len(block), -1)])

    for number, block in enumerate(readings.split(length)):
        padded = sensors.to_noise_scale(filled(block))
        for place, law in sensors.laws_given(None if arguments is None else filled(arguments.split(length)[number])):
            noisy = law.sample(padded[:, place], rng)[: len(block)]
            noisy = noisy if law.period is None else noisy % law.period
            block[:, place] = noisy.exp() if law.logarithmic else noisy
