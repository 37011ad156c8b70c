"""Chooses the likelihood for a run, and how many members the sampler gets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.errors import InputError
from torchda.filters.affine import normal_starts
from torchda.filters.ensemble import require_fractions_allowed
from torchda.filters.smc import SMC, USUAL_MEMBERS
from torchda.infer.charts import Unknowns
from torchda.infer.likelihood.base import Likelihood, Record
from torchda.infer.likelihood.inner import InnerEnsemble, InnerKalman, InnerParticles
from torchda.infer.likelihood.linearity import why_not_linear
from torchda.infer.likelihood.replay import Replay
from torchda.infer.likelihood.table import require_densities
from torchda.infer.sampler.moves import Moves
from torchda.infer.sampler.target import Target, Tempered
from torchda.models.model import moving_places
from torchda.randomness import Stream, generator
from torchda.solve.integrator import Integrator

DEAR_MEMBERS = 512  # Where each is a simulator's run, or a filter with members of its own.
MEMBERS_PER_UNKNOWN, MOST_MEMBERS = 128, 16384  # A proposal's covariance is fitted to an eighth of them.
SWEEPS = 100  # A guess at how often the record is gone through, which decides which kernel pays.
MOST_KALMAN, MOST_PARTICLE_STATES = 50, 12
PARTICLES, MOST_PARTICLES, MOST_FOR_RANDOM_MAP = 64, 1024, 16384
# Of the log-likelihood's estimate at a good member. About this is the cheapest (Sherlock and others, 2015).
VARIANCE = 2.0
PILOT_MEMBERS, PILOT_INNER, PILOT_STAGES, PILOT_ROUNDS, REPEATS = 64, 32, 20, 2, 32
MANY_STEPS, ROUGH_RTOL = 150, 1e-4  # A model that takes more steps than this is first sampled with a rougher solver.


@dataclass(frozen=True)
class Choice:
    """As JSON can hold it."""

    likelihood: str
    inner_members: int = 0


REPLAY, ROUGH = Choice("replay"), Choice("rough replay")


class Likelihoods:
    """Makes each kind once, for all runs. `records` are any run's, and `watcher` is each `Target`'s."""

    def __init__(
        self, settings: SMC, context: Context, records: Sequence[Record], watcher: Callable[[], None] = lambda: None
    ) -> None:
        self.context = replace(context, plan=replace(context.plan, steps=SWEEPS * context.plan.steps))
        self.settings, self.model, self.groups, self.watcher = settings, context.model, len(records), watcher
        self.fixed = self._evident(records)
        self._made: dict[Choice, tuple[Unknowns, Likelihood]] = {}
        self.members = settings.members or self._default_members()
        if self.fixed is None or self.fixed.likelihood in ("replay", "particle"):
            require_densities(records, context)

    @property
    def compile_seconds(self) -> float:
        return sum(likelihood.compile_seconds for _, likelihood in self._made.values())

    @property
    def dear(self) -> bool:
        """Whether each member is a simulator's run, or a filter with members of its own."""
        return self.model.simulator is not None or self.fixed is None or self.fixed.inner_members > 0

    def made(self, choice: Choice) -> tuple[Unknowns, Likelihood]:
        if choice not in self._made:
            likelihood = self._make(choice)
            self._made[choice] = Unknowns(self.model, self.groups, likelihood.left_out), likelihood
        return self._made[choice]

    def target(self, choice: Choice, records: Sequence[Record], offsets: Tensor) -> Target:
        return Target(*self.made(choice), records, offsets, self.watcher)

    def choose(self, records: Sequence[Record], offsets: Tensor, rng: Generator) -> Choice:
        """With process noise and no evident choice, the fewest particles that are steady, or else an ensemble."""
        if self.fixed == REPLAY:
            return self.replay(records, offsets)
        if self.fixed is not None:
            return self.fixed
        point, count = self._good_point(records, offsets, rng), self.settings.inner_members or PARTICLES
        most = MOST_FOR_RANDOM_MAP if self.model.draws else MOST_PARTICLES
        while True:
            target = self.target(choice := Choice("particle", count), records, offsets)
            estimates = target.at(point.expand(1, REPEATS, -1), 1, rng).likelihood.sum((2, 3))
            if (variance := float(estimates.var().nan_to_num(math.inf, math.inf))) <= VARIANCE:
                return choice
            if count >= most or self.settings.inner_members:
                return choice if self.settings.inner == "particle" or self.context.plan.counts else self._ensemble()
            count = min(most, count * (2 if variance < 4 * VARIANCE else 4))

    def replay(self, records: Sequence[Record], offsets: Tensor) -> Choice:
        """One of many steps starts rough."""
        return ROUGH if self._takes_many_steps(records, offsets) else REPLAY

    def _takes_many_steps(self, records: Sequence[Record], offsets: Tensor) -> bool:
        """A tolerance that the user has set is left alone."""
        integrator = self.context.plan.integrator
        if not integrator.adaptive or (integrator.rtol, integrator.atol) != (Integrator.rtol, Integrator.atol):
            return False
        unknowns, replay = self.made(REPLAY)
        assert isinstance(replay, Replay)
        members = unknowns.members(unknowns.draw(PILOT_MEMBERS, generator(0, Stream.PROBE)), offsets)[0]
        conditions = 1 if unknowns.own else len(records)  # Over very many subjects, the rough solver's errors add up.
        return conditions * replay.steps(members[:, 0].to(self.context.empty()), records[0]) > MANY_STEPS

    def _evident(self, records: Sequence[Record]) -> Choice | None:
        """The choice, where it needs no trial."""
        inner, moving = self.settings.inner, len(moving_places(self.model))
        if not self.model.random:
            return REPLAY
        if inner == "kalman" or (inner == "auto" and moving <= MOST_KALMAN):
            if (reason := why_not_linear(self.context, records)) is None:
                return Choice("kalman")
            if inner == "kalman":
                raise InputError(f"The Kalman filter is not exact here, because {reason}. Use filter.inner=auto.")
        if inner == "auto" and self.context.plan.counts:
            inner = "particle"
        if inner == "ensemble" or (inner == "auto" and moving > MOST_PARTICLE_STATES):
            require_fractions_allowed("An inner ensemble", self.context.plan)
            return self._ensemble()
        if inner == "particle" and self.settings.inner_members:
            return Choice("particle", self.settings.inner_members)
        return None

    def _ensemble(self) -> Choice:
        # Without localisation, an ensemble needs more members than the model has directions.
        return Choice("ensemble", self.settings.inner_members or max(PARTICLES, 2 * len(moving_places(self.model))))

    def _default_members(self) -> int:
        if self.dear:
            return DEAR_MEMBERS
        unknowns = Unknowns(self.model, self.groups, normal_starts(self.model) if self.model.random else ())
        return min(MOST_MEMBERS, max(USUAL_MEMBERS, MEMBERS_PER_UNKNOWN * max(unknowns.shared, unknowns.own)))

    def _make(self, choice: Choice) -> Likelihood:
        if choice.inner_members:
            kind = InnerParticles if choice.likelihood == "particle" else InnerEnsemble
            return kind(self.context, self.members, choice.inner_members)
        if choice == ROUGH:
            plan = replace(self.context.plan, integrator=replace(self.context.plan.integrator, rtol=ROUGH_RTOL))
            return Replay(replace(self.context, plan=plan), self.members)
        return (InnerKalman if choice.likelihood == "kalman" else Replay)(self.context, self.members)

    def _good_point(self, records: Sequence[Record], offsets: Tensor, rng: Generator) -> Tensor:
        """From the better fit of two rough runs.

        Particles alone would settle where they do not starve, and an ensemble alone where the model is nearly linear.
        """
        unknowns = Unknowns(self.model, self.groups)
        pilots: list[Likelihood] = [InnerParticles(self.context, PILOT_MEMBERS, PARTICLES)]
        if not self.context.plan.counts:
            pilots.append(InnerEnsemble(self.context, PILOT_MEMBERS, PILOT_INNER, draws_starts=False))
        runs = [_rough_run(Target(unknowns, pilot, records, offsets, self.watcher), rng) for pilot in pilots]
        points, fits = max(runs, key=lambda run: float(run[1].median()))
        return points[fits.argmax()]


def _rough_run(target: Target, rng: Generator) -> tuple[Tensor, Tensor]:
    """Points (members, coordinates) near the posterior, and their log-likelihoods."""
    stage = Tempered.from_prior(target, 1, PILOT_MEMBERS, 1, rng)
    for _ in range(PILOT_STAGES):
        stage = stage.whole_record(rng)
        stage = replace(stage, cloud=Moves(target, stage.cloud, stage.powers, rng).run(1.0, PILOT_ROUNDS)[0])
        if stage.arrived:
            break
    return stage.cloud.points[0], stage.cloud.likelihood[0].sum((1, 2))
