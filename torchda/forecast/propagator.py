"""Forecasts an ensemble over an interval, with process noise, by the solver that suits the job."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.forecast.fused.kernel import Kernel, choose_kernel
from torchda.forecast.integrator import Interval, Path, Plan
from torchda.forecast.reference import ReferenceSolver
from torchda.models.functions import right_hand_side
from torchda.randomness import normal

Solver = Callable[[Tensor, Tensor | None, np.ndarray, Interval], tuple[Tensor, Tensor, Tensor]]


class Propagator:
    """`members` is the number of members in all runs together, which decides whether compiling pays."""

    def __init__(self, plan: Plan, members: int = 1) -> None:
        self.model, self.integrator = plan.model, plan.integrator
        self.reference = ReferenceSolver(right_hand_side(plan.model, plan.start, plan.inputs), plan.integrator)
        self.kernel, self.reason = self._choose(plan, members)
        self.fused, self.compile_seconds = self.kernel is not None, self.kernel.seconds if self.kernel else 0.0
        plan.require_kernel(self)

    def solver(self, values: Tensor) -> Solver:
        """The solver for these members, without process noise."""
        return self.kernel if self.kernel and not values.requires_grad else self.reference

    def __call__(
        self, values: Tensor, interval: Interval, rng: Generator | Sequence[Generator], weights: Tensor | None = None
    ) -> tuple[Tensor, Path]:
        """Moves (runs, members, variables) to the interval's end. Members of weight zero stay out of the path.

        With a generator for each run, a run's process noise does not depend on the rest of the batch.
        """
        times = self.integrator.grid(interval.start, interval.end)
        solver = self.solver(values)
        if self.model.noisy:
            values, mean, std = self._with_noise(solver, values, weights, times, interval, rng)
        else:
            values, mean, std = solver(values, weights, times, interval)
        return values, Path(times[1:], mean, std)

    def members(self, values: Tensor, interval: Interval) -> Iterator[Tensor]:
        """Every member's states (runs, steps, members, states) after each step without noise, some steps at a time."""
        times, states = self.integrator.grid(interval.start, interval.end), self.model.state_size
        if self.solver(values) is self.reference:
            rows = values.flatten(0, 1).T.contiguous().tensor_split([states])
            for solved in self.reference.pieces(rows[0], rows[1], times, interval):
                yield solved.unflatten(2, values.shape[:2]).permute(2, 0, 3, 1)
            return
        for index in range(len(times) - 1):
            values = self.solver(values)(values, None, times[index : index + 2], interval)[0]
            yield values[:, None, :, :states]

    def _with_noise(
        self,
        solver: Solver,
        values: Tensor,
        weights: Tensor | None,
        times: np.ndarray,
        interval: Interval,
        rng: Generator | Sequence[Generator],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Strang splitting: each step's noise enters half before and half after it, which is of weak order two."""
        level = self.model.process_noise.to(values)
        draws = _draws(values, rng, len(times))

        def shaken(values: Tensor, duration: float) -> Tensor:
            return self.model.clip(torch.addcmul(values, next(draws), level, value=duration**0.5))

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

    def _choose(self, plan: Plan, members: int) -> tuple[Kernel | None, str]:
        if reason := plan.no_kernel():
            return None, reason
        if self.integrator.method != "rk4":
            return None, f"the kernel serves rk4, not {self.integrator.method}"
        return choose_kernel(self.reference.rhs, math.inf if self.integrator.fused is True else plan.steps, members)


def _draws(like: Tensor, rng: Generator | Sequence[Generator], block: int) -> Iterator[Tensor]:
    """Endless standard normal draws in the shape of `like`. Several runs' generators are called once for each block."""
    while True:
        if isinstance(rng, Generator):
            yield normal(like.shape, like, rng)
        else:
            yield from torch.stack([normal((block, *like.shape[1:]), like, own) for own in rng], 1)
