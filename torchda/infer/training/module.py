"""Trains the update network by gradients through forecasts and updates: Lightning module, loss and optimiser."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchda.algebra import polar
from torchda.core.ensemble import central_interval
from torchda.devices import Adam
from torchda.filters.learned.filter import LearnedFilter
from torchda.filters.learned.network import UpdateNetwork
from torchda.filters.neural.fitting import local_fabric
from torchda.infer.training.episodes import TRUNCATION, AllLost, Episode, Outcome, Scene
from torchda.infer.training.validation import EPISODES, Budget
from torchda.storage import prefixed, section

POOL = 8  # Episodes that take turns, each at another age, so that successive steps see unlike cycles.
PEAK_RATE, WARM_UP_STEPS = 8e-3, 20  # From its peak the rate falls to zero at the end of the budget.
CLIP = 1.0  # The gradient's greatest norm. Now and then a chaotic forecast makes one a hundred times the usual.

INTERVAL_WEIGHT = 2.0  # The CRPS alone leaves intervals too narrow where errors are heavy-tailed.
LEAST_ERROR = 1e-4  # Of the climate's spread. Smaller errors, such as of a state that is known, hardly count.

ADAM_BETAS, MOMENTUM = (0.9, 0.98), 0.9  # Short memories, because a training has only some thousand steps.
DECAY = 0.02  # Of the matrices, which steps of constant size would otherwise keep growing.
ADAM_RMS = 0.2  # Of a typical Adam step, in units of the rate. Muon's is scaled to it, so that they share a rate.


class FilterModule(LightningModule):
    """One step takes the next episode of the pool a few cycles further."""

    def __init__(self, filter: LearnedFilter, scene: Scene, budget: Budget) -> None:
        super().__init__()
        self.filter, self.network, self.scene, self.budget = filter, filter.weights.network, scene, budget
        matrices = [weight for weight in self.network.blocks.parameters() if weight.ndim == 2]
        others = [weight for weight in self.network.parameters() if all(weight is not own for own in matrices)]
        self.optimizer = MuonAndAdam(matrices, others)
        self.pool: list[tuple[Episode, int]] = []  # Each with its number of cycles.
        self._begun = 0  # Episodes. A training that is resumed fills its pool anew.

    def steps(self) -> Iterator[float]:
        """Trains until the budget is spent, and gives each step's loss. Each step simulates its own data."""
        fabric, budget, weights = local_fabric(), self.budget, list(self.network.parameters())
        optimizer = cast(torch.optim.Optimizer, fabric.setup_optimizers(self.optimizer))
        while budget.share < 1:
            self.network.zero_grad()
            if (loss := self.training_step(budget.taken)) is not None:
                fabric.backward(loss, inputs=weights)  # A model that is a module of the user's gets no gradients.
            rise, fall = min(1.0, (1 + budget.taken) / WARM_UP_STEPS), 1 - budget.share
            optimizer.param_groups[0]["lr"] = PEAK_RATE * rise * fall
            if torch.nn.utils.clip_grad_norm_(weights, CLIP).isfinite():
                optimizer.step()
            budget.taken += 1
            yield math.nan if loss is None else loss.item()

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

    def _next_episode(self, number: int) -> tuple[Episode, int]:
        if len(self.pool) >= POOL:
            return self.pool.pop(0)
        # The first ones end early, one after another, which sets their successors apart in age.
        self._begun += 1
        share = min(1.0, self._begun / POOL)
        return Episode(self.filter, self.scene, len(EPISODES) + number), max(1, round(share * self.scene.cycles))


def loss_of(outcome: Outcome, network: UpdateNetwork) -> Tensor:
    """What training minimises: the error of the mean, and a proper score of the spread.

    Each channel counts in units of its error over the whole batch. So a parameter weighs as much as a field, and a
    late cycle with small errors as much as an early one.
    """
    errors = network.sites.of_variables(outcome.members - outcome.truth).float()  # (runs, members, sites, channels)
    unit = errors.detach().mean(1).square().mean((0, 1)).sqrt() + LEAST_ERROR * network.climate[1].float()
    errors = errors / unit
    error = errors.mean(1)
    spread = ((errors - error.unsqueeze(1)).square().sum(1) / (errors.shape[1] - 1) + LEAST_ERROR**2).sqrt()
    rms = (error.square().mean((1, 2)) + LEAST_ERROR**2).sqrt()
    scores = normal_crps(error, spread) + INTERVAL_WEIGHT * interval_score(errors.movedim(1, -1))
    return ((rms + scores.mean((1, 2))) * ~outcome.lost).mean()


def interval_score(errors: Tensor) -> Tensor:
    """Of the 90% interval that is reported, from the members' errors (..., members): least for the true quantiles."""
    lower, upper = central_interval(errors.sort().values)
    return 0.05 * (upper - lower) + lower.relu() + (-upper).relu()


def normal_crps(error: Tensor, spread: Tensor) -> Tensor:
    """The continuous ranked probability score of a normal law (Gneiting and Raftery, 2007)."""
    z = error / spread
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    return error * torch.erf(z / math.sqrt(2)) + spread * (2 * density - 1 / math.sqrt(math.pi))


class MuonAndAdam(Adam):
    """Muon (Jordan and others, 2024) for the hidden layers' matrices and Adam for the rest, as one optimiser.

    A matrix steps along its momentum, with all the singular values of that made equal. torch has Muon only from 2.9.
    """

    def __init__(self, matrices: Sequence[Tensor], others: Sequence[Tensor]) -> None:
        super().__init__(others, betas=ADAM_BETAS)
        self.matrices = matrices
        self.momenta = [torch.zeros_like(matrix) for matrix in matrices]

    @property
    def rate(self) -> float:
        return float(self.param_groups[0]["lr"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = super().step(closure)
        for matrix, momentum in zip(self.matrices, self.momenta, strict=True):
            if matrix.grad is not None:
                momentum.lerp_(matrix.grad, 1 - MOMENTUM)
                direction = polar(matrix.grad.lerp(momentum, MOMENTUM)) * ADAM_RMS * max(matrix.shape) ** 0.5
                matrix.sub_(direction.add_(matrix, alpha=DECAY), alpha=self.rate)
        return loss

    def tensors(self) -> dict[str, Tensor]:
        """Its state, by name."""
        tensors = {f"muon.{number}": momentum for number, momentum in enumerate(self.momenta)}
        for number, state in self.state_dict()["state"].items():
            tensors |= prefixed(f"adam.{number}", state)
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        for number, momentum in enumerate(self.momenta):
            momentum.copy_(tensors[f"muon.{number}"])
        states = {number: section(f"adam.{number}", tensors) for number in range(len(self.param_groups[0]["params"]))}
        self.load_state_dict(self.state_dict() | {"state": {number: own for number, own in states.items() if own}})
