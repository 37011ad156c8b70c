"""An unbiased estimate of the likelihood, by a bootstrap particle filter for each member.

Moves on such an estimate still leave the exact posterior as it is (Andrieu, Doucet and Holenstein, 2010).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.core.ensemble import systematic, take
from torchda.infer.sampler.likelihoods.base import Likelihood, fixed_noise, in_parts, log_density
from torchda.infer.sampler.record import Record
from torchda.randomness import uniform

# Courses are proposed until all but this share of the members have left their first. At the variance that the trial
# allows, a third of the proposals are accepted, and the most steps suffice for that.
STAYING, MOST_STEPS = 0.01, 20


class Row(NamedTuple):
    particles: Tensor  # (count, inner, variables), as forecast.
    chosen: Tensor  # (count, inner): those that go on.
    density: Tensor  # (count,)
    failed: Tensor  # (count, inner)


class Particles(Likelihood):
    """The sampler draws the starts too, so that a wide prior does not starve the first row of particles."""

    random = True

    def __init__(self, context: Context, members: int, inner: int) -> None:
        super().__init__(context, members * inner)
        self.inner = inner

    def __call__(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Tensor:
        parts = in_parts(members, 4 * self.inner * self.model.size)
        densities = ([row.density for row in self._rows(part, record, rows, rng)] for part in parts)
        return torch.cat([torch.stack(own, 1) for own in densities])

    def failing(self, members: Tensor, record: Record, rng: Generator) -> float:
        return max(float(row.failed.float().mean()) for row in self._rows(members, record, len(record), rng))

    def courses(self, members: Tensor, record: Record, rng: Generator) -> Tensor:
        """A course from one filter leans towards the prior. Metropolis steps between whole filters take that away."""
        courses = members.unsqueeze(1).repeat(1, len(record), 1)
        for part in in_parts(courses, len(record) * self.inner * self.model.size // 4 + 1):
            starts = part[:, 0].clone()
            part[:], density = self._course(starts, record, rng)
            staying = torch.ones_like(density)
            for _ in range(MOST_STEPS):
                course, proposed = self._course(starts, record, rng)
                accepted = uniform(density.shape, density, rng).log() < proposed - density
                part[:], density = course.where(accepted[:, None, None], part), proposed.where(accepted, density)
                if (staying := staying * ~accepted).mean() < STAYING:
                    break
        return courses

    def _course(self, members: Tensor, record: Record, rng: Generator) -> tuple[Tensor, Tensor]:
        """One particle's ancestors (count, rows, variables), and the filter's log-likelihood (count,)."""
        rows, ancestors = list(self._rows(members, record, len(record), rng)), []
        line = torch.randint(self.inner, (len(members), 1), generator=rng, device=members.device)
        for row in reversed(rows):
            line = row.chosen.gather(1, line)
            ancestors.append(take(row.particles, line))
        density = torch.stack([row.density for row in rows]).sum(0)
        return torch.cat(ancestors[::-1], 1), density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _rows(self, members: Tensor, record: Record, rows: int, rng: Generator) -> Iterator[Row]:
        particles, propagate = members.unsqueeze(1).repeat(1, self.inner, 1), self.propagator(record)
        for interval, measurement in zip(record.intervals[:rows], record.measurements, strict=False):
            if interval.end > interval.start:
                particles = propagate(particles, interval, rng)[0]
            log_weights = log_density(measurement, fixed_noise(measurement), particles)
            failed = log_weights.isnan()
            log_weights = log_weights.masked_fill(failed, -math.inf)
            weights = log_weights.softmax(1).nan_to_num(1 / self.inner)
            chosen = systematic(weights, self.inner, uniform((len(members), 1), weights, rng))
            density = log_weights.logsumexp(1) - math.log(self.inner)
            yield Row(particles, chosen, density.masked_fill(failed.all(1), math.nan), failed)
            particles = take(particles, chosen)
