"""Hands stretches of rows to a filter's compiled twin. Whichever row that leaves, `Cycle.advance` does."""

import copy
import time
from collections.abc import Callable
from dataclasses import astuple, replace
from functools import partial

import numpy as np
import torch

from torchda.core.context import Context
from torchda.core.rows import Row, interval_to
from torchda.errors import InputError
from torchda.filters.compiled.kernel import CycleKernel
from torchda.filters.compiled.table import Drive, before_breakpoints, table_of
from torchda.filters.compiled.twins import twin_of
from torchda.randomness import fork
from torchda.run.alarm import LARGEST_SQUARE, LOST, LOST_TRUTH, MISFIT, POOR, WILD_MEAN
from torchda.run.cycle import Cycle
from torchda.run.health import Health
from torchda.run.schedule import Schedule
from torchda.run.stretch import Stretch
from torchda.solve.interval import Interval
from torchda.solve.kernels.cache import remembered
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources.cycle.layout import Outcome, Table
from torchda.solve.solver import NoKernel

FEWEST_ROWS = 100  # A shorter record does not repay loading the kernel.
FIRST_ROWS, ROWS_AFTER_A_FAULT = 1024, 4  # The draws for the rows beyond a fault are wasted.
SECONDS = 0.1  # For a stretch, so that signals, checkpoints and progress need not wait.
ALARMS = np.array([astuple(POOR), astuple(LOST), (LARGEST_SQUARE, WILD_MEAN, 0.0, 0.0)])
FORECASTS, UPDATES = "forecasts", "updates"


class CompiledCycle:
    """`kernel` is None if there is no twin, and `reason` says why. Which rows it does depends on those rows alone."""

    def __init__(self, kernel: CycleKernel | None, reason: str) -> None:
        self.kernel, self.reason = kernel, reason
        self._compile_seconds, self._rows = 0.0, FIRST_ROWS
        self._unconfirmed = {FORECASTS, UPDATES}

    @classmethod
    def for_record(cls, cycle: Cycle, schedule: Schedule) -> "CompiledCycle":
        if len(schedule) < FEWEST_ROWS:
            return cls(None, f"the record has under {FEWEST_ROWS} rows")
        given = schedule.observations
        if given.values.requires_grad or (given.std is not None and given.std.requires_grad):
            return cls(None, "it needs gradients")
        return cls.shared(cycle)

    @staticmethod
    def shared(cycle: Cycle) -> "CompiledCycle":
        """One for all the cycles of a run, which copy and replace each other."""
        if not (held := cycle.context.once(_Slot)):
            held.append(_set_up(cycle))
        return held[0]

    @classmethod
    def give_up(cls, cycle: Cycle, reason: str) -> None:
        """From now on torch does every row."""
        cycle.context.once(_Slot)[:] = [cls(None, reason)]

    @property
    def report(self) -> dict[str, str]:
        return {"path": "torch" if self.kernel is None else "compiled", "reason": self.reason}

    def take_compile_seconds(self) -> float:
        seconds, self._compile_seconds = self._compile_seconds, 0.0
        return seconds

    def along(self, cycle: Cycle, schedule: Schedule, end: int, watch: bool) -> Stretch | None:
        """Takes the cycle through its next rows, at most up to `end`. None if not even through one."""
        if self.kernel is None:
            return None
        first, given, plan = cycle.rows, schedule.observations, cycle.context.plan
        measured_part = first < schedule.measured_rows
        end = min(end, first + self._rows, schedule.measured_rows if measured_part else end)
        times = np.append(cycle.time, schedule.times[first:end])
        spans = np.diff(times)
        steps = plan.integrator.steps(spans[: _leading(spans >= 0)])  # The ordinary cycle refuses to go back.
        count = min(self.kernel.rows_at_once(steps, cycle.setup.runs), before_breakpoints(plan, times))
        if measured_part and given.censored is not None:
            count = _leading(~given.censored[:, first : first + count].any(2).any(0).numpy())
        drives = _drives(cycle, schedule, count) if plan.inputs else None
        if not (count := count if drives is None else len(drives)):
            return None
        if measured_part:
            part = slice(first, first + count)
            measured, values = ~schedule.empty[part], cycle.context.sensors.to_noise_scale(given.values[:, part])
            std = None if given.std is None else given.std[part].numpy()
        else:
            measured, values, std = np.zeros(count, bool), given.values.new_zeros(1, count, len(given.columns)), None
        table = table_of(plan, times[: 1 + count], drives, measured, values.numpy(), std)
        return self._advance(cycle, table, lambda index: schedule.row(first + index), watch)

    def one_row(self, cycle: Cycle, row: Row) -> Stretch | None:
        """As `Cycle.advance`."""
        if self.kernel is None or row.censored is not None:
            return None
        plan, sensors = cycle.context.plan, cycle.context.sensors
        drive = interval_to(row, cycle.time, cycle.inputs, cycle.setup.inputs, cycle.clock, cycle.start)
        times, measured = np.array([cycle.time, drive[0].end]), np.array([row.values is not None])
        values = np.zeros((1, len(sensors.columns)))
        if row.values is not None:
            values = sensors.to_noise_scale(row.values).numpy()
        std = None if row.std is None else row.std.numpy()[None]
        table = table_of(plan, times, [drive], measured, values[None], std)
        if self.kernel.is_too_long(int(table.marks[1]), cycle.setup.runs) or not before_breakpoints(plan, times):
            return None
        return self._advance(cycle, table, lambda index: row, watch=True)

    def _advance(self, cycle: Cycle, table: Table, row_at: Callable[[int], Row], watch: bool) -> Stretch | None:
        assert self.kernel is not None
        if cycle.health.all_lost:
            return None
        began, context = time.perf_counter(), cycle.context
        table, checks = self._up_to_a_check(table)
        belief, kernel = cycle.belief, self.kernel
        if kernel.drawing.needed:
            context = replace(context, rng=fork(context.rng))
        if kernel.prelude is not None:
            ahead = Interval(cycle.time, cycle.time, tuple(cycle.inputs))
            belief = kernel.prelude(belief, replace(context, interval=ahead))
        outcome, rows = kernel(belief.bare(), table, cycle.health.alarm.numpy(), context.rng)
        stretch, seconds = Stretch(belief, table, outcome, rows, kernel.diagnostics), time.perf_counter() - began
        if rows < len(table.measured):
            self._rows = max(ROWS_AFTER_A_FAULT, rows) if kernel.drawing.used else self._rows
        elif rows == self._rows or seconds > SECONDS:
            self._rows = max(1, int(rows * min(2.0, SECONDS / seconds)))
        if not rows or (checks and not self._agrees(cycle, row_at(0), stretch)):
            return None

        health = _watched(cycle, stretch, outcome) if watch else cycle.health
        cycle.count_seconds(forecast=0.0, update=seconds)
        cycle.context = context
        cycle.belief, cycle.health, cycle.time = stretch.last_belief(), health, float(stretch.times[-1])
        cycle.inputs, cycle.rows = table.shared[rows - 1, 1, 1 : 1 + len(cycle.inputs)].tolist(), cycle.rows + rows
        return stretch

    def _up_to_a_check(self, table: Table) -> tuple[Table, bool]:
        """Also says whether the first row has the first forecast or the first update, which torch must confirm."""
        if not self._unconfirmed:
            return table, False
        moves, measured = np.diff(table.marks) > 0, table.measured
        new = moves & (FORECASTS in self._unconfirmed) | measured & (UPDATES in self._unconfirmed)
        rows = len(new) if moves[0] and measured[0] else 1 + _leading(~new[1:])
        times, marks, measured = table.times[: 1 + rows], table.marks[: 1 + rows], table.measured[:rows]
        return table._replace(times=times, marks=marks, measured=measured), bool(new[0])

    def _agrees(self, cycle: Cycle, row: Row, stretch: Stretch) -> bool:
        step = copy.copy(cycle).advance(row, watch=False)
        if not stretch.begins_with(step):
            self.kernel, self.reason = None, "its first row differed from torch's"
            return False
        if step.forecast.path is not None:
            self._unconfirmed.discard(FORECASTS)
        if step.innovation is not None:
            self._unconfirmed.discard(UPDATES)
        return True


class _Slot(list[CompiledCycle]):
    """A copy of it is empty, since a kernel holds addresses that mean nothing in another process."""

    def __init__(self, context: Context | None = None) -> None:
        super().__init__()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Slot, ()


def _set_up(cycle: Cycle) -> CompiledCycle:
    began = time.perf_counter()
    try:
        if any(tensor.requires_grad for tensor in cycle.belief.bare().values()):
            raise NoKernel("it needs gradients")
        kernel = twin_of(cycle.filter, cycle.context, cycle.setup.gate, ALARMS)
        kernel.load()
    except NoKernel as cause:
        return CompiledCycle(None, str(cause))
    except Untraceable as cause:
        return CompiledCycle(None, f"one of the model's functions cannot be traced ({cause})")
    compiled = CompiledCycle(kernel, "the problem is small, and its functions can be traced")
    # What torch has confirmed for this very problem in an earlier run, it need not repeat.
    compiled._unconfirmed = remembered(cycle.setup.model, kernel.texts, kernel.digest(), compiled._unconfirmed.copy)
    compiled._compile_seconds = time.perf_counter() - began
    return compiled


def _leading(holds: np.ndarray) -> int:
    """How many of the first entries are true."""
    return len(holds) if holds.all() else int(holds.argmin())


def _drives(cycle: Cycle, schedule: Schedule, count: int) -> list[Drive]:
    """Of the next rows, up to one that lacks an input. The ordinary cycle will say so."""
    drives, now, levels = list[Drive](), cycle.time, cycle.inputs
    for index in range(cycle.rows, cycle.rows + count):
        given = schedule.inputs[index] if schedule.inputs is not None and index < schedule.measured_rows else None
        row = Row(float(schedule.times[index]), inputs=given)
        try:
            interval, levels = interval_to(row, now, levels, cycle.setup.inputs, cycle.clock, cycle.start)
        except InputError:
            break
        drives.append((interval, levels))
        now = interval.end
    return drives


def _watched(cycle: Cycle, stretch: Stretch, outcome: Outcome) -> Health:
    """The health after the stretch, with a warning from each row at which an alarm first sounded for a run."""
    health, sounds, last = cycle.health, outcome.sounds[:, : len(stretch)], len(stretch) - 1
    for row in sorted({*sounds.argmax(1)[sounds.any(1)].tolist(), last}) if last else [last]:
        health = health.at(cycle.rows + row, partial(cycle.label, float(stretch.times[row])))
        for kind, message in enumerate((LOST_TRUTH, MISFIT)):
            holds, warned = sounds[:, row, kind], health.warnings.get(message)
            if holds.nonzero()[0].tolist() not in ([], warned and warned["runs"]):
                health.warn({message: holds})
    health.alarm = torch.from_numpy(outcome.alarm[:, len(stretch)].copy())
    return health
