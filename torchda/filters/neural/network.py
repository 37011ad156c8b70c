"""Networks, one for each run, evaluated as one batch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from torchda.filters.neural.training import Training

EVALUATED_VALUES = 2**23  # Activations at once, which keeps a layer to 32 MB.
ACTIVATIONS = {"relu": torch.relu_, "silu": nn.functional.silu, "tanh": torch.tanh_}
ACTIVATION_LAYERS = {"relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}


class Network(ABC):
    """A network's form. Its weights are kept apart: packed as (runs, weights), or in parts of these `shapes`."""

    shapes: Sequence[tuple[int, ...]]
    trainable: Sequence[bool]  # For each part.
    widest: int  # The most activations that one sample has in a layer.

    @abstractmethod
    def initial_weights(self, runs: int, rng: Generator) -> Tensor:
        """(runs, weights)."""

    @abstractmethod
    def forward(self, parts: Sequence[Tensor], inputs: Tensor, *, learning: bool) -> Tensor:
        """(runs, samples, inputs) to (runs, samples, outputs). `learning` is a module's training mode."""

    @abstractmethod
    def module(self, weights: Tensor) -> nn.Module:
        """An ordinary module with a copy of one run's weights (weights,)."""

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unpack(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split([math.prod(shape) for shape in self.shapes], 1)
        return [part.reshape(len(part), *shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def evaluate(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """`forward` for packed weights, in pieces that bound the memory."""
        parts, piece = self.unpack(weights), max(1, EVALUATED_VALUES // (len(weights) * self.widest))
        return torch.cat([self.forward(parts, some, learning=False) for some in inputs.split(piece, 1)], 1)


class Perceptron(Network):
    """The built-in feed-forward network. Its parts alternate matrices and biases."""

    def __init__(self, inputs: int, outputs: int, training: Training) -> None:
        self.widths, self.widest, self.training = (inputs, *training.layers, outputs), max(training.layers), training
        self.shapes = [(rows, width) for fan_in, width in pairwise(self.widths) for rows in (fan_in, 1)]
        self.trainable = [True] * len(self.shapes)

    def initial_weights(self, runs: int, rng: Generator) -> Tensor:
        """Drawn as `torch.nn.Linear` draws them. A residual network starts as zero: the linear map."""
        layers = []
        for fan_in, fan_out in pairwise(self.widths):
            draws = torch.rand((runs, (fan_in + 1) * fan_out), generator=rng, device=rng.device, dtype=torch.float32)
            layers.append((2 * draws - 1) / math.sqrt(fan_in))
        if self.training.residual:
            layers[-1].zero_()
        return torch.cat(layers, 1)

    def forward(self, parts: Sequence[Tensor], inputs: Tensor, *, learning: bool) -> Tensor:
        activation = ACTIVATIONS[self.training.activation]
        for index in range(0, len(parts), 2):
            inputs = torch.baddbmm(parts[index + 1], activation(inputs) if index else inputs, parts[index])
        return inputs

    def module(self, weights: Tensor) -> nn.Module:
        parts, layers = self.unpack(weights[None]), list[nn.Module]()
        for matrix, bias in zip(parts[::2], parts[1::2], strict=True):
            linear = nn.Linear(matrix.shape[1], matrix.shape[2], device="meta")  # There it draws no random numbers.
            linear.weight, linear.bias = nn.Parameter(matrix[0].T.clone()), nn.Parameter(bias[0, 0].clone())
            layers += [linear, ACTIVATION_LAYERS[self.training.activation]()]
        return nn.Sequential(*layers[:-1]).eval()


def pack(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.detach().reshape(len(part), -1) for part in parts], 1)
