"""The shared linear algebra, and the one place that deals with singular and badly scaled covariances."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.beliefs.ensemble import Ensemble
from torchda.observations.measurement import Measurement, Noise


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors of positive semidefinite matrices (..., n, n).

    One that fails gets a growing multiple of its own diagonal added, which does not depend on units and leaves the
    rest of the batch as it is. One that still fails becomes NaN.
    """
    root, failed = torch.linalg.cholesky_ex(matrix)
    jitter = 100 * torch.finfo(matrix.dtype).eps
    while failed.any():
        if jitter > 1:
            return root.masked_fill(failed[..., None, None] > 0, torch.nan)
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        extra = torch.where(diagonal > 0, jitter * diagonal, torch.finfo(matrix.dtype).tiny ** 0.5)
        matrix = matrix + torch.diag_embed(extra * (failed[..., None] > 0))
        root, failed = torch.linalg.cholesky_ex(matrix)
        jitter *= 100
    return root


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Solves positive definite systems."""
    return torch.cholesky_solve(right, cholesky(matrix))


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, never negative, and eigenvectors of Gram matrices. One that is not finite gives NaN."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return values.clamp_min(0).add_(matrix.diagonal(dim1=-2, dim2=-1), alpha=0), vectors  # 0 · NaN is NaN.


def spread_of(mean: Tensor, anomalies: Tensor) -> Tensor:
    """The standard deviation (runs, 1, columns) of centred members; zero where it is only the rounding of `mean`."""
    spread = (anomalies.square().sum(-2, keepdim=True) / (anomalies.shape[-2] - 1)).sqrt()
    return spread * _above_rounding(spread, mean)


def _above_rounding(spread: Tensor, mean: Tensor) -> Tensor:
    return spread > mean.abs().mul_(16 * torch.finfo(spread.dtype).eps)


def inverse_of(spread: Tensor) -> Tensor:
    """The factor that standardises a column, and removes one without spread."""
    return torch.where(spread > 0, spread.reciprocal(), 0.0)


@dataclass(frozen=True)
class Whitened:
    """Predictions and measurement in units in which the noise has the identity as covariance.

    Units thereby drop out, and every matrix that an update factorises is the identity plus a Gram matrix. Noise is
    given a floor relative to the predictions' spread, which bounds that matrix's condition even for exact sensors.
    A column on which all members agree says nothing about them, and is zeroed.
    """

    measurement: Measurement
    noise: Noise
    mean: Tensor  # (runs, 1, columns), of the predictions
    scale: Tensor  # (runs, 1, columns)
    centred: Tensor  # (runs, members, columns), the predictions minus their mean, in their own units

    @classmethod
    def of(cls, predicted: Ensemble, measurement: Measurement, noise: Noise) -> "Whitened":
        mean, spread = (moment.unsqueeze(1) for moment in predicted.moments)
        floor = torch.finfo(spread.dtype).eps ** 0.38 * spread
        scale = torch.where(_above_rounding(spread, mean), noise.variance.sqrt().maximum(floor).reciprocal_(), 0.0)
        return cls(measurement, noise, mean, scale, predicted.values - mean)

    def __call__(self, differences: Tensor) -> Tensor:
        """Whitens differences of measurements (runs, count, columns)."""
        return self.noise.decorrelate(differences * self.scale, self.measurement.used)[0]

    @property
    def anomalies(self) -> Tensor:
        return self(self.centred)

    @property
    def innovation(self) -> Tensor:
        return self(self.noise.unbiased(self.measurement.values) - self.mean)
