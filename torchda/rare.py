"""Branches on rare cases, such as a member that blows up, without making the host wait for a GPU.

On a CPU a branch just looks. On a GPU a stretch of rows is done in the hope that no rare case holds, and the masks that
tell are read once at its end. A row for which one holds is then done again, with looking.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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


class Among:
    """For a case that is not rare: its work is done for the `chosen` runs (runs,), or on a GPU for all of them."""

    def __init__(self, chosen: Tensor) -> None:
        self._chosen, self._runs = chosen, chosen.nonzero()[:, 0] if chosen.is_cpu else None

    def __bool__(self) -> bool:
        return self._runs is None or len(self._runs) > 0

    def part(self, values: Tensor) -> Tensor:
        """Of (runs, ...), the runs to work on."""
        return values if self._runs is None or len(self._runs) == len(values) else values[self._runs]

    def merged(self, worked: Tensor, others: Tensor) -> Tensor:
        """What came of that `part` in the chosen runs, and in the rest the `others` (runs, ...)."""
        if self._runs is None:
            return worked.where(self._chosen.reshape(-1, *[1] * (worked.ndim - 1)), others)
        return worked if len(worked) == len(others) else others.index_copy(0, self._runs, worked)
