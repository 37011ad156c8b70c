"""The twin of `EnKF.analyse`."""

from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.shifting import *  # noqa: F403

# ruff: noqa: F405


@compact
def analyse(room: ndarray, method: Method, anomalies: ndarray, whitened: Whitened, seen: Sighting) -> bool:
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
