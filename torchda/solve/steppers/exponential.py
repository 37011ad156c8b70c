"""Exponential time differencing: ETD-RK4 of Cox and Matthews (2002), for models whose linear part is stiff."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchda.solve.steppers.base import Stepper
from torchda.solve.steppers.linear_part import Block, LinearPart, product
from torchda.solve.system import Field

TAYLOR_TERMS, TAYLOR_REACH = 12, 0.25  # Exact to rounding for a matrix whose norm is below the second.


def phi_functions(z: Tensor) -> list[list[Tensor]]:
    """[eᶻ − 1, φ₁, φ₂, φ₃] at z / 2 and at z, for matrices (..., k, k), where φₙ(z) = Σ zʲ / (j + n)!.

    Their closed forms cancel near zero. So the series is summed for a fraction of z, which is then doubled.
    """
    doublings = max(1, math.frexp(float(z.abs().sum(-1).amax()) / TAYLOR_REACH)[1])
    z, one = z * 2.0**-doublings, torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    third = torch.zeros_like(z)
    for power in reversed(range(TAYLOR_TERMS)):
        third = product(z, third) + one / math.factorial(power + 3)
    second = product(z, third) + one / 2
    first = product(z, second) + one
    whole = [product(z, first), first, second, third]
    for _ in range(doublings):
        growth, first, second, third = half = whole
        both = growth + 2 * one
        whole = [
            product(both, growth),
            product(both, first) / 2,
            (product(both, second) + first) / 4,
            (product(both, third) + second + first / 2) / 8,
        ]
    return [half, whole]


@dataclass(frozen=True)
class Weights:
    """The matrices of one step for one block. The stages take its modes, and those of the rest of the rates."""

    block: Block
    linear: Tensor
    half_growth: Tensor
    half_gain: Tensor
    growth: Tensor
    gains: Sequence[Tensor]

    @classmethod
    def of(cls, block: Block, linear: Tensor, step: float, dtype: torch.dtype) -> "Weights":
        (half_growth, half_first, *_), (growth, first, second, third) = phi_functions(step * linear)
        gains = first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second
        matrices = linear, half_growth, step / 2 * half_first, growth, *(step * gain for gain in gains)
        rounded = [matrix.to(dtype.to_complex() if matrix.is_complex() else dtype) for matrix in matrices]
        return cls(block, rounded[0], rounded[1], rounded[2], rounded[3], rounded[4:])

    def rest(self, rates: Tensor, modes: Tensor) -> Tensor:
        return self.block.modes(rates) - product(self.linear, modes)

    def half_step(self, modes: Tensor, rest: Tensor) -> Tensor:
        return modes + product(self.half_growth, modes) + product(self.half_gain, rest)

    def whole_step(self, modes: Tensor, first: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> Tensor:
        early, middle, late = self.gains
        forced = product(early, first) + product(middle, second + third) + product(late, fourth)
        return modes + product(self.growth, modes) + forced


class ETDRK4(Stepper):
    """With L the linear part, du/dt = L u + N(u) is solved exactly in L, and to order four in the rest N."""

    takes_covariance = False  # Its linear part would be a dense matrix with the states' number to the fourth power.
    _kept: tuple[list[Tensor], float, torch.dtype, list[Weights]] | None = None

    @cached_property
    def linear_part(self) -> LinearPart:
        return LinearPart(self.system)

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        step, weights = math.nan, list[Weights]()
        for now, then in pairwise(times.tolist()):
            if not math.isclose(then - now, step, rel_tol=1e-11, abs_tol=2 * math.ulp(then)):  # Also at a breakpoint.
                step = float(f"{then - now:.12e}")
                weights = self._weights(field, states, step)
            states = _stepped(field, weights, states, now, then)
            yield states

    def _weights(self, field: Field, states: Tensor, step: float) -> list[Weights]:
        """They are kept while they hold. Made outside inference mode, they serve steps with gradients too."""
        with torch.inference_mode(False), torch.no_grad():
            matrices = self.linear_part.matrices(field, states)
            if self._kept is None or self._kept[0] is not matrices or self._kept[1:3] != (step, states.dtype):
                pairs = zip(self.linear_part.blocks, matrices, strict=True)
                weights = [Weights.of(block, matrix, step, states.dtype) for block, matrix in pairs]
                self._kept = matrices, step, states.dtype, weights
        return self._kept[3]


def _stepped(field: Field, weights: Sequence[Weights], states: Tensor, now: float, then: float) -> Tensor:
    """Each list has an entry for each block."""

    def joined(modes: Sequence[Tensor]) -> Tensor:
        return torch.cat([own.block.states(part) for own, part in zip(weights, modes, strict=True)])

    def rest(time: float, modes: Sequence[Tensor], at: Tensor | None = None) -> list[Tensor]:
        rates = field(time, joined(modes) if at is None else at)
        return [own.rest(rates, part) for own, part in zip(weights, modes, strict=True)]

    start, middle = [own.block.modes(states) for own in weights], now + (then - now) / 2
    first = rest(now, start, states)
    halfway = list(map(Weights.half_step, weights, start, first))
    second = rest(middle, halfway)
    third = rest(middle, list(map(Weights.half_step, weights, start, second)))
    onward = [2 * late - early for early, late in zip(first, third, strict=True)]
    fourth = rest(then, list(map(Weights.half_step, weights, halfway, onward)))
    return joined(list(map(Weights.whole_step, weights, start, first, second, third, fourth)))
