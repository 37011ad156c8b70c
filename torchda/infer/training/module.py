"""The Lightning module that trains the update network, by gradients through forecasts and updates."""

import itertools
from collections.abc import Iterator

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchda.filters.learned.nn_learned import LearnedFilter
from torchda.infer.training.budget import Budget
from torchda.infer.training.episodes import TRUNCATION, AllLost, Episode, Scene
from torchda.infer.training.loss import loss_of
from torchda.infer.training.optimizer import MuonAndAdam
from torchda.infer.training.validation import EPISODES

POOL = 8  # Episodes that take turns, each at another age, so that successive steps see unlike cycles.
PEAK_RATE, WARM_UP_STEPS = 8e-3, 20  # From its peak the rate falls to zero at the end of the budget.
CLIP = 1.0  # The gradient's greatest norm. Now and then a chaotic forecast makes one a hundred times the usual.


class FilterModule(LightningModule):
    """One step takes the next episode of the pool a few cycles further."""

    def __init__(self, filter: LearnedFilter, scene: Scene, budget: Budget) -> None:
        super().__init__()
        self.filter, self.network, self.scene, self.budget = filter, filter.weights.network, scene, budget
        matrices = [weight for weight in self.network.blocks.parameters() if weight.ndim == 2]
        others = [weight for weight in self.network.parameters() if all(weight is not own for own in matrices)]
        self.optimizer = MuonAndAdam(matrices, others)
        self.pool: list[tuple[Episode, int]] = []  # Each with its number of cycles.

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def train_dataloader(self) -> Iterator[int]:
        """The steps' numbers. Each step simulates its own data."""
        return itertools.count(self.budget.taken)

    def training_step(self, number: int) -> Tensor | None:
        episode, cycles = self._next_episode(number)
        episode.cut_gradients()
        try:
            outcomes = [episode.advance() for _ in range(min(TRUNCATION, cycles - episode.rows))]
        except AllLost:
            return None
        if episode.rows < cycles:
            self.pool.append((episode, cycles))
        return torch.stack([loss_of(outcome, self.network) for outcome in outcomes]).mean()

    def backward(self, loss: Tensor, *given: object, **named: object) -> None:
        """A model that is a module of the user's gets no gradients."""
        loss.backward(inputs=list(self.network.parameters()))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        weights = list(self.network.parameters())
        if not torch.nn.utils.clip_grad_norm_(weights, CLIP).isfinite():
            self.network.zero_grad()
        rise, fall = min(1.0, (1 + self.budget.taken) / WARM_UP_STEPS), 1 - self.budget.share
        for group in optimizer.param_groups:
            group["lr"] = PEAK_RATE * rise * fall
        self.budget.taken += 1

    def on_train_batch_end(self, *given: object) -> None:
        self.trainer.should_stop = self.budget.share >= 1

    def _next_episode(self, number: int) -> tuple[Episode, int]:
        if len(self.pool) >= POOL:
            return self.pool.pop(0)
        # The first ones end early, one after another, which sets their successors apart in age.
        share = min(1.0, (1 + self.global_step) / POOL)
        return Episode(self.filter, self.scene, len(EPISODES) + number), max(1, round(share * self.scene.cycles))
