"""Three square-root forms of the Kalman update on coefficients, which need no germs for the measurement noise.

Each takes coefficients (runs, 1 + rows, variables) and the whitened predictions minus the measurement in the same rows
(runs, 1 + rows, columns). They give the same mean and covariance, and differ in what they decompose.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchda.algebra import cholesky, eigen, identity_like, svd, swamping
from torchda.core.gain import Spectrum

Update = Callable[[Tensor, Tensor], Tensor]


def transform_update(coefficients: Tensor, misfits: Tensor) -> Tensor:
    """PCTU: the symmetric transform (I + S Sᵀ)^(−1/2), from the smaller of the Gram matrices of S."""
    spectrum, root = Spectrum(misfits[:, 1:], -misfits[:, :1], prior=1.0), coefficients[:, 1:]
    shift, shrunk = spectrum.parts(root)
    return torch.cat([coefficients[:, :1] + shift, shrunk], 1)


def eigen_update(coefficients: Tensor, misfits: Tensor) -> Tensor:
    """SRPCU (Pajonk, Rosić and Matthies, 2013): an eigendecomposition of the innovations' covariance, and an SVD."""
    root, predicted = coefficients[:, 1:], misfits[:, 1:]
    values, vectors = eigen(predicted.mT @ predicted)
    standard = misfits @ vectors * (1 + values).rsqrt().unsqueeze(1)
    left, explained, _ = svd(standard[:, 1:])
    shrink = 1 - (1 - explained.square()).clamp_min(0).sqrt()
    mean = coefficients[:, :1] - standard[:, :1] @ (standard[:, 1:].mT @ root)
    analysis = torch.cat([mean, root - (left * shrink.unsqueeze(1)) @ (left.mT @ root)], 1)
    if (wide := swamping(values, 1.0)) is None:
        return analysis
    return transform_update(coefficients, misfits).where(wide, analysis)  # The same transform, from S itself.


def innovation_root(misfits: Tensor) -> tuple[Tensor, Tensor]:
    """The lower Cholesky factor L of the whitened innovations' covariance, and the misfits standardised by it."""
    gram = misfits[:, 1:].mT @ misfits[:, 1:]
    factor = cholesky(gram + identity_like(gram))
    standard = torch.linalg.solve_triangular(factor.mT, misfits, upper=True, left=False)
    if (wide := swamping(gram.diagonal(dim1=1, dim2=2), 1.0)) is None:
        return factor, standard
    own_factor, own_standard = _innovation_root_by_qr(misfits)
    return own_factor.where(wide, factor), own_standard.where(wide, standard)


def _innovation_root_by_qr(misfits: Tensor) -> tuple[Tensor, Tensor]:
    """[S; I] = Q Lᵀ. The rows of Q are the standardised ones, and keep digits that a solve with L would lose."""
    mean, root = misfits.tensor_split([1], 1)
    columns, upper = torch.linalg.qr(torch.cat([root, identity_like(root).expand(len(root), -1, -1)], 1))
    signs = upper.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)
    upper = upper * signs.mT
    mean = torch.linalg.solve_triangular(upper, mean, upper=True, left=False)
    return upper.mT, torch.cat([mean, columns[:, : root.shape[1]] * signs], 1)


def cholesky_update(coefficients: Tensor, misfits: Tensor) -> Tensor:
    """PCSKF (Yu, Cui and Ni, 2016): Andrews' reduced gain from the Cholesky factor. Its gradient is always finite."""
    factor, standard = innovation_root(misfits)
    along = standard[:, 1:].mT @ coefficients[:, 1:]
    reduced = torch.linalg.solve_triangular((factor + identity_like(factor)).mT, along, upper=True)
    return coefficients - torch.cat([standard[:, :1] @ along, misfits[:, 1:] @ reduced], 1)
