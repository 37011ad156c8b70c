"""Searches a function that cannot be traced for events in time, by calling it."""

import numpy as np
import torch
from torch import Tensor

from torchda.models.calling import in_double
from torchda.models.functions import MemberFunction
from torchda.solve.interval import Interval, margin_of

POINTS = 200  # In an interval.
STANDS_OUT = 20.0  # Times the usual bend of a result.
MOST_COLUMNS = 64
JUST_AFTER = 1e-7  # Of the interval.


class Scan:
    """Gives times at which to end a step, so that the control of the error sees each event and resolves it.

    It looks at equal distances, and at each number that the function mentions or has captured, such as a dose's time.
    """

    def __init__(self, function: MemberFunction) -> None:
        self.function, self.mentioned = function, np.array(sorted(function.captured.numbers))
        self._latest: tuple[tuple[object, ...], Tensor, np.ndarray] | None = None

    def __call__(self, parameters: Tensor, interval: Interval, times: np.ndarray) -> np.ndarray:
        """`parameters` (parameters, batch) are the members' own, since they may say when an event comes."""
        key = (interval, times[0], times[-1])
        if self._latest is None or self._latest[0] != key or not _equal(self._latest[1], parameters):
            self._latest = key, parameters.detach().clone(), self._events(parameters.detach(), interval, times)
        return self._latest[2]

    @torch.no_grad()
    def _events(self, parameters: Tensor, interval: Interval, times: np.ndarray) -> np.ndarray:
        first, last = times[0] + margin_of(times), times[-1] - margin_of(times)
        named = np.concatenate([self.mentioned, self.mentioned + JUST_AFTER * (last - first)])
        grid = np.union1d(np.linspace(first, last, POINTS + 1), named[(named > first) & (named < last)])
        if len(grid) < 3:
            return grid[:0]
        parameters = parameters[:, :MOST_COLUMNS].double()
        states = self.function.trial[0, : self.function.model.state_size, None].to(parameters)
        states = states.expand(-1, parameters.shape[1])

        def result(time: float) -> Tensor:
            inputs = in_double(interval.between(time, time).inputs, states)
            return self.function(in_double(time, states), states, parameters, inputs).flatten()

        return grid[1:-1][_bends(grid, torch.stack([*map(result, grid.tolist())]).cpu().numpy())]


def _equal(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and first.dtype == second.dtype and torch.equal(first, second)


def _bends(grid: np.ndarray, results: np.ndarray) -> np.ndarray:
    """The inner times at which a result (times, results) lies unusually far from the line between its neighbours."""
    results = np.nan_to_num(results, posinf=0.0, neginf=0.0)
    share = ((grid[1:-1] - grid[:-2]) / (grid[2:] - grid[:-2]))[:, None]
    bend = abs(results[1:-1] - (1 - share) * results[:-2] - share * results[2:])
    usual = STANDS_OUT * np.median(bend, 0) + 1e-6 * abs(results).max(0)
    around = np.pad(bend, ((1, 1), (0, 0)))
    sharpest = ((bend > usual) & (bend >= around[:-2]) & (bend >= around[2:])).any(1)
    return np.convolve(sharpest, np.ones(3))[1:-1] > 0  # The event may lie on either side of a bend.
