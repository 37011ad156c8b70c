"""What a twin experiment's measurements were taken from."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchda.errors import InputError
from torchda.models.model import Model


@dataclass(frozen=True)
class Truth:
    times: np.ndarray  # (steps,): every integration step, the start included
    values: Tensor  # (runs, steps, variables)
    model: Model
    compile_seconds: float = 0.0
    samples: Tensor | None = None  # (rows, points, states), if the truth is a distribution; `values` is then its mean.

    def for_model(self, model: Model, runs: int) -> "Truth":
        """In the variables of the filter's model, which may estimate what the simulation took as known."""
        if model.names == self.model.names:
            return replace(self, values=self.values.expand(runs, -1, -1))
        columns = []
        for name, variable in model.variables.items():
            own = self.model.variables.get(name)
            known = self.model.constants.get(name, self.values.new_full((variable.size,), math.nan)).flatten()
            columns.append(self.values[..., own.place] if own else known.expand(*self.values.shape[:2], -1))
            if columns[-1].shape[-1] != variable.size or (not own and variable.place.start < model.state_size):
                raise InputError(f"'{name}' does not match the model that simulated these observations.")
        return replace(self, values=torch.cat(columns, -1).expand(runs, -1, -1), model=model)

    def first_run(self) -> "Truth":
        return Truth(self.times, self.values[:1], self.model)

    def at(self, times: np.ndarray) -> Tensor:
        """(runs, times, variables); linear between steps, which only a forecast on another grid needs."""
        first = int(np.searchsorted(self.times, times[0])) if len(times) else 0
        if np.array_equal(times, self.times[steps := slice(first, first + len(times))]):  # As a trajectory's are.
            return self.values[:, steps].clone()
        upto = np.searchsorted(self.times, times).clip(1, max(1, len(self.times) - 1)) % len(self.times)
        if np.array_equal(times, self.times[upto]):
            return self.values.index_select(1, torch.from_numpy(upto))
        width = self.times[upto] - self.times[upto - 1]
        behind = np.divide(self.times[upto] - times, width, out=np.zeros(len(times)), where=width > 0)
        position = upto - behind.clip(0, 1)
        nearest = np.round(position)
        if np.abs(position - nearest).max(initial=0) < 1e-6:
            return self.values[:, torch.from_numpy(nearest).long()]
        before, after = (self.values[:, torch.from_numpy(edge(position)).long()] for edge in (np.floor, np.ceil))
        return torch.lerp(before, after, torch.from_numpy(position % 1)[:, None])
