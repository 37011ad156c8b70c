"""The steps of a `GaussianFilter` on coefficients (variables, 1 + germs): the mean, and a root of the covariance.

The filter's own text defines how they go through the model and through the sensors.
"""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.loop import *  # noqa: F403
    from torchda.solve.kernels.sources.cycle.scale import *  # noqa: F403

# ruff: noqa: F405
# mypy: disable-error-code=name-defined
# A later text defines `flow`, `measure`, `terms_after`.


@helper
def summarise(variables: Variables, belief: ndarray, weights: ndarray, mean: ndarray, std: ndarray) -> None:
    for row in range(len(belief)):
        mean[row], variance = belief[row, 0], dot(belief[row, 1:], belief[row, 1:])
        std[row] = math.sqrt(variance)
        if variables.logarithmic[row]:
            mean[row] = math.exp(mean[row] + variance / 2)
            std[row] = mean[row] * math.sqrt(math.expm1(variance))


@helper
def root_of(room: ndarray, coefficients: ndarray, width: int) -> ndarray:
    """A copy without the mean, with columns of zeros added."""
    made = widened(room, matrix(room, len(coefficients), integer(0)), width)
    for row in range(len(made)):
        copy(made[row], coefficients[row, 1:])
    return made


@stage
def diffuse(room: ndarray, variables: Variables, mover: Mover, centre: ndarray, leg: Leg, noise: ndarray) -> bool:
    """As `Diffusion`: moves the centre (variables, 1), and fills the noise's root."""
    size, states = len(centre), variables.states
    point, way = (
        matrix(room, mover.states + size - states, integer(1)),
        cube(room, len(leg.mean), mover.states, integer(1)),
    )
    for row in range(len(point)):
        point[row, 0] = centre[states + row - mover.states, 0] if row >= mover.states else 0.0
    for row in range(size):
        point[row * (1 + size), 0] = centre[row, 0]
    if not move(room, mover, point, leg.times, leg.shared, way):
        return False
    for step in range(len(way)):
        for state in range(states):
            added = max(way[step, state * (2 + size) + 1, 0], 0.0)
            leg.std[step, state] = math.sqrt(leg.std[step, state] ** 2 + added)
    solved, spreads = carray(address_of(point), (size, 1 + size), np.float64), vector(room, size)
    for row in range(size):
        centre[row, 0], varies = solved[row, 0], solved[row, 1 + row] > 0
        spreads[row] = math.sqrt(solved[row, 1 + row]) if varies else 1.0
        for column in range(size):
            noise[row, column] = solved[row, 1 + column] / (spreads[row] * spreads[column]) if column <= row else 0.0
        noise[row, row] += 10 * EPSILON + (not varies)
    if not cholesky(noise):
        return False
    for row in range(size):
        rescale(noise[row], spreads[row] * (solved[row, 1 + row] > 0), 0.0)
    return True


@stage
def diffuse_by_steps(
    room: ndarray, variables: Variables, mover: Mover, levels: Formula, centre: ndarray, leg: Leg, noise: ndarray
) -> bool:
    """The same for a map, as `SteppedDiffusion`. Where a bound cuts a point short, it is left to torch."""
    size = len(centre)
    level, points = matrix(room, size, integer(1)), matrix(room, size, 1 + 2 * size)
    way, used = cube(room, integer(1), variables.states, 1 + 2 * size), room[0]
    evaluate(room, levels, leg.times[0], leg.shared, centre, level)
    for step in range(len(leg.mean)):
        room[0] = used
        for row in range(size):
            points[row, 0] = middle = centre[row, 0]
            for germ in range(size):
                points[row, 1 + germ], points[row, 1 + size + germ] = (
                    middle + noise[row, germ],
                    middle - noise[row, germ],
                )
        if confine(variables.bounds, points, size):
            return False
        move(room, mover, points, leg.times[step : step + 2], leg.shared, way)
        wide = widened(room, noise, 2 * size)
        for row in range(size):
            centre[row, 0], wide[row, size + row] = points[row, 0], level[row, 0]
            for germ in range(size):
                wide[row, germ] = (points[row, 1 + germ] - points[row, 1 + size + germ]) / 2
        reduced = triangular(room, wide)
        for row in range(size):
            copy(noise[row], reduced[row])
        for state in range(variables.states):
            leg.std[step, state] = math.sqrt(leg.std[step, state] ** 2 + dot(noise[state], noise[state]))
    return True


@stage
def forecast(
    room: ndarray, variables: Variables, dynamics: Dynamics, method: Method, belief: ndarray, leg: Leg
) -> bool:
    size = len(belief)
    moved, centre = matrix(room, size, terms_after(size)), matrix(room, size, integer(1))
    if not flow(room, variables, dynamics, method, belief, leg, moved):
        return False
    germs = moved.shape[1] - 1
    wide = root_of(room, moved, germs + size * dynamics.noisy)
    if dynamics.noisy:
        for row in range(size):
            centre[row, 0] = belief[row, 0]
        undo_logarithms(variables, centre)
        confine(variables.bounds, centre, size)
        noise = widened(room, matrix(room, size, integer(0)), size)
        if dynamics.continuous:
            arrived = diffuse(room, variables, method.diffusion, centre, leg, noise)
        else:
            arrived = diffuse_by_steps(room, variables, method.diffusion, dynamics.levels, centre, leg, noise)
        if not arrived:
            return False
        for row in range(size):
            add_multiple(wide[row, germs:], 1 / centre[row, 0] if variables.logarithmic[row] else 1.0, noise[row])
    reduced = triangular(room, wide)
    for row in range(size):
        belief[row, 0] = moved[row, 0]
        copy(belief[row, 1:], reduced[row])
    return True


@helper
def whiten(seen: Sighting, sensors: Sensors, misfits: ndarray, scale: ndarray) -> bool:
    """As `ExpansionFilter.whitened`: turns readings (columns, terms) into misfits in place, and fills the factors."""
    for column, value in enumerate(seen.values):
        own = misfits[column]
        for term in range(len(own) if math.isnan(value) else 0):
            own[term] = 0.0
        mean, spread = own[0], math.sqrt(dot(own[1:], own[1:]))
        noise = sensors.variance[column] + (seen.std[column] ** 2 if len(seen.std) else 0.0)
        if not innovate(seen, column, mean, spread, noise, sensors.gate):
            return False
        varies = spread > ROUNDING * abs(mean)
        variance = max(noise, (LEAST_NOISE * spread * varies) ** 2)
        scale[column] = 1 / math.sqrt(variance) if variance > 0 else 0.0
        rescale(own, scale[column] * varies, 0.0)
        own[0] = 0.0 if math.isnan(value) else scale[column] * (mean - value)
    return True


@stage
def update(
    room: ndarray, variables: Variables, sensors: Sensors, method: Method, belief: ndarray, seen: Sighting
) -> bool:
    """As `cholesky_update`."""
    size, columns = len(belief), len(seen.values)
    misfits, scale = matrix(room, columns, 1 + size if sensors.linear else terms_after(size)), vector(room, columns)
    if sensors.linear:
        for column in range(columns):
            copy(misfits[column], belief[sensors.sites[column]])
    else:
        measure(room, variables, sensors, method, belief, seen, misfits)
    if not whiten(seen, sensors, misfits, scale):
        return False

    germs = misfits.shape[1] - 1
    wide, predicted = root_of(room, belief, germs), root_of(room, misfits, germs)
    lower = gram(room, predicted, 1.0)
    if not cholesky(lower):
        return False
    solve_lower(lower, misfits)
    seen.diagnostics[LOG_EVIDENCE] = log_density(seen, sensors.logarithmic, scale, lower, misfits)
    along, mean = inner(room, root_of(room, misfits, germs), wide), matrix(room, size, integer(1))
    for row in range(size):
        mean[row, 0] = belief[row, 0]
        for column in range(columns):
            mean[row, 0] -= misfits[column, 0] * along[column, row]
    for column in range(columns):
        lower[column, column] += 1
    solve_upper(lower, along)
    add_product(wide, -1.0, along, predicted)

    for row in range(size):
        rescale(wide[row], method.inflation, 0.0)
        if is_crowded(variables, row, mean[row, 0], math.sqrt(dot(wide[row], wide[row]))):
            return False
    confine(variables.scaled_bounds, mean, size)
    reduced = triangular(room, wide)
    for row in range(size):
        belief[row, 0] = mean[row, 0]
        copy(belief[row, 1:], reduced[row])
    return True
