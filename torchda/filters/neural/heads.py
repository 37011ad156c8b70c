"""What a network's outputs say about its targets. Outputs of zero say nothing: mean zero, covariance the identity."""

from dataclasses import dataclass

import torch
from torch import Tensor

LOG_SCALE_LIMIT = 4.0  # A spread changes 55-fold at most, so that one wild output cannot overflow the loss.


class MeanHead:
    """The conditional mean, fitted by least squares. Tensors are (runs, samples, ...)."""

    def __init__(self, size: int) -> None:
        self.size = self.outputs = size

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """One loss for each sample and target."""
        return self.residuals(outputs, targets).square()

    def residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return targets - outputs[..., : self.size]

    def targets(self, outputs: Tensor, residuals: Tensor) -> Tensor:
        """The inverse of `residuals`, for the outputs at one measurement."""
        return residuals + outputs[..., : self.size]


class DiagonalHead(MeanHead):
    """The conditional mean and standard deviations, fitted by Gaussian likelihood."""

    def __init__(self, size: int) -> None:
        self.size, self.outputs = size, 2 * size

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return 0.5 * super().losses(outputs, targets) + self._log_scales(outputs)

    def residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self._decorrelated(outputs, super().residuals(outputs, targets)) * (-self._log_scales(outputs)).exp()

    def targets(self, outputs: Tensor, residuals: Tensor) -> Tensor:
        return super().targets(outputs, self._correlated(outputs, residuals * self._log_scales(outputs).exp()))

    def _log_scales(self, outputs: Tensor) -> Tensor:
        return outputs[..., self.size : 2 * self.size].clamp(-LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)

    def _decorrelated(self, outputs: Tensor, errors: Tensor) -> Tensor:
        return errors

    def _correlated(self, outputs: Tensor, errors: Tensor) -> Tensor:
        return errors


class CholeskyHead(DiagonalHead):
    """The conditional mean and covariance LLᵀ. The network gives L⁻¹, so that training solves nothing."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self.outputs = size, size * (size + 3) // 2
        # Products with these pick and place the entries below the diagonal, faster than indexing can.
        self.rows, self.columns = torch.eye(size, device=device)[torch.tril_indices(size, size, -1, device=device)]

    def _decorrelated(self, outputs: Tensor, errors: Tensor) -> Tensor:
        return errors + (outputs[..., 2 * self.size :] * (errors @ self.columns.T.to(errors))) @ self.rows.to(errors)

    def _correlated(self, outputs: Tensor, errors: Tensor) -> Tensor:
        upper = self.columns.T.to(errors) * outputs[..., 2 * self.size :] @ self.rows.to(errors)
        return torch.linalg.solve_triangular(upper, errors, upper=True, left=False, unitriangular=True)


@dataclass(frozen=True)
class Objective:
    """The head's mean loss on the variables that are `active` (runs, 1, sites · targets).

    Constant variables are left out, because their likelihood could be raised without end.
    """

    head: MeanHead
    active: Tensor

    def __call__(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """(runs,), from samples that go through the sites in turn."""
        losses = self.head.losses(outputs, targets).reshape(len(targets), -1, self.active.shape[-1])
        return (losses * self.active).mean((1, 2))
