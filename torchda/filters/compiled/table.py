"""Consecutive rows, as the compiled cycle takes them."""

from collections.abc import Sequence

import numpy as np

from torchda.solve.integrator import Interval, Plan
from torchda.solve.interval import margin_of
from torchda.solve.kernels.sources.cycle.layout import Table

Drive = tuple[Interval, Sequence[float]]  # An interval, and the inputs' levels after it.


def table_of(
    plan: Plan,
    times: np.ndarray,
    drives: Sequence[Drive] | None,
    measured: np.ndarray,
    values: np.ndarray,
    std: np.ndarray | None,
) -> Table:
    """`times` begins where the beliefs stand. Without inputs there need be no `drives`."""
    rows, resting = len(measured), (0.0,) * len(plan.inputs)
    marks = np.zeros(1 + rows, np.int64)
    marks[1:] = plan.integrator.steps(times[1:] - times[:-1]).cumsum()
    if drives is None:
        shared = np.zeros((rows, 2, 1))
    else:
        shared = np.array([(interval.shared, (interval.end, *levels, *resting)) for interval, levels in drives])
    std = np.zeros((0, 0)) if std is None else _plain(std)
    return Table(_plain(times), marks, shared, np.array(measured), _plain(values), std)


def before_breakpoints(plan: Plan, times: np.ndarray) -> int:
    """How many of the intervals between these times come before the first that touches one of the model's."""
    if not (len(given := plan.model.breakpoints) and plan.model.continuous):
        return len(times) - 1
    margin = 2 * margin_of(times)
    ahead = given[given >= times[0] - margin]
    return int(np.searchsorted(times[1:], ahead[0] - margin)) if len(ahead) else len(times) - 1


def _plain(array: np.ndarray) -> np.ndarray:
    """A copy, since an array that is strided or read-only has another type in a kernel."""
    return np.array(array, np.float64, order="C")
