"""What a training changes: the weights that a model's functions hold, and its unknown parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

from torchda.models.captured import Captured
from torchda.models.model import Model, moving_variables
from torchda.observations.sensors import Sensor
from torchda.randomness import Stream, generator

DRAWS = 1001  # From a prior that does not state its median or spread.


def weights_of(model: Model, sensors: Iterable[Sensor] = ()) -> dict[str, Tensor]:
    """By name, all tensors of the modules that the functions call, and other tensors that need a gradient."""
    functions: list[object] = [model.rhs, *model.varying_noise.values()]
    for sensor in sensors:
        functions += [sensor.measures, *(own.source for own in sensor.law.varying.values())]
    captured = Captured("The model", [own for own in functions if callable(own)])
    weights = {
        f"module{number}.{name}": tensor
        for number, module in enumerate(captured.modules)
        for name, tensor in module.state_dict(keep_vars=True).items()
        if isinstance(tensor, Tensor)
    }
    loose = [own for own in captured.leaves if all(own is not weight for weight in weights.values())]
    weights |= {f"tensor{number}": tensor for number, tensor in enumerate(loose)}
    return {name: own for own, name in {own: name for name, own in reversed(weights.items())}.items()}  # Each once.


@torch.no_grad()
def set_weights(weights: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> None:
    for name, weight in weights.items():
        weight.copy_(values[name])


def copies_of(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: own.detach().clone() for name, own in tensors.items()}


def trainable_parameters(model: Model) -> list[str]:
    """Those with one unknown value for the whole record, and known ones that need a gradient.

    The filter estimates the others as ever: those that drift, those of each group, and shares of a whole.
    """
    moving = {own.name for own in moving_variables(model)}
    others = {place for simplex in model.bounds.simplices for place in range(model.size)[simplex]}
    shared = set(model.shared) - others
    names = [own.name for own in model.parameters if own.place.start in shared and own.name not in moving]
    return names + [name for name, value in model.constants.items() if value.requires_grad]


class Coordinates:
    """A parameter as numbers without bounds, of which one is about a prior's standard deviation."""

    def __init__(self, model: Model, name: str) -> None:
        if name in model.constants:
            self.shape, draws = model.constants[name].shape, model.constants[name].detach().reshape(1, -1)
            self.lower, self.upper = torch.full_like(draws[0], -torch.inf), torch.full_like(draws[0], torch.inf)
        else:
            variable = model.variables[name]
            self.shape = torch.Size(variable.shape)
            self.lower, self.upper = model.lower[variable.place].detach(), model.upper[variable.place].detach()
            draws = model.sample_of(variable, DRAWS, generator(0, Stream.PROBE)).detach()
        opened = self._opened(draws)
        low, self.centre, high = opened.quantile(opened.new_tensor([0.16, 0.5, 0.84]), 0)
        if isinstance(prior := getattr(model.variables.get(name), "prior", None), Normal):
            loc = self._opened(prior.loc.detach().double().flatten())
            self.centre = loc.where(self.lower.isinf() & self.upper.isinf(), self.centre)
        spread = (high - low) / 2 if len(draws) > 1 else self.centre.abs().where(self.centre != 0, 1.0)
        self.unit = spread.where(self.lower.isinf() & self.upper.isinf(), 1.0)  # Of a logarithm, one is a large step.
        self.free = torch.zeros_like(self.centre, requires_grad=True)

    def described(self) -> list[float]:
        """What gives `free` its meaning."""
        return [float(own.sum()) for own in (self.centre, self.unit)]

    def _opened(self, values: Tensor) -> Tensor:
        below, above = (values - self.lower).clamp_min(1e-300).log(), (self.upper - values).clamp_min(1e-300).log()
        logarithms = below.where(self.lower.isfinite(), 0.0) - above.where(self.upper.isfinite(), 0.0)
        return values.where(self.lower.isinf() & self.upper.isinf(), logarithms)

    def value(self) -> Tensor:
        """(components,)"""
        opened, below, above = self.centre + self.unit * self.free, self.lower.isfinite(), self.upper.isfinite()
        lower, upper = self.lower.where(below, 0.0), self.upper.where(above, 0.0)
        logarithm = opened.where(below | above, 0.0)
        one_sided = torch.where(below, lower + logarithm.exp(), upper - (-logarithm).exp())
        return torch.where(below & above, lower.lerp(upper, logarithm.sigmoid()), one_sided).where(
            below | above, opened
        )


def noise_name(state: str) -> str:
    return f"process_noise_{state}"


def with_unknown_noise(model: Model, interval: float) -> Model:
    """A model without any noise gets an unknown level on each state, which starts at its spread in each interval.

    A model that is still to be learnt is wrong, and without noise its members would soon ignore the measurements.
    """
    if model.random:
        return model
    draws, levels = model.sample(16, generator(0, Stream.PROBE)).detach(), {}
    steps = interval if model.continuous else interval / (model.time_step or interval)
    for state in (own for own in model.states if own.name not in model.counters):
        own = draws[:, state.place]
        size = float(own.var(0).mean().sqrt()) or 0.1 * float(own.abs().mean()) or 0.1
        levels[state.name] = LogNormal(torch.tensor(size / steps**0.5, dtype=torch.float64, device="cpu").log(), 1e-3)
    parameters = dict(model.arguments["parameters"] or {}) | {noise_name(name): own for name, own in levels.items()}
    noise = {name: noise_name(name) for name in levels}
    arguments: dict[str, Any] = model.arguments | {"parameters": parameters, "process_noise": noise}
    return Model(**arguments)
