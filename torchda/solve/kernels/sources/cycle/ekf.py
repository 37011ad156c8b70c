"""The twin of the `TaylorFlow` of first order. Its formulas take all coefficients as one point."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.gaussian import *  # noqa: F403

# ruff: noqa: F405


@helper
def terms_after(size: int) -> int:
    return 1 + size


@helper
def as_point(coefficients: ndarray) -> ndarray:
    return carray(address_of(coefficients), (coefficients.size, 1), np.float64)


@helper
def set_natural(variables: Variables, belief: ndarray, natural: ndarray) -> None:
    for row in range(len(belief)):
        copy(natural[row], belief[row])
        if variables.logarithmic[row]:
            rescale(natural[row], math.exp(belief[row, 0]), 0.0)
            natural[row, 0] = math.exp(belief[row, 0])


@helper
def describe(way: ndarray, mean: ndarray, std: ndarray) -> None:
    """The states' mean and spread (steps, states) from their coefficients after each step."""
    terms, coefficients = way.shape[1] // mean.shape[1], pointer(way)
    for entry in range(mean.size):
        variance = 0.0
        for term in range(entry * terms + 1, (entry + 1) * terms):
            variance += coefficients[term] * coefficients[term]
        pointer(mean)[entry], pointer(std)[entry] = coefficients[entry * terms], math.sqrt(variance)


@stage
def flow(
    room: ndarray, variables: Variables, dynamics: Dynamics, method: Method, belief: ndarray, leg: Leg, moved: ndarray
) -> bool:
    (steps, states), terms = leg.mean.shape, belief.shape[1]
    way = cube(room, steps, states * terms, integer(1))
    set_natural(variables, belief, moved)
    jump(dynamics, leg.shared, moved, integer(1))
    if not move(room, dynamics.mover, as_point(moved), leg.times, leg.shared, way):
        return False
    describe(way, leg.mean, leg.std)
    for row in range(len(moved)):
        if variables.logarithmic[row]:
            value = moved[row, 0]
            rescale(moved[row], 1 / value, 0.0)
            moved[row, 0] = math.log(value)
    return True


@stage
def measure(
    room: ndarray,
    variables: Variables,
    sensors: Sensors,
    method: Method,
    belief: ndarray,
    seen: Sighting,
    into: ndarray,
) -> None:
    natural = matrix(room, len(belief), belief.shape[1])
    set_natural(variables, belief, natural)
    evaluate(room, sensors.formula, seen.time, seen.shared, as_point(natural), as_point(into))
