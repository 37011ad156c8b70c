"""Forecasts an ensemble over an interval, with process noise, by the solver that suits the job."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.errors import InputError
from torchda.forecast.fused.kernel import Kernel, choose_kernel
from torchda.forecast.integrator import Integrator, Interval, Path
from torchda.forecast.reference import ReferenceSolver
from torchda.models.functions import right_hand_side
from torchda.models.model import Model
from torchda.randomness import normal

Solver = Callable[[Tensor, Tensor | None, np.ndarray, Interval], tuple[Tensor, Tensor, Tensor]]


class Propagator:
    """`steps` and `members` are the work planned, in all runs together; they decide whether compiling pays."""

    def __init__(
        self,
        model: Model,
        integrator: Integrator,
        start: float,
        inputs: Sequence[str] = (),
        device: torch.device | None = None,
        steps: float = math.inf,
        members: int = 1,
    ) -> None:
        self.model, self.integrator = model, integrator
        self.reference = ReferenceSolver(right_hand_side(model, start, inputs), integrator)
        self.kernel, self.reason = self._choose(device, steps, members)
        self.compile_seconds = self.kernel.seconds if self.kernel else 0.0
        if self.kernel is None and integrator.fused is True:
            raise InputError(f"integrator.fused=true cannot be met: {self.reason}. Use integrator.fused=auto.")

    def __call__(
        self, values: Tensor, interval: Interval, rng: Generator, weights: Tensor | None = None
    ) -> tuple[Tensor, Path]:
        """Moves (runs, members, variables) to the interval's end. Members of weight zero stay out of the path."""
        times = self.integrator.grid(interval.start, interval.end)
        solver = self.kernel if self.kernel and not values.requires_grad else self.reference
        if self.model.noisy:
            values, mean, std = self._with_noise(solver, values, weights, times, interval, rng)
        else:
            values, mean, std = solver(values, weights, times, interval)
        return values, Path(times[1:], mean, std)

    def _with_noise(
        self,
        solver: Solver,
        values: Tensor,
        weights: Tensor | None,
        times: np.ndarray,
        interval: Interval,
        rng: Generator,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Strang splitting: each step's noise enters half before and half after it, which is of weak order two."""
        level = self.model.process_noise.to(values)

        def shaken(values: Tensor, duration: float) -> Tensor:
            return self.model.clip(torch.addcmul(values, normal(values.shape, values, rng), level, value=duration**0.5))

        steps, split = len(times) - 1, 1
        if self.integrator.adaptive:
            # A trial solve tells how fast the model moves, and so how finely the noise must be fed in.
            solver(shaken(values, times[1] - times[0]), weights, times[[0, -1]], interval)
            split = math.ceil(2 * self.reference.accepted_steps / steps)
            times = np.linspace(times[0], times[-1], steps * split + 1)
        step, means, spreads = times[1] - times[0], [], []
        for index in range(steps * split):
            values, mean, std = solver(
                shaken(values, step if index else step / 2), weights, times[index : index + 2], interval
            )
            means.append(mean)
            spreads.append(std)
        pending = level[: self.model.state_size].square() * (step / 2)
        std = (torch.cat(spreads[split - 1 :: split], 1).square() + pending).sqrt()
        return shaken(values, step / 2), torch.cat(means[split - 1 :: split], 1), std

    def _choose(self, device: torch.device | None, steps: float, members: int) -> tuple[Kernel | None, str]:
        if self.integrator.fused is False:
            return None, "integrator.fused is false"
        if self.integrator.adaptive:
            return None, f"{self.integrator.method} takes adaptive steps, and the kernel serves rk4"
        if device is not None and device.type != "cpu":
            return None, f"the kernel runs on a CPU, not on {device}"
        return choose_kernel(self.reference.rhs, math.inf if self.integrator.fused is True else steps, members)
