"""The fixed-lag ensemble Kalman smoother."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self, TypeVar

import torch
from torch import Tensor

from torchda.beliefs.ensemble import Ensemble, per_member, rotated
from torchda.errors import require_integer
from torchda.filters.capabilities import FixedLagSmoother
from torchda.filters.context import Context
from torchda.filters.ensemble.base import EnsemblePrediction, ShiftingFilter
from torchda.filters.outcomes import Analysis, Forecast, where_measured
from torchda.forecast.integrator import Interval
from torchda.maps.linear import Spectrum
from torchda.maps.whitening import Whitened
from torchda.observations.measurement import Measurement


@dataclass(frozen=True, kw_only=True)
class LaggedEnsemble(Ensemble):
    past: Tensor = per_member("member_past")  # The last rows' members (runs, members, rows, variables), oldest first.

    @classmethod
    def without_past(cls, values: Tensor) -> Self:
        return cls(values, past=values.unsqueeze(2)[:, :, :0])

    def remembering(self, lag: int) -> Self:
        """With its members as the newest of at most `lag` rows of the past."""
        return self.moved(self.values, past=torch.cat([self.past, self.values.unsqueeze(2)], 2)[:, :, -lag:])

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        # A state that was saved before the first row may have no past.
        return self.without_past(tensors["values"]).holding(tensors)


L = TypeVar("L", bound=LaggedEnsemble)


@dataclass(frozen=True)
class LaggedSmoother(ShiftingFilter[L], FixedLagSmoother[L]):
    """Keeps the members of the last few rows.

    Args:
        lag: How many earlier rows each update revises.
    """

    _: KW_ONLY
    lag: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.lag", self.lag, 1)

    @property
    def smoothing_lag(self) -> int:
        return self.lag

    def forecast(self, belief: L, interval: Interval, context: Context) -> Forecast[L]:
        return super().forecast(belief.remembering(self.lag), interval, context)

    def smoothed(self, belief: L, back: int) -> Ensemble:
        return Ensemble(belief.past[:, :, -back])


@dataclass(frozen=True)
class EnKS(LaggedSmoother[LaggedEnsemble]):
    """Applies each ETKF transform to the last `lag` rows as well (Evensen and van Leeuwen, 2000)."""

    def start(self, context: Context) -> LaggedEnsemble:
        return LaggedEnsemble.without_past(super().start(context).values)

    def update(
        self, forecast: LaggedEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[LaggedEnsemble]:
        window = torch.cat([forecast.past, forecast.values.unsqueeze(2)], 2)
        values = context.model.to_update_scale(window).flatten(2)
        mean = values.mean(1, keepdim=True)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        values = mean + Spectrum(whitened.anomalies, whitened.innovation).analysis(values - mean)
        mean = values.mean(1, keepdim=True)
        anomalies = rotated(values - mean, context.rng) if self.rotate else values - mean
        # Inflation makes up for errors of the forecast to come, so the past gets none.
        anomalies[..., -context.model.size :] *= self.fixed_inflation
        rows = map(context.model.scale.members, (mean + anomalies).reshape(window.shape).unbind(2))
        *past, present = (where_measured(measurement, *pair) for pair in zip(rows, window.unbind(2), strict=True))
        return Analysis(forecast.moved(present.contiguous(), past=torch.stack(past, 2)))
