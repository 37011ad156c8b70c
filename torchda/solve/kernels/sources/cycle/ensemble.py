"""The forecast of members (variables, members), and what the sensors read of them."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.loop import *  # noqa: F403
    from torchda.solve.kernels.sources.cycle.scale import *  # noqa: F403

# ruff: noqa: F405


@hot
def weighted_squares(values: ndarray, weights: ndarray, mean: float) -> float:
    total = 0.0
    for index in range(len(values)):
        total += weights[index] * (values[index] - mean) * (values[index] - mean)
    return total


@helper
def describe(members: ndarray, weights: ndarray, mean: ndarray, std: ndarray) -> None:
    """As `moments`, of the first rows."""
    count = members.shape[1]
    for row in range(len(mean)):
        if len(weights):
            mean[row] = dot(weights, members[row])
            std[row] = math.sqrt(weighted_squares(members[row], weights, mean[row]) * count / (count - 1))
        else:
            mean[row] = mean_of(members[row])
            std[row] = math.sqrt(variance_of(members[row], mean[row]))


@helper
def summarise(variables: Variables, members: ndarray, weights: ndarray, mean: ndarray, std: ndarray) -> None:
    describe(members, weights, mean, std)


@helper
def may_have_run_away(values: ndarray, squares_before: float) -> bool:
    """True wherever `blown_up` finds a finite member that has, and hardly anywhere else."""
    limit = math.sqrt(dot(values, values)) / OUTLIER
    if limit <= math.sqrt(squares_before / len(values)):
        return False
    large = 0
    for value in values:
        large += abs(value) >= limit
    return large < len(values) - int(0.9 * (len(values) - 1))


@hot
def kick(variables: Variables, members: ndarray, levels: ndarray, draws: ndarray, duration: float) -> None:
    for row in range(variables.free):
        for member in range(members.shape[1]):
            members[row, member] += math.sqrt(duration) * draws[member, row] * levels[row, member]
    confine(variables.bounds, members, variables.states)


@stage
def move_with_noise(room: ndarray, variables: Variables, dynamics: Dynamics, members: ndarray, leg: Leg) -> bool:
    """As `ProcessNoise`: half a step's noise on each side of an ODE's step, and all of it after a map's."""
    (size, count), gap, steps = members.shape, leg.times[1] - leg.times[0], len(leg.mean)
    levels, way = matrix(room, size, count), cube(room, integer(1), variables.states, count)
    evaluate(room, dynamics.levels, leg.times[0], leg.shared, members, levels)
    for step in range(steps):
        if dynamics.continuous:
            kick(variables, members, levels, leg.kicks[step, leg.run], gap if step else gap / 2)
        if step == 0:
            jump(dynamics, leg.shared, members, count)
        if not move(room, dynamics.mover, members, leg.times[step : step + 2], leg.shared, way):
            return False
        if not dynamics.continuous:
            kick(variables, members, levels, leg.kicks[step, leg.run], 1.0)
        describe(members, leg.weights, leg.mean[step], leg.std[step])
        if dynamics.continuous or step + 1 < steps:
            evaluate(room, dynamics.levels, leg.times[step + 1], leg.shared, members, levels)
        for state in range(variables.states if dynamics.continuous else 0):
            pending = dot(levels[state], levels[state]) / count * gap / 2
            leg.std[step, state] = math.sqrt(leg.std[step, state] ** 2 + pending)
    if dynamics.continuous:
        kick(variables, members, levels, leg.kicks[steps, leg.run], gap / 2)
    return True


@stage
def move_quietly(room: ndarray, mover: Mover, members: ndarray, leg: Leg) -> bool:
    (steps, states), count = leg.mean.shape, members.shape[1]
    if mover.kind != BY_OWN_KERNEL:
        way = cube(room, steps, states, count)
        arrived = move(room, mover, members, leg.times, leg.shared, way)
        for step in range(steps):
            describe(way[step], leg.weights, leg.mean[step], leg.std[step])
        return arrived
    # That kernel finds the mean and spread while the members are still in its registers.
    values, weights = transposed(room, members), vector(room, count)
    rescale(weights, 0.0, 1 / count)
    copy(weights, leg.weights)
    sums = carray(address_of(vector(room, 2 * leg.mean.size)), (2, steps, states), np.float64)
    no_way = cube(room, steps, integer(0), count)
    by_own_kernel(room, mover, values, weights, leg.times, leg.shared, no_way, sums)
    transpose(members, values)
    for step in range(steps):
        for state in range(states):
            leg.mean[step, state] = sums[0, step, state]
            leg.std[step, state] = math.sqrt(sums[1, step, state] * count / (count - 1))
    return True


@stage
def forecast(
    room: ndarray, variables: Variables, dynamics: Dynamics, method: Method, members: ndarray, leg: Leg
) -> bool:
    before = vector(room, len(members))
    for row in range(len(members)):
        before[row] = dot(members[row], members[row])
    if dynamics.noisy:
        arrived = move_with_noise(room, variables, dynamics, members, leg)
    else:
        jump(dynamics, leg.shared, members, members.shape[1])
        arrived = move_quietly(room, dynamics.mover, members, leg)
    for row in range(len(members)):
        arrived &= not may_have_run_away(members[row], before[row])
    return arrived


@helper
def whiten(seen: Sighting, gate: float, readings: ndarray, scale: ndarray, innovation: ndarray) -> bool:
    """As `Whitened.of`. Centres and whitens the readings in place, and fills the factors and the innovation."""
    columns, members = len(seen.values), readings.shape[1]
    for column in range(columns):
        levels, mean = readings[columns + column], mean_of(readings[column])
        spread, noise = math.sqrt(variance_of(readings[column], mean)), dot(levels, levels) / members
        noise += seen.std[column] ** 2 if len(seen.std) else 0.0
        if not innovate(seen, column, mean, spread, noise, gate):
            return False
        if spread > ROUNDING * abs(mean):
            scale[column] = 1 / max(math.sqrt(noise), LEAST_NOISE * spread)
            innovation[column] = scale[column] * (seen.values[column] - mean)
        rescale(readings[column], 1.0, -mean)
        rescale(readings[column], scale[column], 0.0)
    return True


@helper
def centred(room: ndarray, members: ndarray) -> ndarray:
    """Takes the mean off in place, and gives it."""
    mean = vector(room, len(members))
    for row in range(len(members)):
        mean[row] = mean_of(members[row])
        rescale(members[row], 1.0, -mean[row])
    return mean


@helper
def add_increments(room: ndarray, anomalies: ndarray, predicted: ndarray, innovations: ndarray) -> bool:
    """As `increments`, in place. `predicted` and `innovations` are whitened (columns, members)."""
    lower, gain = gram(room, predicted, predicted.shape[1] - 1.0), inner(room, predicted, anomalies)
    if not cholesky(lower):
        return False
    solve_lower(lower, gain)
    solve_upper(lower, gain)
    add_product(anomalies, 1.0, gain, innovations)
    return True
