"""An optimiser's steps on every run's network, in plain torch."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchda.devices import leave_gpus_alone
from torchda.filters.neural.heads import Objective
from torchda.filters.neural.network import Network, pack
from torchda.filters.neural.training import Training

SGD_MOMENTUM = 0.9  # The usual value; plain SGD needs far more steps than an update has.


class Descent(nn.Module, ABC):
    """Holds the weights and the optimiser's state during one fit. Losses are (runs,)."""

    optimizer: torch.optim.Optimizer | None = None

    @abstractmethod
    def learn(self, inputs: Tensor, targets: Tensor, rates: Sequence[float]) -> Tensor:
        """One step on each batch of (runs, batches, samples, ...), at its rate. Gives the sum of their losses."""

    @abstractmethod
    def score(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """The loss on (runs, samples, ...)."""

    @abstractmethod
    def weights(self) -> Tensor:
        """A copy, as (runs, weights)."""


class TorchDescent(Descent):
    """Losses are summed over runs, so no gradient crosses between them."""

    optimizer: torch.optim.Optimizer

    def __init__(self, network: Network, objective: Objective, weights: Tensor, training: Training) -> None:
        super().__init__()
        self.network, self.objective = network, objective
        self.parts = nn.ParameterList(
            nn.Parameter(part.clone(memory_format=torch.contiguous_format), trainable)
            for part, trainable in zip(network.unpack(weights), network.trainable, strict=True)
        )
        kind = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": torch.optim.SGD}[training.optimizer]
        options = {"momentum": SGD_MOMENTUM} if training.optimizer == "sgd" else {}
        self.optimizer = kind(self.parts, weight_decay=training.weight_decay, fused=True, **options)
        leave_gpus_alone(self.optimizer)

    @torch.enable_grad()
    def learn(self, inputs: Tensor, targets: Tensor, rates: Sequence[float]) -> Tensor:
        parts, total = list(self.parts), inputs.new_zeros(len(inputs))
        trained = [part for part in parts if part.requires_grad]
        for given, wanted, rate in zip(inputs.unbind(1), targets.unbind(1), rates, strict=True):
            loss = self.objective(self.network.forward(parts, given, learning=True), wanted)
            for part, gradient in zip(
                trained, torch.autograd.grad(loss.sum(), trained, allow_unused=True), strict=True
            ):
                # A fused optimiser reads a gradient in the parameter's layout, whatever its strides are.
                part.grad = None if gradient is None else gradient.contiguous()
            self.optimizer.param_groups[0]["lr"] = rate
            self.optimizer.step()
            total += loss.detach()
        return total

    def score(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.objective(self.network.evaluate(self.weights(), inputs), targets)

    def weights(self) -> Tensor:
        return pack(list(self.parts))
