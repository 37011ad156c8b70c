"""The compiled twin of `TorchDescent`, for the built-in ReLU network and Adam on a CPU."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchda.filters.neural.descent import Descent, TorchDescent
from torchda.filters.neural.heads import LOG_SCALE_LIMIT, CholeskyHead, DiagonalHead, MeanHead, Objective
from torchda.filters.neural.network import Perceptron
from torchda.filters.neural.training import Training
from torchda.solve.kernels.cache import Kernel, source_of, timed_kernel
from torchda.solve.kernels.sources import room
from torchda.solve.kernels.threads import in_threads

SIGNATURE = (
    "void(i8, i8, f4[:, :, ::1], f4[:, :, :, ::1], f4[:, :, :, ::1], f4[:, :, ::1], i8[::1], f4, f8[::1], i8, f8[::1],"
    " f4[:, :, :, ::1], f4[::1])"
)
BETAS, EPSILON = (0.9, 0.999), 1e-8  # The defaults of torch's Adam.
TOLERANCE = 1e-4  # Of the trial: far above rounding in single precision, and a hundredth of one step.


class FusedDescent(Descent):
    """Each run is one task for one thread, so no result depends on the threads or on the other runs."""

    def __init__(
        self, kernel: Kernel, network: Perceptron, objective: Objective, weights: Tensor, training: Training
    ) -> None:
        super().__init__()
        self.kernel, self.widths = kernel, np.array(network.widths, dtype=np.int64)
        self.settings = np.array([*BETAS, EPSILON, training.weight_decay])
        self.active = objective.active.reshape(len(weights), -1, objective.head.size).contiguous().numpy()
        self.states = np.zeros((len(weights), room.STATE_ROWS, weights.shape[1]), dtype=np.float32)
        self.states[:, room.WEIGHTS] = weights.numpy()
        self.taken = 0
        self._rooms: dict[int, np.ndarray] = {}

    def learn(self, inputs: Tensor, targets: Tensor, rates: Sequence[float]) -> Tensor:
        given, wanted = inputs.contiguous().numpy(), targets.contiguous().numpy()
        runs, batches, samples, size = wanted.shape
        shares, losses = self.active / np.float32(samples * size), np.empty(runs, dtype=np.float32)
        problem = self.states, given, wanted, shares, self.widths, np.float32(LOG_SCALE_LIMIT)
        steps = np.array(rates, dtype=np.float64), self.taken, self.settings

        def descend(first: int, last: int) -> None:
            self.kernel(first, last, *problem, *steps, self._room(first), losses)

        in_threads(descend, runs, runs * batches * samples * self.states.shape[-1])
        self.taken += len(rates)
        return torch.from_numpy(losses)

    def score(self, inputs: Tensor, targets: Tensor) -> Tensor:
        return self.learn(inputs[:, None], targets[:, None], ())  # With no rates, the kernel only scores.

    def weights(self) -> Tensor:
        return torch.from_numpy(self.states[:, room.WEIGHTS].copy())

    def _room(self, first_run: int) -> np.ndarray:
        """Where the thread that begins at this run works."""
        if first_run not in self._rooms:
            columns = room.STRIP * math.ceil((self.widths.max() + 1) / room.STRIP)
            shape = room.ROOM_PARTS, len(self.widths), max(columns, room.BLOCK), columns
            self._rooms[first_run] = torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()
        return self._rooms[first_run]


def load_kernel() -> tuple[Kernel, float]:
    """One kernel serves all widths and heads. Also gives the seconds it took to compile or to load."""
    return timed_kernel(source_of("room", "products", "perceptron"), "descend", SIGNATURE)


@cache
@torch.inference_mode(False)
def agrees_with_torch(kernel: Kernel) -> bool:
    """Takes a few steps both ways, with each head. The trial is fixed, so that no run's data decide its path."""
    rng, training = torch.Generator("cpu").manual_seed(0), Training(layers=(19, 6), weight_decay=0.01, residual=False)
    runs, samples, size, rates = 2, room.BLOCK + 6, 3, (0.01, 0.02, 0.01)
    inputs, targets = torch.randn(
        (2, runs, len(rates), samples, size), generator=rng, dtype=torch.float32, device="cpu"
    )
    for head in (MeanHead(size), DiagonalHead(size), CholeskyHead(size, inputs.device)):
        network = Perceptron(size, head.outputs, training)
        given = network, Objective(head, inputs.new_ones(runs, 1, size)), network.initial_weights(runs, rng), training
        plain, fused = TorchDescent(*given), FusedDescent(kernel, *given)
        losses = plain.learn(inputs, targets, rates), fused.learn(inputs, targets, rates)
        for expected, found in (losses, (plain.weights(), fused.weights())):
            if not torch.allclose(found, expected, rtol=TOLERANCE, atol=TOLERANCE):
                return False
    return True
