"""The model-independent part of a kernel. This file is not imported: its text is joined with a generated `evaluate`."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy import ndarray

evaluate: Callable[..., None]
CACHE: bool = globals().get("CACHE", False)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(function, nogil=True, error_model="numpy", **options)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    return compiled(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def reordering(function: Callable[..., Any]) -> Any:
    """Only the statistics may reorder sums. The steps round exactly as torchdiffeq's do."""
    return helper(function, fastmath={"reassoc", "contract"})


@reordering
def gather(
    state: ndarray, weights: ndarray, width: int, seen: float, total: float, mean: ndarray, squares: ndarray
) -> None:
    """Adds a block of `total` weight to the running mean and sum of squares of the weight `seen` (Chan's update)."""
    share = total / (seen + total)
    for row in range(len(mean)):
        centre = 0.0
        for member in range(width):
            centre += weights[member] * (state[row, member] if weights[member] > 0 else 0.0)
        centre /= total
        spread = 0.0
        for member in range(width):
            deviation = state[row, member] - centre if weights[member] > 0 else 0.0
            spread += weights[member] * deviation * deviation
        shift = centre - mean[row]
        mean[row] += shift * share
        squares[row] += spread + shift * shift * seen * share


@helper
def combine(stage: int, step: float, state: ndarray, k: ndarray, work: ndarray, width: int) -> None:
    """The 3/8 rule: puts the next stage's argument into `work`, and after the last stage the new state."""
    third = 1 / 3
    for row in range(len(state)):
        if stage == 0:
            for m in range(width):
                work[row, m] = state[row, m] + step * k[0, row, m] * third
        elif stage == 1:
            for m in range(width):
                work[row, m] = state[row, m] + step * (k[1, row, m] - k[0, row, m] * third)
        elif stage == 2:
            for m in range(width):
                work[row, m] = state[row, m] + step * (k[0, row, m] - k[1, row, m] + k[2, row, m])
        else:
            for m in range(width):
                state[row, m] += (k[0, row, m] + 3 * (k[1, row, m] + k[2, row, m]) + k[3, row, m]) * step * 0.125
            for m in range(width):
                work[row, m] = state[row, m]


def _advance(
    first: int,
    last: int,
    values: ndarray,  # (runs, members, variables), advanced in place
    weights: ndarray,  # (runs, members)
    times: ndarray,
    drive: ndarray,  # (3, inputs): their values at `origin`, their slopes, and room for their current values
    origin: float,
    rows: ndarray,
    numbers: ndarray,
    marks: ndarray,
    work: ndarray,  # (workspace rows, block)
    k: ndarray,  # (5, states, block): the four rates, and the state
    seen: ndarray,  # (runs, parts)
    statistics: ndarray,  # (2, runs, parts, steps, states): mean and sum of squares
) -> None:
    """Does the tasks `first` to `last`. A task is one part of one run's members, taken a block at a time."""
    members, variables = values.shape[1:]
    parts, block, state = seen.shape[1], work.shape[1], k[4]
    for task in range(first, last):
        run, part = task // parts, task % parts
        stop = members * (part + 1) // parts
        for begin in range(members * part // parts, stop, block):
            width, total = min(block, stop - begin), 0.0
            for member in range(width):
                total += weights[run, begin + member]
                for row in range(variables):
                    work[row, member] = values[run, begin + member, row]
                for row in range(len(state)):
                    state[row, member] = work[row, member]
            for index in range(len(times) - 1):
                step = times[index + 1] - times[index]
                for stage in range(4):
                    time = times[index] + step * (stage / 3) if stage < 3 else times[index + 1]
                    for row in range(drive.shape[1]):
                        drive[2, row] = drive[0, row] + drive[1, row] * (time - origin)
                    evaluate(time, drive[2], work, k[stage], rows, numbers, marks, width)  # noqa: F821
                    combine(stage, step, state, k, work, width)
                if total > 0:
                    mean, squares = statistics[0, run, part, index], statistics[1, run, part, index]
                    gather(state, weights[run, begin:], width, seen[run, part], total, mean, squares)
            seen[run, part] += total
            for member in range(width):
                for row in range(len(state)):
                    values[run, begin + member, row] = state[row, member]


advance = compiled(_advance, cache=CACHE)
__all__ = ["advance", "math", "np"]  # The generated code uses the two modules.
