"""From measured realisations to evidence on chaos coefficients."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchda.algebra import cholesky, identity_like, least_squares
from torchda.errors import InputError
from torchda.polynomials.basis import Basis
from torchda.polynomials.quadrature import GRIDS, grid, grid_size
from torchda.polynomials.sparse import relevance_vectors

COLLOCATIONS = ("auto", "least_squares", "interpolation", "compressive", "projection")
HIGHEST_LEVEL = 40


@dataclass(frozen=True)
class Evidence:
    """values ≈ design · coefficients for each measured state, with independent errors.

    `design` is (runs, 1, count, terms), and the others are (runs, columns, count, 1).
    """

    design: Tensor
    values: Tensor
    variance: Tensor
    used: Tensor

    def whitened(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The design, and the misfits of coefficients (runs, columns, terms, particles), in units of the errors."""
        scale = self.variance.rsqrt().where(self.used & (self.variance > 0), 0.0)
        return self.design * scale, (self.values - self.design @ coefficients) * scale

    def conditioned(self, coefficients: Tensor, spread: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The optimal proposal, for particles that get Gaussian noise of `spread` (runs, columns, terms, 1).

        Gives each particle's draw from its own posterior, and its log-likelihood (runs, particles) before that.
        """
        design, misfits = self.whitened(coefficients)
        design = design * spread.mT
        factor = cholesky(design.mT @ design + identity_like(design))
        shift = torch.cholesky_solve(design.mT @ misfits, factor)
        cost = (misfits - design @ shift).square().sum((1, 2)) + shift.square().sum((1, 2))
        return coefficients + spread * (shift + torch.linalg.solve_triangular(factor.mT, draws, upper=True)), -cost / 2


def collocated(direct: Evidence, method: str, points: Tensor, basis: Basis) -> Evidence:
    """The coefficients that the realisations give, as measurements of them. Their errors' correlations are dropped."""
    counts, terms = direct.used.sum(2, keepdim=True), basis.terms
    fewest, most = int(counts.where(counts > 0, counts.max()).min()), int(counts.max())
    method = method if method != "auto" else "compressive" if fewest < terms else "least_squares"
    if (method == "least_squares" and fewest < terms) or (method == "interpolation" and not fewest == most == terms):
        needs = "at least" if method == "least_squares" else "exactly"
        raise InputError(
            f"filter.collocation={method} needs {needs} {terms} realisations, one for each term, and a time has "
            f"{fewest if fewest != terms else most}. Use filter.collocation=auto."
        )
    if method == "compressive":
        fit = relevance_vectors(direct.design[:, 0], direct.values[..., 0].mT, direct.used[..., 0].mT)
        floor = (direct.variance * direct.used).sum(2, keepdim=True) / counts.clamp_min(1).square()
        values, variance = fit.weights.mT.unsqueeze(-1), fit.covariance.diagonal(dim1=2, dim2=3).unsqueeze(-1) + floor
    else:
        design = direct.design * direct.used
        if method == "projection":
            weights = [quadrature_weights(run, used, basis) for run, used in zip(points, direct.used, strict=True)]
            projector = design.mT * torch.stack(weights)[:, None, None]
        else:
            projector = least_squares(design.mT, identity_like(design)).mT
        values, variance = projector @ direct.values, projector.square() @ direct.variance
    identity = identity_like(direct.design).expand(len(values), 1, -1, -1)
    return Evidence(identity, values, variance, (counts > 0).expand_as(values))


def quadrature_weights(points: Tensor, used: Tensor, basis: Basis) -> Tensor:
    """The weights of points (count, germs) that are, in any order, a whole tensor or sparse grid."""
    present, measured = used.any(0)[:, 0].cpu().numpy(), used.any(1)[:, 0]
    found, whole = points.cpu().double().numpy()[present], bool((used[measured] == used.any(0)).all())
    for kind in GRIDS if whole else ():
        for level in range(basis.degree, HIGHEST_LEVEL):
            if grid_size(kind, basis.germs, level) > 8 * len(found):
                break
            nodes, weights = grid(kind, basis.families, level)
            distance, place = KDTree(nodes).query(found)
            if len(nodes) == len(found) == len(set(place)) and distance.max() < 1e-3:
                all_weights = np.zeros(len(points))
                all_weights[present] = weights[place]
                return points.new_tensor(all_weights)
    raise InputError(
        f"filter.collocation=projection needs every value measured on a tensor or sparse grid of level {basis.degree} "
        "or more, as da.collocation_points lists them. For other points, use filter.collocation=auto."
    )
