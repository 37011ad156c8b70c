"""Adaptive inflation and relaxation, around any update that moves the members.

Each function works entry by entry, on statistics (runs, columns) or (runs, variables), so it serves any slice of them.
Only the `evidence` is summed in between: over all columns, or over each variable's neighbourhood.

Both compare the members before and after the update, and the first has a state. A filter's own methods need know of
neither, and may build their beliefs afresh: a `Widening` is a part that the filter applies after its update.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchda.algebra import inverse_of, significant, spread_of, svd
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Analysis, Prediction, where_measured
from torchda.devices import at_once
from torchda.errors import InputError, require_number
from torchda.filters.localisation import nearby, tiled
from torchda.filters.tiles import Tiles
from torchda.models.geometry import Lengths
from torchda.models.scale import UpdateScale
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import BATCH_VALUES, Neighbourhoods

E = TypeVar("E", bound=Ensemble)
ADAPTIVE = "adaptive"
DIAGNOSTIC = "adaptive_inflation"
LARGEST_SQUARE = 16.0  # Of a standardised innovation, so that an outlier counts as four standard deviations.
DOUBT = 0.1  # Before a row is seen: the variance of the logarithm of the factor that its forecast variance lacks.
LEARNING_RATE = 0.02  # How far one standard error of evidence moves the share.
FORGETTING = 0.005  # The part of the share that each row takes away.
ENOUGH = 0.3  # A mismatch of this part of the variance is at most one standard error, however many sensors show it.
LARGEST_FACTOR = 2.0


def evidence(innovation: Tensor, spread: Tensor, noise_variance: Tensor) -> Tensor:
    """What each column says of the logarithm of a factor on the forecast's variance: (2, runs, columns).

    These are the slope of its log-likelihood and its Fisher information, both of which add up over columns.

    Args:
        innovation: In predicted standard deviations, noise included; NaN where nothing was measured.
        spread: Of the members' readings, before noise.
    """
    variance = spread.square()
    weight = torch.where((variance > 0) & ~innovation.isnan(), variance / (variance + noise_variance), 0.0)
    excess = innovation.nan_to_num(0.0).square().clamp_max(LARGEST_SQUARE) - 1
    return torch.stack([weight * excess, weight.square()]) / 2


def summed(by_column: Tensor, near: Neighbourhoods | Tiles | None, total: Tensor | None = None) -> Tensor:
    """The `evidence` near each variable (2, runs, variables), or without neighbourhoods all of it (2, runs, 1).

    Args:
        total: The sum over all columns, if these are only some. Variables without a position get it.
    """
    total = by_column.sum(-1, keepdim=True) if total is None else total
    if near is None:
        return total
    sums = total.repeat(1, 1, len(near.located) + len(near.unlocated))
    if isinstance(near, Tiles):
        near.add_up(by_column, sums)
        return sums
    batch = max(1, at_once(BATCH_VALUES, total) // (total.numel() * near.columns.shape[1]))
    for first in range(0, len(near.located), batch):
        sites, columns, taper = (table[first : first + batch] for table in (near.located, near.columns, near.taper))
        sums[..., sites] = (by_column[..., columns] * taper).sum(-1)
    return sums


def learnt(share: Tensor | None, sums: Tensor) -> Tensor:
    """After one more row, the share (from 0 to 1) of what an update removes from the variance that is to go back.

    It rises while innovations are larger than predicted, and falls while they are smaller. Without evidence it stays.
    """
    slope, information = sums
    share = torch.zeros_like(slope) if share is None else share
    informed = information > 0
    information = information.where(informed, 1.0)
    step = LEARNING_RATE * slope / (information.sqrt() + ENOUGH * information) - FORGETTING * share
    return (share + step * informed).clamp(0, 1)


def adaptive_factor(prior: Tensor, posterior: Tensor, share: Tensor, sums: Tensor, members: int) -> Tensor:
    """On each variable's anomalies, given its spread before and after the update. It never exceeds their ratio.

    The logarithm of the variance gains three terms: for the sampling error of so few members, for the lasting mismatch
    that the `share` has learnt, and for this row's own, as one step of Fisher scoring finds it.
    """
    ratio = _ratio(prior, posterior).clamp_min(1)
    removed = 1 - ratio.square().reciprocal()
    slope, information = sums
    sampling = (removed / 2).clamp_max(1 / members)
    gain = sampling + share * removed + slope / (1 / DOUBT + information)
    return (gain / 2).exp().clamp(1, LARGEST_FACTOR).minimum(ratio)


def relaxing_factor(prior: Tensor, posterior: Tensor, relaxation: float) -> Tensor:
    """Takes each spread this part of the way back to what it was before the update (Whitaker and Hamill, 2012)."""
    return 1 + relaxation * (_ratio(prior, posterior) - 1)


def _ratio(prior: Tensor, posterior: Tensor) -> Tensor:
    """Of two spreads, and one for a variable that has none left."""
    varies = posterior > 0
    return prior.where(varies, 1.0) / posterior.where(varies, 1.0)


def require_inflation(inflation: object) -> None:
    if not isinstance(inflation, str):
        require_number("filter.inflation", inflation, 0, above=True)
    elif inflation != ADAPTIVE:
        raise InputError(f"filter.inflation must be a finite number above 0 or '{ADAPTIVE}', not {inflation!r}.")


@dataclass(frozen=True)
class Widened:
    members: Tensor  # (runs, members, variables), on the update scale
    share: Tensor | None  # The next `Ensemble.inflation_share`.
    diagnostics: dict[str, Tensor]


@dataclass(frozen=True)
class Widening:
    """Relaxes and then inflates members, by what an update did to them. With a `radius`, evidence is local."""

    inflation: float | str
    relaxation: float
    radius: Lengths | None

    def evidence(
        self,
        prediction: Prediction[Any, Ensemble],
        measurement: Measurement,
        context: Context,
        part: range | None = None,
    ) -> Tensor | None:
        """The `summed` evidence of a row, for all variables or a `part` of them, if the inflation is adaptive."""
        if self.inflation != ADAPTIVE:
            return None
        (mean, spread), noise = prediction.readings.moments, prediction.noise
        by_column = evidence(measurement.innovation(mean, spread, noise), spread, noise.variance[:, 0])
        if self.radius is None:
            return summed(by_column, None)
        given = measurement, self.radius, context, part
        return summed(by_column, tiled(*given) or nearby(*given))

    def __call__(self, before: Tensor, after: Tensor, share: Tensor | None, sums: Tensor | None) -> Widened:
        """From the members on the update scale, the share that was learnt so far, and the row's `evidence`."""
        centre, mean = before.mean(1, keepdim=True), after.mean(1, keepdim=True)
        anomalies = after - mean
        prior, posterior = spread_of(centre, before - centre)[:, 0], spread_of(mean, anomalies)[:, 0]
        relaxing = relaxing_factor(prior, posterior, self.relaxation)
        if not isinstance(self.inflation, str):
            return Widened(torch.addcmul(mean, anomalies, (self.inflation * relaxing).unsqueeze(1)), None, {})
        assert sums is not None
        members, variables = after.shape[1:]
        share = learnt(share, sums)
        factor = adaptive_factor(prior, posterior * relaxing, share, sums, members)
        wider = anomalies * (relaxing * factor).unsqueeze(1)
        if members > variables:
            wider = _conserving(wider, anomalies, posterior.unsqueeze(1))
        return Widened(wider.add_(mean), share, {DIAGNOSTIC: factor.mean(1)})

    def analysis(
        self,
        forecast: Ensemble,
        analysis: Analysis[E],
        sums: Tensor | None,
        measurement: Measurement,
        scale: UpdateScale,
    ) -> Analysis[E]:
        """The same in the model's own values. A run in which nothing was measured stays as it is."""
        analysed = analysis.belief.values
        wide = self(scale.apply(forecast.values), scale.apply(analysed), forecast.inflation_share, sums)
        values = where_measured(measurement, scale.samples(wide.members), analysed)
        belief = analysis.belief.moved(values, inflation_share=wide.share)
        return replace(analysis, belief=belief, diagnostics={**analysis.diagnostics, **wide.diagnostics})


def _conserving(wider: Tensor, anomalies: Tensor, spread: Tensor) -> Tensor:
    """Keeps any sum on which all members agree, such as a total mass, which unequal factors would break."""
    standardising = inverse_of(spread.detach())
    _, values, directions = svd(anomalies.detach() * standardising)
    agreed = directions * ~significant(values).unsqueeze(-1)
    return wider - ((wider - anomalies) * standardising) @ agreed.mT @ agreed * spread.detach()
