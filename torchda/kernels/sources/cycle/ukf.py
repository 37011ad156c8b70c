"""The twin of the `SampledFlow` of `SigmaPoints`."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.kernels.sources.common import lean
    from torchda.kernels.sources.cycle.gaussian import *  # noqa: F403

# ruff: noqa: F405


@lean
def terms_after(size: int) -> int:
    return 2 + 2 * size


@compact
def set_points(variables: Variables, belief: ndarray, reach: float, points: ndarray) -> None:
    size = len(belief)
    for row in range(size):
        points[row, 0] = mean = belief[row, 0]
        for germ in range(1, 1 + size):
            points[row, germ], points[row, size + germ] = (
                mean + reach * belief[row, germ],
                mean - reach * belief[row, germ],
            )
    undo_logarithms(variables, points)
    confine(variables.bounds, points, size)


@compact
def fit(values: ndarray, reach: float, central: float, coefficients: ndarray) -> None:
    """As `SigmaPoints.fit`, from the first rows of (rows, points)."""
    size, half = values.shape[1] // 2, 1 / (2 * reach)
    for row in range(len(coefficients)):
        shift = 0.0
        for germ in range(1, 1 + size):
            ahead, behind = values[row, germ] - values[row, 0], values[row, size + germ] - values[row, 0]
            coefficients[row, germ], coefficients[row, size + germ] = (ahead - behind) * half, (ahead + behind) * half
            shift += (ahead + behind) * half
        coefficients[row, 0], coefficients[row, 1 + 2 * size] = values[row, 0] + shift / reach, central * shift / reach


@compact
def flow(
    room: ndarray, variables: Variables, dynamics: Dynamics, method: Method, belief: ndarray, leg: Leg, moved: ndarray
) -> bool:
    (steps, states), count = leg.mean.shape, 1 + 2 * len(belief)
    points, way = matrix(room, len(belief), count), cube(room, steps, states, count)
    set_points(variables, belief, method.reach, points)
    jump(dynamics, leg.shared, points, count)
    if not move(room, dynamics.mover, points, leg.times, leg.shared, way):
        return False
    for step in range(steps):
        fit(way[step], method.reach, method.central, moved[:states])
        for state in range(states):
            variance = 0.0
            for term in range(1, 1 + count):
                variance += moved[state, term] ** 2
            leg.mean[step, state], leg.std[step, state] = moved[state, 0], math.sqrt(variance)
    take_logarithms(variables, points)
    fit(points, method.reach, method.central, moved)
    return True


@compact
def measure(
    room: ndarray,
    variables: Variables,
    sensors: Sensors,
    method: Method,
    belief: ndarray,
    seen: Sighting,
    into: ndarray,
) -> None:
    points = matrix(room, len(belief), 1 + 2 * len(belief))
    set_points(variables, belief, method.reach, points)
    fit(readings_at(room, sensors.formula, sensors.logarithmic, seen, points), method.reach, method.central, into)
