"""What error each state may have in torch's adaptive steps. The `rules` are those of the kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent
from torchda.solve.kernels.sources import methods, rules
from torchda.solve.solver import Stepper, StepSettings
from torchda.solve.stops import Stops
from torchda.solve.system import System


def typical(states: Tensor, change: Tensor, terms: int) -> Tensor:
    """Each state's usual magnitude (states, 1). One that starts at rest at zero borrows the smallest of the others."""
    scale, moved = (rows.abs().mean(1).reshape(-1, terms).amax(1, keepdim=True) for rows in (states, change))
    scale = torch.where(scale > 0, scale, moved).repeat_interleave(terms, 0)
    smallest = torch.where(scale > 0, scale, math.inf).amin().nan_to_num(posinf=1.0)
    return torch.where(scale > 0, scale, smallest)


@dataclass
class Sizes:
    """What is kept of each state (rows, members) from step to step."""

    peak: Tensor
    birth: Tensor  # The size that it counts as while it leaves zero.
    noise: Tensor  # Of its rate.
    newborn: Tensor  # (members,): the largest size that is guessed for a state at zero.

    def of(self, members: Tensor) -> "Sizes":
        return Sizes(*(own[..., members] for own in vars(self).values()))

    def put(self, members: Tensor, sizes: "Sizes") -> None:
        for own, new in zip(vars(self).values(), vars(sizes).values(), strict=True):
            own[..., members] = new

    def least_unresolved(self, failed: Tensor) -> Tensor:
        """Each member's least peak of a state that left zero but stayed below what it was granted, or infinity."""
        return rules.unresolved_peak(self.peak, self.birth).amin(0).masked_fill(failed, math.inf)


class Tolerance:
    """States, rates and all results are (rows, members), in float64."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._traits: Tensor | None = None
        self._lengths: list[int] = []  # Of the groups.

    def coarsest(self, states: Tensor, reach: Tensor, rtol: float) -> Tensor:
        """`reach` is how far each rate would go in the whole interval."""
        own, magnitude = self._magnitudes(states, reach)
        scales = self._trait(methods.SCALE, states)
        activity = (own / scales).where(scales > 0, 0.0).amax(0)
        return rules.coarsest_tolerance(magnitude, scales, activity, rtol)

    @torch.no_grad()
    def started(self, states: Tensor, reach: Tensor, newborn: Tensor | float) -> Sizes:
        top, newborn = self._tops(states.abs()), torch.zeros_like(states[0]) + newborn
        birth = rules.first_birth(top, torch.minimum(self._magnitudes(states, reach)[1].amin(0), newborn))
        return Sizes(top.clone(), birth, torch.zeros_like(states), newborn)

    @torch.no_grad()
    def noise(self, later: Callable[[Tensor], Tensor], states: Tensor, rates: Tensor, single: bool = False) -> Tensor:
        """`later` gives the rates after the `NOISE_DELAY`. `single` says that they are computed in float32."""
        single = single or (self.system.rhs is not None and self.system.rhs.single_precision)
        jitter = self._trait(methods.JITTER, states) * (torch.finfo(torch.float32).eps / math.ulp(1.0) if single else 1)
        return rules.rate_noise(rates, later(states * (1 + jitter)))

    @torch.no_grad()
    def allowed(
        self, sizes: Sizes, old: Tensor, new: Tensor, rates: Tensor, step: Tensor, span: float, rtol: float
    ) -> Tensor:
        """The absolute tolerance of a step, unless the coarsest is less."""
        size, regrows = torch.maximum(old.abs(), new.abs()), self._trait(methods.REGROWS, old) > 0
        top, foldings = self._tops(size), -span * rates / old
        matters = regrows | (regrows & (top < methods.TROUGH * sizes.peak)).any(0)
        return rtol * rules.least_size(size, top, sizes.peak, sizes.birth, foldings, matters) + step * sizes.noise

    @torch.no_grad()
    def followed(self, sizes: Sizes, states: Tensor) -> Sizes:
        """After a step to these states."""
        top = self._tops(states.abs())
        peak = torch.maximum(sizes.peak, top)
        return replace(sizes, peak=peak, birth=rules.birth_after(sizes.birth, states, top, peak))

    def _magnitudes(self, states: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """Each state's own, and the same with a guess for those at zero."""
        own = rules.magnitude_of(states, self._tops(states.abs()))
        return own, rules.guessed_magnitude(own, own.where(own > 0, math.inf).amin(0), reach)

    def _tops(self, sizes: Tensor) -> Tensor:
        """The largest in each row's group."""
        self._lengths = self._lengths or np.diff(self.system.groups(len(sizes))).tolist()
        if len(self._lengths) == len(sizes):
            return sizes
        return torch.cat([group.amax(0).expand_as(group) for group in sizes.split(self._lengths)])

    def _trait(self, which: int, like: Tensor) -> Tensor:
        if self._traits is None:
            with torch.inference_mode(False):
                self._traits = torch.from_numpy(self.system.traits(len(like)))
        return sent(self._traits, like)[:, which, None]


class Adaptive(Stepper):
    """A stepper that chooses its steps by a `Tolerance`, and ends them at the model's `Stops`."""

    adaptive = finds_stops = True

    def __init__(self, system: System, integrator: StepSettings) -> None:
        super().__init__(system, integrator)
        self.tolerance = Tolerance(system)

    @cached_property
    def stops(self) -> Stops:
        return Stops(self.system, scans=self.integrator.max_step is None)
