"""The best fit of a model to a record."""

import math
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from torchda.api.optimum import Optimum
from torchda.api.record import require_observations
from torchda.core.context import Context, unknown_noise_levels
from torchda.errors import (
    AssimilationWarning,
    InputError,
    TorchdaError,
    as_numbers,
    require_choice,
    require_flag,
    require_integer,
    require_number,
)
from torchda.filters.smc import SMC
from torchda.infer.likelihood.base import Likelihood, Record
from torchda.infer.likelihood.inner import InnerKalman, InnerParticles
from torchda.infer.likelihood.linearity import why_not_linear
from torchda.infer.likelihood.replay import Replay
from torchda.infer.optimiser.box import Box
from torchda.infer.optimiser.climb import TRIED, Climbers, climb
from torchda.infer.optimiser.curvature import Curvature
from torchda.infer.optimiser.iterated import PARTICLES, SWARMS, IteratedSearch
from torchda.infer.optimiser.objective import Fit
from torchda.infer.optimiser.search import AT_ONCE, TOLERANCE, Search
from torchda.infer.population.marginal import Marginal, MarginalFit, MarginalSearch, integrated
from torchda.io.terminal import search_bar
from torchda.limits import require_memory
from torchda.models.model import Model
from torchda.observations.observations import Observations
from torchda.randomness import Stream, generator
from torchda.run.cycle import first_context
from torchda.run.optimising import Problem, Searched
from torchda.run.schedule import schedules_of
from torchda.run.setup import Setup, device_named, require_suitable
from torchda.run.signals import deferring_signals
from torchda.solve.integrator import Integrator

BATCH = len(TRIED) * AT_ONCE  # The members in a typical call,
CALLS = 1000  # and a guess at the calls. They decide which kernel pays.
MATRICES = 12  # Of the coordinates' size, that a step holds for each of its members.
ROUGH = 1e-3, 3e-5  # The solver's relative tolerances that the search tries before the model's own.
FINE_STEPS, FINE_TOLERANCE, LAST_STEPS = 3, 1e-8, 40


def optimize(
    model: Model,
    observations: Observations,
    *,
    start: Any = None,
    seed: int = 0,
    prior: bool = False,
    guess: Mapping[str, Any] | None = None,
    agree: int = 3,
    seconds: float = 600.0,
    integrator: Integrator | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Optimum:
    """Finds the values of the unknowns that fit the observations best, by climbing from many draws of their priors.

    The unknowns are the parameters and starts that have a prior. With process noise the states are integrated out.
    So are the parameters in `per_group` whose prior is a function of others, which gives a population's fit.
    A random map is fitted by iterated filtering, which gives profiles but no standard errors.
    Ctrl-C ends the search, and gives the best fit so far.

    Args:
        model: The dynamics. The priors give each unknown's range, and where to start looking.
        observations: From `read_observations` or `simulate`.
        start: When the model's states have their starting values, as in `assimilate`.
        seed: Decides the draws. A search that ends by agreement gives the same result each time.
        prior: Adds the priors' log densities, which gives the posterior's mode and not the maximum likelihood.
        guess: By name, values that one of the climbs starts from. The other unknowns are drawn.
        agree: The search ends when so many climbs have reached the best fit. More make it more thorough.
        seconds: Or when it has taken this long.
        integrator: By default `auto`, which takes adaptive steps, and stiff ones where a member needs them.
        device: By default that of the priors; "auto" is the CPU, which has the kernels for derivatives.
        progress: Shows a progress bar.
    """
    problem = problem_of(model, observations, start, seed, prior, integrator or Integrator(), device)
    optimum, stopped_by = optimised(problem, guess, agree, seconds, progress)
    for warning in optimum.summary()["warnings"]:
        warnings.warn(warning["message"], AssimilationWarning, stacklevel=2)
    if stopped_by == signal.SIGTERM:  # It is meant for the whole program.
        signal.raise_signal(stopped_by)
    return optimum


def optimised(
    problem: Problem, guess: Mapping[str, Any] | None, agree: int, seconds: float, progress: bool
) -> tuple[Optimum, int | None]:
    """Also gives the signal that stopped the search, if one did."""
    require_integer("agree", agree, 1)
    require_number("seconds", seconds, 0, above=True)
    began, rng = time.monotonic(), generator(problem.setup.seed, Stream.SAMPLER)
    bar = search_bar() if progress else nullcontext(lambda share, note: None)
    with problem.solving(), bar as show, deferring_signals(True) as stop:
        guesses = problem.fit.lower[None][:0] if guess is None else _guessed(guess, problem, rng)
        if problem.setup.model.draws:
            swarms = IteratedSearch(problem.fit, agree, rng, guesses)
            ending = _run(swarms, lambda: stop.signal is not None, began + seconds, show)
            unknown = Curvature.unknown(swarms.points[0])
            return Optimum(problem, unknown, Searched.of_swarms(swarms, ending, began)), stop.signal
        search: Search | MarginalSearch
        if isinstance(problem.fit, MarginalFit):
            search = MarginalSearch(problem.fit, agree, rng, guesses)
        else:
            search = Search(_ever_finer(problem.fit), problem.fit, agree, rng, guesses)
        ending = _run(search, lambda: stop.signal is not None, began + seconds, show)
        top = _polished(problem.fit, search.points[search.heights.argmax(), None], ending)
        curvature = Curvature.at(problem.fit, top, problem.box.curved, ending == "interrupted")
        return Optimum(problem, curvature, Searched.of(search, top, ending, began)), stop.signal


def likelihood_for(context: Context, records: Sequence[Record]) -> Likelihood:
    """One that gives the same value each time, unless the model is a random map."""
    if not context.model.random:
        return Replay(context, BATCH)
    if context.model.draws:
        if context.model.dependent:
            raise InputError(
                "optimize cannot take a random map with a prior that is a function. Give that parameter a fixed law, "
                "or use assimilate."
            )
        return InnerParticles(context, SWARMS, PARTICLES)
    if (reason := why_not_linear(context, records)) is not None:
        raise InputError(
            f"optimize integrates random states out with a Kalman filter, which is not exact here because {reason}. "
            "Use assimilate with the filter smc, or take the randomness out of the model."
        )
    return InnerKalman(context, BATCH)


@torch.inference_mode()
def problem_of(
    model: Model, observations: Observations, start: Any, seed: int, prior: bool, integrator: Integrator, device: Any
) -> Problem:
    require_observations(observations)
    require_flag("prior", prior)
    if observations.crowd:
        raise InputError("optimize fits one trajectory, and these are many realisations. Use gpc_particle.")
    if (runs := len(observations.values)) > 1:
        raise InputError(
            f"optimize fits one record, and these are {runs} runs. Take observations.for_runs(slice(0, 1))."
        )
    setup = Setup(
        model=model,
        sensors=observations.sensors,
        inputs=observations.inputs,
        filter=SMC(),
        integrator=integrator,
        runs=1,
        seed=seed,
        device=device_named("cpu" if device == "auto" else device, model),
        dtype=torch.float64,
    )
    schedules = schedules_of(observations, start, None, 0.0, model.time_step)
    context = first_context(setup, schedules)
    require_suitable(setup.stepped_filter, context)
    context = replace(context, plan=replace(context.plan, steps=CALLS * context.plan.steps))
    records = [Record.of(schedule.rows, context) for schedule in schedules]
    likelihood, offsets = likelihood_for(context, records), model.offsets(seed, range(1))[0, 0]
    likelihood = Marginal(likelihood, records, offsets) if integrated(model) else likelihood
    box = Box(model, len(records), likelihood.left_out, unknown_noise_levels(context), prior)
    if not (size := len(box.names)):
        raise InputError("The model has no unknown to optimize. Give a parameter a prior, or use log_likelihood.")
    require_memory(8.0 * MATRICES * BATCH * size**2, f"Optimizing {size:,} unknowns", "Use assimilate with esmda.")
    fit = (MarginalFit if isinstance(likelihood, Marginal) else Fit)(box, likelihood, records, offsets)
    return Problem(setup, observations, schedules, box, fit)


def _ever_finer(fit: Fit) -> Iterator[Fit]:
    """A tolerance that the user has set is left alone."""
    context = fit.records[0].context
    integrator = context.plan.integrator
    if integrator.adaptive and (integrator.rtol, integrator.atol) == (Integrator.rtol, Integrator.atol):
        for rtol in ROUGH:
            rough = context.afresh(plan=replace(context.plan, integrator=replace(integrator, rtol=rtol)))
            yield Fit(fit.coordinates, likelihood_for(rough, fit.records), fit.records, fit.offsets)
    yield fit


def _polished(fit: Fit, point: Tensor, ending: str) -> Climbers:
    """A few steps give a regular top its last digits. Along a ridge, such small gains could go on for ever."""
    top = climb(fit, point, FINE_STEPS if fit.smooth and ending != "interrupted" else 0, FINE_TOLERANCE)
    if ending == "agreement" and not top.finished and TOLERANCE < top.gains[0, -1] < math.inf:
        return climb(fit, top.points, LAST_STEPS, TOLERANCE)
    return top


def _run(
    search: Search | MarginalSearch | IteratedSearch,
    stopped: Callable[[], bool],
    deadline: float,
    show: Callable[[float, str], None],
) -> str:
    """Tells how it ended."""
    while not search.finished and not stopped() and time.monotonic() < deadline and not search.hopeless:
        search.advance()
        if isinstance(search, IteratedSearch):
            show(*search.progress)
            continue
        share = min(search.climbs / search.enough, (1 + search.agreed) / (1 + search.agree))
        show(min(share, 1.0), f"best {search.top:.2f}, from {search.agreed} of {len(search.heights)} starts")
    ending = "agreement" if search.finished else "interrupted" if stopped() else "time"
    search.cut_short()
    if not math.isfinite(search.top):
        raise TorchdaError(
            f"At each of {len(search.heights)} starts the model failed, or makes the measurements impossible. Check "
            "the model, its start, and that every sensor has noise; or narrow the priors, or give a guess."
        )
    return ending


def _guessed(guess: Mapping[str, Any], problem: Problem, rng: Generator) -> Tensor:
    """One point (1, coordinates): the best of some draws for what the guess leaves open. A random map gets all."""
    if not isinstance(guess, Mapping):
        raise InputError(f"guess is a dictionary by name, not a {type(guess).__name__}.")
    box, points = problem.box, problem.box.draw(BATCH, rng)
    values = torch.full_like(box.values(points[:1]), math.nan)
    for name, given in guess.items():
        require_choice("name in guess:", name, problem.places)
        places, numbers = problem.places[name], as_numbers(f"The guess for '{name}'", given).detach()
        try:
            values[0, places.flatten()] = numbers.expand(places.shape).flatten()
        except RuntimeError:
            raise InputError(f"The guess for '{name}' has shape {tuple(numbers.shape)}, not {places.shape}.") from None
    for label, value, (low, high) in zip(problem.labels, values[0].tolist(), box.ranges, strict=True):
        if value < low or value > high:
            raise InputError(f"The guess for '{label}' is {value:g}, and must lie between {low:g} and {high:g}.")
    given = box.points(values)
    points = points.where(given.isnan(), given).clamp(*box.ends)
    if problem.setup.model.draws:  # A swarm finds the best of them itself.
        return points
    return points[problem.fit.heights(points).argmax()][None]
