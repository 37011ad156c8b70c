"""Uncertainty held as the coefficients of orthonormal polynomials."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchda.algebra import ceiling_of, coefficient_moments, moments, polar
from torchda.core.belief import Belief, Marginals
from torchda.core.ensemble import Ensemble
from torchda.devices import sent_indices
from torchda.models.model import Model
from torchda.polynomials.basis import Basis
from torchda.polynomials.nodes import Members, even_design

POINTS, VALUES_AT_ONCE = 1024, 2**21


@dataclass(frozen=True)
class Expansion(Belief):
    """Coefficients (runs, rows, variables) on the model's update scale.

    Rows beyond the basis's terms belong to further standard normal germs, which enter linearly: the process noise of
    the last interval. `folded` moves them into the basis.
    """

    coefficients: Tensor
    basis: Basis
    model: Model

    def moved(self, coefficients: Tensor, **changes: Any) -> Self:
        """The same expansion with other coefficients, and with new values for the named fields."""
        return replace(self, coefficients=coefficients, **changes)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        mean, std = coefficient_moments(self.coefficients.detach())
        if self.model.logarithmic:
            mean, chosen = mean.clone(), sent_indices(self.model.logarithmic, mean)
            mean[:, chosen], std[:, chosen] = self._exponential_moments(chosen)
        # An absurd mean is a loss too, although it may leave the spread as it was.
        return mean, std.where(mean.abs() < ceiling_of(mean.dtype), torch.nan)

    def _exponential_moments(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        return moments(self.samples(POINTS)[..., chosen])

    def samples(self, limit: int) -> Tensor:
        return self.points(limit).detach()

    def points(self, limit: int) -> Tensor:
        """The `samples`, with gradients."""
        coefficients = self.coefficients
        design = even_design(self.basis, limit, coefficients.shape[1] - self.basis.terms).like(coefficients)
        return self.model.scale.samples(torch.bmm(design.expand(len(coefficients), -1, -1), coefficients))

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        size = max(1, VALUES_AT_ONCE // (POINTS * self.model.size))
        truths = [None] * len(self.coefficients) if truth is None else truth.split(size)
        parts = [
            vars(Ensemble(self.moved(part).samples(POINTS)).marginals(true))
            for part, true in zip(self.coefficients.split(size), truths, strict=False)
        ]
        return Marginals(*(torch.cat([p[name] for p in parts]) for name in parts[0] if parts[0][name] is not None))

    def bare(self) -> dict[str, Tensor]:
        return {"coefficients": self.coefficients}


@dataclass(frozen=True)
class LaggedExpansion(Expansion):
    past: Tensor | None = None  # For a smoother, the last row's coefficients, in the same germs.


@dataclass(frozen=True)
class MemberExpansion(LaggedExpansion):
    """An ensemble in the same form, with a row for each member, so that one code updates both."""

    def points(self, limit: int) -> Tensor:
        return self.model.scale.samples(Members().values(self.coefficients)[:, :limit])


def folded(coefficients: Tensor, basis: Basis) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """An expansion without rows beyond the basis, and the way back for whatever is computed from it.

    The linear terms and the extra rows are turned, as little as possible, until the latter vanish. That keeps every
    covariance, and needs as many germs as there are variables.
    """
    terms, germs = basis.terms, basis.germs
    if coefficients.shape[1] == terms:
        return coefficients, lambda result: result
    linear = torch.cat([coefficients[:, 1 : 1 + germs], coefficients[:, terms:]], 1)
    frame = torch.linalg.qr(linear)[0]
    frame = frame @ polar(frame[:, :germs].mT)

    def unfolded(result: Tensor) -> Tensor:
        turned = frame @ result[:, 1 : 1 + germs]
        return torch.cat([result[:, :1], turned[:, :germs], result[:, 1 + germs :], turned[:, germs:]], 1)

    return torch.cat([coefficients[:, :1], frame.mT @ linear, coefficients[:, 1 + germs : terms]], 1), unfolded
