"""Muon (Jordan and others, 2024) for the hidden layers' matrices and Adam for the rest, as one optimiser.

torch has Muon only from version 2.9.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.algebra import polar
from torchda.devices import leave_gpus_alone
from torchda.storage import prefixed, section

ADAM_BETAS, MOMENTUM = (0.9, 0.98), 0.9  # Short memories, because a training has only some thousand steps.
DECAY = 0.02  # Of the matrices, which steps of constant size would otherwise keep growing.
ADAM_RMS = 0.2  # Of a typical Adam step, in units of the rate. Muon's is scaled to it, so that they share a rate.


class MuonAndAdam(torch.optim.Adam):
    """A matrix steps along its momentum, with all the singular values of that made equal."""

    def __init__(self, matrices: Sequence[Tensor], others: Sequence[Tensor]) -> None:
        super().__init__(others, betas=ADAM_BETAS)
        leave_gpus_alone(self)
        self.matrices = matrices
        self.momenta = [torch.zeros_like(matrix) for matrix in matrices]

    @property
    def rate(self) -> float:
        return float(self.param_groups[0]["lr"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = super().step(closure)
        for matrix, momentum in zip(self.matrices, self.momenta, strict=True):
            if matrix.grad is not None:
                momentum.lerp_(matrix.grad, 1 - MOMENTUM)
                direction = polar(matrix.grad.lerp(momentum, MOMENTUM)) * ADAM_RMS * max(matrix.shape) ** 0.5
                matrix.sub_(direction.add_(matrix, alpha=DECAY), alpha=self.rate)
                matrix.grad = None
        return loss

    def tensors(self) -> dict[str, Tensor]:
        """Its state, by name."""
        tensors = {f"muon.{number}": momentum for number, momentum in enumerate(self.momenta)}
        for number, state in self.state_dict()["state"].items():
            tensors |= prefixed(f"adam.{number}", state)
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        for number, momentum in enumerate(self.momenta):
            momentum.copy_(tensors[f"muon.{number}"])
        states = {number: section(f"adam.{number}", tensors) for number in range(len(self.param_groups[0]["params"]))}
        self.load_state_dict(self.state_dict() | {"state": {number: own for number, own in states.items() if own}})
