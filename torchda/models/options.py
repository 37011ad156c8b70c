"""Some of a model's options: process noise, counters, starts that are computed from the parameters, and restarts."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchda.errors import InputError, as_numbers, described, listed_names, require_choice, require_number
from torchda.models.calling import Placing
from torchda.models.captured import Captured
from torchda.models.correlation import Correlated
from torchda.models.covariance import Placed, as_covariance, names_in, require_once_each, varies
from torchda.models.distributions import on_cpu
from torchda.models.layout import Computed, Dependent, Layout, Variable
from torchda.models.named import Named, noting, split
from torchda.models.sampling import draw
from torchda.randomness import Stream, generator

Level = Callable[[Any, Any, Any], Any]  # Of (t, x, p).
ON_A_STEP = 1e-6  # The share of a map's step by which a time may miss it.
START_ADVICE = "Give the uncertain part a parameter of its own, with a prior."


@dataclass(frozen=True)
class Restarts:
    """What happens in place of an interval's steps, if one of two inputs is not zero at its beginning.

    By the input `sets`, some states get these `values`. Then, by `settles`, all go to their steady state.
    """

    values: Callable[[Any, Any, Any], Mapping[str, Any]]  # Of (t, x, p).
    sets: str
    settles: str


def process_noise_of(model: Placed, given: Mapping[Any, Any]) -> tuple[Tensor, dict[str, Level], list[Correlated]]:
    """The levels that are numbers (variables,), by name those that are a function or a parameter, and correlations."""
    if not isinstance(given, Mapping):
        raise InputError("process_noise is a dictionary by the name of a state or a parameter, as in {'x': 0.1}.")
    fixed, varying, correlated = torch.zeros(model.size, dtype=torch.float64, device="cpu"), {}, []
    require_once_each([name for key in given for name in names_in(model, key)], "process_noise")
    for key, level in given.items():
        names = names_in(model, key)
        if (covariance := as_covariance(f"process_noise of '{key}'", level)) is not None:
            correlated.append(part := covariance.on(model, names, "process_noise"))
            if not varies(level := covariance.std):
                fixed[part.places] = part.std
                continue
        for name in names:
            variable, own = model.variable("process_noise", name), level
            if isinstance(own, str):
                known = [*model.constants, *(parameter.name for parameter in model.parameters)]
                require_choice(f"parameter for the process noise of '{name}':", own, known)
                own = model.constants.get(own, parameter_named(own))
            if callable(own):
                varying[name] = own
            elif len(shape := getattr(own, "shape", ())) > 1 and math.prod(shape) > variable.size:
                raise InputError(
                    f"process_noise of '{name}' has the shape {tuple(shape)}, and there are {variable.size} cells. Say "
                    "what it is: da.Covariance(matrix), da.Covariance(factor=...) or da.Covariance(samples=...)."
                )
            else:
                fixed[variable.place] = model.per_component("process_noise", name, own)
    if (fixed < 0).any():
        raise InputError("process_noise is a standard deviation and cannot be negative.")
    return fixed, varying, correlated


def parameter_named(name: str) -> Level:
    return lambda t, x, p: p[name]


def counters_of(
    layout: Layout, given: Iterable[str] | Mapping[str, float | None], time_step: float | None
) -> dict[str, float | None]:
    """Each counter's period, or None for one that goes back after each row.

    A counter is a state that counts what has happened since it last went back to zero, such as a week's new cases.
    """
    periods = dict(given) if isinstance(given, Mapping) else dict.fromkeys(listed_names("counters", given))
    for name, period in periods.items():
        if layout.variable("counters", name).place.start >= layout.state_size:
            raise InputError(f"The counter '{name}' is a parameter. A counter is a state that the model adds to.")
        if period is None:
            continue
        require_number(f"The period of the counter '{name}'", period, 0, above=True)
        if time_step is not None and abs(period / time_step - max(1, round(period / time_step))) > ON_A_STEP:
            raise InputError(f"The period of the counter '{name}' must be a multiple of the time_step, {time_step:g}.")
    return periods


def with_computed_starts(states: Mapping[str, Any], parameters: Mapping[str, Any]) -> Mapping[str, Any]:
    """The states with each function `p -> value` as a `Computed`, whose shape a draw from the prior tells."""
    if not (isinstance(states, Mapping) and isinstance(parameters, Mapping) and any(map(callable, states.values()))):
        return states
    rng, trial = generator(0, Stream.PROBE), {}
    for name, given in parameters.items():
        given = given.example if isinstance(given, Dependent) else given
        if isinstance(given, Distribution):
            trial[name] = draw(on_cpu(given), 1, rng).reshape(given.batch_shape + given.event_shape)
        else:
            trial[name] = as_numbers(f"Parameter '{name}'", given)
    return {name: _tried(name, start, trial) if callable(start) else start for name, start in states.items()}


def _tried(name: str, function: Callable[[Any], Any], parameters: Mapping[str, Tensor]) -> Computed:
    reads, captured = set[str](), Captured(f"The start of '{name}'", [function], START_ADVICE)
    try:
        shape = tuple(_evaluated(function, parameters, noting(reads)).shape)
    except Exception as error:
        raise InputError(
            f"The start of '{name}' must be a function of p alone that returns numbers, and it failed on a draw from "
            f"the prior: {described(error)}"
        ) from error
    captured.require_repeatable(lambda: _evaluated(function, parameters).detach().numpy().tobytes())
    return Computed(function, shape, frozenset(reads | (captured.names & parameters.keys())))


def started(layout: Layout, values: Tensor) -> Tensor:
    """Members (..., variables) in which the computed starts follow from the parameters."""
    if not layout.computed:
        return values
    parameters, values = values[..., layout.state_size :].flatten(0, -2).cpu().double(), values.clone()
    for state in layout.computed:
        assert isinstance(state.prior, Computed)
        captured = Captured(f"The start of '{state.name}'", [state.prior.function], START_ADVICE)
        starts = captured.without_own_draws(partial(_for_each, partial(_start, layout, state), parameters))
        values[..., state.place] = starts.reshape(*values.shape[:-1], -1).to(values)
    return values


def _start(layout: Layout, state: Variable, parameters: Tensor) -> Tensor:
    assert isinstance(state.prior, Computed)
    return _evaluated(state.prior.function, layout.constants | split(layout.parameters, parameters))


def _evaluated(function: Callable[[Any], Any], parameters: Mapping[str, Tensor], named: type[Named] = Named) -> Tensor:
    """On copies, and on the CPU also if the function has captured a GPU's tensors."""

    def on_copies() -> Tensor:
        return _as_tensor(function(named({name: value.clone() for name, value in parameters.items()})))

    with suppress(RuntimeError):
        return on_copies()
    with Placing(torch.empty(0, dtype=torch.float64, device="cpu")):
        return on_copies()


def _for_each(function: Callable[[Tensor], Tensor], members: Tensor) -> Tensor:
    """A start is found once, so one that is written with NumPy or `if` may take a loop."""
    with suppress(RuntimeError, TypeError):
        return torch.vmap(function)(members)
    return torch.stack([function(member) for member in members])


def _as_tensor(value: Any) -> Tensor:
    if isinstance(value, Distribution):
        raise InputError("it returned a distribution. Give the uncertain part a parameter of its own")
    if isinstance(value, list | tuple):
        return torch.stack([_as_tensor(item) for item in value])
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")
