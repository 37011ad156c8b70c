"""Chooses a filter for a problem, and says why."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchda import filters
from torchda.assimilation.costs import Costs, spoken
from torchda.assimilation.loop import first_context
from torchda.assimilation.sampling import Sampling, record_of
from torchda.assimilation.schedule import Schedule
from torchda.assimilation.setup import Setup
from torchda.assimilation.suitability import unknown_noise_levels
from torchda.errors import AssimilationWarning, InputError, TorchdaError
from torchda.filters.base import AnyFilter
from torchda.models.geometry import grid_spacing
from torchda.sampling.choice import MOST_KALMAN
from torchda.sampling.likelihoods.base import uncertain_starts
from torchda.sampling.likelihoods.kalman import Kalman
from torchda.sampling.likelihoods.linear import why_not_linear

SAMPLER_SECONDS = 300.0  # For each run. An exact answer is worth a wait.
HOPELESS_SECONDS = 6 * 3600.0  # Beyond this, a user who asked for the sampler is told first.
CHAOTIC = 1e3  # The growth of a small error beyond which one course cannot be fitted to a whole record.
SMALL, LARGE = 6, 16  # The most variables whose posterior particles can cover, and a network can learn.
PARTICLES, PARTICLE_SECONDS = 16384, 120.0
SHORT = 300  # Rows, for which training a network at each takes under a minute.
SIMULATOR_MEMBERS = 256
LOCALISED = 128  # Variables, beyond which the default ensemble is too small to do without localisation.
LOCAL_MEMBERS, LOCAL_RADIUS = 64, 4.0  # As suit Lorenz-96; the radius is in grid spacings.


@dataclass(frozen=True)
class Chosen:
    filter: AnyFilter
    reason: str


def chosen(setup: Setup, schedules: Sequence[Schedule]) -> Chosen:
    """The choice depends on the problem alone, and so is the same on a resume. The setup's filter plays no part."""
    if setup.realisations:
        return Chosen(filters.GPCParticleFilter(), "The rows hold many realisations, which only this filter takes.")
    problem = _Problem(setup, schedules)
    if problem.linear_gaussian:
        reason = "The model is linear and Gaussian, so the Kalman filter and its smoother are exact."
        return Chosen(filters.EKF(smooth=True), reason)
    if (objection := problem.against_sampler()) is None:
        return Chosen(filters.SMC(), f"The exact sampler is affordable: {spoken(problem.sampler_seconds)} a run.")
    filter, reason = problem.sequential()
    return Chosen(filter, f"{objection} {reason}")


def warn_of_slow_sampler(sampler: filters.SMC, setup: Setup, schedules: Sequence[Schedule]) -> None:
    """On a large model its first stage alone can take hours, in which the progress bar tells nothing."""
    if setup.model.size <= LARGE or setup.model.simulator is not None:
        return
    problem = _Problem(setup, schedules)
    try:
        sampling = Sampling(sampler, problem.context, problem.schedules)
        seconds = problem.costs.of_sampler(sampling.likelihoods)
    except TorchdaError:  # The run itself will say what is wrong.
        return
    if seconds > HOPELESS_SECONDS:
        warnings.warn(
            f"The sampler would take {spoken(seconds)} a run on one core. Use {type(problem.sequential()[0]).__name__}"
            ", which filter=auto sets up for this problem.",
            AssimilationWarning,
            stacklevel=3,
        )


class _Problem:
    def __init__(self, setup: Setup, schedules: Sequence[Schedule]) -> None:
        schedules = [schedule.for_runs(slice(0, 1)) for schedule in schedules]
        self.setup, self.model, self.schedules = setup, setup.model, schedules
        self.context = first_context(replace(setup, runs=1), schedules)
        self.costs = Costs(self.context, schedules)
        self.sampler_seconds, self.has_density = 0.0, True

    @property
    def linear_gaussian(self) -> bool:
        if self.model.parameters or self.model.size > MOST_KALMAN:
            return False
        if why_not_linear(self.context, [record_of(own, self.context) for own in self.schedules]):
            return False
        return len(Kalman(self.context, 1).left_out) == len(uncertain_starts(self.model))  # All starts are normal.

    def against_sampler(self) -> str | None:
        model = self.model
        if model.simulator is not None:
            return "The exact sampler would run the simulator through the record thousands of times."
        try:
            likelihoods = Sampling(filters.SMC(), self.context, self.schedules).likelihoods
        except InputError:
            self.has_density = False
            return "The exact sampler does not take this noise, these priors or this size."
        if self.setup.gate is not None:
            return "The exact sampler has no gate."
        if model.random and not model.parameters:
            return "There are only noisy states to estimate."
        if likelihoods.fixed is not None and likelihoods.fixed.likelihood == "ensemble":
            return "With so many noisy states the sampler would not be exact."
        try:
            self.sampler_seconds = self.costs.of_sampler(likelihoods)
        except TorchdaError:
            return "Draws from the prior cannot be run through the whole record."
        if not model.random and self.costs.amplification > CHAOTIC:
            return "The model is chaotic, so no one course can be fitted to the whole record."
        if self.sampler_seconds > SAMPLER_SECONDS:
            return f"The exact sampler would take {spoken(self.sampler_seconds)}."
        return None

    def sequential(self) -> tuple[AnyFilter, str]:
        model, rows = self.model, self.costs.rows
        learns_noise = bool(unknown_noise_levels(self.context))
        if model.size > LARGE and not learns_noise:
            if model.size > LOCALISED and (spacing := self._spacing):
                local = filters.LETKF(LOCAL_MEMBERS, inflation="adaptive", radius=LOCAL_RADIUS * spacing)
                return local, "The model is large, so only measurements near a variable's position update it."
            return filters.EnKFN(), "A large model needs a linear filter, and this one finds its own inflation."
        if model.simulator is not None and (rows <= SHORT or learns_noise):
            return filters.NeuralTransport(SIMULATOR_MEMBERS), "The neural filter makes the most of few model runs."
        if model.size <= SMALL and self._particles_suit:
            return filters.ParticleFilter(PARTICLES), "The model is small and cheap enough for many particles."
        if rows <= SHORT:
            return filters.NeuralTransport(1024), "The record is short enough to train a network at each row."
        if learns_noise:
            return filters.NeuralTransport(1024), "A linear filter could not learn the noise level."
        return filters.EnKFN(), "The record is long, and this linear filter is quick and finds its own inflation."

    @property
    def _particles_suit(self) -> bool:
        if self.model.simulator is not None or not self.has_density:
            return False
        try:
            return self.costs.of_sweep(PARTICLES, self.model.noisy) <= PARTICLE_SECONDS
        except TorchdaError:
            return False

    @property
    def _spacing(self) -> float | None:
        """The typical distance between neighbouring variables, if they and all sensors have positions."""
        placed = (own.position is not None or not callable(own.measures) for own in self.setup.sensors.values())
        return grid_spacing(self.model.positions, self.model.geometry) if all(placed) else None
