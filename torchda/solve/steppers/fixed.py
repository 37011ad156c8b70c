"""Steps along a given grid: RK4, and those of maps and simulators, which say themselves where a state goes."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchda.algebra import sound_moments
from torchda.models.calling import in_double
from torchda.solve.interval import Interval
from torchda.solve.kernels.sources.rules import after_0, after_1, after_2, after_3, rk4_time
from torchda.solve.simulation import Simulation
from torchda.solve.solver import Stepper
from torchda.solve.system import Field

# The members of a large model take their steps a few at a time, so that the arrays stay in the processor's cache.
LARGE_STATE, CACHED_VALUES = 2**12, 2**17
RK4_STAGES: list[Callable[..., Tensor]] = [after_0, after_1, after_2, after_3]


class RK4(Stepper):
    """Equal steps of Kutta's 3/8 rule."""

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        rows, batch = states.shape
        if not states.is_cpu or rows < LARGE_STATE or self.system.terms > 1 or batch == 1:
            return self._steps(field, states, times)
        groups = torch.arange(batch, device="cpu").split(max(1, CACHED_VALUES // rows))
        return torch.cat([self._steps(field.of(some), states[:, some], times) for some in groups], 2)

    def _steps(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        if states.is_cpu and states.dtype == torch.float64:
            return odeint(field, states, torch.from_numpy(times), method="rk4")[1:]
        return timed_by_host(field, states, times)


def timed_by_host(field: Field, states: Tensor, times: np.ndarray) -> Tensor:
    """The steps of `odeint`, which would round the time to the states' dtype, and wait for a GPU in every step."""
    solved = []
    for begin, end in pairwise(times.tolist()):
        stages, start = [], states
        for stage, after in enumerate(RK4_STAGES):
            stages.append(field(rk4_time(stage, begin, end), states))
            states = after(start, end - begin, *stages)
        solved.append(states)
    return torch.stack(solved)


class Map(Stepper):
    """The model's function gives the next states in place of their rates. It gets the time at which its step begins."""

    discrete = finds_stops = True

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        for time in times[:-1]:
            states = field(time, states)
            yield states


class Simulated(Stepper):
    discrete = finds_stops = True

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        assert isinstance(field.rates, Simulation)
        breakpoints = field.rates.model.breakpoints
        for start, end in pairwise(times.tolist()):
            for span in pairwise([start, *breakpoints[(breakpoints > start) & (breakpoints < end)].tolist(), end]):
                states = field.rates(in_double(span, states), states, field.parameters, field.inputs)
            yield states

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Members that fail stay out of the mean and spread, so that no dear forecast has to be made again."""
        states, parameters = values.flatten(0, 1).T.tensor_split([state_size])
        steps = torch.cat(list(self.pieces(states, parameters, times, interval))).mT.unflatten(1, values.shape[:2])
        mean, std = torch.stack([torch.stack(sound_moments(step, weights)) for step in steps], 2)
        return torch.cat([steps[-1], values[..., state_size:]], 2), mean, std
