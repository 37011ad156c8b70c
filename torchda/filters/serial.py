"""The filters that take one measured value at a time: ensemble adjustment, and the rank histogram filter.

The other columns' predictions are regressed like variables (Anderson and Collins, 2007), so no sensor is read again.
"""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from statistics import NormalDist
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.special import erfc

from torchda.algebra import above_rounding, inverse_of
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, running_sum
from torchda.core.filter import Analysis
from torchda.core.whitening import Whitened
from torchda.devices import sent
from torchda.errors import InputError
from torchda.filters.ensemble import EnsemblePrediction, LinearFilter
from torchda.filters.hybrid import LocalFilter
from torchda.filters.localisation import require_localisable
from torchda.models.geometry import Lengths
from torchda.observations.densities import log_densities, require_densities, with_width
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import within_reach

NODES = 24  # Of the quadrature, in each tail and around the likelihood's peak.
TAIL, PEAK = 3.0, 4.0  # How far they reach, in standard deviations of the members and of the noise.


def posterior_members(
    members: Tensor, log_likelihood: Callable[[Tensor], Tensor], peak: Tensor, width: Tensor
) -> Tensor:
    """Moves each member to the posterior's quantile of its own rank.

    Args:
        log_likelihood: At any number of points (..., points).
        peak: With `width`, roughly where the likelihood lies (..., 1), so that a narrow or a distant one is resolved.
    """
    ordered, order = members.sort(dim=-1, stable=True)
    count, spread = members.shape[-1], members.std(-1, keepdim=True)
    lowest, highest = ordered[..., :1], ordered[..., -1:]
    steps = torch.arange(1, NODES + 1, dtype=members.dtype, device=members.device) / NODES
    left = lowest - steps.square() * (lowest - peak).maximum(TAIL * spread)
    right = highest + steps.square() * (peak - highest).maximum(TAIL * spread)
    added = torch.cat([left, right, peak + PEAK * width * (2 * steps - 1)], -1)
    nodes = torch.cat([ordered, added], -1).sort(-1).values

    log_mass = _prior_mass(ordered, added, nodes, spread).log() + log_likelihood((nodes[..., 1:] + nodes[..., :-1]) / 2)
    below = torch.nn.functional.pad(running_sum(log_mass.softmax(-1)), (1, 0))
    levels = torch.arange(1, count + 1, dtype=members.dtype, device=members.device) / (count + 1)
    moved = _interpolated(levels.expand_as(members), below, nodes) + 0 * below[..., -1:]  # NaN must not get lost.
    return torch.empty_like(moved).scatter(-1, order, moved)


def _prior_mass(ordered: Tensor, added: Tensor, nodes: Tensor, spread: Tensor) -> Tensor:
    """Between each two nodes. Each gap between members holds 1 / (members + 1), as does each normal tail."""
    count = ordered.shape[-1]
    ranks = torch.arange(count, dtype=ordered.dtype, device=ordered.device).expand_as(ordered)
    # Sorted apart from their nodes, members that are equal keep their different ranks.
    inside = torch.cat([ranks, _interpolated(added, ordered, ranks)], -1).sort(-1).values.diff() / (count + 1)

    def beyond(distance: Tensor) -> Tensor:
        edge = NormalDist().inv_cdf(count / (count + 1))
        return erfc((edge + distance.clamp_min(0) * inverse_of(spread)) / 2**0.5) / 2

    tails = beyond(ordered[..., :1] - nodes).diff() - beyond(nodes - ordered[..., -1:]).diff()
    # Far out the tails underflow, and the likelihood alone must then say where the posterior lies.
    return (inside + tails).clamp_min(torch.finfo(nodes.dtype).tiny)


def _interpolated(points: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """The broken line through values at rising knots, and level beyond them."""
    after = torch.searchsorted(knots.contiguous(), points.contiguous()).clamp(1, knots.shape[-1] - 1)
    start, end = knots.gather(-1, after - 1), knots.gather(-1, after)
    share = torch.where(end > start, (points - start) / (end - start), (points > end).to(points)).clamp(0, 1)
    return values.gather(-1, after - 1).lerp(values.gather(-1, after), share)


BATCH_TARGETS = 2**13

# From some columns' predictions (runs, batch, members) and their indices (batch,), to how far each is to move.
ScalarUpdate = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Turn:
    """Columns that reach nothing in common, so that taking them at once is the same as one after another."""

    columns: Tensor  # (batch,)
    targets: Tensor | None = None  # (batch, reach): among the variables, then the columns. None is all, in full.
    taper: Tensor | None = None  # (batch, reach)


@dataclass(frozen=True)
class SerialFilter(LocalFilter):
    """A filter whose cost for each measured value is that of the variables near it. The regression is tapered."""

    _: KW_ONLY
    inflation: float | Literal["adaptive"] = "adaptive"

    def check(self, context: Context) -> None:
        super().check(context)
        require_localisable(context, self.radius)

    def in_turn(
        self, values: Tensor, predicted: Tensor, update: ScalarUpdate, measurement: Measurement, context: Context
    ) -> Tensor:
        """Members (runs, members, variables) after all columns, from their predictions (runs, members, columns)."""
        size, joint = values.shape[2], torch.cat([values.mT, predicted.mT], 1).contiguous()
        for turn in context.once(_Turns, self.radius).of(measurement):
            own = joint[:, size + turn.columns]
            shifts, centred = update(own, turn.columns), own - own.mean(2, keepdim=True)
            centred = centred - centred.mean(2, keepdim=True)  # What rounding left would pick up the targets' means.
            weights = centred * inverse_of(centred.square().sum(2, keepdim=True))
            if turn.targets is None or turn.taper is None:
                joint = torch.addcmul(joint, joint @ weights.mT, shifts)
            else:
                slopes = (joint[:, turn.targets] @ weights.unsqueeze(3)) * turn.taper.unsqueeze(2)
                joint.index_add_(1, turn.targets.flatten(), (slopes * shifts.unsqueeze(2)).flatten(1, 2))
        return joint[:, :size].mT.contiguous()


class _Turns:
    """Keeps the latest row's turns for as long as the same columns are measured at the same places."""

    def __init__(self, context: Context, radius: Lengths) -> None:
        self.model, self.radius, self.like = context.model, radius, context.empty()
        self.kept: tuple[Tensor, Tensor, list[Turn]] | None = None

    def of(self, measurement: Measurement) -> list[Turn]:
        count = measurement.values.shape[2]
        # Neighbours in a row would each have to wait for the last, and would sweep the errors in one direction.
        order = torch.from_numpy(np.random.default_rng(0).permutation(count))
        if not measurement.complete:
            order = order[measurement.used.any(0)[0].cpu()[order]]
        if self.model.positions.isnan().all():
            return [Turn(column) for column in sent(order, self.like).unsqueeze(1)]
        places = measurement.positions[order].nan_to_num(torch.inf)
        if self.kept is None or not (torch.equal(order, self.kept[0]) and torch.equal(places, self.kept[1])):
            placed = places[:, 0].isfinite()
            everywhere = [Turn(column) for column in sent(order[~placed], self.like).unsqueeze(1)]
            self.kept = order, places, [*everywhere, *self._local(order[placed], places[placed])]
        return self.kept[2]

    def _local(self, columns: Tensor, places: Tensor) -> Iterator[Turn]:
        if not len(columns):
            return
        positions = self.model.positions
        located, unlocated = (mask.nonzero()[:, 0] for mask in (~positions[:, 0].isnan(), positions[:, 0].isnan()))
        found, taper = within_reach(self.model, places, torch.cat([positions[located], places]), self.radius)
        targets = torch.cat([located, self.model.size + columns, found.new_zeros(1)])[found]
        levels = _levels(found.numpy(), taper.numpy() > 0)
        # As in the LETKF, a variable without a position gets the mean over the sites.
        share = (taper * (found < len(located))).sum(1, keepdim=True) / len(located)
        targets = torch.cat([targets, unlocated.expand(len(found), -1)], 1)
        taper = torch.cat([taper, share.expand(-1, len(unlocated))], 1)
        for level in range(levels.max() + 1):
            for rows in torch.from_numpy(np.flatnonzero(levels == level)).split(1 + BATCH_TARGETS // taper.shape[1]):
                yield Turn(*(sent(table[rows], self.like) for table in (columns, targets, taper)))


def _levels(found: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """For each column (columns, reach), the first turn after those of all earlier ones that share a target with it."""
    busy_until, levels = np.zeros(found.max() + 1, dtype=int), np.zeros(len(found), dtype=int)
    for column, (targets, within) in enumerate(zip(found, reached, strict=True)):
        levels[column] = busy_until[targets[within]].max()
        busy_until[targets[within]] = levels[column] + 1
    return levels


@dataclass(frozen=True)
class EAKF(SerialFilter, LinearFilter):
    """Takes one measured value at a time, and tapers its effect with distance (Anderson, 2003).

    Whitened predictions of variance s move by s / (1 + s) of their innovation, and contract by 1 / √(1 + s).
    """

    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        measured = whitened.innovation.mT

        def adjustment(predicted: Tensor, columns: Tensor) -> Tensor:
            mean, variance = predicted.mean(2, keepdim=True), predicted.var(2, keepdim=True)
            shift = variance / (1 + variance) * (measured[:, columns] - mean)
            return shift + ((1 + variance).rsqrt() - 1) * (predicted - mean)

        return self.in_turn(anomalies, whitened.anomalies, adjustment, whitened.measurement, context)


EXACT_SENSOR_WIDTH = 1e-3  # Of the predictions' spread.


@dataclass(frozen=True)
class RHF(SerialFilter):
    """Takes one measured value at a time, by Bayes' rule with the noise's own density (Anderson, 2010).

    The prior of a prediction is the rank histogram of the members, with normal tails. Variables follow by regression.
    """

    blends_covariances = False
    differentiable = False  # It sorts the members, and looks them up in a table.

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        require_densities("rhf", context.sensors, context.empty())
        if any(law.correlation is not None for _, law in context.sensors.laws):
            raise InputError("rhf takes one value at a time, so it needs independent noise. Use etkf or particle.")
        super().check(context)

    def update(
        self, forecast: Ensemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Ensemble]:
        centre, spread = (moment.unsqueeze(1) for moment in prediction.readings.moments)
        noise = with_width(prediction.noise, EXACT_SENSOR_WIDTH * spread)
        if noise.arguments is not None:  # The points between the members have no noise levels of their own.
            noise = replace(noise, arguments=noise.arguments.mean(1, keepdim=True))
        peak, width = (noise.unbiased(measurement.values) - centre).mT, noise.variance.sqrt().mT
        informative = (measurement.used & above_rounding(spread, centre)).mT

        def by_rank(predicted: Tensor, columns: Tensor) -> Tensor:
            def log_likelihood(points: Tensor) -> Tensor:
                return log_densities(measurement, points.mT + centre[..., columns], noise, columns).mT

            posterior = posterior_members(predicted, log_likelihood, peak[:, columns], width[:, columns])
            return (posterior - predicted).where(informative[:, columns], 0.0)

        mean, anomalies = self.centred(forecast, context)
        analysis = mean + self.in_turn(anomalies, prediction.readings.values - centre, by_rank, measurement, context)
        return Analysis(self.shifted(forecast, analysis, measurement, context))
