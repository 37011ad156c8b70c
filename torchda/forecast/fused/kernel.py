"""Runs a compiled kernel on an ensemble, and decides when to."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchda.forecast.fused.cache import timed_kernel
from torchda.forecast.fused.codegen import Code, generate
from torchda.forecast.fused.trace import Untraceable, trace
from torchda.forecast.fused.unrolled import unrolled
from torchda.forecast.integrator import Integrator, Interval
from torchda.forecast.reference import ReferenceSolver
from torchda.models.functions import MemberFunction

BLOCK_VALUES = 2**15  # A block of members should stay in the cache.
THREADED_WORK = 2e7  # Operations below which starting threads costs more than it saves.
SIGNATURE = (
    "void(i8, i8, f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, ::1], f8, u8[::1], f8[::1], i8[:, ::1], f8[:, ::1], "
    "f8[:, :, ::1], f8[:, ::1], f8[:, :, :, :, ::1])"
)


class Kernel:
    def __init__(self, code: Code, states: int) -> None:
        (self.advance, self.seconds), self.tables = timed_kernel(code.source, "advance", SIGNATURE), code.arrays()
        self.rows, self.states, self.work = code.rows, states, 4 * (code.work + 8 * states)
        self.block = code.block

    def __call__(
        self, values: Tensor, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Moves (runs, members, variables) along `times`; also gives the states' mean and spread after each step."""
        (runs, members, _), steps = values.shape, len(times) - 1
        moved = np.array(values.numpy(), np.float64, order="C")
        shares = np.ones((runs, members)) if weights is None else np.array(weights.numpy(), np.float64, order="C")
        # The split depends on the ensemble alone, so that the number of threads changes no digit.
        parts = (
            max(1, min(16, members // 1024, members * self.states // 1024)) if self.states < 4096 else min(members, 2)
        )
        block = self.block or min(members, 256, max(8, BLOCK_VALUES // self.rows))
        seen, statistics = np.zeros((runs, parts)), np.zeros((2, runs, parts, steps, self.states))

        def do(first: int, last: int) -> None:
            drive = np.array([interval.inputs, interval.slopes, interval.inputs], np.float64)
            room = aligned(self.rows, block), aligned(5, self.states, block)
            self.advance(
                first, last, moved, shares, times, drive, interval.start, *self.tables, *room, seen, statistics
            )

        in_threads(do, runs * parts, runs * members * steps * self.work)
        mean, std = _merged(seen[..., None, None], statistics[0], statistics[1], members)
        results = torch.from_numpy(moved), torch.from_numpy(mean), torch.from_numpy(std)
        return (
            results if values.dtype == torch.float64 else (results[0].float(), results[1].float(), results[2].float())
        )


def in_threads(do: Callable[[int, int], None], tasks: int, work: float) -> None:
    """Calls `do(first, last)` on shares of the tasks, if their operations in all are worth several threads."""
    threads = min(torch.get_num_threads(), tasks) if work > THREADED_WORK else 1
    if threads == 1:
        do(0, tasks)
        return
    edges = [tasks * thread // threads for thread in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(do, edges[1:-1], edges[2:])
        do(0, edges[1])
        list(others)


def aligned(*shape: int) -> np.ndarray:
    """torch starts its arrays on a cache line, which makes vector loads faster. NumPy does not."""
    return torch.empty(shape, dtype=torch.float64, device="cpu").numpy()


def _merged(seen: np.ndarray, means: np.ndarray, squares: np.ndarray, members: int) -> tuple[np.ndarray, np.ndarray]:
    """Mean and standard deviation of whole runs from those of their parts, on axis 1."""
    with np.errstate(all="ignore"):
        if seen.shape[1] == 1:
            total, mean, spread = seen[:, 0], means[:, 0], squares[:, 0]
        else:
            total = seen.sum(1)
            mean = (seen * means).sum(1) / total
            spread = (squares + seen * (means - mean[:, None]) ** 2).sum(1)
        return mean, np.sqrt(spread * (members / max(members - 1, 1) / total))


def choose_kernel(rhs: MemberFunction, steps: float, members: int) -> tuple[Kernel | None, str]:
    """A kernel, if the model can have one and `steps` of `members` members repay compiling it; and the reason.

    The choice ignores what the cache holds, so that a command takes the same path every time. It counts on a model
    being run twice, and compiled once.
    """
    try:
        program = trace(rhs)
        code = generate(program)
    except Untraceable as cause:
        return None, f"the right-hand side cannot be traced ({cause})"
    uncompiled = steps * (3e-4 + 5e-6 * code.operations + 4e-9 * members * (code.work + 4 * rhs.model.state_size))
    compiling = 2.0 + 0.01 * code.operations
    if 2 * uncompiled < compiling:
        return None, f"the forecasts take about {uncompiled:.1f} s, too little to repay compiling"
    kernel = Kernel(unrolled(program, code, rhs.model.size, rhs.model.state_size), rhs.model.state_size)
    if not _agrees(kernel, rhs):
        return None, "the traced right-hand side differs from the function itself, perhaps by writing into a view"
    saving = "" if math.isinf(steps) else f", and torchdiffeq would take about {uncompiled:.0f} s"
    return kernel, f"the right-hand side can be traced{saving}"


def _agrees(kernel: Kernel, rhs: MemberFunction) -> bool:
    """Whether one short step from the trial members changes them as torchdiffeq's does."""
    step, inputs = 1e-4, (1.0,) * len(rhs.inputs)
    arguments = (
        rhs.trial[None],
        None,
        np.array([rhs.time, rhs.time + step]),
        Interval(rhs.time, math.nan, inputs, inputs),
    )
    expected = ReferenceSolver(rhs, Integrator("rk4", step))(*arguments)[0]
    slack = 1e-6 * (expected - rhs.trial).abs() + 1e-13 * expected.abs()
    return not ((kernel(*arguments)[0] - expected).abs() > slack).any()
