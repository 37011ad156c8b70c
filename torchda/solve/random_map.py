"""Steps a random map. A member gets one key for a forecast, which rides as its last parameter and counts steps."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.errors import InputError
from torchda.models.calling import in_double
from torchda.models.random import KEYS
from torchda.randomness import uniform
from torchda.solve.interval import Interval
from torchda.solve.portion import Portion
from torchda.solve.solver import Solver, Stepper
from torchda.solve.system import Field

NOT_FOLLOWED = "cannot follow a random map. Use smc or particle."


class RandomMap(Stepper):
    discrete = finds_stops = True

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        self.require_keys(field.parameters)
        parameters, keys = field.parameters.tensor_split([-1])
        for number, time in enumerate(times[:-1].tolist(), self.number(times[0], field.interval)):
            t = in_double(time, states)
            states = field.rates(t, states, torch.cat([parameters, keys + number]), field.inputs_at(t))
            yield states

    def number(self, time: float, interval: Interval) -> int:
        """Of the step that begins at this time, within the forecast."""
        assert self.integrator.step is not None
        return round((time - interval.start) / self.integrator.step)

    def trial(self) -> tuple[Tensor, Tensor, np.ndarray, Interval]:
        """One step of the trial members, with keys, on which a kernel is held against this stepper."""
        states, parameters, interval = self.system.trial()
        keyed = torch.cat([parameters, torch.arange(states.shape[1], dtype=torch.float64, device="cpu")[None]])
        return states, keyed, interval.start + np.array([0.0, self.integrator.step]), interval

    def require_keys(self, parameters: Tensor) -> None:
        assert self.system.rhs is not None
        if len(parameters) == self.system.rhs.model.size - self.system.rhs.model.state_size:
            raise InputError(f"This method runs the model without randomness, and so {NOT_FOLLOWED}")


def keys_for(values: Tensor, steps: int, rng: Generator | Sequence[Generator], portion: Portion) -> Tensor:
    """For members (runs, members, variables): (runs, members). They are the same however the members are divided.

    A run's first key is drawn, and each member's lies so many steps after the one before.
    """
    own, like = portion.among(values.shape[1])[1], values.new_empty(0, dtype=torch.float64)
    if isinstance(rng, Generator):
        shares = uniform((len(values), 1), like, rng)
    else:
        shares = torch.stack([uniform((1,), like, each) for each in rng])
    return (KEYS * shares).floor() + steps * torch.arange(own.start, own.stop, dtype=like.dtype, device=like.device)


class Keyed(Solver):
    """Gives another solver members with their keys. It works in float64, which holds a key, and any count, exactly."""

    def __init__(self, solver: Solver, keys: Tensor) -> None:
        self.solver, self.keys = solver, keys

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        for piece in self.solver.pieces(states.double(), self._keyed(parameters), times, interval):
            yield piece.to(states.dtype)

    def last(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        return self.solver.last(states.double(), self._keyed(parameters), times, interval).to(states.dtype)

    def _keyed(self, parameters: Tensor) -> Tensor:
        keys = self.keys.reshape(1, -1)
        return torch.cat([parameters.double(), keys]) if len(parameters) else keys
