"""Uncertainty held as a mean and a square root of the covariance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from torchda.beliefs.belief import Marginals
from torchda.beliefs.expansion import Expansion, coefficient_moments

Z_95 = 1.6448536269514722


@dataclass(frozen=True)
class Gaussian(Expansion):
    """An expansion of degree one, whose marginals have closed forms. Variables on a log scale are log-normal."""

    link: Tensor | None = None  # For smoothing, the last row's germs as further variables: (runs, 1 + 2n, n).

    def _exponential_moments(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = coefficient_moments(self.coefficients.detach()[..., chosen])
        expected = (mean + std.square() / 2).exp()
        return expected, expected * std.square().expm1().sqrt()

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        mean, std = coefficient_moments(self.coefficients.detach())
        lower, upper = self._interval(mean - Z_95 * std, mean + Z_95 * std)
        if truth is None:
            return Marginals(lower, upper)
        chosen, error = self.model.logarithmic, truth.clone()
        error[:, chosen] = truth[:, chosen].clamp_min(torch.finfo(truth.dtype).tiny).log()
        error = error - mean
        score = (error / std).nan_to_num(0.0)
        rank, density = ndtr(score), torch.exp(-score.square() / 2) / math.sqrt(2 * math.pi)
        # Gneiting and Raftery (2007), and for the log-normal law Baran and Lerch (2015).
        crps = error * (2 * rank - 1) + std * (2 * density - 1 / math.sqrt(math.pi))
        if chosen:
            tilted = ndtr(score - std) + ndtr(std / math.sqrt(2)) - 1
            crps[:, chosen] = (truth * (2 * rank - 1) - 2 * (mean + std.square() / 2).exp() * tilted)[:, chosen]
        return Marginals(lower, upper, crps, rank)

    def _interval(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Back from the update scale. Where it crosses a parameter's bound, the interval is that of the samples."""
        scale = self.model.scale
        crosses = (lower < scale.bounds.lower.to(lower)) | (upper > scale.bounds.upper.to(upper))
        crosses[:, : self.model.state_size] = False
        lower, upper = (scale.invert(end) for end in (lower, upper))
        if crosses.any():
            sampled = super().marginals()
            lower, upper = sampled.lower.where(crosses, lower), sampled.upper.where(crosses, upper)
        ends = self.model.bounds.lower.to(lower), self.model.bounds.upper.to(upper)
        return lower.clamp(*ends), upper.clamp(*ends)
