"""What the neural filters share: train a network, compare it with the linear map, and move the members."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, Curve
from torchda.core.whitening import Whitened
from torchda.errors import InputError, StorageError
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter
from torchda.filters.neural.heads import CholeskyHead, DiagonalHead
from torchda.filters.neural.network import Network, Perceptron
from torchda.filters.neural.own import OwnNetwork
from torchda.filters.neural.reach import allowed_share
from torchda.filters.neural.regression import Regression
from torchda.filters.neural.task import Task
from torchda.filters.neural.trained import NeuralMap
from torchda.filters.neural.training import Training
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement

if TYPE_CHECKING:
    from torchda.filters.neural.fitter import Fitter

# Bytes in training: for each weight, itself, its gradient, Adam's two moments and two copies; and for each activation.
PER_WEIGHT, PER_ACTIVATION = 24, 16


@dataclass(frozen=True, kw_only=True)
class NeuralEnsemble(Ensemble):
    network: Tensor | None = None  # The last update's weights (runs, weights), for a warm start.
    origin: Tensor | None = per_member(optional=True)  # The members before their forecast.


@dataclass(frozen=True)
class NeuralFilter(ShiftingFilter[NeuralEnsemble]):
    """Carries each member's residual from its own simulated measurement to the real one.

    Args:
        training: The network, and how it is fitted at each update.
    """

    members: int = 1024
    _: KW_ONLY
    training: Training = field(default_factory=Training)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.training, Training):
            raise InputError(f"training must be da.Training(...) or da.Training.paper(), not {self.training!r}.")

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        super().check(context)
        if self.training.warm_start and context.sensors.moving:
            raise InputError(
                "A warm start keeps what the network learnt of each column, and a moving sensor's columns lie "
                "elsewhere in each row. Set training.warm_start=false."
            )
        layers, columns, size = self.training.layers, len(context.sensors.columns), context.model.size
        weights = sum(a * b for a, b in zip([columns, *layers], [*layers, 2 * size], strict=True))
        need = PER_WEIGHT * weights + PER_ACTIVATION * self.training.batch_size * sum(layers) + self.scratch(context)
        advice = "Lower runs, or use letkf."
        require_memory(context.runs * need, f"Training {context.runs} network(s)", advice, context.device)
        self._fitter(context)  # Lightning and the kernel load before the run's clock starts.

    @torch.inference_mode(False)
    def _fitter(self, context: Context) -> "Fitter":
        return context.once(_new_fitter, self.training)

    def _network(self, task: Task, context: Context) -> Network:
        if self.training.network is None:
            return Perceptron(task.inputs, task.head.outputs, self.training)
        own = OwnNetwork(self.training.network, task.inputs, task.head.outputs, context.rng)
        what, advice = f"Training {context.runs} network(s)", "Lower runs, or make training.network smaller."
        require_memory(context.runs * PER_WEIGHT * own.size, what, advice, context.device)
        return own

    def scratch(self, context: Context) -> float:
        """The bytes that one run's update needs besides its network and members."""
        return 8.0 * context.model.size * len(context.sensors.columns)

    def start(self, context: Context) -> NeuralEnsemble:
        return NeuralEnsemble(super().start(context).values)

    @abstractmethod
    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        """What the network is to learn from these members, on the update scale."""

    def regularised(self, residuals: Tensor, task: Task, context: Context) -> Tensor:
        """A last step on the standardised residuals (runs, members, variables)."""
        return residuals

    def mended(self, analysis: Tensor, simulated: Tensor, task: Task) -> Tensor:
        """A last step on the moved members (runs, members, variables), whose `simulated` measurements are given."""
        return analysis

    @torch.inference_mode(False)  # Training needs ordinary tensors.
    @torch.no_grad()
    def update(
        self, forecast: NeuralEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[NeuralEnsemble]:
        """q ← μ(z) + L(z) L(y)⁻¹ (q − μ(y)), where y is simulated from the member q, and z was measured.

        μ is the conditional mean and L a root of the conditional covariance. With a constant L this is q + μ(z) − μ(y).
        """
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        task = self.task(forecast, whitened, context)
        form = self._network(task, context)
        untrained = form.initial_weights(context.runs, context.rng)
        weights = untrained if forecast.network is None else forecast.network
        if weights.shape != untrained.shape:
            raise StorageError(
                f"The warm start has {weights.shape[1]} weights, but training.network now makes {form.size}. Undo the "
                "edit, or start a new run with a new file."
            )
        network = self._fitter(context).fit(task, form, weights, time=measurement.time, runs=context.ids)
        members, simulated = task.samples.everyone()

        def transported(conditional: NeuralMap | Regression) -> Tensor:
            residuals = conditional.residuals(members, simulated)  # L(y)⁻¹ (q − μ(y))
            # Twice, because a wild residual would take the others' variance when `regularised` standardises them.
            residuals = self.regularised(_within_reach(residuals, conditional, task), task, context)
            residuals = _within_reach(residuals, conditional, task)
            return conditional.members(residuals, measurement.values)  # μ(z) + L(z) · residuals

        analysis, diagnostics = transported(network), dict(task.diagnostics)
        if task.linear_loss is not None:
            worse = ~(network.score < task.linear_loss) | ~analysis.sum((1, 2)).isfinite()
            analysis = torch.where(worse[:, None, None], transported(task.linear), analysis)
            diagnostics["fallback"] = worse

        ensemble = self.shifted(forecast, self.mended(analysis, simulated, task), measurement, context)
        if self.training.warm_start:
            sound = network.weights.isfinite().all(1, keepdim=True)
            ensemble = ensemble.moved(ensemble.values, network=network.weights.where(sound, untrained))
        curves = {name: Curve(network.steps, losses) for name, losses in network.losses.items()}
        return Analysis(ensemble, diagnostics=diagnostics, curves=curves)


def _new_fitter(context: Context, training: Training) -> "Fitter":
    from torchda.filters.neural.fitter import Fitter

    return Fitter(training, context.device)


def _within_reach(residuals: Tensor, conditional: NeuralMap | Regression, task: Task) -> Tensor:
    """Shortens the residuals (runs, members, variables) of members that a fitted spread would throw out of reach."""
    if not isinstance(task.head, DiagonalHead):
        return residuals  # A conditional mean alone is the published method, and rescales nothing.
    measured = task.samples.whitened.measurement.values
    centre = conditional.members(torch.zeros_like(residuals[:, :1]), measured)
    share = allowed_share(conditional.members(residuals, measured), centre, task.samples.values)
    if isinstance(task.head, CholeskyHead):  # Its residuals mix the variables, and keep linear constraints only whole.
        share = share.amin(-1, keepdim=True)
    return residuals * share
