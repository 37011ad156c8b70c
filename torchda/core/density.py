"""The Gaussian density of a measurement, whose prediction is a mean and a square root of its covariance.

`misfits` (runs, 1 + rows, columns) are whitened: the predicted mean minus the measurement, and then that root S. The
measurement's covariance is I + SᵀS.
"""

import math

import torch
from torch import Tensor

from torchda.core.square_root import innovation_root
from torchda.core.whitening import Whitened
from torchda.observations.neighbourhoods import BATCH_VALUES

# For each column, the earlier ones near it and then itself, with their tapers: both (columns, neighbours).
Earlier = tuple[Tensor, Tensor]


def gaussian_log_density(whitened: Whitened, misfits: Tensor, earlier: Earlier | None = None) -> Tensor:
    """Of the used values (runs,). With `earlier` it is localised."""
    measurement = whitened.measurement
    counted = measurement.used & (whitened.scale > 0)
    units = ((whitened.scale.where(counted, 1.0).log() - math.log(2 * math.pi) / 2) * counted).sum(2)
    units = units - whitened.noise.decorrelate(measurement.values, measurement.used)[1] / 2
    for place in measurement.sensors.logarithmic:
        units = units - measurement.values[..., place].sum(2)  # The density of the measurement, not of its logarithm.
    return units.squeeze(1) - (_surprise(misfits) if earlier is None else _local_surprise(misfits, *earlier))


def _surprise(misfits: Tensor) -> Tensor:
    """Half of  dᵀ(I + SᵀS)⁻¹d + log det(I + SᵀS), in the smaller of the spaces of columns and of rows."""
    misfit, root = misfits.tensor_split([1], 1)
    if root.shape[2] <= root.shape[1]:
        factor, standard = innovation_root(misfits)
        squares = standard[:, 0].square().sum(1)
    else:
        # The form is the least of |d − Sᵀw|² + |w|². As a sum of squares it keeps digits that a difference would lose.
        factor, standard = innovation_root(torch.cat([misfit @ root.mT, root.mT], 1))
        weights = torch.linalg.solve_triangular(factor, standard[:, :1], upper=False, left=False)
        squares = (misfit - weights @ root).square().sum((1, 2)) + weights.square().sum((1, 2))
    return squares / 2 + factor.diagonal(dim1=1, dim2=2).log().sum(1)


def _local_surprise(misfits: Tensor, columns: Tensor, taper: Tensor) -> Tensor:
    """Each value given the earlier ones near it (Vecchia, 1988), whose precisions are tapered as in the update.

    Few members would otherwise explain distant values by chance. Without a taper this is `_surprise` itself.
    """
    runs, terms, _ = misfits.shape
    total, batch = misfits.new_zeros(runs), max(1, BATCH_VALUES // (runs * terms * columns.shape[1]))
    for near, weights in zip(columns.split(batch), taper.split(batch), strict=True):
        local = (misfits[:, :, near] * weights.sqrt()).transpose(1, 2).flatten(0, 1)
        factor, standard = innovation_root(local)
        total = total + (standard[:, 0, -1].square() / 2 + factor[:, -1, -1].log()).reshape(runs, -1).sum(1)
    return total
