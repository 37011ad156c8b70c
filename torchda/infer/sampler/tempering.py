"""Leads islands from the prior to the posterior, through ever higher powers of the likelihood."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchda.core.ensemble import systematic
from torchda.infer.sampler.target import Cloud, Target
from torchda.randomness import uniform

KEPT = 0.5  # The share of the effective size that a stage keeps.
LEAST_RISE, BISECTIONS = 1e-100, 14  # The logarithm of the rise is bisected, which finds it to 1.5%.


@dataclass(frozen=True)
class Tempered:
    """Islands that follow prior × likelihood^powers, with a power for each block of rows."""

    cloud: Cloud
    powers: Tensor  # (blocks,)
    log_evidence: Tensor  # (islands,), of the tempered likelihood

    @classmethod
    def from_prior(cls, target: Target, islands: int, members: int, blocks: int, rng: Generator) -> "Tempered":
        points = target.unknowns.draw(islands * members, rng).unflatten(0, (islands, members))
        return cls(target.at(points, blocks, rng), points.new_zeros(target.blocks), points.new_zeros(islands))

    @property
    def arrived(self) -> bool:
        return bool(self.powers[-1] == 1)

    def raised_to(self, powers: Tensor, rng: Generator) -> "Tempered":
        """Weights and resamples the members. An island in which all fail has no evidence, and stays as it is."""
        log_weights = _log_weights(self.cloud, powers - self.powers)
        islands, members = log_weights.shape
        weights = log_weights.softmax(1).nan_to_num(1 / members)
        chosen = systematic(weights, members, uniform((islands, 1), weights, rng))
        cloud = self.cloud.selected(chosen).up_to(int((powers > 0).sum()))
        return Tempered(cloud, powers, self.log_evidence + log_weights.logsumexp(1) - math.log(members))

    def whole_record(self, rng: Generator) -> "Tempered":
        """The next stage, if all rows have the same power."""
        return self.raised_to(self._next(self.powers, torch.ones_like(self.powers)), rng)

    def row_by_row(self, target: Target, rng: Generator) -> "Tempered":
        """The next stage, if each block gets its full power before the next one enters."""
        stage, powers = self, self.powers
        for block in range(int((powers == 1).sum()), target.blocks):
            if block == stage.cloud.horizon:
                further = target.at(self.cloud.points, min(target.blocks, 1 + math.ceil(1.5 * block)), rng)
                stage = Tempered(further, self.powers, self.log_evidence)
            powers = stage._next(powers, (torch.arange(target.blocks, device="cpu") <= block).double())
            if powers[block] < 1:
                break
        return stage.raised_to(powers, rng)

    def rushed(self, target: Target, rng: Generator) -> "Tempered":
        """The last stage at once, whatever that leaves of the effective size."""
        stage = self
        if self.cloud.horizon < target.blocks:
            stage = Tempered(target.at(self.cloud.points, target.blocks, rng), self.powers, self.log_evidence)
        return stage.raised_to(torch.ones_like(self.powers), rng)

    def _next(self, begin: Tensor, end: Tensor) -> Tensor:
        """The furthest powers on the line from `begin` to `end` at which the weights keep enough effective size."""
        base, slope = _log_weights(self.cloud, begin - self.powers), _log_weights(self.cloud, end - begin)
        wanted = KEPT * (base + slope).isfinite().sum(1)  # A failed member is lost at any power.

        def holds(rise: float) -> bool:
            size = 1 / (base + rise * slope).softmax(1).square().sum(1)
            return not (size < wanted).any()

        if holds(1.0):
            return end
        low, high = LEAST_RISE, 1.0
        for _ in range(BISECTIONS):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if holds(middle) else (low, middle)
        return begin + high * (end - begin) if high < 1 else end


def _log_weights(cloud: Cloud, rise: Tensor) -> Tensor:
    """(islands, members), for this rise (blocks,) of the powers."""
    rising = rise.nonzero()[:, 0]
    return cloud.likelihood[..., rising].sum(2) @ rise[rising]
