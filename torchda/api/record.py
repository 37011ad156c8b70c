"""A whole record in one call."""

import signal
from dataclasses import replace
from typing import Any

import torch

from torchda.api.study import Study
from torchda.api.verifying import require_forecasts, set_verification
from torchda.core.filter import AnyFilter
from torchda.devices import description, few_threads_beside
from torchda.errors import InputError, require_integer, require_number
from torchda.filters.free import FreeRun
from torchda.filters.smc import SMC
from torchda.io.result import Result
from torchda.io.text import say
from torchda.limits import SMALLER, out_of_memory_refused
from torchda.models.model import Model
from torchda.observations.observations import Observations
from torchda.observations.tracks import at_one_time
from torchda.run.auto import chosen
from torchda.run.check import budget_of
from torchda.run.placement import faster_device
from torchda.run.processes.filter import Distributed
from torchda.run.schedule import schedules_of
from torchda.run.setup import Setup, device_named, dtype_named
from torchda.solve.integrator import Integrator
from torchda.storage import PathLike


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run after its checkpoint was saved.

    Args:
        result: What was done until then.
        signal_number: The signal that stopped it.
    """

    def __init__(self, result: Result, signal_number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(signal_number).name}; the checkpoint is saved")
        self.result, self.signal_number = result, signal_number


def assimilate(
    model: Model,
    observations: Observations,
    filter: AnyFilter | SMC | None = None,
    *,
    start: Any = None,
    seed: int = 0,
    runs: int | None = None,
    runs_at_once: int | None = None,
    integrator: Integrator | None = None,
    burn_in: float = 0.0,
    gate: float | None = None,
    forecast_to: Any = None,
    record_every: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str = torch.float64,
    progress: bool = False,
    tensorboard: PathLike | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 10.0,
    check: bool | str | float = "auto",
    truth: Any = None,
    leads: Any = None,
    verify: bool | str = "auto",
) -> Result:
    """Estimates the model's states and parameters from the observations.

    Args:
        model: The dynamics, with the priors of its states and parameters.
        observations: From `read_observations` or `simulate`.
        filter: By default an exact method wherever there is one, however long it takes; the expected time is then
            printed first. The summary's `choice` says why it was chosen, and its `accuracy` whether it is exact.
        start: When the prior holds: a number or a date. By default the first row's time, or a simulation's start.
            With groups, `"each"` is each one's own first row.
        seed: Decides all random draws.
        runs: Independent repetitions, done as one batch. By default as many as the observations hold.
        runs_at_once: Splits them into batches of this size. By default they are split only to fit in memory.
        integrator: By default `auto`, which takes adaptive steps, and stiff ones where a member needs them.
        burn_in: The length of time after the start that the scores leave out.
        gate: Rejects a value that lies more than this many predicted standard deviations from its prediction.
        forecast_to: A time after the last measurement, or a list of them, to go on to.
        record_every: Keeps every n-th time; scores still cover all. By default all are kept, up to 1 GB.
        device: By default that of the priors; "auto" takes a GPU if there is one and the job is large enough for it.
        dtype: Of the beliefs: float64 or float32.
        progress: Shows a progress bar.
        tensorboard: A folder for TensorBoard's event files.
        checkpoint: A file to save to, and to go on from if it exists. With it, Ctrl-C and SIGTERM finish the current
            row, save, and raise `Interrupted`.
        checkpoint_seconds: The time between two saves.
        check: Compares the result with a small run of the exact sampler, and warns if they differ. "auto" does so on
            real data, for up to 30 seconds or as long as the run took; a number gives other seconds.
        truth: True values to score the estimates against: an array (times, ...), an xarray object or a NetCDF file,
            or a dictionary of these by variable. They are matched by time and by coordinates, and NaN is left out.
        leads: Scores forecasts from every analysis over these lengths of time. One number stands for every step of
            the table up to it.
        verify: Scores forecasts and analyses against each sensor, for `result.scores()` and its figures. "auto" does
            so for real data on a model with positions, and wherever there is a withheld sensor, a truth or a lead.
    """
    require_observations(observations)
    if isinstance(model, Model) and model.static:
        observations = at_one_time(observations)
    require_number("checkpoint_seconds", checkpoint_seconds, 0)
    budget_of(check)  # Refuses a bad setting before the run.
    runs = len(observations.values) if runs is None else runs
    shared, filter = (filter, filter.filter) if isinstance(filter, Distributed) else (None, filter)
    # Priors on a GPU, or processes that have taken one each, leave no choice.
    free = device == "auto" and shared is None and device_named(None, model).type == "cpu"
    setup = Setup(
        model=model,
        sensors=observations.sensors,
        inputs=observations.inputs,
        filter=FreeRun() if filter is None else filter,
        distributed=shared,
        integrator=integrator or Integrator(),
        runs=runs,
        seed=seed,
        gate=gate,
        device=device_named("cpu" if free else device, model),
        dtype=dtype_named(dtype),
        realisations=observations.crowd,
    )
    if len(observations.values) not in (1, runs):
        raise InputError(f"The observations hold {len(observations.values)} runs, so runs cannot be {runs}.")
    require_integer("runs_at_once", runs_at_once := runs if runs_at_once is None else runs_at_once, 1)
    # Inference mode saves a third of the time of each small torch call.
    with torch.inference_mode(), out_of_memory_refused(SMALLER):
        schedules = schedules_of(observations, start, forecast_to, burn_in, model.time_step)
        set_verification(setup, schedules, truth, leads, verify)
        choice = chosen(setup, schedules, checkpoint) if filter is None else None
        setup = setup if choice is None else replace(setup, filter=choice.filter)
        if leads is not None:
            require_forecasts(setup)
        if free:
            faster, why = faster_device(setup, schedules)
            setup = replace(setup, device=faster)
            if progress:
                say(f"Device: {description(faster)}{why and '. '}{why}")
        study = Study(
            setup,
            schedules,
            observations=observations,
            record_every=record_every,
            progress=progress,
            tensorboard=tensorboard,
            checkpoint=checkpoint,
            checkpoint_seconds=checkpoint_seconds,
            check=check,
            why_chosen=None if choice is None else choice.reason,
        )
        with few_threads_beside(setup.device):
            result, stopped_by = study.run(runs_at_once)
    if stopped_by is not None:
        raise Interrupted(result, stopped_by)
    return result


def require_observations(observations: object) -> None:
    if not isinstance(observations, Observations):
        raise InputError(
            f"observations come from read_observations or simulate, not as a {type(observations).__name__}."
        )
