"""Takes the inner ensemble filters through stretches of a record by the compiled cycle."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.filters.compiled.draws import Drawing
from torchda.filters.compiled.kernel import CycleKernel
from torchda.filters.compiled.table import before_breakpoints, table_of
from torchda.filters.compiled.twins import of_members, require_little_work, require_small_and_plain
from torchda.infer.sampler.record import Record, side_by_side
from torchda.randomness import fork
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources.cycle.layout import ANALYSIS, LOG_EVIDENCE, Table
from torchda.solve.propagator import Propagator
from torchda.solve.solver import NoKernel

Advanced = tuple[Tensor, Tensor]  # The ensembles (count, inner, variables), and the densities (count, rows).
MOST_ROWS = 16  # At once. The draws for the rows beyond a fault are wasted.


class CompiledEnsemble:
    def __init__(self, context: Context, propagator: Propagator, inner: int) -> None:
        began, self.plan, self._checked = time.perf_counter(), propagator.solvers.plan, False
        self.kernel: CycleKernel | None = None
        with suppress(NoKernel, Untraceable):
            require_small_and_plain(context)
            require_little_work(context, inner)
            drawing = Drawing(inner, noise=[len(context.sensors.columns)])
            kernel = of_members(["inner_enkf"], context, propagator, drawing)
            kernel.load()
            self.kernel = kernel
        self.compile_seconds = 0.0 if self.kernel is None else time.perf_counter() - began

    def along(
        self,
        values: Tensor,
        record: Record,
        rows: range,
        rng: Generator,
        plain: Callable[[Tensor, Generator], Advanced],
    ) -> Advanced | None:
        """Does some of the first of these rows, or none. `plain` does the first in torch, to confirm the kernel."""
        table = self._table(record, rows[: MOST_ROWS if self._checked else 1], len(values))
        if self.kernel is None or table is None:
            return None
        before = fork(rng)
        outcome, done = self.kernel({"values": values}, table, 0.0, rng)
        if not done:
            return None
        found = (
            torch.from_numpy(outcome.beliefs[ANALYSIS, :, done - 1]),
            torch.from_numpy(outcome.diagnostics[:, :done, LOG_EVIDENCE]),
        )
        if not self._checked:
            expected, spread = plain(values, fork(before)), found[0].std(1, keepdim=True)
            slack = 1e-6 * spread + 1e-9 * found[0].abs()
            if not (((found[0] - expected[0]).abs() <= slack).all() and found[1].allclose(expected[1], atol=1e-6)):
                self.kernel = None
                rng.set_state(before.get_state())
                return None
            self._checked = bool(table.marks[1] > 0 and not np.isnan(table.values).all())
        return found

    def _table(self, record: Record, rows: range, runs: int) -> Table | None:
        if self.kernel is None:
            return None
        times = np.array([record.intervals[rows[0]].start, *(record.intervals[row].end for row in rows)])
        steps = self.plan.integrator.steps(np.diff(times))
        count = min(self.kernel.rows_at_once(steps, runs), before_breakpoints(self.plan, times))
        count = next((index for index in range(count) if record.measurements[rows[index]].censored is not None), count)
        if not count:
            return None
        drives = [(record.intervals[row], record.measurements[row].inputs) for row in rows[:count]]
        joined = side_by_side([record.measurements[row] for row in rows[:count]])
        values = joined.values.masked_fill(~joined.used, torch.nan).transpose(0, 1).numpy()
        std = None if joined.std is None else joined.std[:, 0].numpy()
        return table_of(self.plan, times[: 1 + count], drives, np.ones(count, bool), values, std)
