"""Fits the networks of one update: the Lightning module, and what runs it.

Lightning's Fabric runs it, unless a user's callbacks ask for a `Trainer`. A `Trainer` starts CUDA also in a job on the
CPU, and in each fit empties a GPU's cache of memory, for which the host waits.
"""

import math
import signal
import threading
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, cast

import torch
from lightning.fabric import Fabric
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

from torchda.core.filter import Curve
from torchda.devices import Adam, AdamW, sent_numbers
from torchda.errors import InputError
from torchda.filters.neural.network import Network
from torchda.filters.neural.task import NeuralMap, Task
from torchda.filters.neural.trainer import fit_with_callbacks
from torchda.filters.neural.training import Training
from torchda.graphs import Replays

CHECKS = 20  # Stages in one fit. Each takes many optimiser steps, then scores the held-out members.
SGD_MOMENTUM = 0.9  # The usual value; plain SGD needs far more steps than an update has.
CACHED_VALUES = 2**18  # Activations of one layer in a pass. With more, a CPU spends its time on fetching memory.


class Replayed(NamedTuple):
    """The two halves of a stage as CUDA graphs, which serve all updates of a run."""

    steps: Replays
    scores: Replays


class ConditionalMapModule(LightningModule):
    """Trains every run's network at once. Callbacks may rely on `time`, `held_out` and `networks`.

    No gradient crosses between the runs. For a `Trainer` each stage is an epoch.
    """

    def __init__(
        self,
        task: Task,
        network: Network,
        weights: Tensor,
        settings: Training,
        *,
        time: float,
        runs: range,
        replays: Replayed | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.time = time  # Of the measurement.
        # Inputs and targets (runs, samples, ...), if any members are held out.
        self.held_out = None if task.held_out is None else tuple(own.mT.contiguous() for own in task.held_out)
        self._task, self._network, self._settings, self._runs = task, network, settings, runs
        self._batch_size = task.sites * math.ceil(settings.batch_size / task.sites)
        self._shares = task.shares(self._batch_size)
        self.weights, self._parts = _flat_parameter(network, weights)
        passes = _runs_together(weights, self._batch_size * network.widest)
        self._passes = [(own, _leaves(self._parts, network.trainable, own)) for own in passes]
        self.optimizer = _optimizer(self.weights, settings)
        moments = (
            self.optimizer.state_of(self.weights, True)
            if replays is not None and isinstance(self.optimizer, Adam)
            else {}
        )
        self._learnt = [self.weights.data, *moments.values()]
        self._total_steps = settings.step_count(len(task.samples.trained))
        self._selection, self._replays = Selection(weights, settings), replays
        self._steps: list[int] = []
        self._training_losses: list[Tensor] = []
        self._held_out_losses: list[Tensor] = []
        self._sigterm = signal.getsignal(signal.SIGTERM)

    def networks(self) -> dict[int, nn.Module]:
        """By the run's number, a copy of its network with the weights that the update would use now."""
        return dict(zip(self._runs, map(self._network.module, self._selection.weights), strict=True))

    def training_step(self, *batch: int) -> None:
        """One stage. Its samples are simulated as they are needed."""
        begin = self._steps[-1] if self._steps else 0
        count = min(math.ceil(self._total_steps / CHECKS), self._total_steps - begin)
        losses, done = torch.zeros_like(self._shares), begin
        for inputs, targets in self._task.batches(count, self._batch_size):
            steps = range(done, done + inputs.shape[2] // self._batch_size)
            rates, done = [self._settings.rate(step / self._total_steps) for step in steps], steps.stop
            if self._replays is None:
                self._descend(inputs, targets, self._shares, rates, losses)
                continue
            given = inputs, targets, self._shares, sent_numbers(rates, inputs), losses
            losses, *learnt = self._replays.steps(self._descended, *given, *(own.clone() for own in self._learnt))
            self._take_over(learnt)
        self._steps.append(begin + count)
        self._training_losses.append((losses * self._shares).sum((1, 2)) / count)

        weights = self._network.pack(self._parts)
        if self._task.held_out is None:
            self._selection.weights = weights
        else:
            score = self._score if self._replays is None else partial(self._replays.scores, self._score)
            self._held_out_losses += score(weights, *self._task.held_out, self._task.held_out_shares)
            self._selection.offer(weights, self._held_out_losses[-1])
        if self._settings.callbacks:
            self._report()

    def _descend(
        self, inputs: Tensor, targets: Tensor, shares: Tensor, rates: Iterable[float | Tensor], total: Tensor
    ) -> None:
        """A step at each of the rates. The samples are those of one batch after another."""
        batches = (own.split(self._batch_size, 2) for own in (inputs, targets))
        for rate, own_inputs, own_targets in zip(rates, *batches, strict=True):
            self.weights.grad = self._gradient(own_inputs, own_targets, shares, total)
            self.optimizer.param_groups[0]["lr"] = rate
            self.optimizer.step()

    def _descended(
        self, inputs: Tensor, targets: Tensor, shares: Tensor, rates: Tensor, total: Tensor, *learnt: Tensor
    ) -> list[Tensor]:
        """`_descend` as a function of its arguments alone, whose graph then serves the modules of later updates too."""
        self._take_over(learnt)
        self._descend(inputs, targets, shares, rates, total := total.clone())
        return [total, *(own.clone() for own in self._learnt)]

    def _take_over(self, learnt: Sequence[Tensor]) -> None:
        for own, given in zip(self._learnt, learnt, strict=True):
            own.copy_(given)

    @torch.enable_grad()
    def _gradient(self, inputs: Tensor, targets: Tensor, shares: Tensor, total: Tensor) -> Tensor:
        """Of the batch's mean loss, as (runs, weights). Adds its losses (runs, targets, samples) to the `total`."""
        gradients = []
        for runs, parts in self._passes:
            losses = self._task.head.losses(self._network.forward(parts, inputs[runs], learning=True), targets[runs])
            self.manual_backward(losses, shares[runs])
            total[runs].add_(losses.detach())
            gradients.append(torch.cat([_taken_gradient(part) for part in parts if part.requires_grad], 1))
        return gradients[0] if len(gradients) == 1 else torch.cat(gradients)

    def _score(self, weights: Tensor, inputs: Tensor, targets: Tensor, shares: Tensor) -> list[Tensor]:
        outputs = [self._network.evaluate(weights[runs], inputs[runs].mT).mT for runs, _ in self._passes]
        return [self._task.loss(torch.cat(outputs), targets, shares)]

    def _report(self) -> None:
        """Gives callbacks the last stage's losses, as means over the runs."""
        self.log("training_loss", self._training_losses[-1].nanmean(), batch_size=1)
        if (linear_loss := self._task.linear_loss) is not None:
            self.log("held_out_loss", self._held_out_losses[-1].nanmean(), batch_size=1)
            self.log("linear_map_loss", linear_loss.nanmean(), batch_size=1)
        if self.finished:
            self.trainer.should_stop = True

    @property
    def finished(self) -> bool:
        return self._steps[-1:] == [self._total_steps] or self._selection.finished

    def trained(self) -> NeuralMap:
        losses = {"training_loss": torch.stack(self._training_losses, 1)}
        if (linear_loss := self._task.linear_loss) is not None:
            losses["held_out_loss"] = torch.stack(self._held_out_losses, 1)
            losses["linear_map_loss"] = linear_loss[:, None].expand_as(losses["held_out_loss"])
        curves = {name: Curve(self._steps, own) for name, own in losses.items()}
        return NeuralMap(self._task, self._network, self._selection.weights, curves)

    # Only a `Trainer` calls the following.

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def train_dataloader(self) -> range:
        return range(1)

    def on_train_start(self) -> None:
        # Lightning would end the process on SIGTERM, before the time loop has saved its checkpoint.
        if self._sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._sigterm)
        # Lightning's wrapper counts the steps and calls the hooks.
        self.optimizer = cast(torch.optim.Optimizer, self.optimizers())


def _flat_parameter(network: Network, weights: Tensor) -> tuple[nn.Parameter, list[Tensor]]:
    """All that is trained as one tensor (runs, weights), which an optimiser steps faster, and the network's parts.

    The parts that are trained are views of it.
    """
    parts = [part.clone(memory_format=torch.contiguous_format) for part in network.unpack(weights)]
    trained = [index for index, on in enumerate(network.trainable) if on]
    flat = torch.cat([parts[index].reshape(len(weights), -1) for index in trained], 1)
    for index, view in zip(trained, flat.split([parts[index][0].numel() for index in trained], 1), strict=True):
        parts[index] = view.view_as(parts[index])
    return nn.Parameter(flat), parts


def _runs_together(weights: Tensor, activations: int) -> list[slice]:
    """The runs of each pass forward and backward, with so many activations in a layer of each. A GPU takes all."""
    runs = len(weights)
    passes = math.ceil(runs * activations / CACHED_VALUES) if weights.is_cpu else 1
    together = math.ceil(runs / passes)
    return [slice(first, first + together) for first in range(0, runs, together)]


def _leaves(parts: Sequence[Tensor], trainable: Sequence[bool], runs: slice) -> list[Tensor]:
    """These runs' parts, on the same memory. After `detach`, a change of one in place would count as one of all."""
    return [part[runs].data.requires_grad_(on) for part, on in zip(parts, trainable, strict=True)]


def _taken_gradient(part: Tensor) -> Tensor:
    """(runs, weights). The part is left without one."""
    gradient, part.grad = part.grad, None
    return (torch.zeros_like(part) if gradient is None else gradient).reshape(len(part), -1)


def _optimizer(weights: nn.Parameter, settings: Training) -> torch.optim.Optimizer:
    options: dict[str, Any] = {"weight_decay": settings.weight_decay, "fused": settings.fused}
    if settings.optimizer == "sgd":
        return torch.optim.SGD([weights], momentum=SGD_MOMENTUM, **options)
    return (Adam if settings.optimizer == "adam" else AdamW)([weights], **options)


class Selection:
    """The weights (runs, weights) that each run will use."""

    def __init__(self, weights: Tensor, settings: Training) -> None:
        self.keep_best, self.patience = settings.keep_best, settings.patience or math.inf
        self.weights, self.best_loss = weights, torch.full_like(weights[:, 0], math.inf)
        self.stale = torch.zeros_like(self.best_loss)

    def offer(self, weights: Tensor, loss: Tensor) -> None:
        improved, going = loss < self.best_loss, self.stale < self.patience
        taken = going & improved if self.keep_best else going
        self.weights = weights.where(taken[:, None], self.weights)
        self.best_loss, self.stale = loss.where(improved, self.best_loss), (self.stale + 1) * ~(improved & going)

    @property
    def finished(self) -> bool:
        """Whether every run has lost its patience. Only with a patience does the host wait for this."""
        return self.patience < math.inf and bool((self.stale >= self.patience).all())


@cache  # A new one searches every installed package.
def local_fabric() -> Fabric:
    """For tensors on any one device: it is given no module to move, and under SLURM it leaves the job alone."""
    return Fabric(accelerator="cpu", devices=1, plugins=[LightningEnvironment()])


class Fitter:
    """Is kept for all updates of a run."""

    def __init__(self, training: Training) -> None:
        for callback in training.callbacks:
            if not isinstance(callback, Callback):
                raise InputError(
                    f"Each of training.callbacks must be an instance of lightning.pytorch.Callback, not {callback!r}. "
                    "In a config, name one as file.py:name."
                )
        self.training, self.fabric = training, local_fabric()
        # Only torch's fused Adam reads its rate on the device. The user's own code must run in every step.
        replayable = training.fused and training.optimizer != "sgd" and not (training.network or training.callbacks)
        self.replays = Replayed(Replays(after=0), Replays(after=0)) if replayable else None

    def __reduce__(self) -> tuple[type["Fitter"], tuple[Training]]:
        """A copy of a live filter makes its own graphs."""
        return Fitter, (self.training,)

    def fit(self, task: Task, network: Network, weights: Tensor, *, time: float, runs: range) -> NeuralMap:
        """Trains on from these weights (runs, weights). The time and the runs' numbers are for callbacks."""
        replays = None if weights.is_cpu else self.replays
        module = ConditionalMapModule(task, network, weights, self.training, time=time, runs=runs, replays=replays)
        if self.training.callbacks:
            fit_with_callbacks(module, self.training.callbacks, CHECKS, weights.device)
        else:
            # `Fabric.setup` would keep every update's module alive.
            module.fabric = self.fabric
            module.optimizer = cast(torch.optim.Optimizer, self.fabric.setup_optimizers(module.optimizer))
            while not module.finished:
                module.training_step()
        return module.trained()
