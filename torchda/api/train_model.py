"""`train_model`: from a model with unknown weights and a record to a `TrainedModel`, with progress and checkpoints."""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchda.api.likelihood import alike
from torchda.api.record import require_observations
from torchda.api.trained import TrainedModel, require_same_shapes
from torchda.core.context import user_functions
from torchda.core.rows import Rows
from torchda.core.step import State
from torchda.devices import repeatable
from torchda.errors import InputError, StorageError, require_integer, require_number
from torchda.filters.enkf import LETKF, DEnKF
from torchda.filters.ensemble import EnsembleFilter, LinearFilter
from torchda.infer.dynamics.unknowns import (
    Coordinates,
    copies_of,
    set_weights,
    trainable_parameters,
    weights_of,
    with_unknown_noise,
)
from torchda.infer.dynamics.windows import Course, Windows
from torchda.infer.training.validation import Budget
from torchda.io.events import EventFiles
from torchda.io.terminal import training_bar
from torchda.limits import out_of_memory_refused
from torchda.migrations import FORMAT
from torchda.models.fingerprint import edited, fingerprint
from torchda.models.geometry import grid_spacing
from torchda.models.model import Model
from torchda.observations.observations import Observations
from torchda.randomness import restore
from torchda.run.auto import LOCAL_RADIUS, LOCALISED
from torchda.run.cycle import first_context
from torchda.run.identity import Description, described, first_change, trial_points
from torchda.run.schedule import Schedule, schedules_of
from torchda.run.setup import Setup, device_named, dtype_named, require_suitable
from torchda.run.signals import deferring_signals
from torchda.solve.integrator import Integrator
from torchda.storage import CHECKPOINT, Archive, PathLike, prefixed, section

if TYPE_CHECKING:
    from torchda.infer.dynamics.module import DynamicsModule

STEPS, WINDOW, RATE, MEMBERS = 1000, 10, 0.1, 50
TRAINING = Archive("checkpoint of a model's training", FORMAT, CHECKPOINT.if_damaged)
CHECKPOINT_SECONDS = 10.0
LOGGED_EVERY = 10  # Steps.
RUN = "training"  # TensorBoard's.


@torch.inference_mode(False)
@torch.enable_grad()
def train_model(
    model: Model,
    observations: Observations,
    filter: EnsembleFilter | None = None,
    *,
    steps: int = STEPS,
    minutes: float | None = None,
    window: int = WINDOW,
    rate: float = RATE,
    start: Any = None,
    seed: int = 0,
    integrator: Integrator | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str = torch.float64,
    progress: bool = False,
    tensorboard: PathLike | None = None,
    checkpoint: PathLike | None = None,
) -> TrainedModel:
    """Trains a model on a record, by gradients of an ensemble filter's likelihood in short windows.

    It trains the weights of the modules that the model or a sensor calls, in place, and the parameters that have a
    prior, noise levels among them. A model without process noise gets an unknown level on each state.

    Args:
        model: Its priors give the parameters their first values, their scales and their bounds.
        observations: From `read_observations` or `simulate`. All runs and groups are trained on.
        filter: `EnKF`, `DEnKF`, `ETKF` or `LETKF`. By default one with 50 members, localised for a large model.
        steps: Of the optimiser, with one window in each.
        minutes: If given, takes the place of `steps`. The result then does not repeat.
        window: The rows through which a gradient flows.
        rate: The longest step, as a share of a tensor's size or of a prior's spread.
        start: When the prior holds, as in `assimilate`.
        seed: Decides all random draws.
        integrator: By default RK4, with as few steps as the model needs at that stage.
        device: By default that of the priors; "auto" takes a GPU if there is one.
        dtype: Of the beliefs: float64 or float32.
        progress: Shows a progress bar.
        tensorboard: A folder for TensorBoard's event files.
        checkpoint: A file to save to every few seconds and on an interruption, and to go on from if it exists.
    """
    require_integer("steps", steps, 1)
    require_integer("window", window, 1)
    require_number("rate", rate, 0, above=True)
    budget = Budget(1.0, steps) if minutes is None else Budget(minutes, None)
    require_observations(observations)
    filter = _checked(model, observations, filter)
    schedules = schedules_of(observations, start, None, 0.0, model.time_step)
    sensors = schedules[0].observations.sensors
    weights = weights_of(model, sensors.values())
    interval = _usual_interval(schedules)
    noisy = with_unknown_noise(model, interval)
    parameters = {name: Coordinates(noisy, name) for name in trainable_parameters(noisy)}
    if not parameters and not any(own.requires_grad for own in weights.values()):
        raise InputError("The model has nothing to train. Give a parameter a prior, or call a torch.nn.Module in it.")
    setup = Setup(
        model=noisy.holding(parameters) if parameters else noisy,
        sensors=observations.sensors,
        inputs=observations.inputs,
        filter=filter,
        integrator=replace(integrator, fused=False)
        if isinstance(integrator, Integrator)
        else integrator or Integrator(),
        runs=len(observations.values),
        seed=seed,
        device=device_named(device, model),
        dtype=dtype_named(dtype),
    )
    windows = Windows(
        filter, _courses(setup, schedules), window, interval if model.continuous and not integrator else None
    )

    from torchda.infer.dynamics.module import DynamicsModule  # Lightning takes seconds to import.

    module = DynamicsModule(windows, weights, parameters, budget, rate)
    settings = {"filter": repr(filter), "window": window, "rate": rate, "seed": seed, "dtype": str(setup.dtype)}
    settings |= {"data": "".join(own.digest()[:8] for own in schedules), "integrator": repr(integrator)}
    saver = None if checkpoint is None else Saver(module, weights, checkpoint, settings)
    with out_of_memory_refused("Lower window or filter.members."), repeatable(setup.device):
        curve = _fit(module, saver, progress, tensorboard)
        held_out, earlier = module.settle()
    report = {"steps": budget.taken, "seconds": budget.seconds, "passes": windows.passes, "filter": repr(filter)}
    report |= {"log_likelihood": curve, "held_out_log_likelihood": held_out, "stopped_early": earlier}
    report["step"] = windows.courses[0].context.plan.integrator.step
    values = {name: own.value().detach().reshape(own.shape) for name, own in parameters.items()}
    return TrainedModel.of(model, values, weights, report)


def usual_filter(model: Model) -> EnsembleFilter:
    if model.state_size > LOCALISED and (spacing := grid_spacing(model.positions, model.geometry)):
        return LETKF(MEMBERS, radius=LOCAL_RADIUS * spacing)
    return DEnKF(MEMBERS)


def _checked(model: Model, observations: Observations, filter: EnsembleFilter | None) -> EnsembleFilter:
    if not isinstance(model, Model):
        raise InputError(f"The model must be an object such as da.Model(...), not {model!r}.")
    if model.simulator is not None or model.restarts is not None:
        what = "a Simulator" if model.restarts is None else "the conditions of a PEtab problem"
        raise InputError(f"No model is trained through {what}. Use da.optimize, or write the model in torch.")
    if observations.crowd:
        raise InputError("A model is trained on trajectories, and these are many realisations. Use gpc_particle.")
    if filter is not None and not (isinstance(filter, LinearFilter) and filter.differentiable):
        raise InputError(
            f"A model is trained through an ensemble Kalman filter, and not {type(filter).__name__}. Use denkf, enkf, "
            "etkf or letkf, or leave the filter out."
        )
    return filter or usual_filter(model)


def _usual_interval(schedules: Sequence[Schedule]) -> float:
    gaps = np.concatenate([np.diff(own.times, prepend=own.start) for own in schedules])
    if not (gaps > 0).any():
        raise InputError("All rows lie at the start, so they say nothing of the dynamics. Give a longer record.")
    return float(np.median(gaps[gaps > 0]))


def _courses(setup: Setup, schedules: Sequence[Schedule]) -> list[Course]:
    base, courses, ids = replace(first_context(setup, schedules), reports=False), [], range(0)
    require_suitable(setup.stepped_filter, base)
    for groups in alike(schedules):
        ids = range(ids.stop, ids.stop + len(groups) * setup.runs)
        context = replace(base.starting_at(groups[0].start), ids=ids)
        courses.append(Course(context, Rows.joined([schedule.rows for schedule in groups])))
    return courses


def _fit(module: "DynamicsModule", saver: "Saver | None", progress: bool, tensorboard: PathLike | None) -> list[float]:
    """Gives the log likelihood of a value, as means of `LOGGED_EVERY` steps. Signals wait for a step's end."""
    budget, found = module.budget, [] if saver is None else saver.found
    with (
        training_bar() if progress else nullcontext() as show,
        nullcontext() if tensorboard is None else EventFiles(tensorboard, {RUN: budget.taken}) as events,
        deferring_signals(saver is not None) as stop,
    ):
        for logged in module.steps():
            found.append(logged.pop("training/log_likelihood"))
            recent = float(np.mean(found[-LOGGED_EVERY:]))
            if events is not None and (len(logged) > 1 or not budget.taken % LOGGED_EVERY or budget.share == 1):
                events.scalars(RUN, budget.taken, logged | {"training/log_likelihood": recent} | _scalars(module))
            if show is not None:
                show(budget.share, f"log likelihood {recent:.4g} for each value")
            if saver is not None:
                saver.save(only_if_due=stop.signal is None and budget.share < 1)
            if stop.signal is not None:
                raise stop.exception()
    return [float(np.mean(found[first : first + LOGGED_EVERY])) for first in range(0, len(found), LOGGED_EVERY)]


def _scalars(module: "DynamicsModule", most: int = 32) -> dict[str, float]:
    """The first components of each parameter."""
    values = {name: own.tolist()[:most] for name, own in module.values().items()}
    return {
        f"parameters/{name}" + (f"[{index}]" if len(own) > 1 else ""): value
        for name, own in values.items()
        for index, value in enumerate(own)
    }


class Saver:
    """Takes a training up from its checkpoint if there is one, and writes it there."""

    def __init__(
        self, module: "DynamicsModule", weights: Mapping[str, Tensor], path: PathLike, settings: Mapping[str, Any]
    ) -> None:
        self.module, self.weights, self.path, self.settings = module, {**weights, **module.trained}, path, settings
        self.context = module.windows.courses[0].context
        self.functions, self.end = user_functions(self.context), float(module.windows.courses[0].rows.times[-1])
        self.found: list[float] = []  # Each step's log likelihood.
        self._saved = -math.inf
        if Path(path).exists():
            self._restore()
        self.save()  # It shows at once whether the file can be written.

    def save(self, only_if_due: bool = False) -> None:
        if only_if_due and time.perf_counter() - self._saved < CHECKPOINT_SECONDS:
            return
        module, windows, points = self.module, self.module.windows, trial_points(self.context.model)
        header: dict[str, Any] = {"settings": self.settings, "problem": self._described(points), "found": self.found}
        header |= {"steps": module.budget.taken, "seconds": module.budget.seconds}
        header["module"] = {name: getattr(module, name) for name in ("caution", "failures", "validated", "first_trust")}
        header["windows"] = {name: getattr(windows, name) for name in ("passes", "course", "row", "splits")}
        tensors = prefixed("weights", self.weights) | prefixed("best", module.best) | prefixed("sound", module.sound)
        tensors |= prefixed("optimizer", module.optimizer.tensors()) | {"points": points}
        tensors |= prefixed("functions", fingerprint(self.functions, points[:1], self.context.plan.start, self.end))
        states = {f"end{number}": own for number, own in windows.ends.items()} | {"now": windows.state}
        for name, state in states.items():
            tensors |= {} if state is None else prefixed(name, state.belief.tensors() | {"rng": state.rng.get_state()})
        TRAINING.write(self.path, header, tensors)
        self._saved = time.perf_counter()

    def _restore(self) -> None:
        (header, tensors), module, windows = TRAINING.read(self.path), self.module, self.module.windows
        self._take_weights(header, tensors)
        with TRAINING.reading(self.path):
            module.best, module.sound, self.found = section("best", tensors), section("sound", tensors), header["found"]
            module.optimizer.restore(section("optimizer", tensors))
            module.budget.resume(header["steps"], header["seconds"])
            windows.divide(header["windows"]["splits"])
            vars(module).update(header["module"])
            vars(windows).update(header["windows"])
            windows.state = self._state(windows.course, section("now", tensors))
            ends = {
                number: self._state(number, section(f"end{number}", tensors)) for number in range(len(windows.courses))
            }
            windows.ends = {number: own for number, own in ends.items() if own is not None}

    def _take_weights(self, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        """The functions can be compared only with the saved weights in them. If they differ, the user's come back."""
        for name, value in self.settings.items():
            if (saved := header["settings"][name]) != value:
                difference = "other data" if name == "data" else f"the {name} {saved}, not {value}"
                raise StorageError(f"{self.path} is of a training with {difference}. Use the same, or a new file.")
        require_same_shapes(self.path, section("weights", tensors), self.weights)
        before = copies_of(self.weights)
        set_weights(self.weights, section("weights", tensors))
        change = first_change(header["problem"], self._described(tensors["points"]))
        if change is None and (function := edited(self.functions, section("functions", tensors))):
            change = f"{function.label.lower()} gives other values"
        if change is not None:
            set_weights(self.weights, before)
            raise StorageError(f"{self.path} belongs to another problem: {change}. Undo the edit, or use a new file.")

    @torch.no_grad()
    def _state(self, course: int, tensors: Mapping[str, Tensor]) -> State | None:
        if not tensors:
            return None
        windows = self.module.windows
        state = windows.begun(windows.courses[course], self.module.values())
        restore(state.rng, tensors["rng"])
        placed = {name: own.to(self.context.device) for name, own in tensors.items()}
        return State(state.belief.restored(placed), state.rng)

    def _described(self, points: Tensor) -> Description:
        parts = described(self.context, self.functions, points, self.end, whole=True)
        starts = {f"prior of '{name}'": own.described() for name, own in self.module.coordinates.items()}
        return {name: own for name, own in parts.items() if name != "integrator"} | starts
