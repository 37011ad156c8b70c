"""Stiff steps with error control, by Rodas. This is the kernel's twin in torch: each member has its own time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchda.limits import require_memory
from torchda.solve.compiled.adaptive import AdaptiveKernel
from torchda.solve.interval import margin_of
from torchda.solve.kernels.sources import methods
from torchda.solve.solver import BULK, TRACED, Solver, out_of_steps
from torchda.solve.steppers.base import Stepper
from torchda.solve.steppers.own_times import OwnTimes
from torchda.solve.steppers.tolerance import Sizes, Tolerance
from torchda.solve.stops import Stops
from torchda.solve.system import Field

if TYPE_CHECKING:
    from torchda.solve.integrator import Plan

NUDGE = 2.0**-26  # The square root of the rounding error, which is best for a forward difference.
TIME_NUDGE = 1e-6  # Of the step.

Rates = Callable[[Tensor, Tensor], Tensor]  # Of each member's time, and states (rows, copies, members).


def rodas_step(
    rates: Rates, moment: Callable[[float], Tensor], step: Tensor, states: Tensor, floor: Tensor, margin: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The new states (rows, members), their error, and the rates at the start.

    `moment` gives the times at a share of the step. The Jacobian is by differences, which any function has.
    """
    now, identity = moment(0.0), torch.eye(len(states), dtype=states.dtype, device=states.device)
    first = rates(now, states[:, None])[:, 0]
    nudge = NUDGE * torch.maximum(states.abs() + (step * first).abs(), floor).detach()
    changes = rates(now, states[:, None] + identity[..., None] * nudge) - first[:, None]
    jacobian = (changes / nudge).nan_to_num(0, 0, 0).permute(2, 0, 1)
    later = torch.maximum(moment(TIME_NUDGE), now.nextafter(now + 1))
    drift = (step * (rates(later, states[:, None])[:, 0] - first) / (later - now)).nan_to_num(0, 0, 0)
    lu, pivots, _ = torch.linalg.lu_factor_ex(identity / (methods.RODAS_GAMMA * step)[:, None, None] - jacobian)
    stages, argument = list[Tensor](), states
    for stage, share in enumerate(methods.RODAS_TIMES):
        right = rates(moment(share), argument[:, None])[:, 0] if stage else first
        right = right + _mixed(methods.RODAS_MEMORY[stage], stages) / step + methods.RODAS_DRIFT[stage] * drift
        stages.append(torch.linalg.lu_solve(lu, pivots, right.T.unsqueeze(-1))[..., 0].T)
        argument = states + _mixed(methods.RODAS_ARGUMENTS[stage + 1], stages)
    noise = (
        methods.TIME_NOISE * margin * torch.minimum(drift.abs(), methods.NOISY_SPEED * (argument - states).abs() / step)
    )
    return argument, (stages[-1].abs() - noise).clamp_min(0).detach(), first.detach()


def _mixed(weights: np.ndarray, stages: list[Tensor]) -> Tensor | float:
    return sum((float(weight) * stage for weight, stage in zip(weights, stages, strict=False)), 0.0)


@dataclass
class Members:
    """Where each member stands. Its time is `begin + elapsed`, where `begin` is its last stop."""

    states: Tensor
    tolerance: Tensor  # The coarsest.
    sizes: Sizes
    begin: Tensor
    elapsed: Tensor
    stop: Tensor
    wish: Tensor  # The length of its next step.
    taken: Tensor  # Whether its last step was accepted.
    attempts: Tensor
    accepted: Tensor
    failed: Tensor
    anchor: Tensor  # Its states, and
    checkpoint: Tensor  # its time, when its progress was last looked at.


class Rosenbrock(Stepper):
    adaptive = takes_stiff = finds_stops = True
    shares_steps = False

    @cached_property
    def stops(self) -> Stops:
        return Stops(self.system, scans=self.integrator.max_step is None)

    @cached_property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.system)

    def kernel(self, plan: "Plan", batch: int) -> tuple[Solver, str]:
        return AdaptiveKernel(self.system, self.integrator, always_stiff=True), TRACED

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Tensor:
        solved, exhausted = self.solved(field, states, times)
        if exhausted and solved[-1, 0].isnan().all():
            raise out_of_steps(self.integrator, times, stiff_solver=True)
        return solved

    def solved(self, field: Field, states: Tensor, times: np.ndarray) -> tuple[Tensor, int]:
        """The states (steps, rows, members), and how many members used up their steps."""
        rows, count = states.shape
        advice = "Use fewer members or terms, a coarser grid, or a right-hand side that can be traced, on a CPU."
        require_memory(64.0 * count * rows**2, f"{count} stiff system(s) of {rows:,} unknowns", advice, states.device)
        members, trajectory = self._through(field, states.double(), times, math.inf)
        while not self.integrator.atol and (least := members.sizes.least_unresolved(members.failed)).isfinite().any():
            members, trajectory = self._through(field, states.double(), times, least.minimum(members.sizes.newborn))
        self._accepted = int(members.accepted.quantile(BULK, interpolation="higher"))
        solved = torch.stack(trajectory).masked_fill(members.failed, math.nan)
        return solved.to(states.dtype), int((members.attempts > self._allowed(times)).sum())

    def _allowed(self, times: np.ndarray) -> int:
        return self.integrator.allowed_steps(times) + len(times) + len(self.system.breakpoints(times))

    def _through(
        self, field: Field, states: Tensor, times: np.ndarray, newborn: Tensor | float
    ) -> tuple[Members, list[Tensor]]:
        rates, allowed = OwnTimes(self.system, field), self._allowed(times)
        members, trajectory = self._started(rates, states, times, newborn), []
        for end in times[1:].tolist():
            while len(active := ((members.begin < end) & ~members.failed).nonzero()[:, 0]):
                if (stopped := members.stop <= members.begin).any():
                    members.stop = self.stops.after(field, members.begin, end, times).where(stopped, members.stop)
                self._attempt(rates, members, active, times)
                members.failed |= members.attempts > allowed
            trajectory.append(members.states)
        return members, trajectory

    @property
    def _rtol(self) -> float:
        return max(self.integrator.rtol, methods.FINEST)

    def _started(self, rates: OwnTimes, states: Tensor, times: np.ndarray, newborn: Tensor | float) -> Members:
        start, span, zeros = float(times[0]), float(times[-1] - times[0]), states.new_zeros(states.shape[1])
        with torch.no_grad():
            everyone = torch.arange(len(zeros), device=zeros.device)
            reach = span * rates(everyone, zeros + (start + margin_of(times)), states[:, None])[:, 0].abs()
            tolerance = self.tolerance.coarsest(states, reach, self._rtol)
            sizes = self.tolerance.started(states, reach, newborn)
        return Members(
            states=states,
            tolerance=torch.full_like(tolerance, self.integrator.atol) if self.integrator.atol else tolerance,
            sizes=sizes,
            begin=zeros + start,
            elapsed=zeros.clone(),
            stop=zeros + start,
            wish=zeros + methods.FIRST_STEP * span,
            taken=zeros == 0,
            attempts=zeros.clone(),
            accepted=zeros.clone(),
            failed=~states.isfinite().all(0),
            anchor=states.detach().clone(),
            checkpoint=zeros.clone(),
        )

    def _attempt(self, rates: OwnTimes, members: Members, active: Tensor, times: np.ndarray) -> None:
        """One step of each active member, which it takes or rejects."""
        margin, span = margin_of(times), float(times[-1] - times[0])
        begin, elapsed, stop = members.begin[active], members.elapsed[active], members.stop[active]
        states, tolerance = members.states[:, active], members.tolerance[:, active]
        left, wish = stop - begin - elapsed, members.wish[active].clamp_max(self.integrator.max_step or math.inf)
        lands = left <= wish
        step = torch.where(lands, left, torch.minimum(wish, left / 2))

        def moment(which: Tensor | slice, share: float) -> Tensor:
            return (begin + (elapsed + share * step)).clamp(begin + margin, stop - margin)[which]

        def stepped(which: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
            given = partial(rates, active[which]), partial(moment, which), step[which], states[:, which]
            return rodas_step(*given, floor[:, which], margin)

        # The size on which the Jacobian's differences are taken.
        floor = torch.minimum(
            tolerance / self._rtol, (states.detach().abs() + methods.TINIEST).where(states != 0, math.inf)
        )
        new, error, first = stepped(slice(None))
        sizes, attempts = members.sizes.of(active), int(members.attempts[active].amax())
        if attempts % methods.NOISE_CHECK == methods.NOISE_CHECK // 2:
            later = torch.minimum(moment(slice(None), 0.0) + self.tolerance.delay(margin), stop - margin)
            sizes.noise = self.tolerance.noise(lambda at: rates(active, later, at[:, None])[:, 0], states, first)
        if not self.integrator.atol:
            own = self.tolerance.allowed(sizes, states, new, first, step, span, self._rtol)
            strict = members.attempts[active] <= methods.STRICT_STEPS * self._allowed(times)
            tolerance = torch.minimum(tolerance, own).where(strict, tolerance)
        size = torch.maximum(states.abs(), new.abs()).detach()
        miss = ((error + 0 * size) / (tolerance + self._rtol * size)).amax(0).nan_to_num(math.inf, math.inf)
        shortest = methods.RESOLUTION * elapsed + methods.SHORTEST * span
        near_pole = ~(step * first.abs().sum(0) <= methods.POLE * states.abs().sum(0))
        # A jump that time cannot resolve is crossed as it is.
        taken = (miss <= 1) | ((step <= shortest) & miss.isfinite() & ~near_pole)
        factor = (methods.SAFETY * miss**-0.25).clamp(methods.LEAST_FACTOR, methods.MOST_FACTOR)
        factor = factor.where(members.taken[active], factor.clamp_max(1.0))
        # The infinities of a rejected step would reach the gradients, even though it has no weight.
        new = stepped(taken)[0] if new.requires_grad and taken.any() and not taken.all() else new[:, taken]
        if taken.any():
            new = new if self.system.holding is None else self.system.holding.clip(new)
            members.states = members.states.index_copy(1, active[taken], new)
        members.sizes.put(active, self.tolerance.followed(sizes, members.states[:, active]))
        if not self.integrator.atol:
            grown = methods.ABSOLUTE_SHARE * self._rtol * members.states.detach().abs()
            members.tolerance = torch.maximum(members.tolerance, grown)
        members.failed[active] = ~taken & (step <= shortest)
        members.wish[active] = torch.maximum(step * factor, members.wish[active].where(taken & lands, shortest))
        members.begin[active] = stop.where(taken & lands, begin)
        members.elapsed[active] = (elapsed + step * taken).masked_fill(taken & lands, 0.0)
        members.taken[active] = taken
        members.attempts[active] += 1
        members.accepted[active] += taken
        if (due := members.attempts[active] % methods.WINDOW == 0).any():
            self._watch_progress(rates, members, active[due], first[:, due].abs(), times)

    def _watch_progress(self, rates: OwnTimes, members: Members, due: Tensor, speed: Tensor, times: np.ndarray) -> None:
        """A member that crawls may be chattering at a jump, which is then spread out."""
        span, states = float(times[-1] - times[0]), members.states[:, due].detach()
        now = members.begin[due] - float(times[0]) + members.elapsed[due]
        covered = now - members.checkpoint[due]
        chatters = speed * covered > methods.CHATTER * (states - members.anchor[:, due]).abs()
        members.checkpoint[due], members.anchor[:, due] = now, states
        if (crawls := covered < methods.CRAWL * (span - now)).any():
            size = torch.maximum(states.abs(), methods.CHATTER_SHARE * span * speed * chatters)
            rates.widen(due[crawls], max(methods.RAMP * self._rtol, methods.NARROWEST_RAMP) * size[:, crawls])
