"""The posterior of one run, in the pieces that tempering and Metropolis moves need."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchda.core.ensemble import take
from torchda.infer.sampler.likelihood import Likelihood, Record
from torchda.infer.sampler.unknowns import Unknowns
from torchda.randomness import next_seed, seeded

MOST_BLOCKS = 64  # Rows enter in at most so many blocks, which keeps a long record's memory small.


@dataclass(frozen=True)
class Cloud:
    """Equally weighted members, in independent islands. Tensors are float64 on the CPU."""

    points: Tensor  # (islands, members, coordinates)
    prior: Tensor  # (islands, members, 1 + groups): the log-density of the shared coordinates and of each group's own.
    likelihood: Tensor  # (islands, members, groups, blocks): the log-density of the first blocks of rows.

    @property
    def horizon(self) -> int:
        """How many blocks have been evaluated."""
        return self.likelihood.shape[-1]

    @property
    def heights(self) -> Tensor:
        """The log-density (islands, members) with all evaluated blocks at full power."""
        return self.prior.sum(2) + self.likelihood.sum((2, 3))

    def selected(self, members: Tensor) -> "Cloud":
        return Cloud(*(take(tensor, members) for tensor in vars(self).values()))

    def tempered(self, powers: Tensor) -> Tensor:
        """The log-density as `prior` lays it out, with each block's likelihood raised to its power (blocks,)."""
        counted = int((powers > 0).sum())  # The rest may be −∞, and 0 · ∞ is NaN.
        return self.prior + torch.nn.functional.pad(self.likelihood[..., :counted] @ powers[:counted], (1, 0))

    def up_to(self, blocks: int) -> "Cloud":
        return replace(self, likelihood=self.likelihood[..., :blocks])


class Target:
    """One run's posterior.

    Args:
        offsets: (variables,): how far this run's prior lies from the model's.
        watcher: Is called after each run of the model, and may raise to end the sampler.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        likelihood: Likelihood,
        records: Sequence[Record],
        offsets: Tensor,
        watcher: Callable[[], None] = lambda: None,
    ) -> None:
        self.unknowns, self.likelihood, self.records, self.offsets = unknowns, likelihood, records, offsets
        self.rows, self.watcher = max(map(len, records)), watcher
        # A random likelihood cannot be extended to more rows, because running it again would change the earlier ones.
        self._block_rows = self.rows if likelihood.random else math.ceil(self.rows / MOST_BLOCKS)
        self.blocks = math.ceil(self.rows / self._block_rows)
        self.solves = 0.0  # Members run through the whole record; a part of it counts in part.
        self.failed = 0  # The runs of a member that gave no finite values.

    def at(self, points: Tensor, blocks: int, rng: Generator) -> Cloud:
        """Runs the model through the first blocks of rows, from points (islands, members, coordinates)."""
        return self.evaluated(points, blocks, rng)[0]

    def evaluated(self, points: Tensor, blocks: int, rng: Generator) -> tuple[Cloud, Tensor]:
        """As `at`, and which members (islands, members) failed. Those have no likelihood."""
        members, prior = self.unknowns.members(points.flatten(0, 1), self.offsets)
        members, rows = members.to(self.likelihood.context.empty()), blocks * self._block_rows
        by_row = prior.new_zeros(len(members), len(self.records), rows)
        for group, record in enumerate(self.records):
            own = min(rows, len(record))
            by_row[:, group, :own] = self.likelihood(members[:, group], record, own, self._on_device(rng))
            self.watcher()
        self.solves += len(members) * min(1.0, rows / self.rows)
        by_block = by_row.unflatten(-1, (blocks, -1)).sum(-1)
        failed = by_block.flatten(1).sum(1).isnan() & prior.sum(1).isfinite()
        self.failed += int(failed.sum())
        by_block = by_block.nan_to_num(-math.inf, -math.inf, -math.inf)
        prior, by_block, failed = (own.unflatten(0, points.shape[:2]) for own in (prior, by_block, failed))
        return Cloud(points, prior, by_block), failed

    def failing_inside(self, points: Tensor, rng: Generator) -> float:
        """For points (count, coordinates), the largest share of an inner filter's members that fails at one row."""
        members = self.unknowns.members(points, self.offsets)[0].to(self.likelihood.context.empty())
        by_group = zip(members.unbind(1), self.records, strict=True)
        return max(self.likelihood.failing(own, record, self._on_device(rng)) for own, record in by_group)

    def _on_device(self, rng: Generator) -> Generator:
        return seeded(next_seed(rng), self.likelihood.context.device)
