"""Adaptive inflation and relaxation around any update that moves the members.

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
from torchda.beliefs.ensemble import Ensemble
from torchda.errors import InputError, require_number
from torchda.filters.context import Context
from torchda.filters.ensemble.localisation import nearby
from torchda.filters.outcomes import Analysis, Prediction, where_measured
from torchda.maps.spread import adaptive_factor, evidence, learnt, relaxing_factor, summed
from torchda.models.scale import UpdateScale
from torchda.observations.measurement import Measurement

if TYPE_CHECKING:
    from torchda.filters.ensemble.base import ShiftingFilter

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
