"""Shares a kernel's tasks among threads, and gives it room to work in."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise

import numpy as np
import torch

from torchda.devices import torch_threads

THREADED_WORK = 1e7  # Operations below which starting threads costs more than it saves.
MOST_THREADS = 4096
_LEFT_TO_KERNELS = ContextVar("threads left to kernels", default=0)


@contextmanager
def cores_for_kernels() -> Iterator[None]:
    """Keeps torch to one thread. Its others would spin between small operations, on the cores that a kernel needs."""
    token = _LEFT_TO_KERNELS.set(max(torch.get_num_threads(), _LEFT_TO_KERNELS.get()))
    try:
        with torch_threads(1):
            yield
    finally:
        _LEFT_TO_KERNELS.reset(token)


def in_threads(do: Callable[[int, int], None], tasks: int, work: float) -> None:
    """Calls `do(first, last)` on shares of the tasks, if their operations in all are worth several threads."""
    threads = min(_LEFT_TO_KERNELS.get() or torch.get_num_threads(), tasks) if work > THREADED_WORK else 1
    if threads == 1:
        do(0, tasks)
        return
    edges = [tasks * thread // threads for thread in range(threads + 1)]
    others = [_pool(os.getpid()).submit(do, *share) for share in pairwise(edges[1:])]
    try:
        do(0, edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process needs its own. A thread is started only when none is idle, so no task waits for another."""
    return ThreadPoolExecutor(MOST_THREADS, "torchda")


def each_in_threads(tasks: Sequence[Callable[[], None]], work: float) -> None:
    """For tasks of unequal cost: each thread takes the next one that is left."""
    left = iter(tasks)

    def do(first: int, last: int) -> None:
        for task in left:
            task()

    in_threads(do, len(tasks), work)


def aligned(*shape: int) -> np.ndarray:
    """torch starts its arrays on a cache line, which makes vector loads faster. NumPy does not."""
    return torch.empty(shape, dtype=torch.float64, device="cpu").numpy()
