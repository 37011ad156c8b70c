"""The Kalman gain and its square roots, from whitened predictions.

`anomalies` are centred members (..., members, variables) and `predicted` their centred, whitened predictions
(..., members, columns). Each routine works in the smaller of the spaces of members and of columns, on a
Gram matrix. Where the predictions spread far wider than the noise, it takes their singular values instead.
"""

from torch import Tensor

from torchda.algebra import eigen, identity_like, solve, svd, swamping


def gain(anomalies: Tensor, predicted: Tensor) -> Tensor:
    """The transposed Kalman gain (..., columns, variables)."""
    members, columns = predicted.shape[-2:]
    if columns <= members:
        gram = predicted.mT @ predicted
        found = solve(_shifted(gram, members - 1), predicted.mT @ anomalies)
    else:
        gram = predicted @ predicted.mT
        found = predicted.mT @ solve(_shifted(gram, members - 1), anomalies)
    if (wide := swamping(gram.diagonal(dim1=-2, dim2=-1), members - 1)) is None:
        return found
    weights, along = _gain_factors(anomalies, predicted)
    return (weights @ along).where(wide, found)


def increments(anomalies: Tensor, predicted: Tensor, innovations: Tensor) -> Tensor:
    """The Kalman gain applied to innovations, without a large gain being formed: (..., count, variables).

    Args:
        anomalies: The members minus their mean (..., members, variables).
        predicted: Their predictions minus the mean, whitened (..., members, columns).
        innovations: Whitened (..., count, columns).
    """
    members, columns = predicted.shape[-2:]
    if columns <= members:
        return innovations @ gain(anomalies, predicted)
    gram = predicted @ predicted.mT
    found = solve(_shifted(gram, members - 1), predicted @ innovations.mT).mT @ anomalies
    if (wide := swamping(gram.diagonal(dim1=-2, dim2=-1), members - 1)) is None:
        return found
    weights, along = _gain_factors(anomalies, predicted)
    return (innovations @ weights @ along).where(wide, found)


def _gain_factors(anomalies: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """The transposed gain as a product of (..., columns, rank) and (..., rank, variables)."""
    left, values, right = svd(predicted)
    shares = values / (values.square() + (predicted.shape[-2] - 1))
    return right.mT * shares.unsqueeze(-2), left.mT @ anomalies


def _shifted(gram: Tensor, shift: float) -> Tensor:
    return gram.add(identity_like(gram), alpha=shift)


class Spectrum:
    """The eigenvalues of `predicted · predictedᵀ`, and the innovation (..., 1, columns) along its eigenvectors.

    `directions` (..., members, rank) are the eigenvectors, each scaled by the root of its eigenvalue, so that
    directions without information vanish and nothing is divided by a small number. The members' sum of squares is
    `prior` times their covariance: by default their number less one.
    """

    def __init__(self, predicted: Tensor, innovation: Tensor, prior: float | None = None) -> None:
        members, columns = predicted.shape[-2:]
        self.prior = members - 1.0 if prior is None else prior
        if columns <= members:
            self.values, vectors = eigen(predicted.mT @ predicted)
            self.directions, self.innovation = predicted @ vectors, innovation @ vectors
        else:
            self.values, vectors = eigen(predicted @ predicted.mT)
            roots = self.values.sqrt().unsqueeze(-2)
            self.directions = vectors * roots
            self.innovation = (innovation @ predicted.mT @ vectors / roots).masked_fill(roots == 0, 0.0)
        if (wide := swamping(self.values, self.prior)) is not None:
            left, roots, right = svd(predicted)
            self.values = roots.square().where(wide[..., 0], self.values)
            self.directions = (left * roots.unsqueeze(-2)).where(wide, self.directions)
            self.innovation = (innovation @ right.mT).where(wide, self.innovation)

    def analysis(self, anomalies: Tensor, precision: Tensor | None = None) -> Tensor:
        """The members after the symmetric square-root update, minus the forecast mean.

        `precision` (..., 1, 1) is the prior's precision in ensemble space; less than members − 1 inflates it.
        """
        shift, spread = self.parts(anomalies, precision)
        return spread + shift

    def parts(self, anomalies: Tensor, precision: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The shift of the mean and the new anomalies, whose sum is the `analysis`."""
        prior = self.prior if precision is None else precision
        posterior = self.values.unsqueeze(-2) + prior
        along = self.directions.mT @ anomalies
        shrink = 1 / (posterior + (posterior * prior).sqrt())
        spread = anomalies - (self.directions * shrink) @ along
        if precision is not None:
            spread = spread * (self.prior / precision).sqrt()
        return (self.innovation / posterior) @ along, spread
