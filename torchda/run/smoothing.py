"""Gets each row's smoothed estimate from a filter, by whichever capability it has, as soon as it is final."""

from collections.abc import Iterator

from torchda.core.belief import Belief
from torchda.core.filter import AnyFilter, BackwardSmoother, FixedLagSmoother, WholeRecord


def smooths(filter: AnyFilter) -> bool:
    return isinstance(filter, WholeRecord) or _lag(filter) > 0 or backward_smoother(filter) is not None


def backward_smoother(filter: AnyFilter) -> BackwardSmoother[Belief] | None:
    return filter if isinstance(filter, BackwardSmoother) and filter.smooth else None


def final_estimates(filter: AnyFilter, analysis: Belief, row: int, rows: int) -> Iterator[tuple[int, Belief]]:
    """The rows that later measurements no longer revise after this one, each with its estimate, in order."""
    if isinstance(filter, WholeRecord):
        yield row, analysis
    elif isinstance(filter, FixedLagSmoother) and (lag := filter.smoothing_lag):
        # One row leaves the window, and at the end of the record all of them do.
        newest = row if row == rows - 1 else row - lag
        for earlier in range(max(0, row - lag), newest + 1):
            yield earlier, analysis if earlier == row else filter.smoothed(analysis, row - earlier)


def _lag(filter: AnyFilter) -> int:
    return filter.smoothing_lag if isinstance(filter, FixedLagSmoother) else 0
