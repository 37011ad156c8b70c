"""The square-root Kalman update with tapered covariances, in a form that has sound gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.algebra import cholesky, identity_like


@dataclass(frozen=True)
class KalmanStep:
    increment: Tensor  # (runs, 1, variables), of the mean
    anomalies: Tensor  # (runs, members, variables), after the update
    weights: Tensor  # (runs, 1, columns): S⁻¹d, what each measurement adds to the others
    standardised: Tensor  # (runs, 1, columns): each innovation over its own predicted spread


def tapers(distances: Tensor, radius: Tensor) -> Tensor:
    """Gaussian tapers for squared distances (columns, variables + columns), of which NaN have no place.

    A variable without a place gets a column's mean taper over the others, as `letkf` gives it the mean of their
    updates. A column without a place reaches every variable, and counts as independent of the columns with one.
    """
    nowhere, variables = distances.isnan(), distances.shape[1] - len(distances)
    taper = (distances.nan_to_num(0.0) / (-2 * radius.square())).exp()
    placed = ~nowhere[:, :variables]
    mean = (taper[:, :variables] * placed).sum(1, keepdim=True) / placed.sum(1, keepdim=True).clamp_min(1)
    unplaced = ~placed.any(1, keepdim=True)
    fill = torch.cat([mean.masked_fill(unplaced, 1.0).expand(-1, variables), (unplaced & unplaced.T).to(mean)], 1)
    return torch.where(nowhere, fill, taper)


def kalman_step(anomalies: Tensor, predicted: Tensor, innovation: Tensor, taper: Tensor | None) -> KalmanStep:
    """Andrews's (1968) square root:  A ← A − Y (L + I)⁻ᵀ L⁻¹ C,  with  LLᵀ = S = cov(Y) + I  and  C = cov(Y, A).

    The anomalies A are (runs, members, variables). The predicted ones Y (runs, members, columns) and the innovation d
    (runs, 1, columns) are whitened. Unlike the symmetric root it needs no eigenvectors, whose gradients are infinite
    where eigenvalues meet.
    """
    members, variables = anomalies.shape[1:]
    covariances = predicted.mT @ torch.cat([anomalies, predicted], -1) / (members - 1)
    cross, own = (covariances if taper is None else covariances * taper).tensor_split([variables], -1)
    identity = identity_like(own)
    root = cholesky(own + identity)
    white = torch.linalg.solve_triangular(root, torch.cat([cross, innovation.mT], -1), upper=False)
    white_cross, white_innovation = white.tensor_split([variables], -1)
    damped = torch.linalg.solve_triangular((root + identity).mT, predicted, upper=True, left=False)
    return KalmanStep(
        increment=white_innovation.mT @ white_cross,
        anomalies=anomalies - damped @ white_cross,
        weights=torch.linalg.solve_triangular(root, white_innovation.mT, upper=False, left=False),
        standardised=innovation * (own.diagonal(dim1=1, dim2=2).unsqueeze(1) + 1).rsqrt(),
    )
