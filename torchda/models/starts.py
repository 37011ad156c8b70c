"""States whose start is computed from the parameters."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchda.errors import InputError, as_numbers, described
from torchda.models.captured import Captured
from torchda.models.layout import Computed, Layout, Variable
from torchda.models.named import Named, noting, split
from torchda.models.placement import Placing
from torchda.models.relocation import on_cpu
from torchda.models.sampling import draw
from torchda.randomness import Stream, generator

ADVICE = "Give the uncertain part a parameter of its own, with a prior."


def with_computed_starts(states: Mapping[str, Any], parameters: Mapping[str, Any]) -> Mapping[str, Any]:
    """The states with each function `p -> value` as a `Computed`, whose shape a draw from the prior tells."""
    if not (isinstance(states, Mapping) and isinstance(parameters, Mapping) and any(map(callable, states.values()))):
        return states
    rng, trial = generator(0, Stream.PROBE), {}
    for name, given in parameters.items():
        if isinstance(given, Distribution):
            trial[name] = draw(on_cpu(given), 1, rng).reshape(given.batch_shape + given.event_shape)
        else:
            trial[name] = as_numbers(f"Parameter '{name}'", given)
    return {name: _tried(name, start, trial) if callable(start) else start for name, start in states.items()}


def _tried(name: str, function: Callable[[Any], Any], parameters: Mapping[str, Tensor]) -> Computed:
    reads, captured = set[str](), Captured(f"The start of '{name}'", [function], ADVICE)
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
        captured = Captured(f"The start of '{state.name}'", [state.prior.function], ADVICE)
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
