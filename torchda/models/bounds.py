"""The region in which a model's variables must stay, and the ways back into it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchda.devices import sent
from torchda.errors import AssimilationWarning, InputError
from torchda.models.distributions import Support, support_of
from torchda.models.layout import Computed, Dependent, Layout
from torchda.models.priors import LogUniform

Ends = tuple[float | Tensor | None, float | Tensor | None]


@dataclass(frozen=True)
class Bounds:
    """The user's bounds, and each estimated parameter's support. Tensors are (variables,), float64, on the CPU."""

    lower: Tensor
    upper: Tensor
    states: int
    simplices: Sequence[slice]  # Shares that sum to one.
    # How many standard deviations the prior's mean keeps from the edge of its support; infinite where unknown.
    clearance: Tensor

    @cached_property
    def finite(self) -> bool:
        return bool(self.lower.isfinite().any() or self.upper.isfinite().any())

    @cached_property
    def confines_parameters(self) -> bool:
        return bool(self.lower[self.states :].isfinite().any() or self.upper[self.states :].isfinite().any())

    def lifted(self) -> "Bounds":
        """Bounds that hold nothing back."""
        endless = torch.full_like(self.upper, math.inf)
        return replace(self, lower=-endless, upper=endless, simplices=())

    def clip(self, values: Tensor) -> Tensor:
        """`values` (..., variables), moved onto the bounds that they cross."""
        if not self.finite:
            return values
        clipped = values.clamp(sent(self.lower, values), sent(self.upper, values))
        if not self.simplices:
            return clipped
        totals = torch.ones_like(clipped)
        for simplex in self.simplices:
            totals[..., simplex] = clipped[..., simplex].sum(-1, keepdim=True)
        return clipped / totals

    def reflect(self, values: Tensor) -> Tensor:
        """Mirrors parameters at the bounds that they cross, so that none gathers on them. States are clipped.

        A state may well rest on its bound, as an empty tank does.
        """
        clipped = self.clip(values)
        # To ask a GPU whether any has crossed would be to wait for it.
        if not self.confines_parameters or (values.is_cpu and torch.equal(clipped, values)):
            return clipped
        lower, upper, parameters = (sent(part, values)[..., self.states :] for part in (self.lower, self.upper, values))
        nearest, width = parameters.clamp(lower, upper), upper - lower
        # Between two bounds, a long way out is mirrored back and forth.
        beyond = (parameters - nearest).abs().fmod(2 * width)
        mirrored = nearest + (nearest - parameters).sign() * beyond.minimum(2 * width - beyond)
        return self.clip(torch.cat([values[..., : self.states], mirrored], -1))


def bounds_of(layout: Layout, given: Mapping[str, Ends]) -> Bounds:
    upper = torch.full((layout.size,), math.inf, dtype=torch.float64, device="cpu")
    lower, clearance, simplices = -upper, upper.clone(), list[slice]()
    supports = {name: _support(variable.prior) for name, variable in layout.variables.items()}
    for name, support in supports.items():
        if not (support.whole or support.correlations):
            warn_of_support(layout.variables[name].prior, "Give it bounds, or use free parameters.")
    for parameter in layout.parameters:
        place, support = parameter.place, supports[parameter.name]
        lower[place], upper[place] = support.lower, support.upper
        clearance[place] = _clearance(parameter.prior, support)
        simplices += [slice(place.start + own.start, place.start + own.stop) for own in support.simplices]
    for name, ends in given.items():
        if name in layout.constants:
            continue
        place = layout.variable("bounds", name).place
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f"The bounds of '{name}' must be a pair (low, high), not {ends!r}.")
        low, high = lower[place], upper[place]
        if ends[0] is not None:
            low.clamp_(min=layout.per_component("The lower bound", name, ends[0], finite=False, blank=-math.inf))
        if ends[1] is not None:
            high.clamp_(max=layout.per_component("The upper bound", name, ends[1], finite=False, blank=math.inf))
        if ((low >= high) | (high < supports[name].lower) | (low > supports[name].upper)).any():
            raise InputError(f"The bounds {tuple(ends)} of '{name}' leave no room for its prior or its value.")
    return Bounds(lower, upper, layout.state_size, tuple(simplices), clearance)


def warn_of_support(prior: object, advice: str) -> None:
    law = prior.example if isinstance(prior, Dependent) else prior
    assert isinstance(law, Distribution)
    message = f"The filters cannot keep to the support of {type(law).__name__}, which is {law.support}. "
    warnings.warn(message + advice, AssimilationWarning, stacklevel=4)


def _support(prior: Distribution | Tensor | Computed | Dependent) -> Support:
    if isinstance(prior, Dependent):
        return prior.support
    if isinstance(prior, Computed):
        return Support(*torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64, device="cpu"))
    return Support(prior.flatten(), prior.flatten()) if isinstance(prior, Tensor) else support_of(prior)


def _clearance(prior: object, support: Support) -> Tensor | float:
    prior = prior.example if isinstance(prior, Dependent) else prior
    assert isinstance(prior, Distribution)
    if isinstance(prior, LogUniform):
        return math.sqrt(3)  # That of the uniform law which its logarithm has.
    try:
        mean, std = (moment.detach().to(support.lower).flatten() for moment in (prior.mean, prior.stddev))
    except NotImplementedError:
        return math.inf
    return (torch.minimum(mean - support.lower, support.upper - mean) / std).nan_to_num(math.inf, math.inf)
