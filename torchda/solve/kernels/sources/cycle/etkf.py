"""The twin of `ETKF.analyse` and of `LETKF.analyse`."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.shifting import *  # noqa: F403

# ruff: noqa: F405


@compact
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


@compact
def analyse(room: ndarray, method: Method, anomalies: ndarray, whitened: Whitened, seen: Sighting) -> bool:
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
