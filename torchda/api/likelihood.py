"""Any filter's likelihood, at given values of the parameters."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchda.api.record import require_observations
from torchda.core.context import Context
from torchda.core.ensemble import log_mean_exp
from torchda.core.filter import AnyFilter, WholeRecord
from torchda.core.handover import Handover
from torchda.core.rows import Rows
from torchda.core.scan import Loss, evidence_of
from torchda.core.step import start as started
from torchda.errors import AssimilationWarning, InputError, TorchdaError, as_numbers, require_choice, require_integer
from torchda.filters.compiled.backend import backend_for
from torchda.filters.ensemble import EnsembleFilter
from torchda.filters.expansion import ExpansionFilter
from torchda.filters.free import FreeRun
from torchda.filters.kalman import EKF
from torchda.filters.particle import ParticleFilter
from torchda.infer.likelihood.base import Record
from torchda.infer.likelihood.given import densities_at, leaves_nothing_open
from torchda.infer.likelihood.table import require_densities
from torchda.limits import out_of_memory_refused
from torchda.models.model import Model
from torchda.observations.observations import Observations
from torchda.observations.sensors import Sensor
from torchda.observations.tracks import with_counts
from torchda.randomness import Stream, generator
from torchda.run.cycle import first_context
from torchda.run.schedule import Schedule, schedules_of
from torchda.run.setup import Setup, device_named, dtype_named, require_suitable
from torchda.solve.integrator import Integrator
from torchda.solve.kernels.threads import cores_for_kernels

FEW_VALUES = 10**6  # In all members together. On more, torch gains from its threads.
Values = dict[str, Tensor]  # By name: (sets, components), in float64 on the CPU.


def log_likelihood(
    model: Model,
    observations: Observations,
    filter: AnyFilter | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    seed: int = 0,
    sensors: Mapping[str, Sensor] | None = None,
    start: Any = None,
    integrator: Integrator | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | str = torch.float64,
) -> Tensor:
    """The log-density of the observations, with the states and all parameters that are not given integrated out.

    It is a tensor (runs,), with one entry for each run of the observations. For a batch of parameters it is (batch,),
    or (batch, runs) if there are several runs. A set of a batch for which the filter fails gets −∞, and a warning.

    Where nothing is left to integrate out, no filter is run, and the value is exact for every law of noise.

    Gradients flow to the parameters, to tensors that were given as noise levels or known parameters, and to the weights
    of a module that the model or a sensor calls.

    Args:
        model: The dynamics, with the priors of its states and parameters.
        observations: From `read_observations` or `simulate`.
        filter: Any Kalman, ensemble or particle filter. By default an `EKF`, or for a random map a `ParticleFilter`.
        parameters: By name, values that stand in for priors or known values. Each may have a leading batch axis.
        seed: Decides all random draws. Every set of a batch gets the same ones.
        sensors: Stand in for those that the observations were read with, to try other noise levels.
        start: When the prior holds, as in `assimilate`.
        integrator: By default `auto`, which takes adaptive steps, and stiff ones where a member needs them.
        device: By default that of the priors; "auto" takes a GPU if there is one.
        dtype: Of the beliefs: float64 or float32.
    """
    require_observations(observations)
    if sensors:
        withheld = {name: own for name, own in observations.sensors.items() if not own.assimilate}
        observations = replace(observations, sensors=with_counts({**withheld, **sensors}, observations.tracks))
    setup = Setup(
        model=model,
        sensors=observations.sensors,
        inputs=observations.inputs,
        filter=_usual_filter(model) if filter is None else filter,
        integrator=integrator or Integrator(),
        runs=len(observations.values),
        seed=seed,
        device=device_named(device, model),
        dtype=dtype_named(dtype),
        realisations=observations.crowd,
    )
    _require_likelihood(setup)
    values, batch = _checked_values({} if parameters is None else parameters, setup)
    values = _known_with_gradients(setup, batch or 1) | values
    priors, model = model, model.holding(values) if values else model
    if not torch.is_grad_enabled() and any(value.requires_grad for value in model.constants.values()):
        model = copy.copy(model)  # Plain numbers can go into a kernel.
        model.constants = {name: value.detach() for name, value in model.constants.items()}
    setup, schedules = replace(setup, model=model), schedules_of(observations, start, None, 0.0, model.time_step)

    exact = leaves_nothing_open(model) and not observations.crowd
    each_set = partial(_solved, setup, schedules, priors) if exact else partial(_filtered, setup, schedules)
    with out_of_memory_refused("Give fewer sets of parameters at a time, or the filter fewer members."):
        total, failures = each_set(values, batch or 1)
    if failures and batch is None:
        (_, run), reason = min(failures.items())
        raise TorchdaError(f"Run {run} has no likelihood. {reason}")
    if failures:
        total = _despite(failures, total, each_set, values)
    if total.requires_grad and not (exact or setup.stepped_filter.differentiable):
        total.register_hook(partial(_refuse_gradient, type(setup.filter).__name__))
    return total[0] if batch is None else total.squeeze(1)


def log_likelihood_and_error(
    model: Model,
    observations: Observations,
    filter: AnyFilter | None = None,
    *,
    repeats: int = 10,
    seed: int = 0,
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """The logarithm of the mean likelihood of several independent filters, and its Monte Carlo standard error.

    Both have the shape of `log_likelihood`. An error above about 0.5 is itself too low: give the filter more members.
    The filter is run `repeats` times. All other arguments, such as `parameters` and `start`, are `log_likelihood`'s.
    """
    require_integer("repeats", repeats, 2)
    require_integer("seed", seed, 0)
    if isinstance(model, Model) and model.offsets(seed, range(1)).any():
        raise InputError("Each seed shifts this model's prior, so repeats would not share a likelihood. Fix the prior.")
    rng = generator(seed, Stream.SAMPLER)
    seeds = torch.randint(2**31, (repeats,), generator=rng, device="cpu").tolist()
    return log_mean_exp(torch.stack([log_likelihood(model, observations, filter, seed=s, **options) for s in seeds]))


def _usual_filter(model: Model) -> AnyFilter:
    return ParticleFilter() if isinstance(model, Model) and model.draws else EKF()


def _require_likelihood(setup: Setup) -> None:
    filter = setup.filter
    if not isinstance(filter, EnsembleFilter | ExpansionFilter) or isinstance(filter, FreeRun | WholeRecord):
        raise InputError(
            f"log_likelihood takes a Kalman, ensemble or particle filter that updates row by row, such as "
            f"da.filters.UKF() or da.filters.ETKF(40), and not {type(filter).__name__}."
        )


def _refuse_gradient(name: str, gradient: Tensor) -> None:
    raise InputError(f"{name} has a likelihood, but no gradient of it. Use ekf, ukf, enkf, etkf or letkf.")


def _checked_values(parameters: Mapping[str, Any], setup: Setup) -> tuple[Values, int | None]:
    """Also gives the length of the batch, if there is one."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters is a dictionary by name, not a {type(parameters).__name__}.")
    model, values, lengths = setup.model, dict[str, Tensor](), dict[str, int]()
    shapes = {own.name: own.shape for own in model.parameters}
    shapes |= {name: tuple(known.shape) for name, known in model.constants.items()}
    for name, given in parameters.items():
        if name in model.variables and name not in shapes:
            raise InputError(f"'{name}' is a state. To give its start a value, compute it from a parameter.")
        require_choice("parameter", name, shapes)
        numbers, shape = as_numbers(f"Parameter '{name}'", given), shapes[name]
        if numbers.shape != shape and (numbers.shape[1:] != shape or not numbers.numel()):
            raise InputError(
                f"Parameter '{name}' has the shape {shape}, so its value needs that, or one more axis in front for a "
                f"batch. It has {tuple(numbers.shape)}."
            )
        if numbers.shape != shape:
            lengths[name] = len(numbers)
        values[name] = numbers.reshape(-1, math.prod(shape))
        _require_allowed(name, values[name].detach(), setup)
    if len(set(lengths.values()) - {1}) > 1:
        found = ", ".join(f"{length} of '{name}'" for name, length in lengths.items())
        raise InputError(f"A batch needs as many values of each parameter, or one for all. There are {found}.")
    batch = max(lengths.values(), default=None)
    return {name: own.expand(batch or 1, -1) for name, own in values.items()}, batch


def _known_with_gradients(setup: Setup, sets: int) -> Values:
    """Known numbers that need a gradient count as given. Kernels and doses would take them as plain numbers."""
    known = setup.model.constants.items() if torch.is_grad_enabled() else ()
    return {name: own.reshape(1, 1).expand(sets, 1) for name, own in known if own.requires_grad and own.numel() == 1}


def _require_allowed(name: str, values: Tensor, setup: Setup) -> None:
    """A value is never quietly moved onto a bound."""
    model, lower, upper = setup.model, values.new_tensor(-math.inf), values.new_tensor(math.inf)
    if name in model.variables and name not in model.loosely_bounded:
        lower, upper = model.lower[model.variables[name].place], model.upper[model.variables[name].place]
    for sensor in setup.sensors.values():
        for varying in sensor.law.varying.values():
            lower = lower.clamp_min(varying.least) if varying.source == name else lower
    outside = (values < lower) | (values > upper)
    if outside.any():
        value, low, high = (float(own.expand_as(values)[outside][0]) for own in (values, lower, upper))
        raise InputError(f"Parameter '{name}' is {value:g}, and must lie between {low:g} and {high:g}.")


Failures = dict[tuple[int, int], str]  # By set and run, when and why it was lost.
Found = tuple[Tensor, Failures]


def _solved(setup: Setup, schedules: Sequence[Schedule], priors: Model, values: Values, sets: int) -> Found:
    """The log likelihoods (sets, runs) where no filter is needed."""
    context, records = first_context(setup, schedules), []
    for schedule in schedules:
        for run in range(setup.runs):
            records.append(Record.of(schedule.for_runs(slice(run, run + 1)).rows, replace(context, ids=range(1))))
    require_densities(records, context)
    with context.plan:
        by_row = densities_at(context, records, values, priors).unflatten(1, (len(schedules), setup.runs))
    failures, failed = Failures(), by_row.isnan().cpu()
    for own_set, group, run in failed.any(-1).nonzero().tolist():
        rows, schedule = failed[own_set, group, run].nonzero()[:, 0], schedules[group]
        when = _when(schedule, schedule.times[int(rows[0])])
        failures.setdefault((own_set, run), f"At time {when} or later, the model or a sensor gave no finite values.")
    return by_row.sum((1, 3)), failures


def _filtered(setup: Setup, schedules: Sequence[Schedule], values: Values, sets: int) -> Found:
    """The log likelihoods (sets, runs)."""
    filter, base = setup.stepped_filter, replace(first_context(setup, schedules), reports=False, copies=sets)
    total, failures, state = base.empty().new_zeros(sets, setup.runs), Failures(), None
    require_suitable(filter, base)
    # A group that shares no unknown, and no drawn shift of its prior, is as independent as another run.
    independent, ids = not (setup.model.shared or setup.model.offsets(setup.seed, base.ids).any()), range(0)
    with base.plan:
        for number, groups in enumerate(alike(schedules) if independent else ([own] for own in schedules)):
            ids = range(ids.stop, ids.stop + len(groups) * setup.runs) if independent else base.ids
            given = {name: own.repeat_interleave(len(ids), 0) for name, own in values.items()}
            context = replace(base.starting_at(groups[0].start), ids=ids, parameters=given)
            handover = None if independent or state is None else Handover(setup.model, number, state.belief)
            state = started(filter, replace(context, handover=handover), (state or base).rng)
            rows = Rows.joined([schedule.rows for schedule in groups])
            backend = backend_for(filter, context, len(rows))
            with _threads_for(filter, context):
                by_row, state, losses = evidence_of(filter, context, state, rows, backend)
            total = total + by_row.reshape(sets, len(groups), setup.runs, -1).sum((1, 3))
            failures = _failures(losses, groups, setup.runs) | failures
            if len(failures) == total.numel():
                break
    return total, failures


def _threads_for(filter: AnyFilter, context: Context) -> AbstractContextManager[None]:
    """A compiled random map takes most of the time, and leaves torch small operations unless the batch is large."""
    values = context.runs * getattr(filter, "members", 1) * context.model.size
    small = context.model.draws and context.device.type == "cpu" and values <= FEW_VALUES
    return cores_for_kernels() if small and filter.forecaster(context).fused else nullcontext()


def alike(schedules: Sequence[Schedule]) -> Iterable[list[Schedule]]:
    """The groups, in sets that differ only in their measured values, and so can go side by side."""
    sets: dict[object, list[Schedule]] = {}
    for schedule in schedules:
        rows = schedule.rows
        tables = [table.detach().numpy() for table in (rows.std, *rows.tracks.values()) if table is not None]
        sets.setdefault(tuple(array.tobytes() for array in (rows.times, rows.levels, *tables)), []).append(schedule)
    return sets.values()


def _failures(losses: Sequence[Loss], groups: Sequence[Schedule], runs: int) -> Failures:
    found = Failures()
    for time, cause, lost in losses:
        for own_set, group, run in lost.reshape(-1, len(groups), runs).nonzero().tolist():
            found.setdefault((own_set, run), f"At time {_when(groups[group], time)}, {cause}")
    return found


def _when(schedule: Schedule, time: float) -> str:
    name = schedule.observations.group
    return schedule.clock.label(time) + ("" if name is None else f" of group {name}")


def _despite(failures: Failures, total: Tensor, each_set: Callable[[Values, int], Found], values: Values) -> Tensor:
    """The likelihoods with −∞ for the sets that failed in some run."""
    failed = sorted({own_set for own_set, _ in failures})
    reason = failures[min(failures)]
    message = f"{len(failed)} of {len(total)} sets of parameters have no likelihood, such as set {failed[0]}. {reason}"
    warnings.warn(message, AssimilationWarning, stacklevel=3)
    sound = [own_set for own_set in range(len(total)) if own_set not in failed]
    found = torch.full_like(total, -math.inf)
    if sound and total.requires_grad:  # The NaN of the others would reach the gradients that all sets share.
        their_values = {name: own[sound] for name, own in values.items()}
        found[sound], _ = each_set(their_values, len(sound))
    else:
        found[sound] = total[sound].detach()
    return found
