"""The baseline that ignores the measurements."""

from dataclasses import dataclass

from torchda.beliefs.ensemble import Ensemble
from torchda.filters.base import Context, Prediction
from torchda.filters.ensemble.base import EnsembleFilter
from torchda.observations.measurement import Measurement


@dataclass(frozen=True)
class FreeRun(EnsembleFilter):
    """Forecasts the prior, and never updates it."""

    def update(self, belief: Ensemble, prediction: Prediction, measurement: Measurement, context: Context) -> Ensemble:
        return belief
