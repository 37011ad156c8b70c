"""The times that no adaptive step may cross: the model's breakpoints, and its switches and pulses."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent_numbers
from torchda.models.calling import in_double
from torchda.models.functions import MemberFunction
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels.operations import Evaluation
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources.methods import HORIZON
from torchda.solve.kernels.sources.rules import nearer_stop
from torchda.solve.kernels.switches import until_switch
from torchda.solve.system import Field, System

POINTS = 200  # In an interval.
STANDS_OUT = 20.0  # Times the usual bend of a result.
MOST_COLUMNS = 64
JUST_AFTER = 1e-7  # Of the interval.


class Scan:
    """Searches a function that cannot be traced for events in time, by calling it.

    It gives times at which to end a step, so that the control of the error sees each event and resolves it.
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


class Stops:
    """Finds them for adaptive steps in torch. An expansion stops where its mean would."""

    def __init__(self, system: System, scans: bool) -> None:
        """`scans` says whether to search a function that cannot be traced."""
        self.system = system
        self._until: Evaluation | None = None
        self._scans: list[Scan] = []
        timed = [function for function in system.functions if function.reads_time or function.inputs]
        if not timed:
            return
        try:
            self._equations = system.driving_equations()
            self._horizon = self._equations.graph.leaf()
            until = until_switch(self._equations, self._horizon)
            self._until = Evaluation([until]) if until.number is None else None
        except Untraceable:
            self._scans = [Scan(own) for own in timed if scans and own.watched(*own.trial_drive()).reads_time]

    def possible(self, field: Field, times: np.ndarray) -> bool:
        given = self.system.rhs is not None and len(self.system.rhs.model.breakpoints) > 0
        return given or self._until is not None or len(self.known(field, times)) > 0

    def known(self, field: Field, times: np.ndarray) -> np.ndarray:
        """Those between the first and the last time that are the same for all columns, in order."""
        parameters = self.system.parameters_of(field)
        found = np.concatenate([times[:0], *(scan(parameters, field.interval, times) for scan in self._scans)])
        inner = (found > times[0] + margin_of(times)) & (found < times[-1] - margin_of(times))
        return np.union1d(self.system.breakpoints(times), found[inner])

    def after(self, field: Field, begin: Tensor, end: float, times: np.ndarray) -> Tensor:
        """Each column's next stop after its own time `begin`, on the way to `end` in a forecast over `times`."""
        margin, interval = margin_of(times), field.interval
        earliest, given = begin + margin, self.known(field, times)
        stops = sent_numbers([*given[given < end - margin], end], begin)
        stop = stops[torch.searchsorted(stops, earliest, right=True).clamp_max(len(stops) - 1)]
        if self._until is None:
            return stop
        equations, means = self._equations, self.system.parameters_of(field).detach().double()
        shared = begin.new_tensor([HORIZON * (times[-1] - times[0]), *interval.shared])
        leaves = [equations.time, self._horizon, *equations.shared, *equations.parameters]
        switch = earliest + self._until(dict(zip(leaves, [earliest, *shared, *means], strict=True)), earliest)[0]
        return nearer_stop(stop, switch, margin)

    def shared(self, field: Field, times: np.ndarray) -> Iterator[float]:
        """The stops of all columns together, of which the last is the end."""
        now, end = float(times[0]), float(times[-1])
        while now < end:
            begin = field.parameters.new_full(field.parameters.shape[1:], now, dtype=torch.float64)
            now = float(self.after(field, begin, end, times).amin())
            yield now
