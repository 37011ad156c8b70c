"""Polynomial maps by ridge regression. Samples lie along the last axis, which keeps products vectorised."""

import itertools
import math

import torch
from torch import Tensor

from torchda.algebra import identity_like, solve
from torchda.polynomials.basis import HERMITE

REACH = 3.0  # Beyond this many standard deviations a polynomial is held constant, and only the linear map goes on.


def hermite_terms(standardised: Tensor, degree: int) -> Tensor:
    """Orthonormal Hermite products up to a total degree: (..., inputs, samples) to (..., terms, samples)."""
    x = standardised.clamp(-REACH, REACH)
    powers = HERMITE.evaluate(x, degree)
    terms = [powers[0][..., 0, :]]
    for order in range(1, degree + 1):
        for inputs in itertools.combinations_with_replacement(range(x.shape[-2]), order):
            first, *rest = (powers[inputs.count(index)][..., index, :] for index in sorted(set(inputs)))
            terms.append(math.prod(rest, start=first))
    return torch.stack(terms, -2)


def ridge(terms: Tensor, targets: Tensor, penalty: Tensor | float) -> Tensor:
    """Coefficients (..., outputs, terms) for terms (..., terms, samples) and targets (..., outputs, samples).

    The penalty is relative to the mean square of a term, which is about one.
    """
    gram = terms @ terms.mT
    return solve(gram + penalty * terms.shape[-1] * identity_like(gram), terms @ targets.mT).mT
