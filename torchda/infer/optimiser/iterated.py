"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King, 2015), for a likelihood that is only estimated.

A *swarm* of particles, each with unknowns of its own, passes through the record again and again. The unknowns take a
random walk, whose steps shrink from pass to pass, and the filter's resampling gathers them at the likelihood's top.
Groups are passed one after another (Bretó, Ionides and King, 2020).
"""

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.core.context import Context, measured_variables, user_functions
from torchda.core.ensemble import Ensemble, log_mean_exp, per_member, systematic, take
from torchda.core.scan import Backend, evidence_of
from torchda.core.step import State
from torchda.filters.particle import ParticleFilter
from torchda.infer.likelihood.base import Record
from torchda.infer.likelihood.inner import InnerParticles
from torchda.infer.optimiser.box import DRAWS, Box
from torchda.infer.optimiser.objective import Fit
from torchda.limits import require_memory
from torchda.models.model import moving_variables
from torchda.randomness import next_seed, normal, seeded, uniform

SWARMS, PARTICLES, MOST_PARTICLES = 8, 1000, 8000
PASSES = 40  # In a round.
FIRST, LAST = 0.5, 0.01  # How far the walk goes in a round's first and last pass, in widths.
MOST_STEPS = 100  # Of the walk, in one record.
NEAR_GUESS = 0.1  # Of the priors' widths: those of a swarm that starts at a guess.
REPEATS = 8  # Of the filter, to estimate the likelihood where a swarm has ended.
ALIKE = 0.25  # Ends agree if their log likelihoods differ by less than this and two Monte Carlo errors,
VAGUE = 0.5  # unless such an error exceeds this.


@dataclass(frozen=True, kw_only=True)
class Swarm(Ensemble):
    points: Tensor = per_member()  # (swarms, particles, coordinates), in the box.


@dataclass(frozen=True, kw_only=True)
class WalkingParticles(ParticleFilter):
    """Before the rows at these `times`, the coordinates take normal `steps`, and the parameters follow."""

    box: Box
    times: Container[float]
    steps: Tensor  # (swarms, 1, coordinates)
    places: dict[int, int]  # Of the components that walk, among a member's variables.

    def resampled(self, belief: Ensemble, context: Context) -> Ensemble:
        swarm = super().resampled(belief, context)
        assert isinstance(swarm, Swarm) and context.interval is not None
        if context.interval.end not in self.times:
            return swarm
        points, values = _walked(swarm.points.cpu(), self.steps, self.box, context.rng), swarm.values.clone()
        components = self.box.values(points.flatten(0, 1)).unflatten(0, points.shape[:2])
        values[..., list(self.places.values())] = components[..., list(self.places)].to(values)
        return swarm.moved(values, points=points.to(values))


def _walking_times(record: Record) -> set[float]:
    """In a long record, fewer and longer steps do as well, and a step costs more than a row of a small model."""
    return set(record.times[1 :: math.ceil(len(record) / MOST_STEPS)].tolist())


def _walked(points: Tensor, steps: Tensor, box: Box, rng: Generator) -> Tensor:
    """Reflected at the box's ends."""
    (lower, upper), like = box.ends, torch.empty(0, dtype=points.dtype, device=rng.device)
    moved = torch.addcmul(points, steps, normal(points.shape, like, rng).cpu())
    return (2 * moved.clamp(lower, upper) - moved).clamp(lower, upper)


class IteratedSearch:
    """Rounds of all swarms at once, until enough of them end at the same likelihood.

    Args:
        fit: With `InnerParticles` for its likelihood.
        guesses: (count, coordinates): points of which the first swarm is made. The others are draws of the priors.
    """

    def __init__(self, fit: Fit, agree: int, rng: Generator, guesses: Tensor) -> None:
        assert isinstance(fit.coordinates, Box)
        self.fit, self.box, self.agree, self.rng = fit, fit.coordinates, agree, rng
        self.particles, self.passes, self.rounds, count = PARTICLES, 0, 0, max(SWARMS, 2 * agree)
        size = len(fit.lower) + 4 * self.box.model.size
        require_memory(16.0 * count * MOST_PARTICLES * size, "Iterated filtering", "Fit fewer unknowns or states.")
        draws = self.box.draw(DRAWS, rng)
        self.prior_widths = draws.quantile(draws.new_tensor([0.16, 0.84]), 0).diff(dim=0)[0] / 2
        self.swarms, self.widths = self._fresh(count), self.prior_widths.repeat(count, 1)
        if len(guesses):
            self.swarms[0] = guesses[torch.arange(PARTICLES, device="cpu") % len(guesses)]
            self.widths[0] *= torch.where((guesses == guesses[0]).all(0), NEAR_GUESS, 1.0)
        # Where each swarm ended its latest round, and the height there with its Monte Carlo error.
        self.points, self.heights = self.swarms.mean(1), draws.new_full((count,), -math.inf)
        self.errors, self._filters = torch.zeros_like(self.heights), dict[int, InnerParticles]()

    @property
    def judging(self) -> int:
        """The particles of a filter that estimates a height."""
        return 2 * self.particles

    @property
    def top(self) -> float:
        return float(self.heights.max())

    @property
    def agreed(self) -> int:
        errors = self.errors.hypot(self.errors[best := self.heights.argmax()])
        near = (self.top - self.heights < ALIKE + 2 * errors) & (errors < VAGUE)
        near[best] = math.isfinite(self.top)
        return int(near.sum())

    @property
    def finished(self) -> bool:
        return self.rounds > 0 and self.agreed >= self.agree

    @property
    def hopeless(self) -> bool:
        return self.rounds > 0 and not math.isfinite(self.top)

    @property
    def climbs(self) -> int:
        return len(self.swarms) * (self.rounds + bool(self.passes))

    @property
    def progress(self) -> tuple[float, str]:
        best = f", best {self.top:.2f}" * bool(self.rounds)
        return 1.0 if self.finished else self.passes / PASSES, f"round {self.rounds + 1} of filtering{best}"

    def advance(self) -> None:
        """One pass."""
        if self.rounds and not self.passes:
            self._begin_again()
        lost = self._pass(self.passes)
        if lost.any():
            self.swarms[lost], self.widths[lost] = self._fresh(int(lost.sum())), self.prior_widths
        self.passes += 1
        if self.passes == PASSES:
            self.points, self.passes, self.rounds = self.swarms.mean(1), 0, self.rounds + 1
            self.heights, self.errors = self.estimated(self.points, REPEATS)
            self._try_their_mean(REPEATS)

    def cut_short(self) -> None:
        """Within a round, a swarm counts where it stands, unless it ended the last one higher."""
        if self.rounds and not self.passes:
            return
        heights, errors = self.estimated(points := self.swarms.mean(1), 2)
        higher = heights >= self.heights
        self.points, self.errors = points.where(higher[:, None], self.points), errors.where(higher, self.errors)
        self.heights = heights.where(higher, self.heights)
        self._try_their_mean(2)

    def _better_half(self) -> Tensor:
        better = self.heights.argsort(descending=True, stable=True)[: len(self.swarms) // 2]
        return better[self.heights[better].isfinite()]

    def _try_their_mean(self, repeats: int) -> None:
        """Resampling makes each swarm drift around the top, by more the more unknowns there are. The drifts cancel in
        the mean of the better ends, which takes the best one's place if it is higher.
        """
        if len(better := self._better_half()) > 1:
            height, error = self.estimated(mean := self.points[better].mean(0, keepdim=True), repeats)
            if height > self.top:
                self.points[better[:1]], self.heights[better[:1]], self.errors[better[:1]] = mean, height, error

    def held(self, start: Tensor, coordinate: int, places: np.ndarray) -> np.ndarray:
        """The heights after a round in which a swarm holds the coordinate at each of the places. It ends any search."""
        points, self.widths = start.repeat(len(places), 1), self.prior_widths.repeat(len(places), 1)
        points[:, coordinate], self.widths[:, coordinate] = torch.from_numpy(places), 0.0
        self.swarms = points[:, None].repeat(1, self.particles, 1)
        for number in range(PASSES if len(start) > 1 else 0):
            self._pass(number)
        return self.estimated(self.swarms.mean(1), REPEATS)[0].numpy()

    def estimated(self, points: Tensor, repeats: int) -> tuple[Tensor, Tensor]:
        """The heights (count,) from so many independent filters without a walk, and their Monte Carlo errors."""
        fit, likelihood = self.fit, self._likelihood(self.judging)
        members, prior = self.box.members(points.repeat(repeats, 1), fit.offsets)
        members, rows = members.to(likelihood.context.empty()), max(map(len, fit.records))
        by_group = likelihood.of_groups(members, fit.records, rows, self.rng).sum(2).cpu()
        means, errors = log_mean_exp(by_group.nan_to_num(-math.inf, -math.inf, -math.inf).unflatten(0, (repeats, -1)))
        return means.sum(1) + prior[: len(points)].sum(1), errors.norm(dim=1)

    def _likelihood(self, particles: int) -> InnerParticles:
        if particles not in self._filters:
            self._filters[particles] = InnerParticles(self.fit.records[0].context, len(self.swarms), particles)
        return self._filters[particles]

    def _fresh(self, count: int) -> Tensor:
        return self.box.draw(count * self.particles, self.rng).unflatten(0, (count, -1))

    def _begin_again(self) -> None:
        """With more particles. The better half go on, as widely as their ends lie apart, and the others start anew."""
        self.particles, count = min(2 * self.particles, MOST_PARTICLES), len(self.swarms)
        ends = self.points[better := self._better_half()]
        self.swarms, self.widths = self._fresh(count), self.prior_widths.repeat(count, 1)
        self.swarms[better] = ends[:, None]
        self.widths[better] = (ends.amax(0) - ends.amin(0)).clamp(LAST * self.prior_widths, self.prior_widths)

    def _pass(self, number: int) -> Tensor:
        """That of a round. Tells which swarms (swarms,) no particle got through. Those stay as they were."""
        distances = self.widths[:, None] * FIRST * (LAST / FIRST) ** (number / (PASSES - 1))
        likelihood, box, points = self._likelihood(self.particles), self.box, self.swarms
        lost = torch.zeros_like(points[:, 0, 0], dtype=torch.bool)
        for group, record in enumerate(self.fit.records):
            at_start, at_rows, places = self._steps(group)
            points = _walked(points, distances * at_start, box, self.rng)
            members, prior = box.members(points.flatten(0, 1), self.fit.offsets)
            weights = (prior[:, 0] / box.groups + prior[:, 1 + group]).unflatten(0, points.shape[:2]).softmax(1)
            given = members[:, group].unflatten(0, points.shape[:2]), weights, points
            values, weights, points = (own.to(likelihood.context.empty()) for own in given)
            walk: dict[str, Any] = {"times": _walking_times(record), "steps": distances * at_rows, "places": places}
            filter = WalkingParticles(self.particles, resample_below=1.0, bandwidth=0.0, box=box, **walk)
            context = replace(likelihood.context_for(record), ids=range(len(points)))
            state = State(Swarm(values, weights, points=points), seeded(next_seed(self.rng), context.device))
            by_row, (swarm, _), _ = evidence_of(filter, context, state, record, Backend())
            assert isinstance(swarm, Swarm) and swarm.weights is not None
            lost |= ~by_row.sum(1).isfinite().cpu()
            offsets = uniform((len(points), 1), self.heights, self.rng)
            points = take(swarm.points.cpu(), systematic(swarm.weights.cpu().nan_to_num(1.0), self.particles, offsets))
        self.swarms = points.where(~lost[:, None, None], self.swarms)
        return lost

    def _steps(self, group: int) -> tuple[Tensor, Tensor, dict[int, int]]:
        """The shares (coordinates,) of a pass's distance at a group's start and at each row, and the walkers' places.

        What only sets a start takes its whole step there, since no later one would have an effect.
        """
        box, records = self.box, self.fit.records
        context = records[group].context
        read = measured_variables(context).union(*(own.reads for own in user_functions(context).values()))
        read -= {variable.name for variable in moving_variables(box.model)}
        at_start, at_rows = list[float](), list[float]()
        for part, owner in box.parts:
            passed, walks = records if owner is None else [records[owner]], part.variable.name in read
            steps = sum(1 + walks * len(_walking_times(record)) for record in passed)
            share = steps**-0.5 if owner in (None, group) else 0.0
            at_start += [share] * part.size
            at_rows += [share * walks] * part.size
        places = {
            index: own.variable.place.start + own.number
            for index, own in enumerate(box.components)
            if own.variable.name in read and own.group in (None, group)
        }
        return self.heights.new_tensor(at_start), self.heights.new_tensor(at_rows), places
