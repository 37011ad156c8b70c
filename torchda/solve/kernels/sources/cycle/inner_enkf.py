"""The twin of the update in the sampler's `InnerEnsemble`."""

import math
from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.ensemble import *  # noqa: F403

# ruff: noqa: F405


@compact
def update(
    room: ndarray, variables: Variables, sensors: Sensors, method: Method, members: ndarray, seen: Sighting
) -> bool:
    columns, count = len(seen.values), members.shape[1]
    readings = readings_at(room, sensors.formula, sensors.logarithmic, seen, members)
    predicted, scale, innovation = readings[:columns], vector(room, columns), vector(room, columns)
    if not whiten(seen, sensors.gate, readings, scale, innovation):
        return False
    standard, innovations = matrix(room, columns, np.int64(1)), matrix(room, columns, count)
    transpose(innovations, seen.noise)
    for column in range(columns):
        if scale[column] == 0 and not math.isnan(seen.values[column]):  # A prediction without spread.
            return False
        standard[column, 0] = innovation[column]
        rescale(innovations[column], 1.0, innovation[column] - mean_of(innovations[column]))
        add_multiple(innovations[column], -1.0, predicted[column])

    lower = gram(room, predicted, count - 1.0)
    for column in range(columns):
        rescale(lower[column], 1 / (count - 1.0), 0.0)
    if not cholesky(lower):
        return False
    solve_lower(lower, standard)
    seen.diagnostics[LOG_EVIDENCE] = log_density(seen, sensors.logarithmic, scale, lower, standard)

    moving = matrix(room, len(variables.moving), count)
    for index, row in enumerate(variables.moving):
        copy(moving[index], members[row])
    mean = centred(room, moving)
    if not add_increments(room, moving, predicted, innovations):
        return False
    for index, row in enumerate(variables.moving):
        rescale(moving[index], 1.0, mean[index])
        copy(members[row], moving[index])
    confine(variables.bounds, members, len(members))
    return True
