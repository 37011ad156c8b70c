"""Times fine enough to follow a level of process noise that switches, or has a burst."""

from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchda.models.functions import MemberFunction
from torchda.solve.interval import Interval, margin_of
from torchda.solve.stops import Stops
from torchda.solve.system import Field, System

MOST_TIMES = 2000  # In an interval.
ERROR = 2e-4  # Of one gap, as a share of the variance that the whole interval adds.
NEAREST = 1e-9  # Of the interval: the shortest gap.
INSIDE = 1e-6  # Of a gap.


def inner_ends(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times just after each gap's start and just before its end, at which a switch on the grid has one side only."""
    gaps = np.diff(grid)
    offset = np.minimum(INSIDE * gaps + margin_of(grid), gaps / 2)
    return grid[:-1] + offset, grid[1:] - offset


class Bursts:
    def __init__(self, levels: MemberFunction) -> None:
        self.levels, self.stops = levels, Stops(System(levels, rhs=levels), scans=True)

    @torch.no_grad()
    def refined(self, grid: np.ndarray, members: Tensor, interval: Interval) -> np.ndarray:
        """The grid with the switches, and halved until the trapezoidal rule sums the variance of these members."""
        parameters = members.flatten(0, -2).T[self.levels.model.state_size :]
        stops = [*islice(self.stops.shared(Field(self.levels, parameters, interval), grid), MOST_TIMES)]
        if len(stops) == MOST_TIMES:  # Each member has switches of its own.
            return _with(grid, np.linspace(grid[0], grid[-1], MOST_TIMES))
        grid, known = _with(grid, np.array(stops)), dict[float, np.ndarray]()

        def variances(times: np.ndarray) -> np.ndarray:
            for time in set(times.tolist()) - known.keys():
                levels = self.levels.at(members, time, interval.between(time, time).inputs).flatten(0, -2)
                known[time] = levels.double().square().nanmean(0).nan_to_num(0, 0, 0).cpu().numpy()
            return np.stack([known[time] for time in times.tolist()])

        while len(grid) < MOST_TIMES:
            gaps, middles = np.diff(grid)[:, None], (grid[:-1] + grid[1:]) / 2
            by_ends = gaps * np.mean([variances(times) for times in inner_ends(grid)], 0)
            by_middle = gaps * variances(middles)
            coarse = (abs(by_ends - by_middle) > ERROR * (by_ends + by_middle).sum(0) / 2).any(1)
            if len(finer := _with(grid, middles[coarse])) == len(grid):
                break
            grid = finer
        return grid


def _with(grid: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The grid with those of the times, which are in order, that keep clear of it and of the next."""
    nearest = NEAREST * (grid[-1] - grid[0]) + 8 * margin_of(grid)
    after = np.searchsorted(grid, more).clip(1, len(grid) - 1)
    clear = np.minimum(more - grid[after - 1], grid[after] - more) > nearest
    return np.union1d(grid, more[clear & (np.diff(more, append=np.inf) > nearest)])
