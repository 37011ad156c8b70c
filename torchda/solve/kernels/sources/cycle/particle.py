"""The twin of `ParticleFilter.update`. Resampling stays in torch, between two stretches of rows."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.ensemble import *  # noqa: F403

# ruff: noqa: F405


@hot
def add_log_density(total: ndarray, value: float, predicted: ndarray, levels: ndarray, added: float) -> None:
    """Of a value under each particle, with the variance `added` to that of its own noise."""
    last, volume = math.nan, 0.0
    for particle in range(len(total)):
        variance = levels[particle] * levels[particle] + added
        if variance != last:  # Mostly all particles have the same.
            last, volume = variance, math.log(2 * math.pi * variance)
        total[particle] -= ((value - predicted[particle]) ** 2 / variance + volume) / 2


@stage
def update(
    room: ndarray, variables: Variables, sensors: Sensors, method: Method, particles: ndarray, seen: Sighting
) -> bool:
    """An exact sensor gives NaN, and so is left to torch, as is a collapse."""
    columns, weights = len(seen.values), seen.weights
    readings = readings_at(room, sensors.formula, sensors.logarithmic, seen, particles)
    mean, spread, logarithms = vector(room, columns), vector(room, columns), vector(room, len(weights))
    describe(readings, weights, mean, spread)
    for particle in range(len(weights)):
        logarithms[particle] = math.log(weights[particle])
    for column, value in enumerate(seen.values):
        levels, added = readings[columns + column], seen.std[column] ** 2 if len(seen.std) else 0.0
        noise = weighted_squares(levels, weights, 0.0) + added
        if not innovate(seen, column, mean[column], spread[column], noise, sensors.gate):
            return False
        if not math.isnan(value):
            add_log_density(logarithms, value, readings[column], levels, added)
            rescale(logarithms, 1.0, -value * sensors.logarithmic[column])

    highest = -math.inf
    for logarithm in logarithms:
        highest = max(highest, logarithm)
    for particle in range(len(weights)):
        weights[particle] = math.exp(logarithms[particle] - highest)
    total = mean_of(weights) * len(weights)
    rescale(weights, 1 / total, 0.0)
    seen.diagnostics[LOG_EVIDENCE] = highest + math.log(total)
    seen.diagnostics[EFFECTIVE_SIZE] = 1 / dot(weights, weights)
    return seen.diagnostics[EFFECTIVE_SIZE] >= method.collapsed
