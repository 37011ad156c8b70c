"""The baseline that ignores the measurements."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchda.beliefs.ensemble import Ensemble
from torchda.filters.base import Context, Filter, Prediction
from torchda.filters.chaos.realisations import FreeExpansion
from torchda.filters.ensemble.base import EnsembleFilter
from torchda.observations.measurement import Measurement


@dataclass(frozen=True)
class FreeRun(EnsembleFilter):
    """Forecasts the prior, and never updates it.

    Beside measured realisations it forecasts the expansion of `degree` and `index_set`, and has no members.
    """

    _: KW_ONLY
    degree: int = 3
    index_set: str = "total"

    def for_data(self, realisations: bool) -> Filter[Any]:
        return FreeExpansion(degree=self.degree, index_set=self.index_set) if realisations else self

    def update(self, belief: Ensemble, prediction: Prediction, measurement: Measurement, context: Context) -> Ensemble:
        return belief
