"""Fits a run's networks, by the compiled kernel where it can."""

from torch import Tensor, device

from torchda.core.context import TrainingPath
from torchda.errors import described
from torchda.filters.neural import fused
from torchda.filters.neural.descent import Descent, TorchDescent
from torchda.filters.neural.fitting import ConditionalMapModule
from torchda.filters.neural.network import Network, Perceptron
from torchda.filters.neural.task import Task
from torchda.filters.neural.trained import NeuralMap
from torchda.filters.neural.trainers import CallbackTrainer, ReusedTrainer
from torchda.filters.neural.training import Training
from torchda.solve.kernels.cache import Kernel

WIDEST = 128  # At this width the kernel is still 1.5 times as fast as torch on one thread, and torch can use several.


class Fitter(TrainingPath):
    """The path depends on the settings and the problem's size, and never on the cache."""

    def __init__(self, training: Training, device: device) -> None:
        self.training, self.device = training, device
        self.trainer = CallbackTrainer(device, training.callbacks) if training.callbacks else ReusedTrainer(device)
        self.kernel: Kernel | None = None
        if refusal := _refusal(training, device) or self._load():
            self._step_aside(refusal)
        else:
            self.name, self.reason = "fused", "the kernel has this network and optimiser"

    def __reduce__(self) -> tuple[type["Fitter"], tuple[Training, device]]:
        """A copy of a live filter loads its own kernel and makes its own `Trainer`."""
        return Fitter, (self.training, self.device)

    def fit(self, task: Task, network: Network, weights: Tensor, *, time: float, runs: range) -> NeuralMap:
        """Trains on from these weights (runs, weights). The time and the runs' numbers are for callbacks."""
        descent = self._descent(task, network, weights)
        module = ConditionalMapModule(task, network, descent, self.training, time=time, runs=runs)
        self.trainer.fit(module)
        return module.trained()

    def _descent(self, task: Task, network: Network, weights: Tensor) -> Descent:
        if self.kernel is not None and isinstance(network, Perceptron):
            if max(network.widths) <= WIDEST:
                return fused.FusedDescent(self.kernel, network, task.loss, weights, self.training)
            self._step_aside(f"the network has over {WIDEST} inputs or outputs")
        return TorchDescent(network, task.loss, weights, self.training)

    def _load(self) -> str | None:
        """Gives the reason if there is no kernel to trust."""
        try:
            self.kernel, self.compile_seconds = fused.load_kernel()
        except Exception as error:
            return f"the kernel could not be compiled: {described(error)}"
        return None if fused.agrees_with_torch(self.kernel) else "the kernel differs from torch on this machine"

    def _step_aside(self, reason: str) -> None:
        self.kernel, self.name, self.reason = None, "torch", reason


def _refusal(training: Training, device: device) -> str | None:
    """Why these settings cannot have the kernel."""
    if not training.fused:
        return "training.fused is false"
    if device.type != "cpu":
        return f"the kernel runs on a CPU, not on {device}"
    if training.network is not None:
        return "the network is the user's own"
    if training.callbacks:
        return "callbacks need torch's parameters and optimiser"
    if training.activation != "relu":
        return f"the kernel has relu, not {training.activation}"
    if training.optimizer != "adam":
        return f"the kernel has adam, not {training.optimizer}"
    if max(training.layers) > WIDEST:
        return f"a layer is wider than {WIDEST}"
    return None
