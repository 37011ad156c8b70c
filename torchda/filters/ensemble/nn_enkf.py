"""The neural conditional-expectation filter."""

from dataclasses import KW_ONLY, dataclass, field

import torch

from torchda.beliefs.ensemble import Ensemble
from torchda.filters.base import Context, Prediction
from torchda.filters.ensemble.base import ShiftingFilter, to_update_scale
from torchda.maps.algebra import Whitened
from torchda.maps.neural.network import forward, initial_weights, unpack
from torchda.maps.neural.task import Task
from torchda.maps.neural.training import Training
from torchda.observations.measurement import Measurement


@dataclass(frozen=True)
class NeuralEnKF(ShiftingFilter):
    """q + φ(z) − φ(y)."""

    members: int = 1024
    _: KW_ONLY
    training: Training = field(default_factory=Training)

    def update(self, belief: Ensemble, prediction: Prediction, measurement: Measurement, context: Context) -> Ensemble:
        from torchda.maps.neural.fitting import fit

        values, predicted = to_update_scale(belief.values, context), prediction.belief.values
        task = Task(
            values, predicted, Whitened.of(predicted, measurement, prediction.noise), self.training, context.rng
        )
        weights = initial_weights(context.runs, task.inputs, task.outputs, self.training, context.rng)
        fitted = fit(task, belief.memory.get("network", weights), self.training)
        measured = torch.cat([measurement.values, measurement.simulate(predicted, context.rng)], 1)
        output = forward(
            unpack(fitted.weights, task.inputs, task.outputs, self.training),
            self.training.activation,
            task.features(measured),
        )
        phi = task.linear(measured)
        net = phi + output * task.output_scale if self.training.residual else output.to(phi)
        if fitted.score is not None:
            better = fitted.score < task.linear_loss
            context.notes["fallback"] = ~better
            net = torch.where(better[:, None, None], net, phi)
        memory = {"network": fitted.weights} if self.training.warm_start else {}
        return belief.moved(self.finished(values + net[:, :1] - net[:, 1:], belief, measurement, context), **memory)
