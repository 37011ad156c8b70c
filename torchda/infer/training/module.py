"""Trains the update network on the filter's own cycles: the Lightning module and its optimiser."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import torch
from lightning.fabric import Fabric
from lightning.pytorch import LightningModule
from torch import Tensor

from torchda.devices import Adam, at_once
from torchda.errors import InputError
from torchda.filters.learned.filter import LearnedAnalysis, LearnedFilter
from torchda.filters.learned.update import Evidence
from torchda.infer.training.episodes import AllLost, Episode
from torchda.infer.training.lessons import (
    Lessons,
    Store,
    borne_out,
    loss_of,
    mirrored,
    persistence,
    radius_loss,
    targets_of,
)
from torchda.infer.training.scene import Scene
from torchda.infer.training.validation import EPISODES, Budget
from torchda.randomness import Stream, generator
from torchda.storage import prefixed, section

POOL_RUNS = 256  # In episodes that take turns, each at another age, so that successive lessons are unlike.
FEWEST_EPISODES, MOST_EPISODES = 4, 16
STRETCHES = 6, 2, 2, 2  # Cycles that a gradient goes back through by the network's memory, by the grid's axes.
BATCH_SITES, MOST_UPDATES, DENSE_UPDATES = 2**15, 192, 384  # In one step.
STORE_BYTES, MOST_STORED = 2**30, 2**16
REUSE, MOST_REUSE = 2.0, 16.0  # How often a lesson is drawn: in a number of steps, and at most in a time.
MODEL_SHARE = 0.4  # Of a time, for simulating.
LASTING = 0.75  # Errors that are so correlated from row to row can be learnt by heart by any network.
RADIUS_EVERY = 4  # Stretches.
JUDGED_FROM = 0.7  # Of the budget. From then on, fresh cycles show how far the network's shifts are to be believed.
PEAK_RATES = 4e-3, 8e-3, 4e-3, 4e-3  # By the grid's axes. From its peak the rate falls to zero at the budget's end.
WARM_UP_STEPS = 20
OWN_RATE = 2e-3  # The peak for the user's own network, which Adam trains.
CLIP = 1.0  # The gradient's greatest norm.

ADAM_BETAS, MOMENTUM = (0.9, 0.98), 0.9  # Short memories, because a training has only some thousand steps.
DECAYS = 0.02, 0.03, 0.12, 0.12  # Of the matrices, which steps of constant size would otherwise keep growing.
ADAM_RMS = 0.2  # Of a typical Adam step, in units of the rate. Muon's is scaled to it, so that they share a rate.
NEWTON_SCHULZ = 3.4445, -4.775, 2.0315


class Batch(NamedTuple):
    lessons: Lessons
    for_radius: Sequence[tuple[Evidence, Tensor, Tensor]]


class FilterModule(LightningModule):
    """Simulates its own data with the network as it stands. On several devices each has its own episodes.

    Args:
        reuse: How often a lesson is drawn on average. By default a time budget is shared with the model.
        extremes: (2, variables): the least and greatest truths, which it keeps up to date.
    """

    def __init__(
        self, filter: LearnedFilter, scene: Scene, budget: Budget, reuse: float | None, extremes: Tensor
    ) -> None:
        super().__init__()
        self.filter, self.network, self.scene, self.budget = filter, filter.weights.network, scene, budget
        self.reuse, self.extremes = REUSE if reuse is None and budget.steps else reuse, extremes
        network, like = self.network, scene.context.empty()
        matrices = [own for part in (network.blocks, network.scales) for own in part.parameters() if own.ndim == 2]
        others = [weight for weight in network.parameters() if all(weight is not own for own in matrices)]
        fast = network.sites.shape and network.own is None and _has_bfloat16(like.device)
        network.precision = torch.bfloat16 if fast else torch.float32
        self.optimizer = MuonAndAdam(matrices, others, DECAYS[len(network.sites.shape)], network.precision)
        self.stretch = STRETCHES[len(network.sites.shape)]
        room = at_once(1, like) ** 0.5
        updates = room * min(MOST_UPDATES if network.sites.shape else DENSE_UPDATES, BATCH_SITES / network.sites.count)
        self.batch_size = max(1, round(updates / (self.stretch * filter.passes)))
        each = 2 * self.stretch * filter.passes * network.sites.count * 2 * network.entry.in_features
        self.store = Store(min(room * STORE_BYTES, MOST_STORED * each))
        self._borne_out = like.new_zeros(2, network.design.ends, network.sites.channels)
        self.episodes = min(max(POOL_RUNS // scene.context.runs, FEWEST_EPISODES), MOST_EPISODES)
        self.pool: list[tuple[Episode, int]] = []  # Each with its number of cycles.
        self._begun = self._stretches = 0  # A training that is resumed fills its pool and its store anew.

    @property
    def _rank(self) -> int:
        return self.global_rank if self.fabric is None else self.fabric.global_rank

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def train_dataloader(self) -> Iterator[Batch]:
        rng = generator(self.scene.seed + self.budget.taken, Stream.TRAINING, self._rank, self.scene.context.device, 2)
        weights = sum(own.numel() for own in self.network.parameters())
        drawn, simulating, began = 0, 0.0, time.perf_counter() - 1e-9
        while True:
            for_radius, drawn = [], drawn + self.batch_size
            # All processes simulate in the same steps, or each would wait for the others in turn.
            spare = self._agreed(simulating / (time.perf_counter() - began))[0] < MODEL_SHARE and self.reuse is None
            while drawn > self.store.seen * (1 if spare else self.reuse or MOST_REUSE):
                simulating -= time.perf_counter()
                for_radius += self._simulate()
                simulating, spare = simulating + time.perf_counter(), False
            lessons = self.store.drawn(self.batch_size, rng)
            # Passes are for errors far from normal, whose images are not as likely. A line's network is small.
            axes = len(self.network.sites.shape)
            if axes and self.filter.passes == 1 and (axes > 1 or persistence(lessons) > LASTING):
                share = 0.5 / (1 + self.budget.cycles / weights)  # Ever fewer, as the cycles outnumber the weights.
                chosen = torch.rand(self.batch_size, generator=rng, device=rng.device) < share
                lessons = mirrored(lessons, chosen, self._signs, self.network.sites)
            yield Batch(lessons, for_radius)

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

    def steps(self, fabric: Fabric, stopped: Callable[[], bool]) -> Iterator[float]:
        """Trains until the budget is spent or any process is `stopped`, and gives each step's loss."""
        module, optimizer = fabric.setup(self, self.configure_optimizers(), move_to_device=False)
        budget, batches = self.budget, self.train_dataloader()
        while True:
            budget.agreed, stops = self._agreed(budget.seconds + budget.reserved, stopped())
            budget.stopped = bool(stops)
            if budget.stopped:
                return
            if budget.share >= 1:
                return self._shrink(fabric)
            batch = next(batches)
            self.on_train_batch_start(batch, budget.taken)
            optimizer.zero_grad()
            fabric.backward(loss := module.training_step(batch, budget.taken))
            optimizer.step()
            budget.taken += 1
            yield loss.item()

    def _agreed(self, *numbers: float) -> list[float]:
        """The greatest of each among the processes."""
        own = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        return (own if self.fabric is None else cast(Tensor, self.fabric.all_reduce(own, reduce_op="max"))).tolist()

    def _shrink(self, fabric: Fabric) -> None:
        """Keeps the shifts as far as cycles that were not yet trained on bore them out.

        What a short training gets wrong would otherwise add up from row to row, above all in a parameter.
        """
        along, squares = cast(Tensor, fabric.all_reduce(self._borne_out, reduce_op="sum"))
        self.network.shrink((along / squares).nan_to_num(1.0).clamp(0, 1).to(self.network.exit.bias))

    def _simulate(self) -> list[tuple[Evidence, Tensor, Tensor]]:
        """Takes the next episode of the pool one stretch further. Now and then it gives a sample for the radius."""
        episode, cycles = self._next_episode()
        kept, memory, carried, for_radius = [], None, True, []
        with suppress(AllLost):
            for _ in range(self.stretch):
                outcome = episode.advance()
                self.budget.cycles, carried = self.budget.cycles + len(outcome.lost), carried and not outcome.begins
                lowest, highest = outcome.truths[1][:, 0].aminmax(dim=0)
                self.extremes.copy_(torch.stack([self.extremes[0].fmin(lowest), self.extremes[1].fmax(highest)]))
                for update in outcome.analysis.updates if isinstance(outcome.analysis, LearnedAnalysis) else ():
                    truths = torch.stack(outcome.truths[-self.network.design.ends :], 1)
                    counts = update.given.used.any(-1)[:, 0] & ~outcome.lost
                    inputs, targets = update.inputs.nan_to_num(0.0), targets_of(update, truths)
                    if self.budget.share > JUDGED_FROM:
                        self._borne_out += (borne_out(update, targets) * counts[:, None, None]).sum(1)
                    self._signs = update.signs
                    kept.append((inputs.half(), targets.half(), counts, torch.full_like(counts, carried)))
                    memory, carried = update.given.memory if memory is None else memory, True
                    if update.given.patches is not None and len(kept) == 1 and not self._stretches % RADIUS_EVERY:
                        per_unit = self.network.sites.to_variables(update.per_unit * update.free)
                        for_radius.append((update.given, truths, per_unit * counts[:, None, None]))
            if episode.rows < cycles:
                self.pool.append((episode, cycles))
        if memory is not None:
            empty = (*kept[0][:2], torch.zeros_like(kept[0][2]), kept[0][3])
            kept += [empty] * (self.stretch * self.filter.passes - len(kept))
            self.store.add(
                Lessons._make([*(torch.stack(own, 1) for own in zip(*kept, strict=True)), memory.nan_to_num()])
            )
            self._stretches += 1
        elif not self._stretches and self._begun > 4 * self.episodes:
            raise InputError("No simulated record got as far as a measurement. Raise cycles, or narrow the priors.")
        return for_radius

    def _next_episode(self) -> tuple[Episode, int]:
        if len(self.pool) >= self.episodes:
            return self.pool.pop(0)
        # The first ones end early, one after another, which sets their successors apart in age.
        self._begun += 1
        number = len(EPISODES) + self.budget.taken + self._begun + 2**32 * self._rank
        cycles = min(1.0, self._begun / self.episodes) * self.scene.timetable.cycles
        return Episode(self.filter, self.scene, number), max(1, round(cycles))


def _has_bfloat16(device: torch.device) -> bool:
    """In hardware, where convolutions then take half the time. Emulated, they would take several times as long."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    from llvmlite.binding import get_host_cpu_features

    with suppress(RuntimeError):
        return device.type == "cpu" and get_host_cpu_features().get("avx512bf16", False)
    return False


class MuonAndAdam(Adam):
    """Muon (Jordan and others, 2024) for the hidden layers' matrices and Adam for the rest, as one optimiser.

    A matrix steps along its momentum, with all the singular values of that made about equal. torch has Muon only from
    2.9. The gradient is clipped first, and one that is not finite moves nothing.
    """

    def __init__(
        self, matrices: Sequence[Tensor], others: Sequence[Tensor], decay: float, precision: torch.dtype
    ) -> None:
        super().__init__(others, betas=ADAM_BETAS)
        self.matrices, self.weights, self.precision = matrices, [*matrices, *others], precision
        self.decay, self.momenta = decay, [torch.zeros_like(matrix) for matrix in matrices]

    @property
    def rate(self) -> float:
        return float(self.param_groups[0]["lr"])

    def zero_grad(self, set_to_none: bool = True) -> None:
        for weight in self.weights:
            weight.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        if not math.isfinite(torch.nn.utils.clip_grad_norm_(self.weights, CLIP)):
            return loss
        super().step()
        with torch.no_grad():
            for matrix, momentum in zip(self.matrices, self.momenta, strict=True):
                if matrix.grad is not None:
                    momentum.lerp_(matrix.grad, 1 - MOMENTUM)
                    direction = orthogonalised(matrix.grad.lerp(momentum, MOMENTUM).to(self.precision))
                    matrix.mul_(1 - self.rate * self.decay).sub_(
                        direction, alpha=self.rate * ADAM_RMS * max(matrix.shape) ** 0.5
                    )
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


def orthogonalised(matrix: Tensor) -> Tensor:
    """With its singular values between 0.68 and 1.21, but for tiny ones. Unlike an SVD it needs only products."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    wide, (first, third, fifth) = wide / wide.norm().clamp_min(1e-20), NEWTON_SCHULZ
    for _ in range(5):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=third, alpha=fifth), wide, beta=first)
    return wide if len(matrix) <= matrix.shape[1] else wide.T
