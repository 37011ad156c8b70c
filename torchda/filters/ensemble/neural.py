"""What the neural filters share: train a network, compare it with the linear map, and move the members."""

import importlib
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field

import torch
from torch import Tensor

from torchda.beliefs.ensemble import Ensemble
from torchda.errors import InputError
from torchda.filters.base import Context, Prediction
from torchda.filters.ensemble.base import ShiftingFilter
from torchda.limits import require_memory
from torchda.maps.neural.network import evaluate, initial_weights
from torchda.maps.neural.task import Task
from torchda.maps.neural.training import Training
from torchda.maps.whitening import Whitened
from torchda.observations.measurement import Measurement


@dataclass(frozen=True)
class NeuralFilter(ShiftingFilter):
    """Carries each member's residual from its own simulated measurement to the real one."""

    members: int = 1024
    _: KW_ONLY
    training: Training = field(default_factory=Training)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.training, Training):
            raise InputError(f"training must be da.Training(...) or da.Training.paper(), not {self.training!r}.")

    def prepare(self) -> None:
        importlib.import_module("torchda.maps.neural.fitting")

    def check(self, context: Context) -> None:
        super().check(context)
        layers, columns, size = self.training.layers, len(context.sensors.columns), context.model.size
        weights = sum(a * b for a, b in zip([columns, *layers], [*layers, 2 * size], strict=True))
        need = context.runs * (24 * weights + 16 * self.training.batch_size * sum(layers) + self.scratch(context))
        require_memory(need, f"Training {context.runs} network(s)", "Lower runs, or use letkf.", context.device)

    def scratch(self, context: Context) -> float:
        """The bytes that one run's update needs besides its network and members."""
        return 8.0 * context.model.size * len(context.sensors.columns)

    @abstractmethod
    def task(self, values: Tensor, whitened: Whitened, context: Context) -> Task: ...

    def refreshed(self, residuals: Tensor, task: Task, context: Context) -> Tensor:
        """A last step on the standardised residuals (runs, members, variables)."""
        return residuals

    @torch.inference_mode(False)  # Training needs ordinary tensors.
    @torch.no_grad()
    def update(self, belief: Ensemble, prediction: Prediction, measurement: Measurement, context: Context) -> Ensemble:
        from torchda.maps.neural.fitting import fit

        whitened = Whitened.of(prediction.belief, measurement, prediction.noise)
        task = self.task(context.model.to_update_scale(belief.values), whitened, context)
        fresh = initial_weights(context.runs, task.inputs, task.head.outputs, self.training, context.rng)
        fitted = fit(task, belief.memory.get("network", fresh), self.training)
        context.curves["training_loss"] = fitted.steps, fitted.training_loss

        values, measured = task.samples.everyone()
        features, targets = task.regression.examples(values, measured)
        inputs = (features.float().flatten(1, -2), task.real)
        simulated, real = (evaluate(fitted.weights, x, task.head.outputs, self.training).to(values) for x in inputs)
        by_site = (context.runs, self.members, task.sites, -1)
        residuals = task.head.residuals(simulated.reshape(by_site), targets.reshape(by_site)).flatten(2)
        residuals = self.refreshed(residuals, task, context)
        moved = task.head.targets(real.unsqueeze(1), residuals.reshape(by_site)).flatten(2)
        analysis = task.regression.members(moved, measurement.values)

        if task.linear_loss is not None and fitted.held_out_loss is not None:
            worse = ~(fitted.score < task.linear_loss) | ~analysis.sum((1, 2)).isfinite()
            residuals = self.refreshed(task.linear.scale.remove(values - task.linear.predict(measured)), task, context)
            analysis = torch.where(worse[:, None, None], task.linear.members(residuals, measurement.values), analysis)
            context.notes["fallback"] = worse
            context.curves["held_out_loss"] = fitted.steps, fitted.held_out_loss
            context.curves["linear_map_loss"] = fitted.steps, task.linear_loss[:, None].expand_as(fitted.held_out_loss)
        sound = fitted.weights.isfinite().all(1, keepdim=True)
        memory = {"network": fitted.weights.where(sound, fresh)} if self.training.warm_start else {}
        return belief.moved(self.finished(analysis, belief, measurement, context), **memory)
