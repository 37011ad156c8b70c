"""What training keeps of simulated cycles, so that it learns from each several times, and the loss on them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchda.core.ensemble import central_interval
from torchda.filters.learned.network import SHIFT_LIMIT, UpdateNetwork
from torchda.filters.learned.sites import Sites
from torchda.filters.learned.update import Evidence, Update

INTERVAL_WEIGHT = 2.0  # The CRPS alone leaves intervals too narrow where errors are heavy-tailed.
LEAST_ERROR, LARGEST_ERROR = 1e-3, 1e3  # In forecast spreads.
RECENT_SHARE, FEWEST_KEPT = 0.3, 2**9  # Older lessons come from a filter that was worse, and are not drawn.


class Lessons(NamedTuple):
    """Stretches of consecutive updates. All but the memory are (stretches, updates, ...).

    Args:
        inputs: Of the network.
        targets: (..., 4, ends, sites, channels) in units of the forecast's spread: the error of the local analysis's
            mean, and of its anomalies the spread, which is zero where the network has no say, and the 90% interval.
        counts: Whether the update was made.
        carried: Whether it got the memory that the one before left, and not an empty one.
        memory: At the start.
    """

    inputs: Tensor
    targets: Tensor
    counts: Tensor
    carried: Tensor
    memory: Tensor


class RadiusLesson(NamedTuple):
    given: Evidence
    truths: Tensor  # (runs, ends, 1, variables)
    per_unit: Tensor  # (runs, ends, variables): the inverse of each variable's unit, or zero where it does not count


def targets_of(update: Update, truths: Tensor) -> Tensor:
    """For the truths (runs, ends, 1, variables)."""
    anomalies, given = update.kalman.anomalies, update.given
    # Up to 19 members the interval is their range, which is found far sooner than their order.
    ordered = (
        torch.stack([anomalies.amin(2), anomalies.amax(2)], -1)
        if anomalies.shape[2] < 20
        else anomalies.mT.sort().values
    )
    error = (given.mean + update.kalman.increment - truths)[:, :, 0]
    by_variable = torch.stack([error, *central_interval(ordered)])
    error, lower, upper = update.network.sites.of_variables(by_variable) * update.per_unit
    targets = torch.stack([error, update.after.clamp_min(LEAST_ERROR), lower, upper], 1) * update.free.unsqueeze(1)
    return targets.nan_to_num(0.0).clamp(-LARGEST_ERROR, LARGEST_ERROR)


class Store:
    """A ring of the latest lessons, in half precision."""

    def __init__(self, most_bytes: float) -> None:
        self.most_bytes, self._ring = most_bytes, list[Tensor]()
        self.seen = self.given = 0  # Stretches that were added, and drawn.

    def add(self, lessons: Lessons) -> None:
        parts, count = [own.half() if own.is_floating_point() else own for own in lessons], len(lessons.memory)
        if not self._ring:
            room = max(1, int(self.most_bytes / sum(own.nbytes for own in parts)))
            self._ring = [own.new_empty(room * count, *own.shape[1:]) for own in parts]
        first = self.seen % len(self._ring[0])
        for ring, own in zip(self._ring, parts, strict=True):
            ring[first : first + count] = own
        self.seen += count

    def drawn(self, count: int, rng: Generator) -> Lessons:
        room, self.given = len(self._ring[0]), self.given + count
        kept = min(self.seen, room, max(FEWEST_KEPT, int(RECENT_SHARE * self.seen)))
        chosen = (self.seen - 1 - torch.randint(kept, (count,), generator=rng, device=rng.device)) % room
        return Lessons(*(ring.index_select(0, chosen) for ring in self._ring))


def persistence(lessons: Lessons) -> float:
    """The typical correlation between the errors of a stretch's first two updates."""
    first, second = lessons.targets[:, :2, 0].flatten(2).float().unbind(1)
    return float(torch.cosine_similarity(first, second).median())


def mirrored(lessons: Lessons, chosen: Tensor, signs: Tensor, sites: Sites) -> Lessons:
    """The `chosen` (stretches,) as if their errors and innovations had had the other sign, which is about as likely.

    An error lasts for many cycles, so a large network learns to tell it from the flow, by heart. Mirror images leave
    it only what follows from the innovations. A variable without a place, such as a noise level, may follow from their
    size alone, and gets no lesson from them.
    """
    error, spread, lower, upper = lessons.targets.unbind(2)
    placed = nn.functional.pad(sites.holders, (0, 1))[sites.variables] < sites.count
    images = torch.stack([-error, spread * placed, -upper, -lower], 2)
    inputs = lessons.inputs * signs.to(lessons.inputs).where(chosen[:, None, None, None], 1.0)
    return lessons._replace(inputs=inputs, targets=images.where(chosen.reshape(-1, *[1] * 5), lessons.targets))


def loss_of(lessons: Lessons, network: UpdateNetwork) -> Tensor:
    """What training minimises: the error of the mean, and proper scores of the spread.

    Each channel counts in units of its forecast's spread. So a parameter weighs as much as a field, and a late cycle
    with small errors as much as an early one. The gradient goes back through the network's memory, and no further.
    """
    memory, sites, losses = lessons.memory.float(), network.sites, []
    for inputs, targets, counts, carried in zip(*(own.unbind(1) for own in lessons[:4]), strict=True):
        memory, (error, spread, lower, upper) = memory * carried[:, None, None], targets.float().unbind(1)
        shift, growth, remembered = network(inputs, memory)
        memory, free = remembered.where(counts[:, None, None], memory), spread > 0
        if sites.shared:
            shift, growth = sites.of_variables(sites.to_variables(torch.stack([shift, growth]) * free))
        error, factor = (error + shift) * free, growth.exp()
        scores = normal_crps(error, factor * spread.clamp_min(LEAST_ERROR))
        scores = scores + INTERVAL_WEIGHT * interval_score(error + factor * lower, error + factor * upper)
        rms = (error.square().mean((1, 2, 3)) + LEAST_ERROR**2).sqrt()
        losses.append((rms + (scores * free).mean((1, 2, 3))) * counts)
    return torch.stack(losses).sum() / lessons.counts.sum().clamp_min(1)


def borne_out(update: Update, targets: Tensor) -> Tensor:
    """(2, runs, ends, channels): how far the network's shift points at the truth, and its square."""
    sites, shift = update.network.sites, update.outputs[0] * update.free
    shift = sites.of_variables(sites.to_variables(shift)) if sites.shared else shift
    error = targets[:, 0].clamp(-SHIFT_LIMIT, SHIFT_LIMIT)
    return torch.stack([-error * shift, shift.square()]).mean(3).nan_to_num(0.0)


def radius_loss(lessons: Sequence[RadiusLesson], radius: Tensor) -> Tensor:
    """The error of the local analysis alone."""
    total = 0 * radius  # Every process must give every weight a gradient.
    for given, truths, per_unit in lessons:
        error = ((given.mean + given.kalman(radius).increment - truths)[:, :, 0] * per_unit).square().mean((1, 2))
        total = total + (error + LEAST_ERROR**2).sqrt().mean().to(total)
    return total


def interval_score(lower: Tensor, upper: Tensor) -> Tensor:
    """Of a 90% interval, from its ends minus the truth: least for the true quantiles."""
    return 0.05 * (upper - lower) + lower.relu() + (-upper).relu()


def normal_crps(error: Tensor, spread: Tensor) -> Tensor:
    """The continuous ranked probability score of a normal law (Gneiting and Raftery, 2007)."""
    z = error / spread
    density = torch.exp((z.square() / -2).clamp_min(-50.0)) / math.sqrt(2 * math.pi)
    return error * torch.erf(z / math.sqrt(2)) + spread * (2 * density - 1 / math.sqrt(math.pi))
