"""`nn_pce`: the neural update of `nn_enkf`, on samples of a chaos expansion."""

from dataclasses import dataclass, field

from torch import Tensor

from torchda.algebra import padded
from torchda.core.context import Context
from torchda.core.expansion import Expansion
from torchda.core.filter import Analysis
from torchda.filters.chaos import ChaosFilter
from torchda.filters.expansion import ExpansionPrediction
from torchda.filters.neural.filters import NeuralEnKF, NeuralEnsemble
from torchda.filters.neural.training import Training
from torchda.observations.measurement import Measurement
from torchda.polynomials.regression import nataf_expansion


@dataclass(frozen=True)
class NeuralExpansion(Expansion):
    network: Tensor | None = None  # The last update's weights (runs, weights), for a warm start.


@dataclass(frozen=True, kw_only=True)
class NeuralPCE(ChaosFilter[NeuralExpansion]):
    """Forecasts coefficients, updates samples of them as `NeuralEnKF` does, and expands those again.

    Args:
        members: The number of samples. They cost no run of the model.
        training: The network, and how it is fitted at each update.
    """

    members: int = 1024
    training: Training = field(default_factory=Training)

    differentiable = False  # As a `NeuralFilter`.

    def __post_init__(self) -> None:
        super().__post_init__()
        self._on_samples()

    @property
    def repeatable(self) -> bool:
        return not self.training.callbacks  # They would see an update twice.

    def _on_samples(self) -> NeuralEnKF:
        return NeuralEnKF(self.members, training=self.training)

    def training_path(self, context: Context) -> tuple[str, str]:
        """How the training steps were taken, and why."""
        return self._on_samples().training_path(context)

    @property
    def renews(self) -> bool:
        return True

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        super().check(context)
        self._on_samples().check(context)

    def start(self, context: Context) -> NeuralExpansion:
        return NeuralExpansion(self.prior_coefficients(context), self.basis(context), context.model)

    def update(
        self, forecast: NeuralExpansion, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[NeuralExpansion]:
        neural, samples = self._on_samples(), NeuralEnsemble(forecast.samples(self.members), network=forecast.network)
        predicted = neural.predict(samples, measurement, context)
        moved = neural.update(predicted.belief, predicted, measurement, context)
        analysis = nataf_expansion(context.model.to_update_scale(moved.belief.values), forecast.basis)
        analysis = self.inflated(padded(analysis, forecast.coefficients.shape[1]), measurement, context)
        belief = forecast.moved(analysis, network=moved.belief.network)
        return Analysis(belief, curves=moved.curves).including(predicted, moved)
