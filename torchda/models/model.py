"""A dynamical system: its right-hand side, and what is known about its states and parameters."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchda.errors import InputError, as_numbers, listed_names, require_flag, require_number
from torchda.models.bounds import Bounds, Ends, bounds_of
from torchda.models.conditional import Conditional, require_sound_hierarchy
from torchda.models.covariance import Placed
from torchda.models.dependent import with_dependent_priors
from torchda.models.distributions import device_of
from torchda.models.geometry import space_of
from torchda.models.layout import Dependent, Variable
from torchda.models.options import Restarts, counters_of, process_noise_of, started, with_computed_starts
from torchda.models.random import takes_random
from torchda.models.samples import Samples, deal, places_of, require_paired
from torchda.models.sampling import by_quantiles, draw_within, offsets_of, warn_of_rounded_priors
from torchda.models.scale import UpdateScale, logarithmic_places
from torchda.randomness import Stream, generator
from torchda.simulators import Simulator


class Model(Placed):
    """An ODE `dx/dt = rhs(t, x, p)`, a map or a `Simulator`, with priors.

    Args:
        rhs: Returns each state's rate in a dictionary. It is written for one member: `x.name` and `p.name` are
            torch scalars or arrays. It may be a `torch.nn.Module`. None is for one analysis: the states stay as
            they are, and all reports on a track are taken at once.
        states: Each state at the start: a number or array if known, a distribution or `Samples` if not, or a
            function of `p`.
        parameters: Numbers, arrays or distributions. The last are estimated, and stay inside their support. A function
            of `p` that returns a distribution is a prior that depends on other parameters.
        bounds: `(low, high)` by name, with `None` for an open end.
        process_noise: By name, the standard deviation of Brownian noise per square root of time, or for a map per
            step: a number, a parameter's name, or a function `(t, x, p)`, which is read in Itô's sense. A
            `Covariance` makes it correlated in space, and under a tuple of names also between variables.
        log_scale: The variables whose logarithm is updated. By default, those whose prior is `LogUniform` or
            covers the positive half-line; a state must also be bounded below by zero.
        positions: For localised filters and moving sensors, the coordinates of an array's components: (size,) or
            (size, dimensions), or for a grid a dictionary with each axis's coordinates, or its `start` and `step`.
            By default `Samples` lie where their data say, and other states' components at their indices.
        period: The length after which positions wrap around; or one for each dimension, with None for an open one.
        sphere: The radius of a sphere, on which positions are longitude and latitude in degrees.
        breakpoints: Times that no step may cross, because the right-hand side switches there. Adaptive integrators
            find those themselves that a traced function compares `t` with.
        time_step: Makes `rhs` a map, which returns each state's value so much later. With a fourth argument,
            `random`, it draws from `normal`, `uniform`, `gamma`, `poisson`, `binomial` and `euler_multinomial`.
        counters: States that go back to zero after each row; or by name, after each such period from the start.
        per_group: The parameters of which each group has its own, as it has of every state. The others are shared.
        steady_start: Starts an ODE at the steady state that `states` lead to, under the inputs' first levels.
    """

    def __init__(
        self,
        rhs: Callable[..., Mapping[str, Any]] | Simulator | None,
        states: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        *,
        bounds: Mapping[str, Ends] | None = None,
        process_noise: Mapping[Any, Any] | None = None,
        log_scale: Iterable[str] | None = None,
        positions: Mapping[str, Any] | None = None,
        period: float | Sequence[float | None] | None = None,
        sphere: float | None = None,
        breakpoints: Sequence[float] = (),
        time_step: float | None = None,
        counters: Iterable[str] | Mapping[str, float | None] = (),
        per_group: Iterable[str] = (),
        steady_start: bool = False,
    ) -> None:
        # As they were given, so that the model can be posed again with some changed.
        self.arguments = {name: own for name, own in locals().items() if name not in ("self", "__class__")}
        self.arguments |= {name: dict(own) for name, own in self.arguments.items() if isinstance(own, dict)}
        self.static = rhs is None and time_step is None and not process_noise  # Then time makes no difference.
        if rhs is None:
            rhs = Simulator(unchanged, batched=True) if time_step is None else unchanged_map
        if not (callable(rhs) or isinstance(rhs, Simulator)):
            raise InputError(f"The right-hand side must be a function (t, x, p) or a da.Simulator, not {rhs!r}.")
        if time_step is not None:
            require_number("time_step", time_step, 0, above=True)
        self.draws = callable(rhs) and takes_random(rhs)  # Whether it is a random map.
        if self.draws and time_step is None:
            raise InputError(
                "A function with a fourth argument is a random map, which needs a time_step. An ODE takes (t, x, p), "
                "and its noise goes in process_noise; outside code (start, end, x, p) goes in a da.Simulator."
            )
        parameters = with_dependent_priors(parameters or {})
        super().__init__(with_computed_starts(states, parameters), parameters)
        if self.given:
            require_paired(self.given)
            positions, sphere = places_of(self.given, states, positions or {}, sphere)
        self.rhs: Callable[..., Mapping[str, Any]] | Simulator = rhs
        self.period, self.sphere, self.time_step = period, sphere, time_step
        self.priors_device = device_of(*states.values(), *parameters.values())
        require_flag("steady_start", steady_start)
        if steady_start and not self.continuous:
            raise InputError("steady_start is for ODEs. Give a map or a simulator an earlier start, to settle in.")
        self.steady_start = steady_start
        self.restarts: Restarts | None = None
        self.loosely_bounded = frozenset[str]()  # The parameters that may be given a value outside their prior.
        self.counters = counters_of(self, counters, time_step)
        self.bounds = bounds_of(self, bounds or {})
        self.lower, self.upper, self.bounded = self.bounds.lower, self.bounds.upper, self.bounds.finite
        for name, samples in self.given.items():
            samples.require_within(name, *(ends[self.variables[name].place] for ends in (self.lower, self.upper)))
        self.scale = UpdateScale(logarithmic_places(self, self.bounds, log_scale, self.counters), self.bounds)
        self.breakpoints = as_numbers("breakpoints", breakpoints).detach().flatten().unique().numpy()
        self.positions, self.geometry = space_of(self, positions or {}, period, sphere)
        self.process_noise, self.varying_noise, self.correlated = process_noise_of(self, process_noise or {})
        self.noisy = bool(self.process_noise.any() or self.varying_noise)
        self.nowhere = {name for name, own in (positions or {}).items() if own is None}  # These have no place.
        self.indexed = not positions  # Whether the positions are only the states' indices.
        own = {self.variable("per_group", name).name for name in listed_names("per_group", per_group)}
        require_sound_hierarchy(self, self.bounds, own)
        # The places of the variables that all groups have in common.
        self.shared = [place for each in self.parameters if each.name not in own for place in self.locate(each.name)]
        self.held = 0  # How many of the last variables are parameters at given values, which no filter estimates.
        warn_of_rounded_priors(self)

    def holding(self, names: Iterable[str]) -> "Model":
        """The same model for runs that each give these parameters values of their own, in `Context.parameters`.

        They become its last variables, without bounds or a log scale. One with process noise only starts at its value.
        """
        given = dict.fromkeys(names)
        wandering = {own.name for own in moving_variables(self)}.union(*(own.names for own in self.correlated))
        typical, priors = self.sample(1, generator(0, Stream.PROBE))[0].detach(), dict[str, Any]()
        for name, variable in self.variables.items():
            priors[name] = typical[variable.place].reshape(variable.shape) if name in given else variable.prior
        priors |= {name: value.detach() for name, value in self.constants.items() if name in given}
        held = [name for name in priors if name in given and name not in wandering]

        model = copy.copy(self)
        vars(model).pop("names", None)
        vars(model).pop("masking", None)
        model.constants = {name: value for name, value in self.constants.items() if name not in given}
        model.variables, model.size = {}, 0
        free = [model._add(name, prior) for name, prior in priors.items() if name not in held]
        model.parameters = free[len(self.states) :] + [model._add(name, priors[name]) for name in held]
        kept = [place for variable in free for place in self.locate(variable.name)]
        model.held, moved = model.size - len(kept), {old: new for new, old in enumerate(kept)}

        def table(own: Tensor, fill: float) -> Tensor:
            return torch.cat([own[kept], own.new_full((model.held, *own.shape[1:]), fill)])

        model.lower, model.upper = table(self.lower, -math.inf), table(self.upper, math.inf)
        simplices = [
            slice(moved[own.start], moved[own.stop - 1] + 1) for own in self.bounds.simplices if own.start in moved
        ]
        clearance = table(self.bounds.clearance, math.inf)
        model.bounds = Bounds(model.lower, model.upper, self.state_size, tuple(simplices), clearance)
        model.bounded = model.bounds.finite
        model.scale = UpdateScale([moved[place] for place in self.logarithmic if place in moved], model.bounds)
        model.process_noise, model.positions = table(self.process_noise, 0.0), table(self.positions, math.nan)
        model.correlated = [copy.copy(part) for part in self.correlated]
        for part in model.correlated:
            part.places = part.places.new_tensor([moved[place] for place in part.places.tolist()])
        model.shared = [moved[place] for place in self.shared if place in moved]
        return model

    @property
    def free(self) -> int:
        """How many of the first variables a filter estimates."""
        return self.size - self.held

    @property
    def estimated(self) -> list[Variable]:
        """The parameters that are not held."""
        return [parameter for parameter in self.parameters if parameter.place.start < self.free]

    @property
    def simulator(self) -> Simulator | None:
        """The right-hand side, if it is a `Simulator`."""
        return self.rhs if isinstance(self.rhs, Simulator) else None

    @property
    def continuous(self) -> bool:
        """Whether it is an ODE."""
        return self.time_step is None and self.simulator is None

    @property
    def random(self) -> bool:
        """Whether one member can go several ways: by process noise, in a random map, or in a simulator with a seed."""
        return self.noisy or self.draws or (self.simulator is not None and self.simulator.random)

    def names_in(self, group: str | None) -> list[str]:
        """`names`, with the group's name after each of its own variables."""
        shared = range(self.size) if group is None else set(self.shared)
        return [name if place in shared else f"{name}[{group}]" for place, name in enumerate(self.names)]

    def sample(self, count: int, rng: Generator) -> Tensor:
        """Draws from the prior, inside the bounds, as float64 on the CPU: (count, variables)."""
        hand = self._deal(count, rng)
        parts = [self._draws(own, count, rng, hand) for own in self.variables.values()]
        values = torch.cat(parts, -1) if len(parts) > 1 or not self.given else parts[0]
        return self.started(self.redrawn(values, self.dependent, rng))

    def samples(self, count: int, streams: Sequence[Generator]) -> Tensor:
        """What `sample` gives for each generator: (streams, count, variables). Do not draw from them again."""
        values = by_quantiles(self.variables.values(), count, streams) if len(streams) > 1 else None
        if values is None or ((values < self.lower) | (values > self.upper)).any():
            runs = [self.sample(count, rng) for rng in streams]
            return runs[0][None] if self.given and len(runs) == 1 else torch.stack(runs)
        return self.started(values)

    def known_values(self) -> Tensor:
        """A member (variables,) with the values that are given as numbers, and zero for all others."""
        known = torch.zeros_like(self.lower)
        for variable in self.variables.values():
            if isinstance(variable.prior, Tensor):
                known[variable.place] = variable.prior.detach().flatten()
        return known

    def redrawn(self, values: Tensor, variables: Iterable[Variable], rng: Generator) -> Tensor:
        """Members in which these variables are drawn from their priors, given the others.

        The members are (..., variables), or without the states (..., parameters), in float64 on the CPU.
        """
        first, lead, variables = self.size - values.shape[-1], values.shape[:-1], list(variables)
        if not variables:
            return values
        present = [own for own in self.variables.values() if own.place.start >= first]
        parts = {own.name: values[..., own.place.start - first : own.place.stop - first] for own in present}
        hand = self._deal(lead.numel(), rng) if any(own.name in self.given for own in variables) else None
        for own in sorted(variables, key=lambda own: own.prior.depth if isinstance(own.prior, Dependent) else 0):
            if isinstance(own.prior, Dependent):
                parts[own.name] = self.conditional(own, parts).draw(lead, rng)
            else:
                parts[own.name] = self._draws(own, lead.numel(), rng, hand).reshape(*lead, -1)
        return torch.cat(list(parts.values()), -1)

    def conditional(self, variable: Variable, parents: Mapping[str, Tensor]) -> Conditional:
        """A dependent prior at the values (..., components) of the parameters that it reads."""
        return Conditional(self, self.bounds, variable, parents)

    @property
    def own(self) -> list[Variable]:
        """The variables of which each group has its own."""
        shared = set(self.shared)
        return [variable for variable in self.variables.values() if variable.place.start not in shared]

    def started(self, values: Tensor) -> Tensor:
        """Members (..., variables) at the start, with the states that are computed from the parameters set."""
        return self.clip(started(self, values)) if self.computed else values

    def sample_of(self, variable: Variable, count: int, rng: Generator) -> Tensor:
        """Draws (count, components) of one variable, inside its bounds."""
        if not isinstance(variable.prior, Dependent):
            return self._draws(variable, count, rng)
        parameters = self.redrawn(self.lower.new_zeros(count, self.size - self.state_size), self.parameters, rng)
        return parameters[:, variable.place.start - self.state_size : variable.place.stop - self.state_size]

    def _deal(self, count: int, rng: Generator) -> Tensor | slice | None:
        """One for all `Samples`, which keeps them paired."""
        return next((deal(own.count, count, rng) for own in self.given.values()), None)

    def _draws(self, variable: Variable, count: int, rng: Generator, hand: Tensor | slice | None = None) -> Tensor:
        lower, upper = self.lower[variable.place], self.upper[variable.place]
        if not isinstance(variable.prior, Samples):
            return draw_within(variable, lower, upper, count, rng)
        members = variable.prior.dealt(deal(variable.prior.count, count, rng) if hand is None else hand)
        return members.clamp(lower, upper) if self.bounded else members  # To draw again would break the pairs.

    def offsets(self, seed: int, runs: range) -> Tensor:
        """How far each run's own prior lies from the shared one: (runs, 1, variables)."""
        return offsets_of(self, seed, runs)

    def clip(self, values: Tensor) -> Tensor:
        """`values` (..., variables), moved onto the bounds that they cross."""
        return self.bounds.clip(values)

    @property
    def logarithmic(self) -> list[int]:
        """The places of the variables whose logarithm is updated."""
        return self.scale.logarithmic

    def to_update_scale(self, values: Tensor) -> Tensor:
        """Members (runs, members, ..., variables) with the logarithm taken of the `log_scale` variables."""
        return self.scale.apply(values)

    def from_update_scale(self, values: Tensor) -> Tensor:
        """The inverse of `to_update_scale`, clipped to the bounds: points at which the model can be evaluated."""
        return self.clip(self.scale.invert(values))

    def clip_on_update_scale(self, values: Tensor) -> Tensor:
        """As `clip`, for values on the update scale."""
        return self.scale.bounds.clip(values)

    def as_written(self) -> "Model":
        """The same model without a log scale, in which nothing is kept to the bounds."""
        plain = copy.copy(self)
        plain.bounds, plain.bounded = self.bounds.lifted(), False
        plain.scale = UpdateScale([], plain.bounds)
        return plain


def unchanged(start: float, end: float, x: Any, p: Any) -> dict[str, Any]:
    return dict(vars(x))


def unchanged_map(t: Any, x: Any, p: Any) -> dict[str, Any]:
    return dict(vars(x))


def moving_variables(model: Model) -> list[Variable]:
    """The states, and the parameters that have process noise."""
    wandering = (p for p in model.parameters if p.name in model.varying_noise or model.process_noise[p.place].any())
    return [*model.states, *wandering]


def moving_places(model: Model) -> list[int]:
    return [place for variable in moving_variables(model) for place in range(model.size)[variable.place]]
