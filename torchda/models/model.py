"""A dynamical system: its right-hand side, and what is known about its states and parameters."""

import copy
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchda.errors import InputError, require_choice, require_number
from torchda.models.priors import ScatteredNormal, draw, support_of
from torchda.randomness import Stream, generator, uniform

Bounds = tuple[float | Tensor | None, float | Tensor | None]


@dataclass(frozen=True)
class Variable:
    """A state or an estimated parameter, and its place in the model's vector of variables."""

    name: str
    prior: Distribution | Tensor
    shape: tuple[int, ...]
    place: slice

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start


def as_numbers(label: str, value: Any, *, finite: bool = True) -> Tensor:
    """A user's number, list or array as float64 on the CPU."""
    try:
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{label} must be a number or an array of numbers, not {value!r}.") from None
    if numbers.isnan().any() or (finite and numbers.isinf().any()):
        raise InputError(f"{label} must be finite, not {value!r}.")
    return numbers


class Model:
    """An ODE `dx/dt = rhs(t, x, p)` with priors.

    Args:
        rhs: Returns each state's rate in a dictionary. It is written for one member: `x.name` and `p.name` are
            torch scalars or vectors.
        states: Each state at the start: a number or vector if known, a distribution if not.
        parameters: Likewise. Those with a distribution are estimated, and stay inside its support.
        bounds: `(low, high)` by name, with `None` for an open end.
        process_noise: By name, the standard deviation of Brownian noise per square root of time.
        log_scale: The variables whose logarithm is updated. By default, those whose prior covers the positive
            half-line; a state must also be bounded below by zero.
        positions: For localised filters, the coordinates of a vector's components: (size,) or (size, dimensions).
            By default a vector state lies at 0, 1, 2, ...
        period: The length after which positions wrap around.
    """

    def __init__(
        self,
        rhs: Callable[[Any, Any, Any], Mapping[str, Any]],
        states: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        *,
        bounds: Mapping[str, Bounds] | None = None,
        process_noise: Mapping[str, Any] | None = None,
        log_scale: Iterable[str] | None = None,
        positions: Mapping[str, Any] | None = None,
        period: float | None = None,
    ) -> None:
        parameters = parameters or {}
        if not callable(rhs):
            raise InputError(f"The right-hand side must be a function (t, x, p), not {rhs!r}.")
        if not isinstance(states, Mapping) or not states or not isinstance(parameters, Mapping):
            raise InputError("states and parameters are dictionaries by name, and a model needs at least one state.")
        if shared := sorted(set(states) & set(parameters)):
            raise InputError(f"'{shared[0]}' is both a state and a parameter. Rename one of them.")
        if period is not None:
            require_number("period", period, 0, above=True)
        self.rhs, self.period = rhs, period
        self.constants = {
            name: as_numbers(f"Parameter '{name}'", value)
            for name, value in parameters.items()
            if not isinstance(value, Distribution)
        }
        self.variables: dict[str, Variable] = {}
        self.size = 0
        self.states = [self._add(name, prior) for name, prior in states.items()]
        self.state_size = self.size
        self.parameters = [self._add(name, prior) for name, prior in parameters.items() if name not in self.constants]
        self.lower, self.upper = self._limits(bounds or {})
        self.bounded = bool(self.lower.isfinite().any() or self.upper.isfinite().any())
        self.logarithmic = self._logarithmic(log_scale)
        self.process_noise = torch.zeros_like(self.lower)
        for name, level in (process_noise or {}).items():
            self.process_noise[self._variable("process_noise", name).place] = self._spread("process_noise", name, level)
        if (self.process_noise < 0).any():
            raise InputError("process_noise is a standard deviation and cannot be negative.")
        self.noisy = bool(self.process_noise.any())
        self.positions = self._positions(positions or {})

    @cached_property
    def names(self) -> list[str]:
        """One name for each entry of the vector of variables: the states, then the estimated parameters."""
        return [
            f"{variable.name}[{index}]" if variable.shape else variable.name
            for variable in self.variables.values()
            for index in range(variable.size)
        ]

    def locate(self, name: str) -> range:
        """Where `x`, `x[3]` or `x[::2]` lies in the vector of variables."""
        match = None if name in self.variables else re.fullmatch(r"(.+)\[(-?\d+|-?\d*:-?\d*(?::[1-9]\d*)?)\]", name)
        variable = self._variable("a sensor", match[1] if match else name)
        places = range(variable.place.start, variable.place.stop)
        if match and ":" in match[2]:
            places = places[slice(*(int(part) if part else None for part in match[2].split(":")))]
        elif match:
            places = places[int(match[2]) :][:1] if int(match[2]) >= -len(places) else range(0)
        if not places:
            raise InputError(f"'{name}' selects nothing: '{variable.name}' has {variable.size} component(s).")
        return places

    def sample(self, count: int, rng: Generator) -> Tensor:
        """Draws from the prior, inside the bounds, as float64 on the CPU: (count, variables)."""
        return torch.cat([self.sample_of(variable, count, rng) for variable in self.variables.values()], -1)

    def sample_of(self, variable: Variable, count: int, rng: Generator) -> Tensor:
        prior = variable.prior
        if isinstance(prior, Tensor):
            return prior.reshape(1, -1).expand(count, -1)
        lower, upper = self.lower[variable.place], self.upper[variable.place]
        values = draw(prior, count, rng).reshape(count, -1)
        # Bounds truncate the prior; clipping alone would pile its tail up on them.
        for _ in range(100):
            outside = (values < lower) | (values > upper)
            if not outside.any():
                break
            if prior.event_shape:
                outside = outside.any(-1, keepdim=True)
            values = torch.where(outside, draw(prior, count, rng).reshape(count, -1), values)
        return values.clamp(lower, upper)

    def offsets(self, seed: int, runs: range) -> Tensor:
        """How far each run's own prior lies from the shared one: (runs, 1, variables)."""
        widths = torch.zeros_like(self.lower)
        for variable in self.variables.values():
            if isinstance(variable.prior, ScatteredNormal):
                widths[variable.place] = variable.prior.width
        if not widths.any():
            return widths.expand(len(runs), 1, -1)
        draws = [uniform((1, self.size), widths, generator(seed, Stream.PRIOR_MEAN, run)) for run in runs]
        return (torch.stack(draws) - 0.5) * widths

    def clip(self, values: Tensor) -> Tensor:
        """`values` (..., variables), moved onto the bounds that they cross."""
        return values.clamp(self.lower.to(values), self.upper.to(values)) if self.bounded else values

    def as_written(self) -> "Model":
        """The same model without a log scale, in which nothing is clipped to the bounds."""
        plain = copy.copy(self)
        plain.logarithmic, plain.bounded = [], False
        return plain

    def to_update_scale(self, values: Tensor) -> Tensor:
        """Members (runs, members, ..., variables) with the logarithm taken of the `log_scale` variables."""
        if not self.logarithmic:
            return values
        values, part = values.clone(), values[..., self.logarithmic]
        # A member at zero would have no logarithm, so it joins the smallest positive one.
        smallest = part.where(part > 0, torch.inf).amin(1, keepdim=True).nan_to_num(posinf=torch.finfo(part.dtype).tiny)
        values[..., self.logarithmic] = torch.maximum(part, smallest).log()
        return values

    def from_update_scale(self, values: Tensor) -> Tensor:
        """The inverse of `to_update_scale`, inside the bounds."""
        if self.logarithmic:
            values = values.clone()
            values[..., self.logarithmic] = values[..., self.logarithmic].exp()
        return self.clip(values)

    def clip_on_update_scale(self, values: Tensor) -> Tensor:
        if not self.bounded:
            return values
        ends = torch.stack([self.lower, self.upper])
        ends[:, self.logarithmic] = ends[:, self.logarithmic].log()
        return values.clamp(*ends.to(values))

    def _add(self, name: str, prior: Any) -> Variable:
        if not isinstance(name, str) or not name:
            raise InputError(f"A state's or parameter's name must be text, not {name!r}.")
        if isinstance(prior, Distribution):
            shape = tuple(prior.batch_shape + prior.event_shape)
        else:
            prior = as_numbers(f"State '{name}' (unless it is a distribution)", prior)
            shape = tuple(prior.shape)
        if len(shape) > 1 or 0 in shape:
            raise InputError(f"'{name}' has shape {shape}. Give a scalar or a vector, and reshape it inside the model.")
        variable = Variable(name, prior, shape, slice(self.size, self.size + math.prod(shape)))
        self.variables[name] = variable
        self.size = variable.place.stop
        return variable

    def _variable(self, user: str, name: str) -> Variable:
        if name in self.constants:
            raise InputError(f"'{name}' in {user} is a known parameter. Give it a prior, or leave it out of {user}.")
        require_choice(f"variable in {user}:", name, self.variables)
        return self.variables[name]

    def _spread(self, user: str, name: str, value: Any, *, finite: bool = True) -> Tensor:
        numbers, size = as_numbers(f"{user} of '{name}'", value, finite=finite), self.variables[name].size
        if numbers.numel() not in (1, size):
            raise InputError(f"{user} of '{name}' has {numbers.numel()} values for {size} component(s).")
        return numbers.reshape(-1).expand(size)

    def _limits(self, bounds: Mapping[str, Bounds]) -> tuple[Tensor, Tensor]:
        lower = torch.full((self.size,), -math.inf, dtype=torch.float64, device="cpu")
        upper = -lower
        given = [(name, ends) for name, ends in bounds.items() if name not in self.constants]
        supports = {n: support_of(v.prior) for n, v in self.variables.items() if isinstance(v.prior, Distribution)}
        for name, ends in [(variable.name, supports[variable.name]) for variable in self.parameters] + given:
            variable = self._variable("bounds", name)
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"The bounds of '{name}' must be a pair (low, high), not {ends!r}.")
            low, high = lower[variable.place], upper[variable.place]
            if ends[0] is not None:
                low.clamp_(min=self._spread("The lower bound", name, ends[0], finite=False))
            if ends[1] is not None:
                high.clamp_(max=self._spread("The upper bound", name, ends[1], finite=False))
            least, most = (variable.prior,) * 2 if isinstance(variable.prior, Tensor) else supports[name]
            if ((low >= high) | (high < least) | (low > most)).any():
                raise InputError(f"The bounds {tuple(ends)} of '{name}' leave no room for its prior or its value.")
        return lower, upper

    def _logarithmic(self, names: Iterable[str] | None) -> list[int]:
        if names is None:
            names = [
                name
                for name, variable in self.variables.items()
                if isinstance(variable.prior, Distribution)
                and (self.lower[variable.place] >= 0).all()
                and (as_numbers(name, support_of(variable.prior)[0], finite=False) == 0).all()
                and as_numbers(name, support_of(variable.prior)[1], finite=False).isinf().all()
            ]
        places = [self._variable("log_scale", name).place for name in ([names] if isinstance(names, str) else names)]
        chosen = sorted({index for place in places for index in range(place.start, place.stop)})
        if negative := [self.names[index] for index in chosen if self.lower[index] < 0]:
            raise InputError(f"'{negative[0]}' is in log_scale but may be negative. Bound it below by zero.")
        return chosen

    def _positions(self, positions: Mapping[str, Any]) -> Tensor:
        """(variables, dimensions), with NaN for what has no place in space."""
        given = {name: as_numbers(f"positions of '{name}'", value) for name, value in positions.items()}
        given = given or {v.name: torch.arange(v.size, device="cpu").double() for v in self.states if v.shape}
        dimensions = max((value.shape[-1] for value in given.values() if value.ndim == 2), default=1)
        table = self.lower.new_full((self.size, dimensions), math.nan)
        for name, value in given.items():
            variable = self._variable("positions", name)
            if value.numel() != variable.size * dimensions:
                raise InputError(f"positions of '{name}' need the shape ({variable.size}, {dimensions}).")
            table[variable.place] = value.reshape(variable.size, dimensions)
        return table
