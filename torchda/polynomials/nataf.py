"""From samples back to an expansion in independent standard normal germs, by the Nataf transform."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor
from torch.special import ndtr, ndtri

from torchda.algebra import covariance_root, inverse_of, least_squares, matched
from torchda.polynomials.basis import Basis
from torchda.polynomials.families import HERMITE
from torchda.polynomials.nodes import Members
from torchda.polynomials.table import Table

KERNELS = 128


def normal_scores(rows: Tensor) -> Tensor:
    """Φ⁻¹(F(x)) along the last axis, standardised, where F comes from a Gaussian kernel density estimate."""
    count = rows.shape[-1]
    ordered, kernels = rows.sort().values, min(KERNELS, count)
    centres = ordered[..., ((torch.arange(kernels, device=rows.device) + 0.5) * (count / kernels)).long()]
    spread, quartiles = rows.std(-1, keepdim=True), ordered[..., [count // 4, 3 * count // 4]].diff() / 1.349
    bandwidth = 0.9 * count**-0.2 * torch.where(quartiles > 0, spread.minimum(quartiles), spread)  # Silverman's rule.
    knots = torch.cat([ordered[..., :1], centres, ordered[..., -1:]], -1)
    below = ndtr((knots.unsqueeze(-1) - centres.unsqueeze(-2)) * inverse_of(bandwidth).unsqueeze(-1)).mean(-1)
    levels = ndtri(below.clamp(0.5 / count, 1 - 0.5 / count))
    upper = torch.searchsorted(knots, rows.contiguous()).clamp(1, kernels + 1)
    low, high = knots.gather(-1, upper - 1), knots.gather(-1, upper)
    scores = torch.lerp(levels.gather(-1, upper - 1), levels.gather(-1, upper), (rows - low) * inverse_of(high - low))
    return (scores - scores.mean(-1, keepdim=True)) * inverse_of(scores.std(-1, keepdim=True) * (spread > 0))


@lru_cache(8)
def _multinomials(basis: Basis) -> tuple[Table, Table, Table]:
    """For a unit vector l,  ψ[n](l·θ) = Σ √(n! / α!) l^α ψ_α(θ)  over |α| = n: that root, n, and α."""
    degrees = basis.indices.sum(1)
    roots = np.exp(0.5 * (gammaln(degrees + 1.0) - gammaln(basis.indices + 1.0).sum(1)))
    return Table(roots), Table(degrees), Table(basis.indices)


def nataf_expansion(samples: Tensor, basis: Basis) -> Tensor:
    """Coefficients (runs, terms, n) in a Hermite basis of n germs for samples (runs, count, n).

    They have the samples' mean and covariance exactly, and their marginal shapes as far as the degree allows. The
    dependence between the variables becomes that of a Gaussian copula.
    """
    moments = Members().fit(samples)
    centred = moments[:, 1:].mT * math.sqrt(samples.shape[1] - 1)
    scores = normal_scores(centred)
    shapes = least_squares(torch.stack(HERMITE.evaluate(scores, basis.degree), -1), centred.unsqueeze(-1))[..., 0]
    directions = covariance_root(scores @ scores.mT / (samples.shape[1] - 1))  # (runs, germs, variables)
    roots, degrees, indices = (table.like(samples) for table in _multinomials(basis))
    coefficients = shapes.mT.index_select(1, degrees) * roots.unsqueeze(-1)
    for germ in range(basis.germs):
        coefficients = coefficients * directions[:, germ, None] ** indices[:, germ, None]
    return torch.cat([moments[:, :1], matched(coefficients[:, 1:], moments[:, 1:])], 1)
