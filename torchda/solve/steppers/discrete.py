"""The steps of models that say themselves where a state goes: maps, and simulators."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import sound_moments
from torchda.models.calling import in_double
from torchda.solve.interval import Interval
from torchda.solve.simulation import Simulation
from torchda.solve.solver import NoKernel, Solver
from torchda.solve.steppers.base import Stepper
from torchda.solve.system import Field

if TYPE_CHECKING:
    from torchda.solve.integrator import Plan


class Map(Stepper):
    """The model's function gives the next states in place of their rates. It gets the time at which its step begins."""

    discrete = finds_stops = True

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        for time in times[:-1]:
            states = field(time, states)
            yield states

    def kernel(self, plan: "Plan", batch: int) -> tuple[Solver, str]:
        raise NoKernel("the model is a map")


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

    def kernel(self, plan: "Plan", batch: int) -> tuple[Solver, str]:
        raise NoKernel("the model is a simulator")
