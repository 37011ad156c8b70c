"""Takes each run through a table's rows, up to the first at which anything is amiss.

A belief is (variables, members or terms). Its own text defines the three steps, each of which says if all went well.
"""

import math
import sys
from typing import TYPE_CHECKING, NamedTuple

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import entry
    from torchda.solve.kernels.sources.cycle.functions import *  # noqa: F403

# ruff: noqa: F405, F821
# mypy: disable-error-code=name-defined
# A later text defines `forecast`, `update`, `summarise`.

# The loader sets these before this text, to the values that torch computes with.
LOG_FLOOR: float
NOISE_FLOOR: float
OUTLIER: float

EPSILON, TINY, CEILING = sys.float_info.epsilon, sys.float_info.min, sys.float_info.max**0.4
ROUNDING = 16 * EPSILON  # As in `above_rounding`.
LEAST_NOISE = EPSILON**NOISE_FLOOR


class Leg(NamedTuple):
    """One run's way through one interval."""

    times: ndarray
    shared: ndarray
    kicks: ndarray  # (kicks, runs, members, variables)
    run: int  # Among the kicks.
    weights: ndarray  # Empty if all are equal.
    mean: ndarray  # (steps, states), to be filled
    std: ndarray


class Sighting(NamedTuple):
    """One run's measurement at one row."""

    time: float
    shared: ndarray
    values: ndarray
    std: ndarray  # Empty if the table has none.
    noise: ndarray  # The run's draws (members, width).
    table_noise: ndarray
    turns: ndarray
    innovation: ndarray  # This and the rest are to be filled.
    centre: ndarray
    spread: ndarray
    weights: ndarray  # Those of the forecast, to be updated. Empty if all are equal.
    diagnostics: ndarray


@helper
def readings_at(room: ndarray, formula: Formula, logarithmic: ndarray, seen: Sighting, points: ndarray) -> ndarray:
    """All that the sensors' formula gives. The readings of missing values are zero."""
    readings = matrix(room, len(formula.results), points.shape[1])
    evaluate(room, formula, seen.time, seen.shared, points, readings)
    for column, value in enumerate(seen.values):
        for index in range(points.shape[1] if math.isnan(value) or logarithmic[column] else 0):
            if math.isnan(value):
                readings[column, index] = 0.0
            elif readings[column, index] < value - LOG_FLOOR:
                readings[column, index] = value - LOG_FLOOR
    return readings


@helper
def innovate(seen: Sighting, column: int, mean: float, spread: float, noise: float, gate: float) -> bool:
    """From a prediction and the variance of its noise. Says whether it is finite, and the gate lets the value in.

    A prediction so much wider than its noise that a Gram matrix would lose the noise is left to torch.
    """
    if 0 < noise < (LEAST_NOISE * spread) ** 2:
        return False
    value, variance = seen.values[column], noise + spread * spread
    seen.innovation[column] = (value - mean) / math.sqrt(max(variance + (ROUNDING * value) ** 2, math.sqrt(TINY)))
    seen.centre[column] = math.nan if math.isnan(value) else mean
    seen.spread[column] = math.nan if math.isnan(value) else math.sqrt(variance)
    return abs(mean) + math.sqrt(variance) < CEILING and not abs(seen.innovation[column]) > gate


@helper
def log_density(seen: Sighting, logarithmic: ndarray, scale: ndarray, lower: ndarray, standard: ndarray) -> float:
    """As `gaussian_log_density`, from the whitening, the innovations' factor, and their standardised values."""
    total = 0.0
    for column, value in enumerate(seen.values):
        total -= standard[column, 0] ** 2 / 2 + math.log(lower[column, column])
        if not math.isnan(value) and scale[column] > 0:
            total += math.log(scale[column]) - math.log(2 * math.pi) / 2
        if not math.isnan(value) and logarithmic[column]:
            total -= value
    return total


@helper
def keep(variables: Variables, belief: ndarray, outcome: Outcome, stage: int, run: int, row: int) -> bool:
    """Records the belief, and says whether it is finite."""
    mean, std = outcome.moments[stage, MEAN, run, row], outcome.moments[stage, STD, run, row]
    transpose(outcome.beliefs[stage, run, row], belief)
    summarise(variables, belief, outcome.weights[run, row + 1], mean, std)
    return math.sqrt(dot(mean, mean) + dot(std, std)) < CEILING


@helper
def leg_to(table: Table, draws: Draws, outcome: Outcome, run: int, row: int) -> Leg:
    first, last, start, end = table.marks[row], table.marks[row + 1], table.times[row], table.times[row + 1]
    for step in range(last - first):
        outcome.grid[first + step] = start + step * ((end - start) / (last - first))
    outcome.grid[last] = end
    mean, std = outcome.path[MEAN, run, first:last], outcome.path[STD, run, first:last]
    times, kicks = outcome.grid[first : last + 1], draws.kicks[first + row :]
    return Leg(times, table.shared[row, DURING], kicks, run % kicks.shape[1], outcome.weights[run, row], mean, std)


@helper
def sighting_at(table: Table, draws: Draws, outcome: Outcome, run: int, row: int) -> Sighting:
    values, readings = table.values[run % len(table.values), row], outcome.readings
    drawn = run % draws.noise.shape[1]
    return Sighting(
        table.times[row + 1],
        table.shared[row, AFTER],
        values,
        table.std[row] if len(table.std) else values[:0],
        draws.noise[row, drawn],
        draws.table_noise[row, drawn],
        draws.turns[row, drawn],
        readings[INNOVATION, run, row],
        readings[CENTRE, run, row],
        readings[SPREAD, run, row],
        outcome.weights[run, row + 1],
        outcome.diagnostics[run, row],
    )


@entry
def cycle(
    first: int,
    last: int,
    problem: Problem,
    beliefs: ndarray,
    table: Table,
    draws: Draws,
    outcome: Outcome,
    room: ndarray,
) -> None:
    """Does the runs from `first` to `last`, whose `beliefs` are (runs, members or terms, variables)."""
    problem, table, draws, outcome, room = borrowed((problem, table, draws, outcome, room))
    variables, dynamics, method, count = problem.variables, problem.dynamics, problem.method, len(table.measured)
    for run in range(first, last):
        row = 0
        while row < count:
            room[0], weights = FIRST_FREE, outcome.weights[run, row]
            if row and len(weights) and 1 / dot(weights, weights) < method.resample_below:
                break
            copy(outcome.weights[run, row + 1], weights)
            belief = transposed(room, outcome.beliefs[ANALYSIS, run, row - 1] if row else beliefs[run])
            moves, seen = table.marks[row + 1] > table.marks[row], sighting_at(table, draws, outcome, run, row)
            if moves and not forecast(
                room, variables, dynamics, method, belief, leg_to(table, draws, outcome, run, row)
            ):
                break
            if not keep(variables, belief, outcome, integer(FORECAST), run, row):
                break
            if table.measured[row] and not update(room, variables, problem.sensors, method, belief, seen):
                break
            if not keep(variables, belief, outcome, integer(ANALYSIS), run, row):
                break
            row += 1
        outcome.reached[run] = count = row
