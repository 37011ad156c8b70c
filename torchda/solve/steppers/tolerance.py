"""What error each state may have, in torch. The kernel's `tolerance` is its twin; `methods` explains the rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent
from torchda.solve.interval import margin_of
from torchda.solve.kernels.sources import methods
from torchda.solve.system import System

FINEST_SHARED_STEP = 1e-9  # Of the interval. torchdiffeq's time cannot close in on a jump much further.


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
        unresolved = (self.peak > methods.TINIEST) & (self.peak < self.birth) & ~failed
        return self.peak.where(unresolved, math.inf).amin(0)


class Tolerance:
    """States, rates and all results are (rows, members), in float64."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._traits: Tensor | None = None
        self._lengths: list[int] = []  # Of the groups.

    def coarsest(self, states: Tensor, reach: Tensor, rtol: float) -> Tensor:
        """A state at zero takes the `reach` of its rate for its magnitude, but no more than any other state has."""
        own, magnitude = self._magnitudes(states, reach)
        scales = self._trait(methods.SCALE, states)
        activity = (own / scales).where(scales > 0, 0.0).amax(0).clamp_max(1.0)
        return torch.maximum(methods.ABSOLUTE_SHARE * rtol * magnitude, methods.NOISE_SHARE * scales * activity)

    @torch.no_grad()
    def started(self, states: Tensor, reach: Tensor, newborn: Tensor | float) -> Sizes:
        top, newborn = self._tops(states.abs()), torch.zeros_like(states[0]) + newborn
        birth = methods.BIRTH_SHARE * torch.minimum(self._magnitudes(states, reach)[1].amin(0), newborn)
        return Sizes(top.clone(), birth.where(top == 0, 0.0), torch.zeros_like(states), newborn)

    @staticmethod
    def delay(margin: float) -> float:
        """By how much the time is put forward to find the `noise`."""
        return methods.JITTERS / methods.MARGIN_ROUNDINGS * margin

    @torch.no_grad()
    def noise(self, later: Callable[[Tensor], Tensor], states: Tensor, rates: Tensor, single: bool = False) -> Tensor:
        """`later` gives the rates after the `delay`. `single` says that they are computed in float32."""
        single = single or (self.system.rhs is not None and self.system.rhs.single_precision)
        jitter = self._trait(methods.JITTER, states) * (torch.finfo(torch.float32).eps / math.ulp(1.0) if single else 1)
        change = (later(states * (1 + jitter)) - rates).abs().nan_to_num(0, 0, 0)
        return methods.NOISY_ROUNDINGS / methods.JITTERS * change

    @torch.no_grad()
    def allowed(
        self, sizes: Sizes, old: Tensor, new: Tensor, rates: Tensor, step: Tensor, span: float, rtol: float
    ) -> Tensor:
        """The absolute tolerance of a step, unless the coarsest is less."""
        size, regrows = torch.maximum(old.abs(), new.abs()), self._trait(methods.REGROWS, old) > 0
        top, foldings = self._tops(size), -span * rates / old
        matters = regrows | (regrows & (top < methods.TROUGH * sizes.peak)).any(0)
        let_go = torch.where(matters, foldings > methods.SUDDEN, foldings.abs() > methods.FOLLOWED)
        deepest = (methods.DEEPEST * sizes.peak).where(foldings > methods.DOOMED, 0.0)
        floor = (methods.ABSOLUTE_SHARE * sizes.peak).where(let_go, deepest) + sizes.birth
        least = size.maximum(methods.FIELD_SHARE * top).maximum(floor)
        return rtol * (least + methods.TINIEST) + step * sizes.noise

    @torch.no_grad()
    def followed(self, sizes: Sizes, states: Tensor) -> Sizes:
        """After a step to these states."""
        top = self._tops(states.abs())
        peak, birth = torch.maximum(sizes.peak, top), sizes.birth.masked_fill(top > sizes.birth, 0.0)
        return replace(sizes, peak=peak, birth=birth.where(states != 0, birth.maximum(methods.BIRTH_SHARE * peak)))

    def _magnitudes(self, states: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
        """Each state's own, and the same with a guess for those at zero."""
        own = torch.maximum(states.abs(), methods.VECTOR_SHARE * self._tops(states.abs()))
        least = own.where(own > 0, math.inf).amin(0).nan_to_num(posinf=1.0)
        guessed = own.where(own > 0, torch.minimum(least, reach.where(reach > 0, math.inf)))
        return own, guessed.clamp_min(methods.TINIEST)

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


class SharedSteps:
    """Applies a `Tolerance` to torchdiffeq's steps over `times`, which know only the fixed `atol`."""

    def __init__(
        self, tolerance: Tolerance, sizes: Sizes, atol: Tensor, rtol: float, times: np.ndarray, dtype: torch.dtype
    ) -> None:
        self.tolerance, self.sizes, self.atol, self.rtol = tolerance, sizes, atol, rtol
        self.times, self.span, self.single = times, float(times[-1] - times[0]), dtype != torch.float64

    def arrive(self, states: Tensor, rates: Tensor) -> None:
        """At the start, or at the end of a step that is kept."""
        self.states, self.rates, self.sizes = states, rates, self.tolerance.followed(self.sizes, states)

    def attempt(self, field: Callable[[Tensor, Tensor], Tensor], t: Tensor, step: Tensor, number: int) -> None:
        self.step = step.detach()
        if number % methods.NOISE_CHECK == methods.NOISE_CHECK // 2:
            later = (t + self.tolerance.delay(margin_of(self.times))).clamp_max(self.times[-1])
            self.sizes.noise = self.tolerance.noise(lambda at: field(later, at), self.states, self.rates, self.single)

    def tightening(self, new: Tensor) -> Tensor:
        """By what factor each error of the attempt weighs more than torchdiffeq has it."""
        own = self.tolerance.allowed(self.sizes, self.states, new, self.rates, self.step, self.span, self.rtol)
        if self.single:  # The right-hand side sees no smaller number in full.
            own = own + torch.finfo(torch.float32).tiny
        relative = self.rtol * torch.maximum(self.states.abs(), new.abs())
        factor = (self.atol + relative) / (torch.minimum(self.atol, own) + relative)
        return factor.where(self.step > FINEST_SHARED_STEP * self.span, 1.0)
