"""Stiff steps with error control, by Rodas. This is the kernel's twin in torch: each member has its own time."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchda.limits import require_memory
from torchda.solve.interval import margin_of
from torchda.solve.kernels.sources import methods, rules
from torchda.solve.solver import BULK, most_attempts, out_of_steps
from torchda.solve.steppers.tolerance import Adaptive, Sizes
from torchda.solve.system import Field, System

NUDGE = 2.0**-26  # The square root of the rounding error, which is best for a forward difference.
TIME_NUDGE = 1e-6  # Of the step.

OwnRates = Callable[[Tensor, Tensor], Tensor]  # Of each member's time, and states (rows, copies, members).


class OwnTimes:
    """Gives float64 rates of states (rows, copies, members), where a member's copies share its time and parameters."""

    def __init__(self, system: System, field: Field) -> None:
        self.system, self.field, self.parameters = system, field, field.parameters.double()
        self.timeless = system.rhs is not None and not system.rhs.reads_time and not any(field.interval.slopes)
        self.widths: Tensor | None = None  # (rows, all members), once jumps are spread over ramps.
        self._vectorises = True

    def __call__(self, members: Tensor, times: Tensor, states: Tensor) -> Tensor:
        parameters = self.parameters[:, members].unsqueeze(1).expand(-1, states.shape[1], -1)
        if self.widths is not None and self.system.ramps is not None:
            shared = times.new_tensor(self.field.interval.shared)
            return self.system.ramps(times, states, self.widths[:, members], parameters, shared)
        if self.timeless:
            return self._at(times[0], states.flatten(1), parameters.flatten(1)).unflatten(1, states.shape[1:])
        if self._vectorises:
            with suppress(RuntimeError, TypeError):
                return torch.vmap(self._at, in_dims=(0, 2, 2), out_dims=2)(times, states, parameters)
            self._vectorises = False  # It wants the time as a number, as `if t < 1` does.
        distinct, which = times.unique(return_inverse=True)
        rates = torch.empty_like(states)
        for index, time in enumerate(distinct):
            own = which == index
            found = self._at(time, states[..., own].flatten(1), parameters[..., own].flatten(1))
            rates[..., own] = found.unflatten(1, (states.shape[1], -1))
        return rates

    def widen(self, members: Tensor, widths: Tensor) -> None:
        """From here on, these members' jumps are spread over at least these widths (rows, members)."""
        if self.widths is None:
            self.widths = widths.new_zeros((len(widths), self.parameters.shape[1]))
        self.widths[:, members] = torch.maximum(self.widths[:, members], widths)

    def _at(self, time: Tensor, states: Tensor, parameters: Tensor) -> Tensor:
        return self.field.rates(time, states, parameters, self.field.inputs_at(time))


def rodas_step(
    rates: OwnRates, moment: Callable[[float], Tensor], step: Tensor, states: Tensor, floor: Tensor, margin: float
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
    error = rules.rodas_error(stages[-1], drift, (argument - states).abs() / step, margin)
    return argument, error.detach(), first.detach()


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


class Rosenbrock(Adaptive):
    takes_stiff, shares_steps = True, False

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
        return solved.to(states.dtype), int(
            (members.attempts > most_attempts(self.integrator, self.system, times)).sum()
        )

    def _through(
        self, field: Field, states: Tensor, times: np.ndarray, newborn: Tensor | float
    ) -> tuple[Members, list[Tensor]]:
        rates, allowed = OwnTimes(self.system, field), most_attempts(self.integrator, self.system, times)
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
        wish = members.wish[active]
        step, lands = rules.chosen_step(stop - begin - elapsed, wish.clamp_max(self.integrator.max_step or math.inf))

        def moment(which: Tensor | slice, share: float) -> Tensor:
            return rules.time_between(begin, elapsed + share * step, stop, margin)[which]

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
            later = torch.minimum(moment(slice(None), 0.0) + methods.NOISE_DELAY * margin, stop - margin)
            sizes.noise = self.tolerance.noise(lambda at: rates(active, later, at[:, None])[:, 0], states, first)
        if not self.integrator.atol:
            own = self.tolerance.allowed(sizes, states, new, first, step, span, self._rtol)
            strict = members.attempts[active] <= methods.STRICT_STEPS * most_attempts(
                self.integrator, self.system, times
            )
            tolerance = torch.minimum(tolerance, own).where(strict, tolerance)
        miss = rules.miss_of(error, states.detach(), new.detach(), tolerance, self._rtol).amax(0)
        shortest = rules.shortest_step(elapsed, span)
        taken, members.failed[active] = rules.verdict(miss, step, shortest, states.abs().sum(0), first.abs().sum(0))
        # The infinities of a rejected step would reach the gradients, even though it has no weight.
        new = stepped(taken)[0] if new.requires_grad and taken.any() and not taken.all() else new[:, taken]
        if taken.any():
            new = new if self.system.holding is None else self.system.holding.clip(new)
            members.states = members.states.index_copy(1, active[taken], new)
        members.sizes.put(active, self.tolerance.followed(sizes, members.states[:, active]))
        if not self.integrator.atol:
            grown = methods.ABSOLUTE_SHARE * self._rtol * members.states.detach().abs()
            members.tolerance = torch.maximum(members.tolerance, grown)
        factor, landed = rules.stiff_factor(miss), taken & lands
        members.wish[active] = rules.next_wish(wish, step, factor, shortest, members.taken[active], landed)
        members.begin[active] = stop.where(landed, begin)
        members.elapsed[active] = rules.elapsed_after(elapsed, step, taken, landed)
        members.taken[active] = taken
        members.attempts[active] += 1
        members.accepted[active] += taken
        if (due := members.attempts[active] % methods.WINDOW == 0).any():
            self._watch_progress(rates, members, active[due], first[:, due], times)

    def _watch_progress(self, rates: OwnTimes, members: Members, due: Tensor, first: Tensor, times: np.ndarray) -> None:
        """A member that crawls may be chattering at a jump, which is then spread out."""
        span, states = float(times[-1] - times[0]), members.states[:, due].detach()
        now = members.begin[due] - float(times[0]) + members.elapsed[due]
        covered = now - members.checkpoint[due]
        if (crawls := covered < methods.CRAWL * (span - now)).any():
            widths = rules.ramp_width(states, members.anchor[:, due], first, covered, span, self._rtol)
            rates.widen(due[crawls], widths[:, crawls])
        members.checkpoint[due], members.anchor[:, due] = now, states
