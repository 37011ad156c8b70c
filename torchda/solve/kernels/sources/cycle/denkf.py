"""The twin of `DEnKF.analyse`."""

from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.shifting import *  # noqa: F403

# ruff: noqa: F405


@compact
def analyse(room: ndarray, method: Method, anomalies: ndarray, whitened: Whitened, seen: Sighting) -> bool:
    innovations = widened(room, whitened.predicted, anomalies.shape[1])
    for column in range(len(innovations)):
        rescale(innovations[column], -0.5, whitened.innovation[column])
    return add_increments(room, anomalies, whitened.predicted, innovations)
