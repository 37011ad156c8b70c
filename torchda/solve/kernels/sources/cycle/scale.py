"""The update scale and the bounds, as `UpdateScale` and `Bounds` have them, on points (variables, count) in place."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import helper
    from torchda.solve.kernels.sources.cycle.layout import Variables


@helper
def take_logarithms(variables: Variables, points: ndarray) -> None:
    """A point at zero gives infinity, which is a fault further on."""
    for row in range(len(points)):
        for index in range(points.shape[1] if variables.logarithmic[row] else 0):
            points[row, index] = math.log(points[row, index])


@helper
def undo_logarithms(variables: Variables, points: ndarray) -> None:
    for row in range(len(points)):
        for index in range(points.shape[1] if variables.logarithmic[row] else 0):
            points[row, index] = math.exp(points[row, index])


@helper
def confine(bounds: ndarray, points: ndarray, first_mirrored: int) -> bool:
    """Clips the rows before `first_mirrored`, and mirrors the others at their bounds. Says whether any point moved."""
    moved = False
    for row in range(len(points)):
        lower, upper = bounds[0, row], bounds[1, row]
        for index in range(points.shape[1] if lower > -math.inf or upper < math.inf else 0):
            value = points[row, index]
            if value < lower or value > upper:
                nearest, back, moved = (lower if value < lower else upper), 0.0, True
                if row >= first_mirrored:
                    beyond = abs(value - nearest) % (2 * (upper - lower))
                    back = math.copysign(min(beyond, 2 * (upper - lower) - beyond), nearest - value)
                points[row, index] = min(max(nearest + back, lower), upper)
    return moved


@helper
def is_crowded(variables: Variables, row: int, mean: float, spread: float) -> bool:
    """Whether an analysis on the update scale must be truncated, which the kernel leaves to torch."""
    distance = min(mean - variables.scaled_bounds[0, row], variables.scaled_bounds[1, row] - mean)
    return row >= variables.states and spread > 0 and distance < variables.clearance[row] * spread
