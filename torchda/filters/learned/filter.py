"""The neural filter that is trained once, and then costs one forward pass for each update."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, FixedInterval, Forecast, Report
from torchda.core.whitening import Whitened
from torchda.errors import InputError
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter, require_deterministic
from torchda.filters.learned.allowance import Allowance
from torchda.filters.learned.familiar import FAR_OFF, LARGER, OUTSIDE, Watch, statistics
from torchda.filters.learned.kalman import Patchwork
from torchda.filters.learned.network import MEMORY, MakeNetwork, UpdateNetwork
from torchda.filters.learned.sites import Entrance
from torchda.filters.learned.update import Evidence, Update
from torchda.filters.learned.weights import JITTER, RETRAIN, Weights
from torchda.limits import require_memory
from torchda.observations.densities import as_gaussian
from torchda.observations.measurement import Measurement
from torchda.solve.integrator import Interval
from torchda.storage import PathLike

MOST_SKIPPED = 4  # Rows. A longer gap looks the same to the network.


@dataclass(frozen=True, kw_only=True)
class LearnedEnsemble(Ensemble):
    memory: Tensor  # (runs, sites, channels), the network's own
    updated: Tensor  # (runs,), the time of the last update in float64; NaN before the first
    drift: Tensor  # This and the next two are a `Watch`.
    recent: Tensor | None = None
    distrusted: Tensor | None = None
    extra_noise: Tensor | None = None  # This and the next two are an `Allowance`.
    extra_spread: Tensor | None = None
    last_innovation: Tensor | None = None
    past: Tensor | None = per_member("member_past", optional=True)  # With passes, the members that were forecast.

    @property
    def watch(self) -> Watch:
        recent = torch.zeros_like(self.drift) if self.recent is None else self.recent
        distrusted = torch.zeros_like(self.updated).bool() if self.distrusted is None else self.distrusted
        return Watch(self.drift, recent, distrusted)

    def allowance(self, context: Context) -> Allowance:
        if self.extra_noise is None or self.extra_spread is None or self.last_innovation is None:
            return Allowance.none(context.runs, context.sensors, self.values)
        return Allowance(self.extra_noise, self.extra_spread, self.last_innovation)


@dataclass(frozen=True, kw_only=True)
class LearnedAnalysis(Analysis[LearnedEnsemble]):
    updates: Sequence[Update]  # One for each pass, which training learns from.


@dataclass(frozen=True)
class LearnedFilter(ShiftingFilter[LearnedEnsemble], FixedInterval):
    """A localised Kalman update, corrected by a network that was trained on the filter's own simulated cycles.

    It comes from `da.train_filter` or `LearnedFilter.load`. `dataclasses.replace(trained, members=40)` uses the same
    network with another number of members.

    Args:
        weights: The trained network, and the problem that it was trained for.
    """

    members: int = 10
    _: KW_ONLY
    weights: Weights = field(default=None, repr=False, metadata={"recorded": False})  # type: ignore[assignment]
    digest: str = field(init=False)  # Stands for the weights in a checkpoint.

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.weights, Weights):
            raise InputError("A LearnedFilter comes from da.train_filter(...), or from LearnedFilter.load(path).")
        object.__setattr__(self, "digest", self.weights.digest())

    def save(self, path: PathLike) -> None:
        """Writes the weights, and what they were trained for, to an npz file that holds no code."""
        self.weights.save(path, self.members)

    @classmethod
    def load(cls, path: PathLike, network: MakeNetwork | None = None) -> "LearnedFilter":
        """The filter that `save` wrote to this file. If it has a `network` of your own, give that again."""
        weights, members = Weights.load(path, network)
        return cls(members, weights=weights)

    @property
    def report(self) -> Mapping[str, Any]:
        """How it was trained, and its scores and the linear filter's on simulated cycles that it was not trained on."""
        return self.weights.report

    @property
    def passes(self) -> int:
        """How often it forecasts each interval."""
        return self.weights.network.design.passes

    @property
    def uses_noise_law(self) -> bool:
        return True

    @property
    def learns_delays(self) -> bool:
        return self.passes == 1  # A dose could be moved across the last row.

    def check(self, context: Context) -> None:
        super().check(context)
        network = self.weights.network
        if self.passes > 1:
            require_deterministic("nn_learned with passes", context.model)
        if context.grouped and context.model.shared and not network.design.grouped:
            raise InputError(f"This filter was trained without groups, and would forget what they share. {RETRAIN}")
        self.weights.problem.require_same(context)
        each = 4.0 * network.sites.count * (4 * network.entry.in_features + 8 * network.design.widths[0])
        require_memory(context.runs * each, f"Updating {context.runs} run(s)", "Lower runs.", context.device)

    def check_times(self, times: np.ndarray) -> None:
        problem, gaps = self.weights.problem, np.diff(times)
        problem.require_regular(gaps)
        if problem.regular and len(gaps) and gaps.min() > (1 + JITTER) * problem.interval:
            problem.refuse_interval(gaps.min())

    def start(self, context: Context) -> LearnedEnsemble:
        values, runs = super().start(context).values, context.runs
        drift = values.new_zeros(runs, 4, len(context.sensors.places))
        return LearnedEnsemble(
            values,
            memory=values.new_zeros(runs, self.weights.network.sites.count, MEMORY, dtype=torch.float32),
            updated=values.new_full((runs,), math.nan, dtype=torch.float64),
            drift=drift,
            recent=drift,
            distrusted=values.new_zeros(runs, dtype=torch.bool),
            **Allowance.none(runs, context.sensors, values)._asdict(),
            past=values if self.passes > 1 else None,
        )

    def forecast(self, belief: LearnedEnsemble, interval: Interval, context: Context) -> Forecast[LearnedEnsemble]:
        belief = belief if self.passes == 1 else belief.moved(belief.values, past=belief.values)
        return super().forecast(belief, interval, context)

    def update(
        self, forecast: LearnedEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[LearnedEnsemble]:
        """Each pass but the last revises the members at the last row, and forecasts them again."""
        watch, allowance, warnings = self._watched(forecast, prediction, measurement, context)
        if measurement.censored is not None:  # Training simulates no limits, so the network gets a stand-in.
            measurement = as_gaussian(measurement, *prediction.readings.moments, prediction.noise)[0]
            prediction = self.predict(forecast, measurement, context)
        fallen = watch.distrusted | warnings.get(OUTSIDE, False)
        network, weight = context.once(_on_device, self.weights), self._weight(allowance, context)
        latest, seen, memory, updates, reports = forecast, prediction, forecast.memory, list[Update](), list[Report]()
        while True:
            updates.append(Update(network, self._evidence(latest, seen, measurement, weight, memory, updates, context)))
            members, memory = updates[-1].members(~fallen)
            if len(updates) == self.passes:
                break
            again = self.forecast(latest.moved(context.model.scale.members(members[:, 0])), context.interval, context)
            predicted = self.predict(again.belief, measurement, context)
            latest, seen, reports = predicted.belief, predicted, [*reports, again, predicted]

        members = members[:, -1]
        if allowance.extra_spread.any():
            members = allowance.widened(context.model.to_update_scale(forecast.values), members)
        measured = measurement.used.any(-1)[:, 0]
        analysis = forecast.moved(
            self.shifted(forecast, members, measurement, context).values,
            memory=memory.where(measured[:, None, None], forecast.memory),
            updated=forecast.updated.masked_fill(measured, measurement.time),
            **watch._asdict(),
            **allowance._asdict(),
        )
        diagnostics = {"fallback": fallen.to(members.dtype), "noise_factor": (allowance.extra_noise.amax(1) / 2).exp()}
        if self.passes > 1:
            diagnostics["forecasts"] = torch.full_like(diagnostics["fallback"], self.passes)
        return LearnedAnalysis(analysis, updates=updates, diagnostics=diagnostics, warnings=warnings).including(
            *reports
        )

    def _weight(self, allowance: Allowance, context: Context) -> Tensor:
        """(runs, 1, columns), on whitened values. Each pass takes a share, so that their analyses add up to one."""
        return (allowance.precision_factors(context.sensors) / self.passes).sqrt().unsqueeze(1)

    def _evidence(
        self,
        forecast: LearnedEnsemble,
        prediction: EnsemblePrediction,
        measurement: Measurement,
        weight: Tensor,
        memory: Tensor,
        earlier: Sequence[Update],
        context: Context,
    ) -> Evidence:
        network = context.once(_on_device, self.weights)
        ends = [forecast.values] if forecast.past is None else [forecast.past, forecast.values]
        values = torch.stack([context.model.to_update_scale(own) for own in ends], 1)
        mean, whitened = values.mean(2, keepdim=True), _whitened(prediction, measurement)
        predicted, innovation = weight * whitened.anomalies, weight * whitened.innovation

        row = measurement.positions if context.sensors.moving else None
        radius = float(network.log_radius.detach().exp())
        patches = context.once(Patchwork, network.sites.spacings).at(radius, row) if network.sites.localised else None
        slots = context.once(_entrance, self.weights).slots(row)

        skipped = self._skipped_rows(forecast.updated, measurement.time)
        flags = [context.handover is not None] * network.design.grouped
        flags += [number == len(earlier) for number in range(self.passes)] * (self.passes > 1)
        of_row = [skipped.isnan(), skipped.nan_to_num(0.0).clamp_max(MOST_SKIPPED)]
        of_row += [torch.full_like(skipped, flag) for flag in flags]
        first_mean = earlier[0].given.mean if earlier else mean
        given = predicted, innovation, measurement.used, patches, slots, torch.stack(of_row, -1), memory
        return Evidence(mean, values - mean, first_mean, *given)

    def _skipped_rows(self, updated: Tensor, time: float) -> Tensor:
        """(runs,): the intervals without a measurement since the last update; NaN before the first."""
        gaps, problem = time - updated, self.weights.problem
        problem.require_regular(gaps.cpu().numpy())
        return (gaps / problem.interval).round() - 1 if problem.regular else gaps / problem.interval - 1

    def _watched(
        self, forecast: LearnedEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> tuple[Watch, Allowance, dict[str, Tensor]]:
        """The next watch and allowance, and the warnings."""
        watch, allowance = forecast.watch, forecast.allowance(context)
        if (familiar := self.weights.familiar) is None:
            return watch, allowance, {}
        (mean, spread), noise, sensors = prediction.readings.moments, prediction.noise, measurement.sensors
        innovation = measurement.innovation(mean, spread, noise)
        if measurement.censored is not None:
            innovation = innovation.masked_fill(measurement.censored[:, 0] != 0, math.nan)
        # The sampling error of N members adds up to 1/N to the mean size of a standardised innovation.
        leeway = abs(1 / self.members - 1 / self.report["members"])
        watch, warnings = familiar.watched(watch, *statistics(innovation, sensors), leeway)
        warnings[OUTSIDE] = familiar.outside(self.centred(forecast, context)[0])
        needed = warnings[LARGER] | watch.distrusted | warnings[OUTSIDE] | allowance.matters
        if needed.any():
            allowance = allowance.revised(innovation, spread.square(), noise.variance[:, 0], sensors, needed)
        else:
            allowance = Allowance.none(context.runs, sensors, mean)
        if self.weights.doubt is not None:
            warnings[self.weights.doubt] = torch.ones_like(warnings[FAR_OFF])
        return watch, allowance, warnings


def _on_device(context: Context, weights: Weights) -> UpdateNetwork:
    there = weights.network.climate.device == context.empty().device
    return weights.network if there else copy.deepcopy(weights.network).to(context.device)


def _entrance(context: Context, weights: Weights) -> Entrance:
    return Entrance(weights.network.sites, context.sensors, context.empty())


def _whitened(prediction: EnsemblePrediction, measurement: Measurement) -> Whitened:
    """The units get no gradient, which would be infinite for a column on which all members agree."""
    readings, noise = prediction.readings, prediction.noise
    if not readings.values.requires_grad:
        return Whitened.of(readings, measurement, noise, coarse=True)
    with torch.no_grad():
        units = Whitened.of(Ensemble(readings.values), measurement, noise, coarse=True)
    mean = readings.values.mean(1, keepdim=True)
    return replace(units, mean=mean, centred=readings.values - mean)
