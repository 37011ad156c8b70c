"""The Lightning module that is fitted at every update."""

import math
import signal
import threading
from typing import cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchda.filters.neural.descent import Descent
from torchda.filters.neural.network import Network
from torchda.filters.neural.task import Task
from torchda.filters.neural.trained import NeuralMap
from torchda.filters.neural.training import Training

CHECKS = 20  # Stages in one fit. Each takes many optimiser steps, then scores the held-out members.


class ConditionalMapModule(LightningModule):
    """Trains every run's network at once. Callbacks may rely on `time`, `held_out` and `networks`.

    With callbacks each stage is an epoch of one step. Without, one step takes all stages, which saves their overhead.
    """

    def __init__(
        self, task: Task, network: Network, descent: Descent, settings: Training, *, time: float, runs: range
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.time = time  # Of the measurement.
        self.held_out = task.held_out  # Inputs and targets (runs, samples, ...), if any members are held out.
        self._task, self._network, self._descent, self._settings, self._runs = task, network, descent, settings, runs
        self._total_steps = settings.step_count(len(task.samples.trained))
        self._stage_steps = math.ceil(self._total_steps / CHECKS)
        self._selection = Selection(descent.weights(), settings)
        self._steps: list[int] = []
        self._training_losses: list[Tensor] = []
        self._held_out_losses: list[Tensor] = []
        self._sigterm = signal.getsignal(signal.SIGTERM)

    def networks(self) -> dict[int, nn.Module]:
        """By the run's number, a copy of its network with the weights that the update would use now."""
        return dict(zip(self._runs, map(self._network.module, self._selection.weights), strict=True))

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        return self._descent.optimizer

    def train_dataloader(self) -> range:
        """One step for each epoch. The samples are simulated as they are needed."""
        return range(1)

    def on_train_start(self) -> None:
        # Lightning would end the process on SIGTERM, before the time loop has saved its checkpoint.
        if self._sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._sigterm)
        if self._settings.callbacks:  # Lightning's wrapper counts the steps and calls the hooks.
            self._descent.optimizer = cast(torch.optim.Optimizer, self.optimizers())

    def training_step(self, batch: int, index: int) -> None:
        self._stage()
        if self._settings.callbacks:
            self._report()
        else:
            while not self._finished:
                self._stage()

    def trained(self) -> NeuralMap:
        losses = {"training_loss": torch.stack(self._training_losses, 1)}
        if (linear_loss := self._task.linear_loss) is not None:
            losses["held_out_loss"] = torch.stack(self._held_out_losses, 1)
            losses["linear_map_loss"] = linear_loss[:, None].expand_as(losses["held_out_loss"])
        return NeuralMap(self._task, self._network, self._selection.weights, self._selection.loss, self._steps, losses)

    @property
    def _finished(self) -> bool:
        return self._steps[-1] == self._total_steps or self._selection.finished

    def _stage(self) -> None:
        begin = self._steps[-1] if self._steps else 0
        self._learn(begin, min(begin + self._stage_steps, self._total_steps))
        self._check()

    def _report(self) -> None:
        """Gives callbacks the last stage's losses, as means over the runs."""
        self.log("training_loss", self._training_losses[-1].nanmean(), batch_size=1)
        if (linear_loss := self._task.linear_loss) is not None:
            self.log("held_out_loss", self._held_out_losses[-1].nanmean(), batch_size=1)
            self.log("linear_map_loss", linear_loss.nanmean(), batch_size=1)
        if self._finished:
            self.trainer.should_stop = True

    def _learn(self, begin: int, end: int) -> None:
        done, total = begin, torch.zeros_like(self._selection.loss)
        for inputs, targets in self._task.batches(end - begin, self._settings.batch_size):
            steps = range(done, done + inputs.shape[1])
            total += self._descent.learn(inputs, targets, [self._settings.rate(n / self._total_steps) for n in steps])
            done = steps.stop
        self._steps.append(end)
        self._training_losses.append(total / (end - begin))

    def _check(self) -> None:
        if self._task.held_out is None:
            self._selection.weights = self._descent.weights()
        else:
            self._held_out_losses.append(self._descent.score(*self._task.held_out))
            self._selection.offer(self._descent.weights(), self._held_out_losses[-1])


class Selection:
    """The weights (runs, weights) that each run will use, and their held-out loss (runs,)."""

    def __init__(self, weights: Tensor, settings: Training) -> None:
        self.keep_best, self.patience = settings.keep_best, settings.patience or math.inf
        self.weights, self.loss = weights, torch.full_like(weights[:, 0], math.inf)
        self.best_loss, self.stale = self.loss, torch.zeros_like(self.loss)

    def offer(self, weights: Tensor, loss: Tensor) -> None:
        improved, going = loss < self.best_loss, self.stale < self.patience
        taken = going & improved if self.keep_best else going
        self.weights, self.loss = weights.where(taken[:, None], self.weights), loss.where(taken, self.loss)
        self.best_loss, self.stale = loss.where(improved, self.best_loss), (self.stale + 1) * ~(improved & going)

    @property
    def finished(self) -> bool:
        """Whether every run has lost its patience."""
        return self.patience < math.inf and bool((self.stale >= self.patience).all())
