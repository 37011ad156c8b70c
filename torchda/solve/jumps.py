"""Breaks a forecast where the rates jump, at breakpoints, and where the states do, by doses and counters' resets."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent_indices, sent_numbers
from torchda.limits import require_memory
from torchda.models.options import ON_A_STEP
from torchda.observations.inputs import Dose
from torchda.solve.integrator import Plan
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels.sources.methods import MARGIN_ROUNDINGS
from torchda.solve.solver import Solver


class Wrapper(Solver):
    """It has another solver do the steps."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.compile_seconds, self.shares_steps = solver, solver.compile_seconds, solver.shares_steps

    def member_steps(self) -> np.ndarray:
        return self.solver.member_steps()


class Stopping(Wrapper):
    """Makes a solver that knows only its grid keep to the model's breakpoints, by a grid point just beside each."""

    def __init__(self, solver: Solver, breakpoints: np.ndarray) -> None:
        super().__init__(solver)
        self.breakpoints = breakpoints

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        finer, wanted = self._refined(times)
        for piece in self.solver.pieces(states, parameters, finer, interval):
            own, wanted = wanted[wanted < len(piece)], wanted[wanted >= len(piece)] - len(piece)
            if len(own):
                yield piece[sent_indices(own, piece)]

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        finer, wanted = self._refined(times)
        values, mean, std = self.solver.ensemble(values, state_size, weights, finer, interval)
        steps = sent_indices(wanted, mean)
        return values, mean[:, steps], std[:, steps]

    def _refined(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The finer grid, and which of its steps end on `times`."""
        beside = np.add.outer(self.breakpoints, [-margin_of(times), margin_of(times)]).ravel()
        finer = np.union1d(times, beside[(beside > times[0]) & (beside < times[-1])])
        return finer, np.searchsorted(finer, times[1:]) - 1


class Counting(Wrapper):
    """It solves in several parts. Where process noise asks how many steps that took, it tells those of all parts."""

    def __init__(self, solver: Solver, plan: Plan) -> None:
        super().__init__(solver)
        self.plan, self._steps = plan, np.zeros(1, int)
        self._counts = plan.model.noisy and plan.integrator.adaptive and any(own.delayed for own in plan.doses.values())

    def member_steps(self) -> np.ndarray:
        return self._steps if self._counts else super().member_steps()

    def start_counting(self) -> None:
        self._steps = np.zeros(1, int)

    def count(self, solver: Solver) -> None:
        if self._counts:
            self._steps = self._steps + solver.member_steps()


def slack_of(given: Any, delay: Any) -> Any:
    """How far rounding may put an arrival before the time that is meant, as 0.1 + 0.7 lies before 0.8.

    It depends on the dose alone, so that of two intervals that meet just one has it.
    """
    return 1e-12 * delay + MARGIN_ROUNDINGS * math.ulp(1.0) * abs(given)


@dataclass(frozen=True)
class Span:
    """A jump at `times[0]`, and the times until the next one.

    After it the states are `kept · states + added`, plus for each parameter in `scaled` its value times those amounts.
    """

    kept: np.ndarray  # (states,), as all amounts are.
    added: np.ndarray
    scaled: Mapping[int, np.ndarray]  # By the parameter's place.
    times: np.ndarray
    reported: int  # How many of the later times were asked for: all, or all but the last.


class Jumping(Counting):
    """For the jumps that come at the same time for all members.

    A jump at a row's time comes after its measurements, and so belongs to the interval that follows. Each variable has
    `terms` rows, of which the first is its mean or its constant term.
    """

    def __init__(self, solver: Solver, plan: Plan, terms: int) -> None:
        super().__init__(solver, plan)
        self.terms = terms

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        self.start_counting()
        for span in self._spans(times, interval):
            left = span.reported
            for piece in self.solver.pieces(self._jumped(span, states, parameters), parameters, span.times, interval):
                if left > 0:
                    yield piece[:left]
                states, left = piece[-1], left - len(piece)
            self.count(self.solver)

    def last(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        self.start_counting()
        for span in self._spans(times, interval):
            states = self.solver.last(self._jumped(span, states, parameters), parameters, span.times, interval)
            self.count(self.solver)
        return states

    def _jumped(self, span: Span, states: Tensor, parameters: Tensor) -> Tensor:
        kept = sent_numbers(span.kept.repeat(self.terms), states).unsqueeze(1)
        if not (span.scaled or span.added.any()):
            return kept * states
        added = torch.zeros_like(kept)
        added[:: self.terms, 0] = sent_numbers(span.added, states)
        for place, amounts in span.scaled.items():
            scale = parameters.unflatten(0, (-1, self.terms))[place - len(amounts)]
            added = added + (sent_numbers(amounts, states)[:, None, None] * scale).flatten(0, 1)
        return torch.addcmul(added, kept, states)

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        self.start_counting()
        means, spreads = [], []
        for span in self._spans(times, interval):
            states = sent_numbers(span.kept, values) * values[..., :state_size] + sent_numbers(span.added, values)
            for place, amounts in span.scaled.items():
                states = states + sent_numbers(amounts, values) * values[..., place, None]
            values = torch.cat([states, values[..., state_size:]], -1)
            values, mean, std = self.solver.ensemble(values, state_size, weights, span.times, interval)
            self.count(self.solver)
            means.append(mean[:, : span.reported])
            spreads.append(std[:, : span.reported])
        return values, torch.cat(means, 1), torch.cat(spreads, 1)

    def _spans(self, times: np.ndarray, interval: Interval) -> Iterator[Span]:
        model, opens = self.plan.model, interval.opens and times[0] == interval.start
        resets = {name: self._resets(period, times) for name, period in model.counters.items() if period is not None}
        fixed = np.concatenate([times[:1], *resets.values()])
        doses = self._doses(times, fixed, interval, opens)
        begins = sorted({*fixed.tolist(), *doses})
        for begin, end in zip(begins, [*begins[1:], times[-1]], strict=True):
            kept, added, first = np.ones(model.state_size), np.zeros(model.state_size), opens and begin == times[0]
            for name, period in model.counters.items():
                if first if period is None else begin in resets[name]:
                    kept[model.variables[name].place] = 0
            scaled = dict[int, np.ndarray]()
            for dose, amount in doses.get(begin, ()):
                if isinstance(dose.scale, int):
                    scaled.setdefault(dose.scale, np.zeros_like(added))[list(dose.places)] += amount
                else:
                    added[list(dose.places)] += dose.scale * amount
            inner = times[(times > begin) & (times < end)]
            yield Span(kept, added, scaled, np.concatenate([[begin], inner, [end]]), len(inner) + (end in times))

    def _doses(
        self, times: np.ndarray, resets: np.ndarray, interval: Interval, opens: bool
    ) -> dict[float, list[tuple[Dose, float]]]:
        """With their amounts, by when they arrive. One that all but meets another jump or the grid is put on it."""
        doses, time_step = self.plan.doses, self.plan.model.time_step
        at_once = [(dose, interval.inputs[number]) for number, dose in doses.items() if opens and not dose.delayed]
        found = {float(times[0]): [(dose, amount) for dose, amount in at_once if amount]}
        for number, given, amount in interval.pending:
            if isinstance((dose := doses[number]).delay, int) or not dose.delayed:
                continue
            time, slack = given + dose.delay, slack_of(given, dose.delay) if time_step is None else time_step / 2
            if times[0] <= time + slack < times[-1]:
                others = np.concatenate([times[:-1], resets, list(found)])
                nearest = others[abs(others - time).argmin()]
                time = nearest if abs(nearest - time) <= slack else max(time, times[0])
                found.setdefault(time, []).append((dose, amount))
        return found

    def _resets(self, period: float, times: np.ndarray) -> np.ndarray:
        """From the first time up to, but not at, the last. One that all but meets a time of the grid is put on it."""
        start = self.plan.start
        first, last = math.floor((times[0] - start) / period), math.ceil((times[-1] - start) / period)
        require_memory(1e3 * (last - first), f"{last - first:.3g} periods of a counter", "Check the time unit.")
        resets = start + period * np.arange(max(first, 1), last + 1)
        after = np.searchsorted(times, resets).clip(1, len(times) - 1)
        nearest = np.where(resets - times[after - 1] < times[after] - resets, times[after - 1], times[after])
        slack = ON_A_STEP * min(period, self.plan.model.time_step or 1e-3 * period) + margin_of(times)
        resets = np.where(abs(nearest - resets) <= slack, nearest, resets)
        return resets[(resets >= times[0]) & (resets < times[-1])]
