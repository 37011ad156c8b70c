"""Holds states at their bounds: the model sees none beyond them, and no rate carries one across."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.devices import sent
from torchda.solve.kernels import holding
from torchda.solve.kernels.graph import Scalar


@dataclass(frozen=True)
class Holding:
    """The same rule in torch and on scalars.

    Args:
        lower: Of each row, on the CPU.
        upper: The same.
        stride: Every so many rows is a variable. The others are derivatives or covariances, which count as steady
            where they would change infinitely fast, as they do at the bottom of a tank that drains as √h.
        continuous: If not, the rates are a map's next states.
    """

    lower: Tensor
    upper: Tensor
    stride: int
    continuous: bool

    @property
    def ends(self) -> list[tuple[float, float]]:
        return list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))

    def clip(self, states: Tensor, axis: int = 0) -> Tensor:
        """The rows lie along this axis."""
        return states.clamp(*self._along(states, axis))

    def held(self, rates: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """From states (rows, ...)."""
        lower, upper = self._along(states, 0)
        found = rates(states.clamp(lower, upper))
        if self.stride > 1:
            variables = torch.arange(len(states), device=states.device).reshape(lower.shape) % self.stride == 0
            found = found.where(variables | found.isfinite(), 0.0)
        if not self.continuous:
            return found.clamp(lower, upper)
        return found.masked_fill(((states <= lower) & (found < 0)) | ((states >= upper) & (found > 0)), 0.0)

    def on_scalars(self, rates: Sequence[Scalar], states: Sequence[Scalar]) -> list[Scalar]:
        ends = self.ends
        found = holding.inside(rates, states, ends)
        found = [
            (rate - rate).apply("where", 0.0, rate) if row % self.stride else rate for row, rate in enumerate(found)
        ]
        return holding.halted(found, states, ends) if self.continuous else holding.clipped(found, ends)

    def _along(self, states: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        shape = (-1, *[1] * (states.ndim - 1 - axis))
        return sent(self.lower, states).reshape(shape), sent(self.upper, states).reshape(shape)
