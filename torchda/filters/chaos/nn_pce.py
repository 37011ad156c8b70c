"""The neural map on a chaos expansion."""

from dataclasses import dataclass, field

from torchda.algebra import padded
from torchda.beliefs.ensemble import Ensemble
from torchda.beliefs.expansion import Expansion
from torchda.filters.base import Context, Prediction
from torchda.filters.chaos.base import ChaosFilter
from torchda.filters.ensemble.nn_enkf import NeuralEnKF
from torchda.maps.neural.training import Training
from torchda.observations.measurement import Measurement
from torchda.polynomials.nataf import nataf_expansion


@dataclass(frozen=True, kw_only=True)
class NeuralPCE(ChaosFilter):
    """Forecasts coefficients, updates `members` samples of them as `NeuralEnKF` does, and expands those again.

    The samples cost no run of the model.
    """

    members: int = 1024
    training: Training = field(default_factory=Training)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._on_samples()

    def _on_samples(self) -> NeuralEnKF:
        return NeuralEnKF(self.members, training=self.training)

    @property
    def renews(self) -> bool:
        return True

    def prepare(self) -> None:
        self._on_samples().prepare()

    def check(self, context: Context) -> None:
        super().check(context)
        self._on_samples().check(context)

    def update(
        self, belief: Expansion, prediction: Prediction, measurement: Measurement, context: Context
    ) -> Expansion:
        neural, samples = self._on_samples(), Ensemble(belief.samples(self.members), None, belief.memory)
        moved = neural.update(*neural.predict(samples, measurement, context), measurement, context)
        analysis = nataf_expansion(context.model.to_update_scale(moved.values), belief.basis)
        return belief.moved(self.finished(padded(analysis, belief.coefficients.shape[1]), context), **moved.memory)
