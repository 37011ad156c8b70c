"""The twin of `LinearFilter.update`, with the analyses of the built-in ones."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.ensemble import *  # noqa: F403

# ruff: noqa: F405


class Whitened(NamedTuple):
    predicted: ndarray  # (columns, members)
    innovation: ndarray
    scale: ndarray
    levels: ndarray  # (columns, members): each member's own noise level


@helper
def rotate(room: ndarray, anomalies: ndarray, draws: ndarray) -> None:
    """As `rotated`, in place."""
    size, members = anomalies.shape
    coordinates, frame = matrix(room, size, members - 1), matrix(room, draws.shape[1], members)
    for row in range(size):
        copy(coordinates[row], anomalies[row, 1:])
        rescale(coordinates[row], 1.0, -anomalies[row, 0] / (1 + math.sqrt(members)))
        rescale(anomalies[row], 0.0, 0.0)
    transpose(frame, draws)
    centred(room, frame)
    orthonormalise(frame)
    coordinates = triangular(room, coordinates) if size < members - 1 else coordinates
    add_product(anomalies, 1.0, transposed(room, coordinates), frame)


@stage
def perturbed(room: ndarray, anomalies: ndarray, whitened: Whitened, seen: Sighting) -> bool:
    """As `EnKF.analyse`."""
    columns, members = whitened.predicted.shape
    innovations = matrix(room, columns, members)
    for column in range(columns):
        noise = innovations[column]
        for member in range(members):
            noise[member] = whitened.levels[column, member] * seen.noise[member, column]
        for member in range(members if len(seen.std) else 0):
            noise[member] += seen.std[column] * seen.table_noise[member, column]
        rescale(noise, -whitened.scale[column], whitened.innovation[column] + whitened.scale[column] * mean_of(noise))
        add_multiple(noise, -1.0, whitened.predicted[column])
    return add_increments(room, anomalies, whitened.predicted, innovations)


@stage
def half_gain(room: ndarray, anomalies: ndarray, whitened: Whitened) -> bool:
    """As `DEnKF.analyse`."""
    innovations = widened(room, whitened.predicted, anomalies.shape[1])
    for column in range(len(innovations)):
        rescale(innovations[column], -0.5, whitened.innovation[column])
    return add_increments(room, anomalies, whitened.predicted, innovations)


@helper
def transform(room: ndarray, anomalies: ndarray, predicted: ndarray, innovation: ndarray, dsyev: int) -> None:
    """As `Spectrum.analysis`, in place."""
    (columns, members), prior = predicted.shape, predicted.shape[1] - 1.0
    by_member = transposed(room, predicted)
    vectors = gram(room, predicted if columns <= members else by_member, 0.0)
    values, pulls = eigenvalues(room, vectors, dsyev), vector(room, len(vectors))
    if columns <= members:
        directions = inner(room, vectors, by_member)
        for rank in range(columns):
            pulls[rank] = dot(vectors[rank], innovation)
    else:
        directions, pulled = vectors, vector(room, members)
        for member in range(members):
            pulled[member] = dot(by_member[member], innovation)
        for rank in range(members):
            pulls[rank] = dot(vectors[rank], pulled) / math.sqrt(values[rank]) if values[rank] != 0 else 0.0
            rescale(directions[rank], math.sqrt(values[rank]), 0.0)
    along = inner(room, directions, anomalies)
    for rank in range(len(values)):
        posterior = values[rank] + prior
        rescale(directions[rank], -1 / (posterior + math.sqrt(posterior * prior)), pulls[rank] / posterior)
    add_product(anomalies, 1.0, along, directions)


@stage
def transformed(room: ndarray, method: Method, anomalies: ndarray, whitened: Whitened) -> bool:
    """As `ETKF.analyse` and `LETKF.analyse`."""
    (sites, neighbours), members = method.neighbours.shape, anomalies.shape[1]
    if not sites:
        transform(room, anomalies, whitened.predicted, whitened.innovation, method.dsyev)
        return True
    before, local = widened(room, anomalies, members), matrix(room, 1 + len(method.unlocated), members)
    predicted, innovation, used = matrix(room, neighbours, members), vector(room, neighbours), room[0]
    for row in method.unlocated:
        rescale(anomalies[row], 0.0, 0.0)
    for site in range(sites):
        room[0] = used
        for near, column in enumerate(method.neighbours[site]):
            weight = math.sqrt(method.taper[site, near])
            innovation[near] = weight * whitened.innovation[column]
            for member in range(members):
                predicted[near, member] = weight * whitened.predicted[column, member]
        copy(local[0], before[method.located[site]])
        for index, row in enumerate(method.unlocated):
            copy(local[1 + index], before[row])
        transform(room, local, predicted, innovation, method.dsyev)
        copy(anomalies[method.located[site]], local[0])
        for index, row in enumerate(method.unlocated):
            add_multiple(anomalies[row], 1 / sites, local[1 + index])
    return True


@stage
def analyse(room: ndarray, method: Method, anomalies: ndarray, whitened: Whitened, seen: Sighting) -> bool:
    if method.analysis == PERTURBED:
        return perturbed(room, anomalies, whitened, seen)
    if method.analysis == HALF_GAIN:
        return half_gain(room, anomalies, whitened)
    return transformed(room, method, anomalies, whitened)


@helper
def weigh(room: ndarray, sensors: Sensors, whitened: Whitened, seen: Sighting) -> bool:
    """As `EnsembleFilter.log_density`. A value whose prediction has no spread is left to torch."""
    columns, members = whitened.predicted.shape
    lower, standard = gram(room, whitened.predicted, members - 1.0), matrix(room, columns, integer(1))
    for column in range(columns):
        if whitened.scale[column] == 0 and not math.isnan(seen.values[column]):
            return False
        standard[column, 0] = whitened.innovation[column]
        rescale(lower[column], 1 / (members - 1.0), 0.0)
    if not cholesky(lower):
        return False
    solve_lower(lower, standard)
    seen.diagnostics[LOG_EVIDENCE] = log_density(seen, sensors.logarithmic, whitened.scale, lower, standard)
    return True


@stage
def update(
    room: ndarray, variables: Variables, sensors: Sensors, method: Method, members: ndarray, seen: Sighting
) -> bool:
    columns, readings = len(seen.values), readings_at(room, sensors.formula, sensors.logarithmic, seen, members)
    whitened = Whitened(readings[:columns], vector(room, columns), vector(room, columns), readings[columns:])
    if not whiten(seen, sensors.gate, readings, whitened.scale, whitened.innovation):
        return False
    missing = 0
    for value in seen.values:
        missing += math.isnan(value)
    if missing == columns:
        return True

    if method.evidence and not weigh(room, sensors, whitened, seen):
        return False
    members = members[: variables.free]
    take_logarithms(variables, members)
    mean = centred(room, members)
    if not (math.isfinite(dot(mean, mean)) and analyse(room, method, members, whitened, seen)):
        return False
    add_multiple(mean, 1.0, centred(room, members))
    if method.rotate:
        rotate(room, members, seen.turns)
    for row in range(len(members)):
        rescale(members[row], method.inflation, mean[row])
        if is_crowded(variables, row, mean[row], math.sqrt(variance_of(members[row], mean[row]))):
            return False
    confine(variables.scaled_bounds, members, variables.states)
    undo_logarithms(variables, members)
    confine(variables.bounds, members, len(members))
    return True
