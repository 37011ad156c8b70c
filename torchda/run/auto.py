"""Chooses a filter for a problem, and says why: an exact method wherever there is one, however long it takes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchda import filters
from torchda.core.context import unknown_noise_levels
from torchda.core.filter import AnyFilter
from torchda.core.scan import Backend
from torchda.errors import AssimilationWarning, TorchdaError
from torchda.infer.likelihood.base import Record
from torchda.infer.sampler.choice import Likelihoods
from torchda.limits import memory_allowance
from torchda.models.geometry import grid_spacing
from torchda.randomness import Stream, generator
from torchda.run.chaos import DRAWS, chaotic_share
from torchda.run.cycle import first_context, first_cycle
from torchda.run.exact import CHAOTIC, INEXACT, NoExactMethod, kalman_is_exact, sampler_for
from torchda.run.schedule import Schedule
from torchda.run.setup import Setup
from torchda.storage import CHECKPOINT, PathLike

SMALL, LARGE = 6, 16  # The most variables whose posterior particles can cover, and a network can learn.
PARTICLES, NEURAL_MEMBERS, SIMULATOR_MEMBERS = 16384, 1024, 256
SHORT = 300  # Rows, for which training a network at each takes under a minute.
LOCALISED = 128  # Variables, beyond which the default ensemble is too small to do without localisation.
LOCALISED_FILTERS = filters.LETKF, filters.EAKF, filters.RHF, filters.LNETF
LOCAL_MEMBERS, LOCAL_RADIUS = 64, 4.0  # As suit Lorenz-96; the radius is in grid spacings.
MIXED = 0.1  # If at least this share of the prior is chaotic, and as much is not, the data decide.
SMOOTHER_BYTES = 100  # For each row and each entry of the covariance, with room to spare.


@dataclass(frozen=True)
class Chosen:
    filter: AnyFilter | filters.SMC
    reason: str


def chosen(setup: Setup, schedules: Sequence[Schedule], checkpoint: PathLike | None) -> Chosen:
    """No clock has a say, so the same command chooses alike. The setup's filter plays no part."""
    if setup.realisations:
        return Chosen(filters.GPCParticleFilter(), "The rows hold many realisations, which only this filter takes.")
    problem = _Problem(setup, schedules)
    with problem.context.plan:
        try:
            choice = problem.exact()
        except NoExactMethod as cause:
            filter, reason = problem.approximate()
            choice = Chosen(filter, f"{cause} {reason}")
    if checkpoint is not None and Path(checkpoint).exists():
        return problem.begun(Path(checkpoint), choice)
    return choice


class _Problem:
    def __init__(self, setup: Setup, schedules: Sequence[Schedule]) -> None:
        self.setup, self.model = replace(setup, runs=1), setup.model
        self.schedules = [schedule.for_runs(slice(0, 1)) for schedule in schedules]
        self.context = first_context(self.setup, self.schedules)

    def exact(self) -> Chosen:
        """Raises `NoExactMethod` if there is none."""
        if kalman_is_exact(self.context, self.schedules):
            return self._kalman()
        if self.setup.gate is not None:
            raise NoExactMethod("The sampler has no gate; without one, da.noise.StudentT lets it discount outliers.")
        model, sampling = self.model, sampler_for(self.context, self.schedules)
        fixed = sampling.likelihoods.fixed
        if fixed is not None and fixed.likelihood == "ensemble":
            if not model.parameters or model.simulator is not None or self._chaotic():
                raise NoExactMethod(INEXACT)
            return Chosen(sampling.settings, "With so many noisy states no method is exact. The sampler comes nearest.")
        if model.random and (model.parameters or model.simulator is not None or fixed is not None):
            # A filter within the sampler follows the states, so chaos does it no harm.
            return Chosen(sampling.settings, "The sampler draws from the posterior, with a filter for each draw.")
        if self._chaotic():
            raise NoExactMethod(CHAOTIC)
        sampler = self._for_noisy_states(sampling.likelihoods) if model.random else sampling.settings
        return Chosen(sampler, "No chaos shows over this record, so the sampler draws from the exact posterior.")

    def _kalman(self) -> Chosen:
        need = SMOOTHER_BYTES * max(map(len, self.schedules)) * self.model.size**2
        if need > memory_allowance():
            reason = "The model is linear and Gaussian, so the Kalman filter is exact. Its smoother would not fit."
            return Chosen(filters.EKF(), reason)
        reason = "The model is linear and Gaussian, so the Kalman filter and its smoother are exact."
        return Chosen(filters.EKF(smooth=True), reason)

    def _for_noisy_states(self, likelihoods: Likelihoods) -> filters.SMC:
        """Where the sampler would resort to ensembles, one large filter serves better if no parameter is unknown."""
        records = [Record.of(schedule.rows, self.context) for schedule in self.schedules]
        trial = likelihoods.choose(records, self.model.offsets(0, range(1))[0, 0], generator(0, Stream.PROBE))
        if trial.likelihood == "ensemble":
            raise NoExactMethod("The record is too long or too precise for the sampler's particle filters.")
        return filters.SMC(inner="particle", inner_members=trial.inner_members)

    def _chaotic(self) -> bool:
        share = chaotic_share(self.context, self.schedules)
        if MIXED <= share <= 1 - MIXED and (posterior := self._rough_posterior()) is not None:
            share = chaotic_share(self.context, self.schedules, posterior)
        return share > 0.5

    def _rough_posterior(self) -> Tensor | None:
        """Draws (count, variables) from an approximate filter's pass through the longest group."""
        if not self.model.parameters:
            return None
        schedule = max(self.schedules, key=len)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AssimilationWarning)
            try:
                cycle = first_cycle(replace(self.setup, filter=self.approximate()[0]), [schedule])
                with cycle.context.plan:
                    for _ in cycle.through(schedule.rows.up_to(schedule.measured_rows), Backend(), watch=False):
                        if cycle.health.all_lost:
                            break
            except TorchdaError:
                return None
        return None if cycle.health.all_lost else cycle.belief.samples(DRAWS)[0].double()

    def approximate(self) -> tuple[AnyFilter, str]:
        model, rows = self.model, sum(schedule.measured_rows for schedule in self.schedules)
        if self.context.plan.counts:
            return filters.ParticleFilter(PARTICLES), "Only particles keep a random map's counts whole."
        learns_noise = bool(unknown_noise_levels(self.context) or model.parents & model.variables.keys())
        if model.size > LARGE and not learns_noise:
            given = next((own.count for own in model.given.values()), None)
            if model.size > LOCALISED and (spacing := self._spacing):
                inflation: Any = 1.0 if model.static else "adaptive"
                local = filters.LETKF(given or LOCAL_MEMBERS, inflation=inflation, radius=LOCAL_RADIUS * spacing)
                return local, "The model is large, so only measurements near a variable's position update it."
            return filters.EnKFN(), "A large model needs a linear filter, and this one finds its own inflation."
        if model.simulator is not None and (rows <= SHORT or learns_noise):
            return filters.NeuralTransport(SIMULATOR_MEMBERS), "The neural filter makes the most of few model runs."
        if model.size <= SMALL and model.simulator is None and self._has_densities:
            return filters.ParticleFilter(PARTICLES), "The model is small enough for particles."
        if rows <= SHORT:
            return filters.NeuralTransport(NEURAL_MEMBERS), "The record is short enough to train a network at each row."
        if learns_noise:
            return filters.NeuralTransport(NEURAL_MEMBERS), "A linear filter could not learn a noise level or a spread."
        return filters.EnKFN(), "The record is long, and this linear filter is quick and finds its own inflation."

    def begun(self, checkpoint: Path, choice: Chosen) -> Chosen:
        """A run keeps the filter that was chosen for it, though another version or machine may choose otherwise."""
        saved = CHECKPOINT.header(checkpoint).get("cycle", {}).get("identity", {}).get("filter", {})
        neural = map(filters.NeuralTransport, (NEURAL_MEMBERS, SIMULATOR_MEMBERS))
        others = [self.approximate()[0], filters.ParticleFilter(PARTICLES), *neural, filters.EnKFN(), filters.SMC()]
        candidates: list[Any] = [choice.filter, *others]
        for filter in candidates:
            if (type(filter).__name__, getattr(filter, "members", None)) == (saved.get("name"), saved.get("members")):
                reason = "The run in the checkpoint began with this filter. For a fresh choice, start a new run."
                return choice if filter is choice.filter else Chosen(filter, reason)
        return choice

    @property
    def _has_densities(self) -> bool:
        try:
            sampler_for(self.context, self.schedules)
        except NoExactMethod:
            return False
        return True

    @property
    def _spacing(self) -> float | None:
        """The typical distance between neighbouring variables, if they and all sensors have positions."""
        placed = (own.position is not None or not callable(own.measures) for own in self.setup.sensors.values())
        return grid_spacing(self.model.positions, self.model.geometry) if all(placed) else None
