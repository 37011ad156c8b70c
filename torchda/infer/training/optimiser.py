"""The optimiser of the learned filter's network."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.devices import Adam
from torchda.storage import prefixed, section

CLIP = 1.0  # The gradient's greatest norm.
ADAM_BETAS, MOMENTUM = (0.9, 0.98), 0.9  # Short memories, because a training has only some thousand steps.
ADAM_RMS = 0.2  # Of a typical Adam step, in units of the rate. Muon's is scaled to it, so that they share a rate.
NEWTON_SCHULZ = 3.4445, -4.775, 2.0315


class MuonAndAdam(Adam):
    """Muon (Jordan and others, 2024) for the hidden layers' matrices and Adam for the rest, as one optimiser.

    A matrix steps along its momentum, with all the singular values of that made about equal. torch has Muon only from
    2.9. The gradient is clipped first, and one that is not finite moves nothing.
    """

    def __init__(
        self, matrices: Sequence[Tensor], others: Sequence[Tensor], decay: float, precision: torch.dtype
    ) -> None:
        super().__init__(others, betas=ADAM_BETAS)
        self.matrices, self.weights, self.precision = matrices, [*matrices, *others], precision
        self.decay, self.momenta = decay, [torch.zeros_like(matrix) for matrix in matrices]

    @property
    def rate(self) -> float:
        return float(self.param_groups[0]["lr"])

    def zero_grad(self, set_to_none: bool = True) -> None:
        for weight in self.weights:
            weight.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        if not math.isfinite(torch.nn.utils.clip_grad_norm_(self.weights, CLIP)):
            return loss
        super().step()
        with torch.no_grad():
            for matrix, momentum in zip(self.matrices, self.momenta, strict=True):
                if matrix.grad is not None:
                    momentum.lerp_(matrix.grad, 1 - MOMENTUM)
                    direction = orthogonalised(matrix.grad.lerp(momentum, MOMENTUM).to(self.precision))
                    matrix.mul_(1 - self.rate * self.decay).sub_(
                        direction, alpha=self.rate * ADAM_RMS * max(matrix.shape) ** 0.5
                    )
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


def orthogonalised(matrix: Tensor) -> Tensor:
    """With its singular values between 0.68 and 1.21, but for tiny ones. Unlike an SVD it needs only products."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    wide, (first, third, fifth) = wide / wide.norm().clamp_min(1e-20), NEWTON_SCHULZ
    for _ in range(5):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=third, alpha=fifth), wide, beta=first)
    return wide if len(matrix) <= matrix.shape[1] else wide.T
