"""The ensemble smoothers that run the model again: over a window, or over the whole record."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from torchda.algebra import matched, moments
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, Forecast, MultiPass, Prediction, where_measured
from torchda.core.gain import increments
from torchda.core.whitening import Whitened
from torchda.errors import InputError, require_flag, require_integer, require_number
from torchda.filters.enkf import LaggedEnsemble, LaggedSmoother
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter, prior_members, require_deterministic
from torchda.filters.gauss_newton import (
    Frame,
    LocalFrame,
    cautious_update,
    gauss_newton,
    local_increments,
    require_room_by_site,
)
from torchda.filters.inflation import ADAPTIVE, DIAGNOSTIC, Widened, evidence, summed
from torchda.filters.localisation import fix_radius, nearby, require_localisable
from torchda.models.geometry import Lengths
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import Neighbourhoods
from torchda.randomness import normal
from torchda.solve.integrator import Interval
from torchda.solve.propagator import Propagator

PRIOR_DRAWS = 4096  # They give the prior's moments to about 2% of its spread.
NOT_CONVERGED = (
    "The Gauss-Newton iteration did not converge, so its best iterate was used. Raise filter.max_iterations, lower "
    "filter.lag, or narrow the priors."
)


@dataclass(frozen=True, kw_only=True)
class WindowEnsemble(LaggedEnsemble):
    intervals: tuple[Interval, ...] = ()  # From each row of the past to the next.

    def across(self, values: Tensor, propagate: Propagator, rng: Generator) -> Tensor:
        """Moves any values (runs, count, variables) from the oldest row to the present."""
        for interval in self.intervals:
            if interval.end > interval.start:
                values = propagate(values, interval, rng)[0]
        return values

    def from_now(self) -> Self:
        """With a window that starts at the present, since the model that led here no longer holds."""
        return self.moved(self.values, past=self.past[:, :, :0], intervals=())

    def tensors(self) -> dict[str, Tensor]:
        rows = [interval.numbers for interval in self.intervals]
        rows = [row + [math.inf] * (max(map(len, rows)) - len(row)) for row in rows]
        stored = torch.tensor(rows, dtype=torch.float64, device=self.values.device)
        return super().tensors() | ({"intervals": stored.expand(len(self.values), -1, -1)} if rows else {})

    def holding(self, tensors: Mapping[str, Tensor]) -> Self:
        held = super().holding({name: tensor for name, tensor in tensors.items() if name != "intervals"})
        if "intervals" not in tensors:
            return held
        return replace(held, intervals=tuple(map(Interval.of_numbers, tensors["intervals"][0].tolist())))


@dataclass(frozen=True)
class IEnKS(LaggedSmoother[WindowEnsemble]):
    """Fits the members `lag` rows back to the new measurement by Gauss-Newton steps (Bocquet and Sakov, 2014).

    Each step regresses the members' predictions on the members, so that it sees only what a move of the state can
    change, and counts what the regression leaves over as further noise. Steps are damped when they stop shrinking.

    Args:
        max_iterations: Each iteration forecasts the ensemble over the window once.
        tolerance: A run stops once a step moves its mean and spread by fewer prior standard deviations than this.
        match_prior: Shifts and stretches the first members so that they have the prior's mean and covariance, which
            a few random ones miss by far. It needs more members than variables. By default it is done if there
            are under twice as many; otherwise the members are those of every other ensemble filter.
        radius: Localises the fit as in `LETKF`, around where each site is at the start of the window.
    """

    members: int = 40
    _: KW_ONLY
    lag: int = 1
    max_iterations: int = 10
    tolerance: float = 1e-3
    match_prior: bool | None = None
    radius: Lengths | None = None

    differentiable = False  # Its iterations decompose matrices whose singular values repeat.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.max_iterations", self.max_iterations, 1)
        require_number("filter.tolerance", self.tolerance, 0)
        if self.match_prior is not None:
            require_flag("filter.match_prior", self.match_prior)
        if self.radius is not None:
            fix_radius(self)

    @property
    def learns_delays(self) -> bool:
        return False  # A dose could be moved across the window's start.

    def check(self, context: Context) -> None:
        super().check(context)
        require_deterministic("ienks", context.model)
        if self.radius is not None:
            require_localisable(context, self.radius)
            require_room_by_site(context.runs, self.members, context.model, context.empty())
        if self.match_prior and self.members <= context.model.size:
            raise InputError(
                f"filter.match_prior needs more members than the model's {context.model.size} variables, not "
                f"{self.members}. Raise filter.members, or set filter.match_prior=false."
            )

    def _matches_prior(self, variables: int) -> bool:
        # Hardly more draws than variables all but miss some direction, which no update can then correct.
        return variables < self.members < 2 * variables if self.match_prior is None else self.match_prior

    def start(self, context: Context) -> WindowEnsemble:
        values = super().start(context).values
        if self._matches_prior(context.model.size) and context.handover is None:
            many = prior_members(max(self.members, PRIOR_DRAWS), context)
            own, target = (_coefficients(context.model.to_update_scale(each)) for each in (values, many))
            coefficients = torch.cat([target[:, :1], matched(own[:, 1:], target[:, 1:])], 1)
            values = context.model.scale.samples(_members(coefficients))
        return WindowEnsemble.without_past(values)

    def forecast(self, belief: WindowEnsemble, interval: Interval, context: Context) -> Forecast[WindowEnsemble]:
        intervals = (*belief.intervals, interval)[-self.lag :]
        return super().forecast(belief.moved(belief.values, intervals=intervals), interval, context)

    def assimilate(
        self, prediction: Prediction[WindowEnsemble, Ensemble], measurement: Measurement, context: Context
    ) -> Analysis[WindowEnsemble]:
        """It widens the oldest members of its window itself."""
        return self.update(prediction.belief, prediction, measurement, context)

    def update(
        self, forecast: WindowEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[WindowEnsemble]:
        model, propagate = context.model, self.propagator(context)
        prior = _coefficients(model.to_update_scale(forecast.past[:, :, 0]))
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        near = None if self.radius is None else nearby(measurement, self.radius, context)
        frame = LocalFrame(prior, near) if near else Frame(prior)

        def advance(estimate: Tensor) -> Tensor:
            if estimate is prior:
                return forecast.values  # The forecast has been made.
            # Members that blow up are not replaced here: the iteration takes such a step back.
            return forecast.across(model.from_update_scale(_members(estimate)), propagate, context.rng)

        def observe(values: Tensor) -> Tensor:
            return frame.seen(whitened.misfits(_coefficients(measurement.predict(values))))

        limits = self.max_iterations, self.tolerance
        outcome = gauss_newton(prior, advance, observe, *limits, update=cautious_update, frame=frame)
        analysis = self.inflated(_members(outcome.coefficients), context)
        wide = Widened(analysis, None, {})
        if self.widening_part is not None:
            sums = self.widening_part.evidence(prediction, measurement, context)
            wide = self.widening_part(_members(prior), analysis, forecast.inflation_share, sums)
        oldest = where_measured(measurement, model.scale.members(wide.members), forecast.past[:, :, 0])
        ensemble, forecasts = WindowEnsemble.without_past(oldest).moved(oldest, inflation_share=wide.share), []
        for interval in forecast.intervals:
            forecasts.append(self.forecast(ensemble, interval, context))
            ensemble = forecasts[-1].belief
        diagnostics = {"iterations": outcome.iterations, "converged": outcome.converged} | wide.diagnostics
        warnings = {NOT_CONVERGED: ~outcome.converged} if self.max_iterations > 1 else {}
        return Analysis(ensemble, diagnostics=diagnostics, warnings=warnings).including(*forecasts)


def _coefficients(members: Tensor) -> Tensor:
    """Members (runs, members, n) as their mean and a root of their covariance (runs, 1 + members, n)."""
    mean = members.mean(1, keepdim=True)
    return torch.cat([mean, (members - mean) / (members.shape[1] - 1) ** 0.5], 1)


def _members(coefficients: Tensor) -> Tensor:
    mean, root = coefficients[:, :1], coefficients[:, 1:]
    return mean + root * (root.shape[1] - 1) ** 0.5


@dataclass(frozen=True, kw_only=True)
class CalibratedEnsemble(Ensemble):
    initial: Tensor = per_member("member_start")  # The members at the start of this pass.
    misfits: Tensor = per_member("member_misfits")  # Whitened, of all its rows so far: (runs, members, values).
    passes: Tensor  # (runs,): how many are done.
    nearby: Tensor | None = None  # Which of the misfits lie near each site: (runs, sites, neighbours).
    taper: Tensor | None = None  # Theirs.
    inflated_by: Tensor | None = None  # (runs,): the mean adaptive factor after the last pass.

    @classmethod
    def setting_out(cls, values: Tensor, passes: Tensor) -> "CalibratedEnsemble":
        return cls(values, initial=values, misfits=values[..., :0], passes=passes)

    def noting(self, near: Neighbourhoods) -> "CalibratedEnsemble":
        """With the neighbourhoods of a row whose misfits come next."""
        nearby, taper = near.columns + self.misfits.shape[-1], near.taper
        if self.nearby is not None and self.taper is not None:
            nearby, taper = torch.cat([self.nearby[0], nearby], 1), torch.cat([self.taper[0], taper], 1)
        shape = len(self.values), -1, -1
        return self.moved(self.values, nearby=nearby.expand(shape), taper=taper.expand(shape))

    def neighbourhoods(self, context: Context) -> Neighbourhoods | None:
        """Over all its misfits."""
        if self.nearby is None or self.taper is None:
            return None
        unplaced = context.model.positions[:, 0].isnan()
        located, unlocated = (own.nonzero()[:, 0].to(context.device) for own in (~unplaced, unplaced))
        return Neighbourhoods(located, unlocated, self.nearby[0], self.taper[0])


@dataclass(frozen=True)
class ESMDA(ShiftingFilter[CalibratedEnsemble], MultiPass[CalibratedEnsemble]):
    """Calibrates parameters and initial states on the whole record (Emerick and Reynolds, 2013).

    The record is assimilated `max_iterations` times, each with a share of its precision. The shares double, so that
    the first, least linear steps are the smallest. A last pass, the recorded one, forecasts the calibrated members.
    Inflation and relaxation follow each pass.

    Args:
        max_iterations: How often the record is assimilated. All these passes are made.
        radius: Updates each variable with the measurements near it, as in `LETKF`, whatever their time.
    """

    _: KW_ONLY
    max_iterations: int = 8
    radius: Lengths | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.max_iterations", self.max_iterations, 1)
        if self.radius is not None:
            fix_radius(self)

    @property
    def passes(self) -> int:
        return self.max_iterations + 1

    def check(self, context: Context) -> None:
        super().check(context)
        require_deterministic("esmda", context.model)
        if self.radius is not None:
            require_localisable(context, self.radius)

    def start(self, context: Context) -> CalibratedEnsemble:
        values = super().start(context).values
        return CalibratedEnsemble.setting_out(values, torch.zeros_like(values[:, 0, 0]))

    def assimilate(
        self, prediction: Prediction[CalibratedEnsemble, Ensemble], measurement: Measurement, context: Context
    ) -> Analysis[CalibratedEnsemble]:
        """It widens the members, after each pass, itself."""
        return self.update(prediction.belief, prediction, measurement, context)

    def update(
        self, forecast: CalibratedEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[CalibratedEnsemble]:
        if forecast.passes[0] == self.max_iterations:
            return Analysis(
                forecast, diagnostics={} if forecast.inflated_by is None else {DIAGNOSTIC: forecast.inflated_by}
            )
        if self.radius is not None and (near := nearby(measurement, self.radius, context)):
            forecast = forecast.noting(near)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        misfits = torch.cat([forecast.misfits, whitened.innovation - whitened.anomalies], -1)
        return Analysis(forecast.moved(forecast.values, misfits=misfits))

    def restart(self, belief: CalibratedEnsemble, context: Context) -> CalibratedEnsemble:
        values = context.model.to_update_scale(belief.initial)
        share = 2.0 ** (float(belief.passes[0]) - self.max_iterations) / (1 - 2.0**-self.max_iterations)
        misfits = belief.misfits * share**0.5
        noise = normal(misfits.shape, misfits, context.rng)
        anomalies, near = values - values.mean(1, keepdim=True), belief.neighbourhoods(context)
        if near is None:
            innovations = misfits - noise + noise.mean(1, keepdim=True)
            shifts = increments(anomalies, misfits.mean(1, keepdim=True) - misfits, innovations)
        else:
            shifts = local_increments(anomalies, misfits, noise - noise.mean(1, keepdim=True), near)
        wide = Widened(self.inflated(values + shifts, context), None, {})
        if self.widening_part is not None:
            sums = summed(_evidence(misfits), near) if self.inflation == ADAPTIVE else None
            wide = self.widening_part(values, wide.members, belief.inflation_share, sums)
        values = context.model.started(context.model.scale.members(wide.members))
        next_pass = CalibratedEnsemble.setting_out(values, belief.passes + 1)
        return next_pass.moved(values, inflation_share=wide.share, inflated_by=wide.diagnostics.get(DIAGNOSTIC))


def _evidence(misfits: Tensor) -> Tensor:
    mean, spread = moments(misfits)
    return evidence(mean * (1 + spread.square()).rsqrt(), spread, torch.ones_like(spread))
