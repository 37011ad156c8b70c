"""Branches on rare cases, such as a member that blows up, without making the host wait for a GPU.

On a CPU a branch just looks. On a GPU a stretch of rows is done in the hope that no rare case holds, and the masks that
tell are read once at its end. A row for which one holds is then done again, with looking.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_DOUBTS: ContextVar[list[Tensor] | None] = ContextVar("doubts", default=None)


def happens(mask: Tensor) -> bool:
    """Whether any entry is true. While `hoping`, a GPU is not asked, and the answer is no."""
    if mask.is_cpu or (doubts := _DOUBTS.get()) is None:
        return bool(mask.any())
    doubts.append(mask.any())
    return False


@contextmanager
def hoping() -> Iterator[list[Tensor]]:
    """Collects a flag for each question that was not asked. What was computed stands only if all are false."""
    token = _DOUBTS.set(doubts := list[Tensor]())
    try:
        yield doubts
    finally:
        _DOUBTS.reset(token)


def runs_among(chosen: Tensor) -> Tensor:
    """For a case that is not rare, the runs to do its work for: the `chosen` (runs,), or on a GPU all of them."""
    return chosen.nonzero()[:, 0] if chosen.is_cpu else torch.arange(len(chosen), device=chosen.device)
