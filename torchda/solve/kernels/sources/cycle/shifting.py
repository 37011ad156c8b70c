"""The update of a `LinearFilter`, around the `analyse` that the filter's own text defines."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.ensemble import *  # noqa: F403

# ruff: noqa: F405
# mypy: disable-error-code=name-defined
# A later text defines `analyse`.


class Whitened(NamedTuple):
    predicted: ndarray  # (columns, members)
    innovation: ndarray
    scale: ndarray
    levels: ndarray  # (columns, members): each member's own noise level


@compact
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


@compact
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
