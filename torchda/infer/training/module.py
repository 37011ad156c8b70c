"""Trains the update network on the filter's own cycles: the Lightning module."""

import copy
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from threading import Event
from typing import NamedTuple, cast

import torch
from lightning.fabric import Fabric
from lightning.pytorch import LightningModule
from torch import Tensor

from torchda.devices import at_once, torch_threads
from torchda.filters.learned.filter import LearnedFilter
from torchda.infer.training.lessons import Lessons, RadiusLesson, Store, loss_of, mirrored, persistence, radius_loss
from torchda.infer.training.optimiser import MuonAndAdam
from torchda.infer.training.practice import Practice
from torchda.infer.training.scene import Scene
from torchda.infer.training.validation import Budget
from torchda.randomness import Stream, generator

BATCH_SITES, MOST_UPDATES, DENSE_UPDATES = 2**15, 192, 384  # In one step.
STORE_BYTES, MOST_STORED = 2**30, 2**16
REUSE, MOST_REUSE = 2.0, 16.0  # How often a lesson is drawn: in a number of steps, and at most in a time.
MODEL_SHARE = 0.4  # Of a time, for simulating.
LASTING = 0.75  # Errors that are so correlated from row to row can be learnt by heart by any network.
PEAK_RATES = 4e-3, 8e-3, 4e-3, 4e-3  # By the grid's axes. From its peak the rate falls to zero at the budget's end.
WARM_UP_STEPS = 20
OWN_RATE = 2e-3  # The peak for the user's own network, which Adam trains.
DECAYS = 0.02, 0.03, 0.12, 0.12  # Of the matrices, which steps of constant size would otherwise keep growing.


class Batch(NamedTuple):
    lessons: Lessons
    for_radius: Sequence[RadiusLesson]


Learn = Callable[[Batch], float]  # Takes one step, and gives its loss.


class FilterModule(LightningModule):
    """Simulates its own data with the network as it stands.

    Args:
        reuse: How often a lesson is drawn on average. By default a time budget is shared with the model.
        extremes: (2, variables): the least and greatest truths, which it keeps up to date.
    """

    def __init__(
        self, filter: LearnedFilter, scene: Scene, budget: Budget, reuse: float | None, extremes: Tensor
    ) -> None:
        super().__init__()
        self.filter, self.network, self.scene, self.budget = filter, filter.weights.network, scene, budget
        self.reuse = REUSE if reuse is None and budget.steps else reuse
        network, like = self.network, scene.context.empty()
        matrices = [own for part in (network.blocks, network.scales) for own in part.parameters() if own.ndim == 2]
        others = [weight for weight in network.parameters() if all(weight is not own for own in matrices)]
        fast = network.sites.shape and network.own is None and _has_bfloat16(like.device)
        network.precision = torch.bfloat16 if fast else torch.float32
        self.optimizer = MuonAndAdam(matrices, others, DECAYS[len(network.sites.shape)], network.precision)
        # The episodes have a copy of the network, which stays as it is while the original takes a step.
        copied = replace(filter, weights=replace(filter.weights, network=copy.deepcopy(network)))
        self.practice = Practice(copied, scene, budget, extremes)
        room, updates = at_once(1, like) ** 0.5, self.practice.cycles * filter.passes
        most = min(MOST_UPDATES if network.sites.shape else DENSE_UPDATES, BATCH_SITES / network.sites.count)
        self.batch_size = max(1, round(room * most / updates))
        each = 2 * updates * network.sites.count * 2 * network.entry.in_features
        self.store = Store(min(room * STORE_BYTES, MOST_STORED * each))
        self._for_radius: list[RadiusLesson] = []

    @property
    def _rank(self) -> int:
        return self.global_rank if self.fabric is None else self.fabric.global_rank

    @cached_property
    def _rng(self) -> torch.Generator:
        return generator(self.scene.seed + self.budget.taken, Stream.TRAINING, self._rank, self.scene.context.device, 2)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def train_dataloader(self) -> Iterator[Batch]:
        """Simulates between the steps, as much as they need."""
        simulating, began = 0.0, time.perf_counter() - 1e-9
        while True:
            # All processes simulate in the same steps, or each would wait for the others in turn.
            spare = self._agreed(simulating / (time.perf_counter() - began))[0] < MODEL_SHARE and self.reuse is None
            while self._used_up(1 if spare else self.reuse or MOST_REUSE):
                simulating -= time.perf_counter()
                self._hand_over()
                self._keep(*self.practice.stretch(self._rank))
                simulating, spare = simulating + time.perf_counter(), False
            yield self._batch()

    def on_train_batch_start(self, batch: Batch, number: int) -> None:
        peak = PEAK_RATES[len(self.network.sites.shape)] if self.network.own is None else OWN_RATE
        rise, fall = min(1.0, (1 + self.budget.taken) / WARM_UP_STEPS), 1 - self.budget.share
        self.optimizer.param_groups[0]["lr"] = peak * rise * fall

    def training_step(self, batch: Batch, number: int) -> Tensor:
        self.network.train()
        loss = loss_of(batch.lessons, self.network)
        self.network.eval()
        of_radius = radius_loss(batch.for_radius, self.network.log_radius.exp())
        return loss + (of_radius - of_radius.detach())

    def steps(self, fabric: Fabric, stopped: Callable[[], bool]) -> Generator[float, None, None]:
        """Trains until the budget is spent or any process is `stopped`, and gives each step's loss."""
        module, optimizer = fabric.setup(self, self.configure_optimizers(), move_to_device=False)
        budget = self.budget

        def learn(batch: Batch) -> float:
            self.on_train_batch_start(batch, budget.taken)
            optimizer.zero_grad()
            fabric.backward(loss := module.training_step(batch, budget.taken))
            optimizer.step()
            budget.taken += 1
            return float(loss.detach())

        in_turn = ([learn(batch)] for batch in self.train_dataloader())
        with closing(self._side_by_side(learn) if self._gains_by_two_threads(fabric) else in_turn) as rounds:
            while True:
                budget.agreed, stops = self._agreed(budget.seconds + budget.reserved, stopped())
                budget.stopped = bool(stops)
                if budget.stopped:
                    return
                if budget.share >= 1:
                    return self._shrink(fabric)
                yield from next(rounds)

    def _gains_by_two_threads(self, fabric: Fabric) -> bool:
        """A simulator's Python would keep the other thread waiting, and so would a dense network's tiny operations."""
        context = self.scene.context
        has_cores = context.device.type == "cpu" and torch.get_num_threads() > 1 and fabric.world_size == 1
        return has_cores and self.reuse is None and context.model.simulator is None and bool(self.network.sites.shape)

    def _side_by_side(self, learn: Learn) -> Generator[list[float], None, None]:
        """A second thread takes steps while this one simulates. Sharing out each operation would gain far less."""

        def learn_until(simulated: Event) -> list[float]:
            losses = [learn(self._batch())]
            while not simulated.is_set() and not self._used_up(MOST_REUSE):
                losses.append(learn(self._batch()))
            return losses

        self._hand_over()
        self._keep(*self.practice.stretch(self._rank))
        half = torch.get_num_threads() // 2
        with torch_threads(half), ThreadPoolExecutor(1, "torchda", torch.set_num_threads, (half,)) as learner:
            while True:
                self._hand_over()
                losses = learner.submit(learn_until, simulated := Event())
                try:
                    stretch = self.practice.stretch(self._rank)
                finally:
                    simulated.set()
                yield losses.result()
                self._keep(*stretch)

    def _hand_over(self) -> None:
        self.practice.network.load_state_dict(self.network.state_dict())

    def _keep(self, lessons: Lessons, for_radius: list[RadiusLesson]) -> None:
        self.store.add(lessons)
        self._for_radius += for_radius

    def _used_up(self, reuse: float) -> bool:
        return self.store.given + self.batch_size > reuse * self.store.seen

    def _batch(self) -> Batch:
        lessons, sites = self.store.drawn(self.batch_size, self._rng), self.network.sites
        # Passes are for errors far from normal, whose images are not as likely. A line's network is small.
        if sites.shape and self.filter.passes == 1 and (len(sites.shape) > 1 or persistence(lessons) > LASTING):
            weights = sum(own.numel() for own in self.network.parameters())
            share = 0.5 / (1 + self.budget.cycles / weights)  # Ever fewer, as the cycles outnumber the weights.
            chosen = torch.rand(self.batch_size, generator=self._rng, device=self._rng.device) < share
            lessons = mirrored(lessons, chosen, self.practice.signs, sites)
        for_radius, self._for_radius = self._for_radius, []
        return Batch(lessons, for_radius)

    def _agreed(self, *numbers: float) -> list[float]:
        """The greatest of each among the processes."""
        own = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        return (own if self.fabric is None else cast(Tensor, self.fabric.all_reduce(own, reduce_op="max"))).tolist()

    def _shrink(self, fabric: Fabric) -> None:
        """Keeps the shifts as far as cycles that were not yet trained on bore them out.

        What a short training gets wrong would otherwise add up from row to row, above all in a parameter.
        """
        along, squares = cast(Tensor, fabric.all_reduce(self.practice.borne_out, reduce_op="sum"))
        self.network.shrink((along / squares).nan_to_num(1.0).clamp(0, 1).to(self.network.exit.bias))


def _has_bfloat16(device: torch.device) -> bool:
    """In hardware, where convolutions then take half the time. Emulated, they would take several times as long."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    from llvmlite.binding import get_host_cpu_features

    with suppress(RuntimeError):
        return device.type == "cpu" and get_host_cpu_features().get("avx512bf16", False)
    return False
