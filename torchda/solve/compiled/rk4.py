"""Runs the kernel that takes RK4 steps of one model's members, and gathers their statistics on the way."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchda.solve.compiled.statistics import merged
from torchda.solve.interval import Interval
from torchda.solve.kernels.cache import source_of, timed_kernel
from torchda.solve.kernels.loops import Code
from torchda.solve.kernels.threads import aligned, in_threads
from torchda.solve.solver import Solver, grids

BLOCK_VALUES = 2**15  # A block of members should stay in the cache.
SIGNATURE = (
    "void(i8, i8, f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8, u8[::1], f8[::1], i8[:, ::1], f8[:, ::1], "
    "f8[:, :, ::1], f8[:, ::1], f8[:, :, :, :, ::1], f8[:, :, ::1])"
)


class RK4Kernel(Solver):
    def __init__(self, code: Code, states: int) -> None:
        self.advance, self.compile_seconds = timed_kernel(source_of("rk4") + code.source, "advance", SIGNATURE)
        self.tables, self.block = code.arrays(), code.block
        self.rows, self.states, self.work = code.rows, states, 4 * (code.work + 8 * states)

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        values = np.array(torch.cat([states, parameters]).T.numpy()[None], np.float64, order="C")
        for grid in grids(times, states):
            trajectory = np.empty((len(grid) - 1, *states.shape))
            self._run(values, np.zeros(values.shape[:2]), grid, interval, trajectory)
            yield torch.from_numpy(trajectory).to(states.dtype)

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        moved = np.array(values.numpy(), np.float64, order="C")
        shares = np.ones(moved.shape[:2]) if weights is None else np.array(weights.numpy(), np.float64, order="C")
        seen, (means, squares) = self._run(moved, shares, times, interval, np.empty((0, 0, 0)))
        mean, std = merged(seen, means, squares, moved.shape[1])
        results = torch.from_numpy(moved), torch.from_numpy(mean), torch.from_numpy(std)
        return (
            results if values.dtype == torch.float64 else (results[0].float(), results[1].float(), results[2].float())
        )

    def _run(
        self, values: np.ndarray, shares: np.ndarray, times: np.ndarray, interval: Interval, trajectory: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Moves `values` in place. Gives the weight of each part of each run, and its means and sums of squares."""
        (runs, members, _), steps = values.shape, len(times) - 1
        # The split depends on the ensemble alone, so that the number of threads changes no digit.
        parts = (
            max(1, min(16, members // 1024, members * self.states // 1024)) if self.states < 4096 else min(members, 2)
        )
        block = self.block or min(members, 256, max(8, BLOCK_VALUES // self.rows))
        seen, statistics = np.zeros((runs, parts)), np.zeros((2, runs, parts, steps, self.states))

        def do(first: int, last: int) -> None:
            drive = np.array([interval.inputs, interval.slopes, interval.inputs], np.float64)
            room = aligned(self.rows, block), aligned(5, self.states, block)
            given = values, shares, times, drive, interval.start
            self.advance(first, last, *given, *self.tables, *room, seen, statistics, trajectory)

        in_threads(do, runs * parts, runs * members * steps * self.work)
        return seen, statistics
