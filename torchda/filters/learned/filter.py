"""The neural filter that is trained once, and then costs one forward pass for each update."""

import copy
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Analysis, FixedInterval
from torchda.core.whitening import Whitened
from torchda.errors import InputError
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter
from torchda.filters.learned.network import MEMORY, Evidence, UpdateNetwork
from torchda.filters.learned.weights import JITTER, OUTSIDE, Weights, require_simulable, statistics
from torchda.limits import require_memory
from torchda.observations.densities import as_gaussian
from torchda.observations.measurement import Measurement
from torchda.storage import PathLike


@dataclass(frozen=True, kw_only=True)
class LearnedEnsemble(Ensemble):
    memory: Tensor  # (runs, sites, channels), the network's own
    updated: Tensor  # (runs,), the time of the last update in float64; NaN before the first
    drift: Tensor  # (runs, 4, sensors), see `Familiar.watched`


@dataclass(frozen=True)
class LearnedFilter(ShiftingFilter[LearnedEnsemble], FixedInterval):
    """A localised Kalman update, corrected by a network that was trained through the filter on simulated cycles.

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
    def load(cls, path: PathLike) -> "LearnedFilter":
        """The filter that `save` wrote to this file."""
        weights, members = Weights.load(path)
        return cls(members, weights=weights)

    @property
    def report(self) -> Mapping[str, Any]:
        """How it was trained, and its scores and the linear filter's on simulated cycles that it was not trained on."""
        return self.weights.report

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        super().check(context)
        require_simulable(context)
        self.weights.problem.require_same(context)
        require_memory(
            context.runs * update_bytes(context), f"Updating {context.runs} run(s)", "Lower runs.", context.device
        )

    def check_times(self, times: np.ndarray) -> None:
        problem, gaps = self.weights.problem, np.diff(times)
        problem.require_regular(gaps)
        if len(gaps) and gaps.min() > (1 + JITTER) * problem.interval:
            problem.refuse_interval(gaps.min())

    def start(self, context: Context) -> LearnedEnsemble:
        values, runs = super().start(context).values, context.runs
        return LearnedEnsemble(
            values,
            memory=values.new_zeros(runs, self.weights.network.sites.count, MEMORY, dtype=torch.float32),
            updated=values.new_full((runs,), math.nan, dtype=torch.float64),
            drift=values.new_zeros(runs, 4, len(context.sensors.places)),
        )

    def update(
        self, forecast: LearnedEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[LearnedEnsemble]:
        mean, anomalies = self.centred(forecast, context)
        drift, warnings = self._watched(forecast.drift, mean, prediction, measurement)
        if measurement.censored is not None:  # Training simulates no limits, so the network gets a stand-in.
            measurement = as_gaussian(measurement, *prediction.readings.moments, prediction.noise)[0]
            prediction = self.predict(forecast, measurement, context)

        whitened = _whitened(prediction, measurement)
        skipped = self._skipped_rows(forecast.updated, measurement.time)
        given = Evidence(
            mean, anomalies, whitened.anomalies, whitened.innovation, measurement.used, skipped, forecast.memory
        )
        members, memory = context.once(_on_device, self.weights)(given)

        analysis, measured = self.shifted(forecast, members, measurement, context), measurement.used.any(-1)[:, 0]
        memory = memory.where(measured[:, None, None], forecast.memory)
        updated = forecast.updated.masked_fill(measured, measurement.time)
        return Analysis(analysis.moved(analysis.values, memory=memory, updated=updated, drift=drift), warnings=warnings)

    def _skipped_rows(self, updated: Tensor, time: float) -> Tensor:
        gaps = time - updated
        self.weights.problem.require_regular(gaps.cpu().numpy())
        return (gaps / self.weights.problem.interval).round() - 1

    def _watched(
        self, drift: Tensor, mean: Tensor, prediction: EnsemblePrediction, measurement: Measurement
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The next drift, and the warnings."""
        if (familiar := self.weights.familiar) is None:
            return drift, {}
        innovation = measurement.innovation(*prediction.readings.moments, prediction.noise)
        if measurement.censored is not None:
            innovation = innovation.masked_fill(measurement.censored[:, 0] != 0, math.nan)
        # The sampling error of N members adds up to 1/N to the mean size of a standardised innovation.
        leeway = abs(1 / self.members - 1 / self.report["members"])
        drift, warnings = familiar.watched(drift, *statistics(innovation, measurement.sensors), leeway)
        warnings[OUTSIDE] = familiar.outside(mean)
        if self.weights.doubt is not None:
            warnings[self.weights.doubt] = torch.ones_like(warnings[OUTSIDE])
        return drift, warnings


def update_bytes(context: Context) -> float:
    """For one run. The covariances of the columns with the variables are dense, and an update holds several."""
    columns = len(context.sensors.columns)
    return 6.0 * context.dtype.itemsize * columns * (context.model.size + columns) + 2e3 * context.model.size


def _on_device(context: Context, weights: Weights) -> UpdateNetwork:
    there = weights.network.climate.device == context.empty().device
    return weights.network if there else copy.deepcopy(weights.network).to(context.device)


def _whitened(prediction: EnsemblePrediction, measurement: Measurement) -> Whitened:
    """The units get no gradient, which would be infinite for a column on which all members agree."""
    readings, noise = prediction.readings, prediction.noise
    if not readings.values.requires_grad:
        return Whitened.of(readings, measurement, noise, coarse=True)
    with torch.no_grad():
        units = Whitened.of(Ensemble(readings.values), measurement, noise, coarse=True)
    mean = readings.values.mean(1, keepdim=True)
    return replace(units, mean=mean, centred=readings.values - mean)
