"""`train_filter`: from a model and its sensors to a `LearnedFilter`, with validation, progress and checkpoints."""

import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchda.api.train_monitor import Monitor
from torchda.api.train_saver import Saver
from torchda.core.rows import on_steps
from torchda.devices import repeatable
from torchda.errors import AssimilationWarning, InputError, require_integer, require_number
from torchda.filters.free import FreeRun
from torchda.filters.learned.filter import LearnedFilter
from torchda.filters.learned.network import MakeNetwork
from torchda.filters.learned.weights import Weights
from torchda.infer.training.scene import MOST_MISSING, Scene, Timetable
from torchda.infer.training.untrained import runs_for, untrained
from torchda.infer.training.validation import Budget, Validation, Validator
from torchda.io.events import EventFiles
from torchda.io.terminal import training_bar
from torchda.limits import out_of_memory_refused
from torchda.models.model import Model
from torchda.observations.clock import Clock
from torchda.observations.observations import Observations
from torchda.observations.sensors import Sensor, in_order
from torchda.observations.tracks import with_counts
from torchda.run.schedule import schedules_of
from torchda.run.setup import Setup, device_named, dtype_named, require_suitable
from torchda.run.signals import deferring_signals
from torchda.solve.integrator import Integrator
from torchda.storage import PathLike

if TYPE_CHECKING:
    from lightning.fabric import Fabric

    from torchda.infer.training.module import FilterModule

PLANNED_STEPS = 1e9  # Of the integrator: enough to repay any kernel.


@torch.inference_mode(False)
@torch.enable_grad()
def train_filter(
    model: Model,
    sensors: Mapping[str, Sensor] | Observations,
    *,
    interval: float | None = None,
    members: int = 10,
    passes: int = 1,
    minutes: float = 5.0,
    steps: int | None = None,
    cycles: int | None = None,
    missing: float | None = None,
    reuse: float | None = None,
    network: MakeNetwork | None = None,
    start: Any = None,
    seed: int = 0,
    integrator: Integrator | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str = torch.float64,
    fabric: "Fabric | None" = None,
    progress: bool = False,
    tensorboard: PathLike | None = None,
    checkpoint: PathLike | None = None,
) -> LearnedFilter:
    """Trains a filter on twin experiments from the model's prior. It sees no real values, and needs no gradients.

    Args:
        model: The dynamics, with the priors of its states and parameters. It may be a `Simulator`.
        sensors: By name, what is measured and with which noise. Or observations, whose sensors, times, inputs, groups,
            tracks and gaps are copied.
        interval: The time between measurements, unless observations give it.
        members: The number of members that the filter is trained with.
        passes: How often the filter forecasts each interval. After each pass but the last it revises the members at the
            row before. That pays where forecasts are far from linear, and needs a model that is not random.
        minutes: The time to take, validation included.
        steps: If given, takes the place of `minutes`: the number of optimiser steps. Only then does a result repeat.
        cycles: The rows of each simulated record: by default the observations', up to 200. For a longer record 200 do,
            unless the model keeps changing.
        missing: The mean share of values that the simulated records lack: by default the observations', or 0.03.
        reuse: How often each simulated cycle is trained on. By default 2 for `steps`, and for `minutes` up to 16, so
            that the model takes under half of the time.
        network: In place of the built-in one, `network(inputs, outputs)` makes a module that maps (runs, inputs, *grid)
            to (runs, outputs, *grid).
        start: The time at which the prior holds: by default 0, or for observations as in `assimilate`.
        seed: Of the training alone. It shares no draw with a run of any seed.
        integrator: By default `auto`, which takes adaptive steps, and stiff ones where a member needs them.
        device: By default that of the priors; "auto" takes a GPU if there is one.
        dtype: Of the beliefs: float64 or float32.
        fabric: A launched `lightning.Fabric`, whose devices share the training. Each of its processes makes this call,
            and gets the same filter.
        progress: Shows a progress bar.
        tensorboard: A folder for TensorBoard's event files.
        checkpoint: A file to save to every few seconds and on an interruption, and to go on from if it exists.
    """
    budget = Budget(minutes, steps)
    require_integer("passes", passes, 1)
    if reuse is not None:
        require_number("reuse", reuse, 1)
    if network is not None and (isinstance(network, torch.nn.Module) or not callable(network)):
        raise InputError(f"network must be a function (inputs, outputs) that makes a module, not {network!r}.")
    if fabric is not None and device is not None:
        raise InputError("A fabric has its own devices. Leave device out.")
    if model.steady_start:
        raise InputError("A filter is not trained from a steady start. Give the states a prior, or use another filter.")
    record = sensors if isinstance(sensors, Observations) else None
    timetable = _timetable(model, record, interval, start, cycles, missing)
    place = device_named(device if fabric is None else fabric.device, model)
    setup = Setup(
        model=model,
        sensors=sensors.sensors if isinstance(sensors, Observations) else _counted(sensors, timetable, model),
        inputs={} if record is None else record.inputs,
        filter=FreeRun(members),
        integrator=integrator or Integrator(),
        runs=runs_for(model, place),
        seed=seed,
        device=place,
        dtype=dtype_named(dtype),
    )
    context = setup.context(timetable.start, PLANNED_STEPS, grouped=len(timetable.tables) > 1)
    scene, leads = Scene(context, timetable, seed), fabric is None or fabric.is_global_zero
    with (
        context.plan,
        out_of_memory_refused("Lower members."),
        repeatable(context.device),
        training_bar() if progress and leads else nullcontext() as show,
    ):
        filter, extremes = untrained(scene, budget, members, passes, network)
        saver = None if checkpoint is None else Saver(checkpoint, scene, filter, leads)
        filter = filter if saver is None else saver.restored(filter, network, budget)
        require_suitable(filter, context)
        validator = Validator(scene, filter.weights.network.to(place), extremes, timetable.cycles).within(
            budget, filter
        )
        rival, began = validator.linear_rival(members), time.perf_counter()
        linear = validator(rival)
        budget.reserved = time.perf_counter() - began
        from torchda.infer.training.module import FilterModule  # Only now, because Lightning takes seconds to import.

        module = FilterModule(filter, scene, budget, reuse, extremes)
        learned = _fit(module, validator, linear, fabric, show, tensorboard if leads else None, saver)

    report: dict[str, Any] = {"steps": budget.taken, "seconds": budget.seconds, "members": members, "passes": passes}
    report |= {"cycles": timetable.cycles, "missing": timetable.missing, "seed": seed}
    report |= {"simulated_cycles": budget.cycles, "learned": learned.scores()}
    report |= {"linear": {"filter": repr(rival), **linear.scores()}}
    familiar = learned.familiar
    if fabric is not None:
        familiar, report = fabric.broadcast((familiar, report))
    weights = Weights(module.network.cpu().requires_grad_(False), filter.weights.problem, familiar, report)
    if weights.doubt is not None:
        warnings.warn(weights.doubt, AssimilationWarning, stacklevel=4)
    return LearnedFilter(members, weights=weights)


def _timetable(
    model: Model, record: Observations | None, interval: Any, start: Any, cycles: int | None, missing: float | None
) -> Timetable:
    if record is None:
        start = 0.0 if start is None else start
        require_number("interval", interval, 0, above=True)
        require_number("start", start)
        on_steps(np.array([start + interval]), model.time_step, Clock(), start)
        timetable = Timetable(float(start), float(interval))
    elif interval is None:
        if record.crowd:
            raise InputError("nn_learned follows one trajectory, and these are many realisations. Use gpc_particle.")
        schedules = schedules_of(record, start, None, 0.0, model.time_step)
        timetable = Timetable.like(record, [own.for_runs(slice(1)) for own in schedules])
    else:
        raise InputError("Observations have their own times. Leave interval out, or give only their sensors.")
    if cycles is not None:
        require_integer("cycles", cycles, 1)
        timetable = replace(timetable, cycles=cycles)
    if missing is not None:
        require_number("missing", missing, 0, MOST_MISSING)
        timetable = replace(timetable, missing=missing)
    return timetable


def _counted(sensors: Mapping[str, Sensor], timetable: Timetable, model: Model) -> dict[str, Sensor]:
    """With room for the measurements of those that move."""
    for name, sensor in in_order(sensors).items():
        if sensor.std_column or sensor.track_columns:
            raise InputError(
                f"Sensor '{name}' needs columns of a table. Give the observations in place of the sensors."
            )
    return with_counts(sensors, timetable.tracks(sensors, timetable.times(1), 0, model.positions.shape[1]))


def _fit(
    module: "FilterModule",
    validator: Validator,
    linear: Validation,
    fabric: "Fabric | None",
    show: Callable[[float, str], None] | None,
    tensorboard: PathLike | None,
    saver: Saver | None,
) -> Validation:
    """With a checkpoint, Ctrl-C and SIGTERM wait for the end of a step, and for the file."""
    from torchda.filters.neural.fitting import local_fabric

    budget = module.budget
    resumed = dict.fromkeys(("learned", "linear"), budget.taken)
    with nullcontext() if tensorboard is None else EventFiles(tensorboard, resumed) as events:
        monitor = Monitor(module, validator, linear, show, events)
        with (
            deferring_signals(saver is not None) as stop,
            nullcontext() if saver is None else saver.keeping(module),
            closing(module.steps(fabric or local_fabric(), lambda: stop.signal is not None)) as losses,
        ):
            for loss in losses:
                monitor.note(loss)
                if saver is not None:
                    saver.save_if_due(module)
        if budget.stopped:
            raise stop.exception()
        module.network.precision = torch.float32
        return monitor.validate()
