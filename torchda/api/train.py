"""`train_filter`: from a model and its sensors to a `LearnedFilter`."""

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchda.core.rows import on_steps
from torchda.devices import repeatable
from torchda.errors import AssimilationWarning, require_integer, require_number
from torchda.filters.free import FreeRun
from torchda.filters.learned.network import UpdateNetwork
from torchda.filters.learned.nn_learned import LearnedFilter, update_bytes
from torchda.filters.learned.problem import Problem, require_simulable
from torchda.filters.learned.sites import Sites
from torchda.filters.learned.weights import Weights
from torchda.infer.training.budget import Budget
from torchda.infer.training.episodes import TRUNCATION, Episode, Scene
from torchda.infer.training.validation import Validation, Validator
from torchda.io.terminal import training_bar
from torchda.limits import require_memory
from torchda.models.model import Model
from torchda.observations.clock import Clock
from torchda.observations.sensors import Sensor
from torchda.randomness import Stream, generator
from torchda.run.setup import Setup, device_named, dtype_named
from torchda.solve.integrator import Integrator
from torchda.storage import PathLike

RUNS = 32  # Side by side in an episode.
GRID_WIDTH, DENSE_WIDTH, BLOCKS = 32, 128, 3  # A larger network learns no more in the same minutes.
CYCLES, MISSING, MOST_MISSING = 200, 0.03, 0.5
PLANNED_STEPS = 1e9  # Of the integrator: enough to repay any kernel.


@torch.inference_mode(False)
@torch.enable_grad()
def train_filter(
    model: Model,
    sensors: Mapping[str, Sensor],
    *,
    interval: float,
    members: int = 10,
    minutes: float = 5.0,
    steps: int | None = None,
    cycles: int = CYCLES,
    missing: float = MISSING,
    start: float = 0.0,
    seed: int = 0,
    integrator: Integrator | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str = torch.float64,
    progress: bool = False,
    tensorboard: PathLike | None = None,
    checkpoint: PathLike | None = None,
) -> LearnedFilter:
    """Trains a filter on twin experiments from the model's prior. It sees no real data.

    Args:
        model: The dynamics, with the priors of its states and parameters.
        sensors: By name, what is measured and with which noise.
        interval: The time between measurements.
        members: The number of members that the filter is trained with.
        minutes: The time to take, validation included.
        steps: If given, takes the place of `minutes`: the number of optimiser steps. Only then does a result repeat.
        cycles: The rows of each simulated record. For a longer record 200 do, unless the model keeps changing.
        missing: The mean share of values that the simulated records lack.
        start: The time at which the prior holds, for a model that reads the time.
        seed: Of the training alone. It shares no draw with a run of any seed.
        integrator: By default `auto`, which takes adaptive steps, and stiff ones where a member needs them.
        device: By default that of the priors; "auto" takes a GPU if there is one.
        dtype: Of the beliefs: float64 or float32.
        progress: Shows a progress bar.
        tensorboard: A folder for TensorBoard's event files.
        checkpoint: A file to save to every few seconds and on an interruption, and to go on from if it exists.
    """
    budget = Budget(minutes, steps)
    require_number("interval", interval, 0, above=True)
    require_integer("cycles", cycles, 1)
    require_number("missing", missing, 0, MOST_MISSING)
    require_number("start", start)
    setup = Setup(
        model=model,
        sensors=sensors,
        inputs={},
        filter=FreeRun(members),
        integrator=integrator or Integrator(),
        runs=RUNS,
        seed=seed,
        device=device_named(device, model),
        dtype=dtype_named(dtype),
    )
    context = setup.context(float(start), PLANNED_STEPS, grouped=False)
    require_simulable(context)
    on_steps(np.array([start + interval]), model.time_step, Clock(), start)
    require_memory(
        RUNS * TRUNCATION * (update_bytes(context) + 1e3 * members * model.size),
        f"Training for {model.size:,} variables and {len(context.sensors.columns):,} measured values",
        "Use letkf or nn_local.",
        context.device,
    )
    scene = Scene(context, float(interval), cycles, missing, seed)
    with repeatable(context.device), training_bar() if progress else nullcontext() as show:
        untrained, validator = _untrained(members, scene)
        network, validator = untrained.weights.network.to(context.device), validator.within(budget, untrained)
        rival, began = validator.linear_rival(members), time.perf_counter()
        linear = validator(rival)
        budget.reserved = time.perf_counter() - began
        learned = _fit(untrained, validator, budget, linear, show, tensorboard, checkpoint)

    report: dict[str, Any] = {"steps": budget.taken, "seconds": budget.seconds, "members": members, "cycles": cycles}
    report |= {"missing": missing, "seed": seed, "learned": learned.scores()}
    report |= {"linear": {"filter": repr(rival), **linear.scores()}}
    weights = Weights(network.cpu().requires_grad_(False), untrained.weights.problem, learned.familiar, report)
    if weights.doubt is not None:
        warnings.warn(weights.doubt, AssimilationWarning, stacklevel=4)
    return LearnedFilter(members, weights=weights)


@torch.no_grad()
def _untrained(members: int, scene: Scene) -> tuple[LearnedFilter, Validator]:
    """Both take their scales from the truths of one episode."""
    context, episode = scene.context, Episode(FreeRun(2), scene, 0)
    sites = Sites.of(context.sensors)
    truths = torch.cat([episode.advance().truth.cpu() for _ in range(scene.cycles)]).squeeze(1)
    channels = sites.of_variables(truths).flatten(0, 1).double()
    mean, spread = channels.mean(0), channels.std(0)
    climate = torch.stack([mean, spread.where(spread > 1e-6 * mean.abs(), mean.abs().where(mean != 0, 1.0))])
    network = UpdateNetwork(sites, climate, DENSE_WIDTH if sites.count == 1 else GRID_WIDTH, BLOCKS)
    network.initialise(generator(scene.seed, Stream.TRAINING, group=1))
    weights = Weights(network, Problem.of(context, scene.interval, scene.cycles, episode.truth[0]), None, {})
    extremes = torch.stack(truths.aminmax(dim=0))
    return LearnedFilter(members, weights=weights), Validator(scene, network, extremes, scene.cycles)


def _fit(
    filter: LearnedFilter,
    validator: Validator,
    budget: Budget,
    linear: Validation,
    show: Callable[[float, str], None] | None,
    tensorboard: PathLike | None,
    checkpoint: PathLike | None,
) -> Validation:
    """Lightning is imported only now, because that takes seconds."""
    from torchda.api.watchers import Monitor, Saver
    from torchda.filters.neural.lightning_setup import quietly, trainer_on
    from torchda.infer.training.module import FilterModule
    from torchda.io.events import EventFiles

    module, device = FilterModule(filter, validator.scene, budget), validator.scene.context.device
    savers = [] if checkpoint is None else [Saver(module, checkpoint)]
    if checkpoint is not None and Path(checkpoint).exists():
        savers[0].restore()
    resumed = dict.fromkeys(("learned", "linear"), budget.taken)
    with nullcontext() if tensorboard is None else EventFiles(tensorboard, resumed) as events:
        monitor = Monitor(module, validator, linear, show, events)
        if budget.share < 1:
            with quietly():
                trainer_on(device, callbacks=[*savers, monitor], max_epochs=1, barebones=True).fit(module)
        return monitor.validate()
