"""Chooses the back end of `scan`. On a CPU that is the compiled cycle, which hands back any row that it cannot do."""

import math
import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.filter import AnyFilter
from torchda.core.replay import Replaying, no_replay
from torchda.core.rows import Rows
from torchda.core.scan import Backend, Done, Stretch, Unwaiting, leading
from torchda.core.step import Info, State, step
from torchda.filters.compiled.kernel import CycleKernel
from torchda.filters.compiled.twins import TEXTS, twin_of
from torchda.filters.free import FreeRun
from torchda.filters.lnetf import LNETF
from torchda.filters.serial import EAKF, RHF
from torchda.randomness import common_draws, fork
from torchda.solve.integrator import Plan
from torchda.solve.interval import margin_of
from torchda.solve.kernels.cache import NotCompiled, Order, compiling, remembered
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources.cycle.layout import Table
from torchda.solve.solver import NoKernel

# torch takes about a millisecond for a small row. So many rows repay loading a kernel, and so many compiling it, which
# is done once on a machine.
FEWEST_ROWS, ROWS_TO_COMPILE = 100, 1000
FIRST_ROWS, ROWS_AFTER_A_FAULT = 1024, 4  # The draws for the rows beyond a fault are wasted.
SECONDS = 0.1  # For a stretch, so that signals, checkpoints and progress need not wait.
AGREEMENT, ROUNDING = 1e-6, 1e-9  # Of a spread, and of a value.
FORECASTS, UPDATES = "forecasts", "updates"
# Their steps keep nothing on the host, and report no more than a `Stretch` holds. A subclass may do anything.
REPLAYED = {*TEXTS, EAKF, RHF, LNETF, FreeRun}


def backend_for(filter: AnyFilter, context: Context, rows: float) -> Backend:
    """For a job of so many rows in all. Live use has endlessly many, but cannot wait for the compiler."""
    if context.device.type != "cpu":
        return _on_a_gpu(filter, context, rows)
    if rows < FEWEST_ROWS:
        return Backend(f"the record has under {FEWEST_ROWS} rows")
    if type(filter) not in TEXTS:  # A subclass has none, since it may do anything.
        return Backend(f"{type(filter).__name__} has no compiled twin")
    may_compile = ROWS_TO_COMPILE <= rows < math.inf or context.plan.integrator.fused is True
    return context.built(CompiledCycle, filter, may_compile)


def _on_a_gpu(filter: AnyFilter, context: Context, rows: float) -> Backend:
    # A simulator is never called in vain, and what other processes have done cannot be taken back.
    if context.model.simulator is not None or not filter.repeatable:
        return Backend("a row cannot be done twice")
    if type(filter) not in REPLAYED or getattr(filter, "smooth", False) or getattr(filter, "hybrid", 0):
        return context.once(_unwaiting, f"the step of {type(filter).__name__} is no CUDA graph")
    if reason := "rows come one at a time" if rows == math.inf else no_replay(context):
        return context.once(_unwaiting, f"the step is no CUDA graph, because {reason}")
    return context.built(_replaying, filter)


def _unwaiting(context: Context, reason: str) -> Unwaiting:
    return Unwaiting(reason)


def _replaying(context: Context, filter: AnyFilter) -> Replaying:
    return Replaying()


class CompiledCycle(Backend):
    """Which rows it does depends on those rows alone, so that a resumed run has the digits of an unbroken one."""

    missing: Order | None = None  # A kernel that it could use, once that is compiled.

    def __init__(self, context: Context, filter: AnyFilter, may_compile: bool) -> None:
        self.filter, self.may_compile = filter, may_compile
        self._set_up(context)

    def __getstate__(self) -> dict[str, object]:
        """A copy sets itself up anew at its first use, since a kernel holds addresses."""
        return {"filter": self.filter, "may_compile": self.may_compile}

    def _set_up(self, context: Context) -> None:
        self._rows, began = FIRST_ROWS, time.perf_counter()
        try:
            with compiling(self.may_compile):
                kernel = twin_of(self.filter, context)
                kernel.load()
        except NotCompiled as missing:
            self._step_aside("its kernel is not compiled yet, and this job does not repay that")
            self.missing = missing.order
        except NoKernel as cause:
            self._step_aside(str(cause))
        except Untraceable as cause:
            self._step_aside(f"one of the model's functions cannot be traced ({cause})")
        else:
            self.kernel: CycleKernel | None = kernel
            self.path, self.reason = "compiled", "the problem is small, and its functions can be traced"
            # What torch has confirmed for this very problem in an earlier run, it need not repeat.
            self._unconfirmed = remembered(context.model, kernel.texts, kernel.digest(), {FORECASTS, UPDATES}.copy)
            self.compile_seconds = time.perf_counter() - began

    def __call__(self, filter: AnyFilter, context: Context, state: State, rows: Rows, first: int) -> Sequence[Done]:
        if not hasattr(self, "kernel"):
            self._set_up(context)
        if self.kernel is None:
            return ()
        if _needs_gradients(state, rows):
            self._step_aside("it needs gradients")
            return ()
        if not (count := self._fitting(self.kernel, context, rows, first)):
            return ()
        table, checks = self._up_to_a_check(_table(context, rows, first, count))
        belief, rng = state.belief, fork(state.rng) if self.kernel.drawing.needed else state.rng
        if self.kernel.prelude is not None:
            with common_draws(context.runs, context.copies):
                belief = self.kernel.prelude(belief, context.for_row(rows.interval(first), rng))
        began = time.perf_counter()
        stretch = self.kernel(belief, table, rng, context.copies)
        seconds = time.perf_counter() - began
        if len(stretch) < len(table.measured) and self.kernel.drawing.used:
            self._rows = max(ROWS_AFTER_A_FAULT, len(stretch))
        elif len(stretch) == self._rows or seconds > SECONDS:
            self._rows = max(1, int(len(stretch) * min(2.0, SECONDS / seconds)))
        if not len(stretch):
            return ()
        if checks and not self._agrees(stretch, step(filter, context, state, rows.row(first, context))[1]):
            return ()
        return [(State(stretch.belief(stretch.analyses, -1), rng), stretch)]

    def _fitting(self, kernel: CycleKernel, context: Context, rows: Rows, first: int) -> int:
        """How many rows from the first on may go to the kernel at once."""
        measured_rows = rows.values.shape[1]
        end = min(len(rows), first + self._rows, measured_rows if first < measured_rows else len(rows))
        times = rows.times[first : end + 1]
        steps = context.plan.integrator.steps(np.diff(times))
        count = min(kernel.rows_at_once(steps, context.runs), _before_breakpoints(context.plan, times))
        if rows.censored is not None and first < measured_rows:
            count = leading(~rows.censored[:, first : first + count].any(2).any(0).numpy())
        return count

    def _up_to_a_check(self, table: Table) -> tuple[Table, bool]:
        """Also says whether the first row has the first forecast or the first update, which torch must confirm."""
        if not self._unconfirmed:
            return table, False
        moves, measured = np.diff(table.marks) > 0, table.measured
        new = moves & (FORECASTS in self._unconfirmed) | measured & (UPDATES in self._unconfirmed)
        rows = len(new) if moves[0] and measured[0] else 1 + leading(~new[1:])
        times, marks, measured = table.times[: 1 + rows], table.marks[: 1 + rows], table.measured[:rows]
        return table._replace(times=times, marks=marks, measured=measured), bool(new[0])

    def _agrees(self, stretch: Stretch, info: Info) -> bool:
        """Whether the stretch's first row is torch's, up to rounding."""
        forecast, analysis = (
            torch.stack([*own])[:, :, 0].numpy() for own in (stretch.forecast_moments, stretch.analysis_moments)
        )
        pairs: list[tuple[np.ndarray, Tensor, np.ndarray | float]] = [
            (forecast, torch.stack(info.forecast.belief.moments), forecast[1]),
            (analysis, torch.stack(info.analysis.belief.moments), forecast[1]),
        ]
        if info.innovation is not None:
            pairs.append((stretch.innovation[:, 0], info.innovation, 1.0))
        if info.log_likelihood is not None:
            pairs.append((stretch.log_likelihood[:, :1].numpy(), info.log_likelihood, 1.0))
        if not all(_close(found, expected.numpy(), scale) for found, expected, scale in pairs):
            self._step_aside("its first row differed from torch's")
            return False
        if info.forecast.path is not None:
            self._unconfirmed.discard(FORECASTS)
        if info.prediction is not None:
            self._unconfirmed.discard(UPDATES)
        return True

    def _step_aside(self, reason: str) -> None:
        self.kernel, self.path, self.reason = None, "torch", reason


def _needs_gradients(state: State, rows: Rows) -> bool:
    given = [*state.belief.bare().values(), rows.values, rows.std]
    return any(tensor is not None and tensor.requires_grad for tensor in given)


def _table(context: Context, rows: Rows, first: int, count: int) -> Table:
    part, times = slice(first, first + count), rows.times[first : first + count + 1]
    marks = np.zeros(1 + count, np.int64)
    marks[1:] = context.plan.integrator.steps(times[1:] - times[:-1]).cumsum()
    # The time, the inputs and their slopes, during each row's interval and after it.
    inputs = rows.levels.shape[1]
    shared = np.zeros((count, 2, 1 + 2 * inputs))
    shared[:, 0, 0], shared[:, 1, 0] = times[:-1], times[1:]
    if inputs:
        shared[:, 0, 1:] = np.hstack([rows.levels[part], rows.slopes[part]])
        shared[:, 1, 1 : 1 + inputs] = rows.levels[1:][part]
    values, std = np.zeros((1, count, len(context.sensors.columns))), np.zeros((0, 0))
    if first < rows.values.shape[1]:
        values = context.sensors.to_noise_scale(rows.values[:, part]).numpy()
        std = std if rows.std is None else rows.std[part].numpy()
    return Table(_plain(times), marks, shared, np.array(rows.measured[part]), _plain(values), _plain(std))


def _plain(array: np.ndarray) -> np.ndarray:
    """A copy, since an array that is strided or read-only has another type in a kernel."""
    return np.array(array, np.float64, order="C")


def _before_breakpoints(plan: Plan, times: np.ndarray) -> int:
    """How many of the intervals between these times come before the first that touches one of the model's."""
    if not (len(given := plan.model.breakpoints) and plan.model.continuous):
        return len(times) - 1
    margin = 2 * margin_of(times)
    ahead = given[given >= times[0] - margin]
    return int(np.searchsorted(times[1:], ahead[0] - margin)) if len(ahead) else len(times) - 1


def _close(found: np.ndarray, expected: np.ndarray, scale: np.ndarray | float) -> bool:
    slack = AGREEMENT * scale + ROUNDING * np.fmax.reduce(abs(expected), 0)
    return bool(((abs(found - expected) <= slack) | (np.isnan(found) & np.isnan(expected))).all())
