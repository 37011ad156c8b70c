"""Plays a polynomial tape on a CPU. One compiled kernel serves every model, basis and batch."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchda.solve.interval import Interval
from torchda.solve.kernels.cache import source_of, timed_kernel
from torchda.solve.kernels.tape import POLYNOMIAL, Player
from torchda.solve.kernels.threads import aligned, in_threads
from torchda.solve.solver import Solver, grids

LANES = 8  # It must be that of `kernels/sources/series.py`, which checks no index.
SIGNATURE = (
    "void(i8, i8, f8[:, ::1], f8[::1], f8[:, ::1], i8[:, ::1], i8[::1], i8[::1], i4[:, ::1], f8[::1], f8[:, ::1], "
    "f8[:, :, ::1], f8[:, :, ::1])"
)


class SeriesKernel(Solver):
    """Gives the rates, as the player does, or takes whole Runge-Kutta steps."""

    def __init__(self, player: Player) -> None:
        self.advance, self.compile_seconds = timed_kernel(source_of("rk4", "series"), "advance_series", SIGNATURE)
        self.player, self.tape, self.terms = player, player.tape, player.algebra.terms
        code = np.concatenate(
            [np.empty((0, 4), np.int64)]
            + [
                np.column_stack(np.broadcast_arrays(POLYNOMIAL.index(s.operation), *(t.array for t in tables)))
                for s in self.tape.instructions
                for tables in [(s.target, s.operands[0], s.operands[-1])]
            ]
        )
        # The table is symmetric in its two factors, so the kernel reads half of it.
        table = player.algebra.products
        half = table.left.array <= table.right.array
        pairs = np.stack([table.left.array[half], table.right.array[half]], 1).astype(np.int32)
        weights = table.weight.array[half] / (1 + (pairs[:, 0] == pairs[:, 1]))
        starts = np.searchsorted(table.target.array[half], np.arange(self.terms + 1))
        self.tables = code, self.tape.outputs.array, starts, pairs, weights
        self.work = LANES * int((code[:, 0] == POLYNOMIAL.index("mul")).sum() * len(table) + len(code) * self.terms)

    def __call__(self, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        if states.requires_grad or parameters.requires_grad:
            return self.player(t, states, parameters, inputs)
        return self._run(states, parameters, np.empty(0), t.double().reshape(1, 1), inputs.double()[None])[0]

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        for grid in grids(times, states):
            sizes = np.diff(grid)
            stages = (grid[:-1, None] + sizes[:, None] * np.arange(4) / 3).reshape(-1, 1)
            stages = stages[:1] if self.tape.timeless else stages
            inputs = np.array(interval.inputs) + np.array(interval.slopes) * (stages - interval.start)
            solved = self._run(states, parameters, sizes, torch.from_numpy(stages), torch.from_numpy(inputs))
            states = solved[-1]
            yield solved

    def _run(self, states: Tensor, parameters: Tensor, sizes: np.ndarray, times: Tensor, inputs: Tensor) -> Tensor:
        values, numbers = (
            torch.cat([states, parameters]).double().contiguous().numpy(),
            self.tape.numbers(times, inputs),
        )
        outputs, blocks = len(self.tape.outputs), math.ceil(states.shape[1] / LANES)
        results = aligned(max(1, len(sizes)), outputs * self.terms, states.shape[1])

        def do(first: int, last: int) -> None:
            room = aligned(self.tape.rows, self.terms * LANES), aligned(5, outputs, self.terms * LANES)
            self.advance(first, last, values, sizes, numbers.contiguous().numpy(), *self.tables, *room, results)

        in_threads(do, blocks, blocks * self.work * max(1, 4 * len(sizes)))
        return torch.from_numpy(results).to(states.dtype)
