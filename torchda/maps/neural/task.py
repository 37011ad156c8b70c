"""What a network is asked to learn at one update."""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchda.maps.algebra import Whitened, inverse_of, spread_of
from torchda.maps.linear import gain
from torchda.maps.neural.training import Training

HELD_OUT_SAMPLES = 512
SIMULATED_VALUES = 2**21


class Task:
    """Predict the members (runs, members, variables) from their simulated measurements, with fresh noise each time."""

    def __init__(
        self, values: Tensor, predicted: Tensor, whitened: Whitened, training: Training, rng: Generator
    ) -> None:
        self.predicted, self.whitened, self.rng, self.residual = predicted, whitened, rng, training.residual
        self.mean = values.mean(1, keepdim=True)
        self.anomalies = values - self.mean
        self.gain = gain(self.anomalies, whitened.anomalies)
        self.centre = whitened.mean + whitened.noise.bias
        spread = spread_of(whitened.mean, whitened.centred)
        self.input_scale = inverse_of((spread.square() + whitened.noise.variance).sqrt()) * (spread > 0)
        members = values.shape[1]
        everyone = torch.arange(members, device=values.device)
        self.output_scale = spread_of(self.mean, self.anomalies - self.linear(self.simulate(everyone)))
        self.inputs, self.outputs = predicted.shape[-1], values.shape[-1]
        order = torch.randperm(members, generator=rng, device=values.device)
        held = math.ceil(training.held_out * members)
        self.members, self.training_members = order[held:], members - held
        self.queue = self.members[:0]
        self.held_out = self.linear_loss = None
        if held:
            chosen = order[:held].repeat(math.ceil(HELD_OUT_SAMPLES / held))
            measured = self.simulate(chosen)
            self.held_out = self.examples(chosen, measured)
            linear = 0 * self.held_out[1] if self.residual else (self.mean + self.linear(measured)).float()
            self.linear_loss = self.loss(linear, *self.held_out[1:])

    def simulate(self, members: Tensor) -> Tensor:
        return self.whitened.measurement.simulate(self.predicted.index_select(1, members), self.rng)

    def linear(self, measured: Tensor) -> Tensor:
        return self.whitened(measured - self.centre) @ self.gain

    def features(self, measured: Tensor) -> Tensor:
        return ((measured - self.centre) * self.input_scale if self.residual else measured).float()

    def examples(self, members: Tensor, measured: Tensor) -> tuple[Tensor, ...]:
        anomalies = self.anomalies.index_select(1, members)
        targets = (
            (anomalies - self.linear(measured)) * inverse_of(self.output_scale)
            if self.residual
            else self.mean + anomalies
        )
        return self.features(measured), targets.float()

    def batches(self, count: int, size: int) -> Iterator[tuple[Tensor, ...]]:
        together = max(1, SIMULATED_VALUES // (len(self.mean) * size * (self.inputs + self.outputs)))
        for first in range(0, count, together):
            needed = min(together, count - first) * size
            while len(self.queue) < needed:
                shuffle = torch.randperm(self.training_members, generator=self.rng, device=self.queue.device)
                self.queue = torch.cat([self.queue, self.members[shuffle]])
            members, self.queue = self.queue[:needed], self.queue[needed:]
            yield from zip(*(t.split(size, 1) for t in self.examples(members, self.simulate(members))), strict=True)

    def loss(self, outputs: Tensor, *targets: Tensor) -> Tensor:
        return (outputs - targets[0]).square().mean((1, 2))
