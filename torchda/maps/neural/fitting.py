"""The Lightning module that is fitted at every update."""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from torchda.maps.neural.network import forward, pack, unpack
from torchda.maps.neural.task import Task
from torchda.maps.neural.training import Training

CHECKS = 20  # Lightning steps in one fit. Each takes many optimiser steps, then scores the held-out members.
CACHED_ACTIVATIONS = 2**20


@dataclass(frozen=True)
class Fit:
    weights: Tensor  # (runs, weights)
    steps: list[int]
    training_loss: Tensor  # (runs, checks)
    held_out_loss: Tensor | None  # (runs, checks)
    score: Tensor | None  # (runs,): the held-out loss of `weights`


class ConditionalMapModule(LightningModule):
    """Trains every run's network in the same step. Losses are summed over runs, so no gradient crosses between them."""

    def __init__(self, task: Task, weights: Tensor, settings: Training) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.task, self.settings = task, settings
        self.total_steps = settings.step_count(task.training_members)
        # On a CPU, groups of runs whose activations fit in the cache train faster than all runs at once.
        group = max(1, CACHED_ACTIVATIONS // (settings.batch_size * sum(settings.layers)))
        self.group = group if weights.device.type == "cpu" else len(weights)
        self.groups = nn.ModuleList(
            nn.ParameterList(layer.clone() for layer in unpack(part, task.inputs, task.outputs, settings))
            for part in weights.split(self.group)
        )
        self.kept, self.kept_loss = weights, torch.full_like(weights[:, 0], math.inf)
        self.stale = torch.zeros_like(self.kept_loss)
        self.steps: list[int] = []
        self.training_losses: list[Tensor] = []
        self.held_out_losses: list[Tensor] = []
        self.sigterm = signal.getsignal(signal.SIGTERM)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        kind = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": torch.optim.SGD}[self.settings.optimizer]
        options = {"momentum": 0.9} if self.settings.optimizer == "sgd" else {"betas": (0.9, 0.99)}
        return [kind(self.parameters(), weight_decay=self.settings.weight_decay, fused=True, **options)]

    def on_train_start(self) -> None:
        # Lightning would end the process on SIGTERM, before the time loop has saved its checkpoint.
        if self.sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.sigterm)

    def training_step(self, first: int, index: int) -> None:
        optimizer, settings = self.trainer.optimizers[0], self.settings
        count = min(math.ceil(self.total_steps / CHECKS), self.total_steps - first)
        total = torch.zeros_like(self.kept_loss)
        groups = [list(layers) for layers in self.groups]  # type: ignore[call-overload]
        for step, batch in enumerate(self.task.batches(count, settings.batch_size), first):
            for layers, done, *part in zip(groups, *(t.split(self.group) for t in (total, *batch)), strict=True):
                loss = self.task.loss(forward(layers, settings.activation, part[0]), *part[1:])
                for layer, gradient in zip(layers, torch.autograd.grad(loss.sum(), layers), strict=True):
                    layer.grad = gradient
                done += loss.detach()
            optimizer.param_groups[0]["lr"] = settings.rate(step / self.total_steps)
            optimizer.step()
        self.steps.append(first + count)
        self.training_losses.append(total / count)
        self._check(groups)

    @torch.no_grad()
    def _check(self, groups: list[list[Tensor]]) -> None:
        weights, patience = torch.cat([pack(layers) for layers in groups]), self.settings.patience
        if self.task.held_out is None:
            self.kept = weights
            return
        parts = zip(groups, *(tensor.split(self.group) for tensor in self.task.held_out), strict=True)
        loss = torch.cat([self.task.loss(forward(own, self.settings.activation, x), *rest) for own, x, *rest in parts])
        self.held_out_losses.append(loss)
        if patience is None:
            self.kept, self.kept_loss = weights, loss
            return
        better = (loss < self.kept_loss) & (self.stale < patience)
        self.kept, self.kept_loss = weights.where(better[:, None], self.kept), loss.where(better, self.kept_loss)
        self.stale = torch.where(better, 0, self.stale + 1)
        self.trainer.should_stop = bool((self.stale >= patience).all())


@contextmanager
def _quietly() -> Iterator[None]:
    """Silences the advice that Lightning gives on each fit, and undoes its turning Ctrl-C into an exit."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels, sigint = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, sigint)
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def fit(task: Task, weights: Tensor, settings: Training) -> Fit:
    device = weights.device
    with _quietly(), torch.enable_grad():
        module = ConditionalMapModule(task, weights, settings)
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            max_epochs=1,
            barebones=True,
            plugins=[LightningEnvironment()],  # Under SLURM, Lightning would otherwise manage the job.
        )
        trainer.fit(module, range(0, module.total_steps, math.ceil(module.total_steps / CHECKS)))
    held_out = torch.stack(module.held_out_losses, 1) if module.held_out_losses else None
    score = None if held_out is None else module.kept_loss
    return Fit(module.kept, module.steps, torch.stack(module.training_losses, 1), held_out, score)
