"""Where each state and estimated parameter lies in the one vector of variables that the filters work on."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchda.errors import InputError, as_numbers, require_choice
from torchda.limits import require_memory
from torchda.models.distributions import Support, on_cpu
from torchda.models.samples import Samples

BYTES_FOR_EACH = 200
_INDEX = r"\s*(?:-?\d+|-?\d*:-?\d*(?::[1-9]\d*)?)\s*"
_SELECTION = re.compile(rf"(.+)\[({_INDEX}(?:,{_INDEX})*)\]")


@dataclass(frozen=True)
class Computed:
    """A state's start as a function of the parameters that it `reads`."""

    function: Callable[[Any], Any]
    shape: tuple[int, ...]
    reads: frozenset[str]


@dataclass(frozen=True, eq=False)
class Dependent:
    """A parameter's prior as a function of the parameters that it `reads`."""

    function: Callable[[Any], Any]
    shape: tuple[int, ...]
    reads: frozenset[str]
    example: Distribution  # At one draw of those,
    shapes: Sequence[tuple[int, ...]]  # and the shapes of the tensors that it is built from.
    support: Support  # That holds its own for all their values.
    fixed_support: bool
    way: str  # In which it is applied to many members: mapped, placed or singly.
    depth: int  # Of the longest chain of such priors that ends with it.


@dataclass(frozen=True)
class Variable:
    """A state or an estimated parameter, and its place in the model's vector of variables."""

    name: str
    prior: Distribution | Tensor | Computed | Dependent
    shape: tuple[int, ...]
    place: slice

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start


def component_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`x`, or `x[3]` and its like, or `x[2,3]` and its like, row by row."""
    indices = itertools.product(*(map(str, range(length)) for length in shape))
    return [f"{name}[{','.join(index)}]" for index in indices] if shape else [name]


def require_room_for(label: str, shape: Sequence[int]) -> None:
    """Before anything is made of a variable: its bounds, positions, names and a few draws."""
    if (size := math.prod(shape)) > 1e6:
        require_memory(BYTES_FOR_EACH * size, f"{label}, of size {list(shape)},", "Give it a smaller size.")


@lru_cache(maxsize=8)
def _components(shape: tuple[int, ...]) -> np.ndarray:
    """Their numbers, made once for all the sensors of a field."""
    numbers = np.arange(math.prod(shape)).reshape(shape or 1)
    numbers.flags.writeable = False
    return numbers


class Layout:
    """The states come first, then the parameters that have a distribution. The other parameters are `constants`."""

    def __init__(self, states: Mapping[str, Any], parameters: Mapping[str, Any]) -> None:
        if not isinstance(states, Mapping) or not states or not isinstance(parameters, Mapping):
            raise InputError("states and parameters are dictionaries by name, and a model needs at least one state.")
        if shared := sorted(set(states) & set(parameters)):
            raise InputError(f"'{shared[0]}' is both a state and a parameter. Rename one of them.")
        self.constants = {
            name: as_numbers(f"Parameter '{name}'", value)
            for name, value in parameters.items()
            if not isinstance(value, Distribution | Dependent)
        }
        self.variables: dict[str, Variable] = {}
        self.size = 0
        self.states = [self._add(name, prior) for name, prior in states.items()]
        self.state_size = self.size
        self.parameters = [self._add(name, prior) for name, prior in parameters.items() if name not in self.constants]
        self.computed = [state for state in self.states if isinstance(state.prior, Computed)]

    @property
    def dependent(self) -> list[Variable]:
        """The parameters whose prior depends on others, each after those."""
        depths = {own.name: own.prior.depth for own in self.parameters if isinstance(own.prior, Dependent)}
        return [self.variables[name] for name in sorted(depths, key=depths.__getitem__)]

    @property
    def parents(self) -> set[str]:
        """The names of the parameters on which another's prior depends."""
        return set[str]().union(*(own.prior.reads for own in self.parameters if isinstance(own.prior, Dependent)))

    @property
    def given(self) -> dict[str, Samples]:
        """The priors that are members, by their variable's name."""
        return {name: own.prior for name, own in self.variables.items() if isinstance(own.prior, Samples)}

    @cached_property
    def masking(self) -> dict[str, Samples]:
        """Those of them that have masked cells."""
        return {name: own for name, own in self.given.items() if own.masks}

    @property
    def masked(self) -> Tensor | None:
        """Which variables (variables,) are masked cells, if any are. Their values are finite, and mean nothing."""
        if not self.masking:
            return None
        masked = torch.zeros(self.size, dtype=torch.bool, device="cpu")
        for name, own in self.masking.items():
            masked[self.variables[name].place] = own.mask.flatten()
        return masked

    @property
    def scored(self) -> slice | np.ndarray:
        """Picks the states that are not masked from the vector of variables."""
        masked = self.masked
        return slice(self.state_size) if masked is None else np.flatnonzero(~masked[: self.state_size].numpy())

    def shown(self, values: dict[str, Any]) -> dict[str, Any]:
        """States or parameters by name, with their masked cells filled for a user's function."""
        if not self.masking:
            return values
        return values | {name: own.shown(values[name]) for name, own in self.masking.items() if name in values}

    def covered(self, name: str, value: Any, blank: float = 0.0) -> Any:
        """What a user gave or computed for a variable, with `blank` in place of whatever its masked cells hold."""
        own = self.masking.get(name)
        if own is None or tuple(getattr(value, "shape", ()))[-own.mask.ndim :] != own.event_shape:
            return value
        return own.covered(value if hasattr(value, "numel") else torch.tensor(np.array(value), device="cpu"), blank)

    @cached_property
    def names(self) -> list[str]:
        """One name for each entry of the vector of variables: the states, then the estimated parameters."""
        return [name for variable in self.variables.values() for name in component_names(variable.name, variable.shape)]

    def selection(self, name: str, user: str = "a sensor") -> tuple[Variable, np.ndarray]:
        """The variable in `x`, `x[3]`, `x[::2]` or `field[2,:]`, and the chosen components of it, in their shape."""
        match = None if name in self.variables else _SELECTION.fullmatch(name)
        variable = self.variable(user, match[1] if match else name)
        chosen = _components(variable.shape)
        try:
            chosen = np.asarray(chosen[tuple(map(_index, match[2].split(",")))]) if match else chosen
        except IndexError:
            chosen = np.empty(0, int)
        if not chosen.size:
            extent = " × ".join(map(str, variable.shape or [1]))
            raise InputError(f"'{name}' selects nothing: '{variable.name}' has {extent} component(s).")
        return variable, chosen

    def locate(self, name: str, user: str = "a sensor") -> Sequence[int]:
        """Where such a selection lies in the vector of variables."""
        variable, chosen = self.selection(name, user)
        places = (variable.place.start + chosen).ravel().tolist()
        step = places[1] - places[0] if len(places) > 1 else 1
        return places if len(variable.shape) > 1 else range(places[0], places[-1] + step, step)

    def variable(self, user: str, name: str) -> Variable:
        """The variable that the setting `user` names."""
        if name in self.constants:
            raise InputError(f"'{name}' in {user} is a known parameter. Give it a prior, or leave it out of {user}.")
        require_choice(f"variable in {user}:", name, self.variables)
        return self.variables[name]

    def per_component(self, user: str, name: str, value: Any, *, finite: bool = True, blank: float = 0.0) -> Tensor:
        """A setting's one number, or its numbers, for each component of a variable. Masked cells may be `blank`."""
        value = self.covered(name, value, blank)
        numbers, size = as_numbers(f"{user} of '{name}'", value, finite=finite), self.variables[name].size
        if numbers.numel() not in (1, size):
            raise InputError(f"{user} of '{name}' has {numbers.numel()} values for {size} component(s).")
        return numbers.reshape(-1).expand(size)

    def _add(self, name: str, prior: Any) -> Variable:
        if not isinstance(name, str) or not name:
            raise InputError(f"A state's or parameter's name must be text, not {name!r}.")
        if isinstance(prior, Distribution):
            shape = tuple(prior.batch_shape + prior.event_shape)
            require_room_for(f"'{name}'", shape)
            prior = on_cpu(prior)
        elif isinstance(prior, Computed | Dependent):
            shape = prior.shape
            require_room_for(f"'{name}'", shape)
        else:
            require_room_for(f"'{name}'", getattr(prior, "shape", ()))
            prior = as_numbers(f"State '{name}' (unless it is a distribution)", prior)
            shape = tuple(prior.shape)
        if 0 in shape:
            raise InputError(f"'{name}' has shape {shape}, and so no components.")
        variable = Variable(name, prior, shape, slice(self.size, self.size + math.prod(shape)))
        self.variables[name] = variable
        self.size = variable.place.stop
        return variable


def _index(text: str) -> int | slice:
    return slice(*(int(end) if end.strip() else None for end in text.split(":"))) if ":" in text else int(text)
