"""Adaptive inflation and relaxation, around any update that moves the members.

Each function works entry by entry, on statistics (runs, columns) or (runs, variables), so it serves any slice of them.
Only the `evidence` is summed in between: over all columns, or over each variable's neighbourhood.

Both compare the members before and after the update, and the first has a state. A filter's own methods need know of
neither, and may build their beliefs afresh: `ShiftingFilter` wraps those of each subclass with what is here.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchda.algebra import inverse_of, significant, spread_of, svd
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Analysis, Prediction, where_measured
from torchda.errors import InputError, require_number
from torchda.filters.localisation import nearby
from torchda.models.scale import UpdateScale
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import BATCH_VALUES, Neighbourhoods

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


def summed(by_column: Tensor, near: Neighbourhoods | None, total: Tensor | None = None) -> Tensor:
    """The `evidence` near each variable (2, runs, variables), or without neighbourhoods all of it (2, runs, 1).

    Args:
        total: The sum over all columns, if these are only some. Variables without a position get it.
    """
    total = by_column.sum(-1, keepdim=True) if total is None else total
    if near is None:
        return total
    sums = total.repeat(1, 1, len(near.located) + len(near.unlocated))
    batch = max(1, BATCH_VALUES // (total.numel() * near.columns.shape[1]))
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
    ratio = torch.where(posterior > 0, prior / posterior, 1.0).clamp_min(1)
    removed = 1 - ratio.square().reciprocal()
    slope, information = sums
    sampling = (removed / 2).clamp_max(1 / members)
    gain = sampling + share * removed + slope / (1 / DOUBT + information)
    return (gain / 2).exp().clamp(1, LARGEST_FACTOR).minimum(ratio)


def relaxing_factor(prior: Tensor, posterior: Tensor, relaxation: float) -> Tensor:
    """Takes each spread this part of the way back to what it was before the update (Whitaker and Hamill, 2012)."""
    return torch.where(posterior > 0, 1 + relaxation * (prior / posterior - 1), 1.0)


if TYPE_CHECKING:
    from torchda.filters.ensemble import ShiftingFilter

ADAPTIVE = "adaptive"
DIAGNOSTIC = "adaptive_inflation"
Method = Callable[..., Any]


def require_inflation(inflation: object) -> None:
    if not isinstance(inflation, str):
        require_number("filter.inflation", inflation, 0, above=True)
    elif inflation != ADAPTIVE:
        raise InputError(f"filter.inflation must be a finite number above 0 or '{ADAPTIVE}', not {inflation!r}.")


def row_evidence(
    filter: "ShiftingFilter[Any]",
    prediction: Prediction[Any, Ensemble],
    measurement: Measurement,
    context: Context,
    variables: range | None = None,
) -> Tensor | None:
    """The `summed` evidence of a row, for all or some variables, if the filter's inflation is adaptive."""
    if filter.inflation != ADAPTIVE:
        return None
    (mean, spread), noise, radius = prediction.readings.moments, prediction.noise, getattr(filter, "radius", None)
    by_column = evidence(measurement.innovation(mean, spread, noise), spread, noise.variance[:, 0])
    return summed(by_column, None if radius is None else nearby(measurement, radius, context, variables))


@dataclass(frozen=True)
class Widened:
    members: Tensor  # (runs, members, variables), on the update scale
    share: Tensor | None  # The next `Ensemble.inflation_share`.
    diagnostics: dict[str, Tensor]


def widened(
    filter: "ShiftingFilter[Any]", before: Tensor, after: Tensor, share: Tensor | None, sums: Tensor | None
) -> Widened:
    """Relaxes and then inflates the members `after` an update. Both sets are on the update scale.

    Args:
        sums: The row's `summed` evidence, for adaptive inflation.
    """
    if not filter.widens:
        return Widened(after, None, {})
    centre, mean = before.mean(1, keepdim=True), after.mean(1, keepdim=True)
    anomalies = after - mean
    prior, posterior = spread_of(centre, before - centre)[:, 0], spread_of(mean, anomalies)[:, 0]
    relaxing = relaxing_factor(prior, posterior, 0.0 if filter.own_relaxation else filter.relaxation)
    if not isinstance(inflation := filter.inflation, str):
        return Widened(torch.addcmul(mean, anomalies, (inflation * relaxing).unsqueeze(1)), None, {})
    assert sums is not None
    members, variables = after.shape[1:]
    share = learnt(share, sums)
    factor = adaptive_factor(prior, posterior * relaxing, share, sums, members)
    wider = anomalies * (relaxing * factor).unsqueeze(1)
    if members > variables:
        wider = _conserving(wider, anomalies, posterior.unsqueeze(1))
    return Widened(wider.add_(mean), share, {DIAGNOSTIC: factor.mean(1)})


def widened_analysis(
    filter: "ShiftingFilter[Any]",
    forecast: Ensemble,
    analysis: Analysis[Ensemble],
    sums: Tensor | None,
    measurement: Measurement,
    scale: UpdateScale,
) -> Analysis[Ensemble]:
    """`widened`, in the model's own values. A run in which nothing was measured stays as it is."""
    analysed = analysis.belief.values
    wide = widened(filter, scale.apply(forecast.values), scale.apply(analysed), forecast.inflation_share, sums)
    values = where_measured(measurement, scale.samples(wide.members), analysed)
    belief = analysis.belief.moved(values, inflation_share=wide.share)
    return replace(analysis, belief=belief, diagnostics={**analysis.diagnostics, **wide.diagnostics})


def _conserving(wider: Tensor, anomalies: Tensor, spread: Tensor) -> Tensor:
    """Keeps any sum on which all members agree, such as a total mass, which unequal factors would break."""
    standardising = inverse_of(spread)
    _, values, directions = svd(anomalies * standardising)
    agreed = directions * ~significant(values).unsqueeze(-1)
    return wider - ((wider - anomalies) * standardising) @ agreed.mT @ agreed * spread


def widening(update: Method) -> Method:
    """Makes the update as if nothing were to be inflated, and widens what comes of it."""

    @wraps(update)
    def wrapped(
        self: "ShiftingFilter[Any]",
        forecast: Ensemble,
        prediction: Prediction[Any, Ensemble],
        measurement: Measurement,
        context: Context,
    ) -> Any:
        if not self.widens or self.widens_itself:
            return update(self, forecast, prediction, measurement, context)
        analysis = update(_plain(self), forecast, prediction, measurement, context)
        if not isinstance(analysis, Analysis):
            return analysis  # The cycle says what is wrong with it.
        sums = row_evidence(self, prediction, measurement, context)
        return widened_analysis(self, forecast, analysis, sums, measurement, context.model.scale)

    return wrapped


def _plain(filter: "ShiftingFilter[Any]") -> "ShiftingFilter[Any]":
    plain = copy.copy(filter)  # Not `replace`, which would check all settings again in each row.
    object.__setattr__(plain, "inflation", 1.0)
    if not filter.own_relaxation:
        object.__setattr__(plain, "relaxation", 0.0)
    return plain


def carrying(step: Method) -> Method:
    """Hands the share on through `forecast` or `predict`."""

    @wraps(step)
    def wrapped(self: "ShiftingFilter[Any]", *arguments: Any, **named: Any) -> Any:
        outcome = step(self, *arguments, **named)
        if self.inflation != ADAPTIVE or outcome.belief.inflation_share is not None:
            return outcome
        given = next(own for own in (*arguments, *named.values()) if isinstance(own, Ensemble))
        return outcome if given.inflation_share is None else replace(outcome, belief=_with_share(outcome.belief, given))

    return wrapped


def resuming(start: Method) -> Method:
    """Gives a group that is taken up again the share that it had."""

    @wraps(start)
    def wrapped(self: "ShiftingFilter[Any]", context: Context) -> Any:
        belief, earlier = start(self, context), context.handover and context.handover.own
        return _with_share(belief, earlier) if isinstance(earlier, Ensemble) else belief

    return wrapped


def _with_share(belief: Ensemble, source: Ensemble) -> Ensemble:
    return belief.moved(belief.values, inflation_share=source.inflation_share)
