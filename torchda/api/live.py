"""Assimilation of one measurement at a time."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchda.api.live_rows import names_of, row_of
from torchda.api.live_upkeep import Changes, Kernels
from torchda.core.filter import AnyFilter
from torchda.core.rows import Rows, on_steps
from torchda.core.scan import Backend
from torchda.core.step import Info
from torchda.devices import sent
from torchda.errors import AssimilationWarning, InputError, StorageError, require_choice
from torchda.filters.iterative import WindowEnsemble
from torchda.io.dataset import members_of
from torchda.io.text import listing, printable
from torchda.limits import SMALLER, out_of_memory_refused
from torchda.models.model import Model
from torchda.observations.aside import joined_aside, listed_aside
from torchda.observations.clock import Clock, same_instant
from torchda.observations.inputs import Input, as_inputs
from torchda.observations.sensors import Sensor, SensorSet, in_order
from torchda.run.checkpoint import cycle_state, restore_cycle
from torchda.run.cycle import Cycle
from torchda.run.health import Failure
from torchda.run.setup import Setup, device_named, dtype_named
from torchda.run.verification import live_departures
from torchda.solve.integrator import Integrator
from torchda.storage import PathLike, prefixed, read_checkpoint, section, write_checkpoint

# A first step is too far from the default start if it lies beyond this time, and if the states' first rates would
# change them this many times over on the way.
FAR_TIME, FAR_CHANGE = 1e6, 1e3
PRINTED = 20  # The most variables that an estimate prints.


@dataclass(frozen=True)
class Estimate:
    """The variables at one time. Tensors are (runs, variables), and NaN for a run that was lost.

    Args:
        time: A number, or a date in UTC.
        names: Of the variables.
        mean: The posterior's mean.
        std: Its standard deviation.
        lower: Its 5% quantile.
        upper: Its 95% quantile.
        rejected: The run and column of each value that the gate turned away.
        withheld: If the step had values of sensors with `assimilate=False`: by run and column, each one's distance
            from the forecast and from the analysis, and their spreads with the noise.
    """

    time: Any
    names: list[str]
    mean: Tensor
    std: Tensor
    lower: Tensor
    upper: Tensor
    rejected: list[tuple[int, str]]
    withheld: pd.DataFrame | None = None
    _aside: tuple[pd.DataFrame, ...] = field(default=(), repr=False)

    @property
    def set_aside(self) -> pd.DataFrame:
        """This step's reports that were not used, as `Result.set_aside` lists them."""
        return joined_aside(self._aside)

    def __getitem__(self, name: str) -> tuple[Tensor, Tensor]:
        """One variable's mean and standard deviation in each run."""
        require_choice("variable", name, self.names)
        return self.mean[:, self.names.index(name)], self.std[:, self.names.index(name)]

    def __str__(self) -> str:
        """The first run's means and standard deviations."""
        runs = len(self.mean)
        time = np.datetime_as_string(self.time, unit="auto") if isinstance(self.time, np.datetime64) else self.time
        lines = [f"Estimate at {time}" + (f", in run 0 of {runs}:" if runs > 1 else ":")]
        names = [printable(name) for name in self.names[:PRINTED]]
        width = max(map(len, names))
        for place, name in enumerate(names):
            lines.append(f"  {name:{width}}  {self.mean[0, place]:.6g} ± {self.std[0, place]:.2g}")
        if len(self.names) > PRINTED:
            lines.append(f"  and {len(self.names) - PRINTED:,} more")
        if rejected := [column for run, column in self.rejected if run == 0]:
            lines.append(f"The gate rejected {listing(rejected, PRINTED)}.")
        for aside in self._aside:
            if len(misplaced := aside[aside["run"] < 0]):
                names = [f"{own.name or own.sensor} ({own.reason})" for own in misplaced.itertuples()]
                lines.append(f"Set aside: {listing(names, PRINTED)}.")
        return "\n".join(lines)


def _with_aside(
    estimate: Estimate, parts: list[tuple[SensorSet, Rows]], names: list[dict[str, np.ndarray]], group: str | None
) -> Estimate:
    """The `parts` are the sensors that are assimilated, and any that are withheld."""
    lists, rejected = [], estimate.rejected
    for (sensors, row), own in zip(parts, names, strict=True):
        if rejected or sensors.moving or sensors.unusable is not None:
            numbers = {column: number for number, column in enumerate(sensors.columns if rejected else ())}
            gated = torch.tensor([(run, 0, numbers[column]) for run, column in rejected], device="cpu").long()
            times, runs = np.array([estimate.time]), range(len(estimate.mean))
            found = listed_aside(sensors, times, row.values, row.tracks, own, gated.reshape(-1, 3).T, runs)
            lists.append(found if group is None else found.assign(group=group))
        rejected = []
    return replace(estimate, _aside=tuple(lists)) if lists else estimate


class Assimilator:
    """A filter that takes measurements as they arrive. It keeps the current belief and no history.

    With groups it keeps a belief for each.

    Args:
        model: The dynamics, with the priors of its states and parameters.
        sensors: By name, what is measured and with which noise.
        filter: Any that does not need the whole record.
        start: When the prior holds: a number, by default 0, or a date. `"each"` starts each group at its own first
            step.
        seed: Decides all random draws.
        runs: Independent repetitions, done as one batch.
        integrator: By default `auto`, which takes adaptive steps, and stiff ones where a member needs them.
        gate: Rejects a value that lies more than this many predicted standard deviations from its prediction.
        inputs: The columns that drive the model.
        time_unit: For dates, the unit of the model's time.
        timezone: The zone of dates that name none.
        device: By default that of the priors; "auto" takes a GPU if there is one.
        dtype: Of the beliefs: float64 or float32.
    """

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        filter: AnyFilter,
        *,
        start: Any = None,
        seed: int = 0,
        runs: int = 1,
        integrator: Integrator | None = None,
        gate: float | None = None,
        inputs: Mapping[str, Input | str] | None = None,
        time_unit: str = "days",
        timezone: str | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | str = torch.float64,
    ) -> None:
        setup = Setup(
            model=model,
            sensors=sensors,
            inputs=as_inputs(inputs),
            filter=filter,
            integrator=integrator or Integrator(),
            runs=runs,
            seed=seed,
            gate=gate,
            device=device_named(device, model),
            dtype=dtype_named(dtype),
        )
        if setup.passes > 1:
            raise InputError(
                f"{type(filter).__name__} needs the whole record. Use assimilate, or a filter such as EnKF."
            )
        for name, sensor in in_order(sensors).items():
            if callable(sensor.track):
                raise InputError(
                    f"The track of sensor '{name}' is a function, which is for twin experiments. For live use, name "
                    'the keys under which each step gives the positions, as in track=["lon", "lat"].'
                )
        self._start_given, self._each = start is not None, isinstance(start, str) and start == "each"
        self._clock_from = partial(Clock.starting, unit=time_unit, timezone=timezone)
        start = 0.0 if start is None or self._each else start
        clock = self._clock_from(start)
        self._kernels = Kernels()
        self._cycle = self._kernels.cycle(setup, clock, clock.time(start))  # That of the latest step.
        self._groups: dict[str, Cycle] = {}
        self._changed = False
        with torch.no_grad():
            self._changes = Changes(self._cycle)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends a simulator's workers, as leaving a `with` block does. A later step starts new ones."""
        self._cycle.context.plan.close()

    @property
    def failures(self) -> list[Failure]:
        """The runs that were lost, each with its time and cause."""
        return copy.deepcopy(self._cycle.health.failures)

    def step(self, time: Any, values: Mapping[str, Any] | None = None, *, group: Any = None) -> Estimate:
        """Forecasts to `time` and assimilates `values`. A call that raises changes nothing.

        A column that is left out, None or NaN is missing, and text such as "<2" is censored. A sensor with a track
        takes a list of values, and a list as long for each coordinate.

        Args:
            time: A number or a date, no earlier than the last step's.
            values: Measurements, standard deviations and inputs, by column.
            group: Whose row this is. Each group keeps its own time, and they may take turns in any order.
        """
        with torch.no_grad(), out_of_memory_refused(SMALLER):
            cycle = self._follow_changes(self._cycle_for(group, time))
            row, withheld = self._row(cycle, time, {} if values is None else values), None
            if cycle.setup.withheld:  # They are read after the update, which a failure there must not leave behind.
                withheld = row_of({} if values is None else values, cycle, row.times[1], str(time), withheld=True)
                cycle = copy.copy(cycle)
            parts = [(cycle.context.sensors, row), *([(cycle.withheld_context.sensors, withheld)] if withheld else [])]
            names = [names_of({} if values is None else values, *part) for part in parts]
            estimate = self._advanced(cycle, row, withheld)
            estimate = _with_aside(estimate, parts, names, cycle.group)
            self._cycle = cycle
            if cycle.group is not None:
                self._groups[cycle.group] = cycle
            return estimate

    def forecast(self, time: Any, inputs: Mapping[str, Any] | None = None, *, group: Any = None) -> Estimate:
        """The estimate at a later time. Later steps are unaffected.

        Args:
            time: A number or a date.
            inputs: By column, the inputs' values at that time, if they change.
            group: Whose estimate is wanted.
        """
        for column in inputs or {}:
            require_choice("input", column, self._cycle.setup.inputs)
        with torch.no_grad(), out_of_memory_refused(SMALLER):
            ahead = copy.copy(self._follow_changes(self._cycle_for(group, time)))
            return self._advanced(ahead, self._row(ahead, time, inputs or {}))

    def members(self, name: str, *, group: Any = None) -> xr.DataArray:
        """A state or an estimated parameter in every member, as `Result.members` gives it: (run, member, ...).

        Args:
            name: The variable's.
            group: Whose they are. By default that of the latest step.
        """
        if group is not None:
            require_choice("group", str(group), self._groups)
        return members_of(self._cycle if group is None else self._groups[str(group)], name)

    def save(self, path: PathLike) -> None:
        """Writes the state to one file, atomically."""
        header, tensors = cycle_state(self._cycle)
        groups = []
        for number, cycle in enumerate(self._groups.values()):
            own_header, own_tensors = cycle_state(cycle)
            groups.append({"name": cycle.group, "start": cycle.clock.moment(cycle.start), "cycle": own_header})
            tensors |= prefixed(f"group{number}", own_tensors)
        write_checkpoint(path, {"cycle": header} | ({"groups": groups} if groups else {}), tensors)

    def load(self, path: PathLike) -> Self:
        """Goes on from a saved state or a run's checkpoint, given the same model, sensors and settings."""
        header, tensors = read_checkpoint(path)
        restored, groups = copy.copy(self._cycle), dict[str, Cycle]()
        try:
            for number, saved in enumerate(header.get("groups", [])):
                restored = self._started(saved["name"], saved["start"], restored if groups else None, number)
                restore_cycle(restored, saved["cycle"], section(f"group{number}", tensors))
                groups[saved["name"]] = restored
            restored = groups[header["cycle"]["identity"]["group"]] if groups else restored
            restore_cycle(restored, header["cycle"], tensors)
        except KeyError as missing:
            raise StorageError(f"{path} is no complete checkpoint: it lacks {missing}.") from None
        self._cycle, self._groups = restored, groups
        self._changes = Changes(restored)
        for failure in restored.health.failures:
            message = f"Run {failure['run']} in {path} was lost at time {failure['time']}."
            warnings.warn(message, AssimilationWarning, stacklevel=2)
        return self

    def _follow_changes(self, cycle: Cycle) -> Cycle:
        """Gives up all that was made from a function whose captured values have changed since."""
        changed = self._changes.found()
        self._changed |= bool(changed)
        if cycle.context.sensors is not self._changes.sensors:  # The first group is set up anew.
            self._changes = Changes(cycle)
        for own in {cycle, self._cycle, *self._groups.values()} if self._kernels.arrived() or changed else ():
            self._kernels.renew(own)
            if "rhs" in changed and isinstance(own.belief, WindowEnsemble):
                own.state = own.state._replace(belief=own.belief.from_now())
        return cycle

    def _cycle_for(self, group: Any, time: Any) -> Cycle:
        name, latest = None if group is None else str(group), self._cycle
        if (name is None) != (latest.group is None) and latest.rows:
            raise InputError("Either every step has a group, or none has.")
        if name is None and self._each:
            raise InputError('start="each" is for groups. Give this step its group, or Assimilator a time as start.')
        if name is None or name == latest.group:
            return latest
        if (earlier := self._groups.get(name)) is not None:
            return latest.for_group(name, list(self._groups).index(name), earlier.clock, earlier.start, earlier)
        return self._started(name, time, latest if self._groups else None, len(self._groups))

    def _started(self, group: str, first_time: Any, latest: Cycle | None, number: int) -> Cycle:
        clock = self._clock_from(first_time) if self._each else self._cycle.clock
        start = clock.time(first_time) if self._each else self._cycle.start
        if latest is None:
            return self._kernels.cycle(self._cycle.setup, clock, start, group)
        return latest.for_group(group, number, clock, start)

    def _row(self, cycle: Cycle, moment: Any, given: Mapping[str, Any]) -> Rows:
        end, time_step = cycle.clock.time(moment), cycle.setup.model.time_step
        self._require_near_start(cycle, end)
        if end > cycle.time and time_step is not None:
            end = float(on_steps(np.array([cycle.time, end]), time_step, cycle.clock, cycle.start)[1])
        if same_instant(end, cycle.time, cycle.start):
            end = cycle.time
        if end < cycle.time:
            then, now = cycle.clock.labels_apart(end, cycle.time)
            raise InputError(f"Time {then} lies before {now}, where the estimate stands. Times must not decrease.")
        return row_of(given, cycle, end, str(moment))

    def _require_near_start(self, cycle: Cycle, time: float) -> None:
        """Refuses a first step to a time, such as a Unix time, that cannot have been meant to count from zero."""
        if self._start_given or cycle.time != 0 or time < FAR_TIME:
            return
        if cycle.setup.model.continuous:
            rhs = cycle.functions["rhs"]
            states, rates = rhs.trial[:, : rhs.size], rhs.at(rhs.trial, 0.0, [1.0] * len(rhs.inputs))
            if not (rates.abs() * time > FAR_CHANGE * (1 + states.abs())).any():
                return
        raise InputError(
            f"The first step is at time {time:.10g}, but the prior holds at the default start, 0. Give Assimilator "
            f"the time at which it holds, as in start={time:.10g}, or start=0 if that is meant."
        )

    def _advanced(self, cycle: Cycle, row: Rows, withheld: Rows | None = None) -> Estimate:
        # Functions that have changed once may change before every step, which is too often to set a kernel up.
        (info,), rejected = cycle.through(row, Backend() if self._changed else self._kernels.backend(cycle)), []
        marginals = cycle.belief.marginals()
        numbers = torch.stack([*cycle.belief.moments, marginals.lower, marginals.upper])
        if isinstance(info, Info) and info.rejected is not None:
            rejected = [
                (run, cycle.context.sensors.columns[column]) for run, column in info.rejected.nonzero().tolist()
            ]
        if lost := cycle.health.lost:
            numbers[:, lost] = math.nan
        if (masked := cycle.setup.model.masked) is not None:
            numbers.masked_fill_(sent(masked, numbers), math.nan)
        mean, std, lower, upper = numbers.unbind()
        time = cycle.clock.moments(np.array([cycle.time]))[0]
        estimate = Estimate(time, cycle.setup.model.names_in(cycle.group), mean, std, lower, upper, rejected)
        if withheld is None or not withheld.measured[0] or cycle.health.all_lost:
            return estimate
        return replace(estimate, withheld=live_departures(cycle, withheld, info if isinstance(info, Info) else info[0]))
