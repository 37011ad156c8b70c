"""The times that no step may cross: the model's breakpoints, and its switches and pulses."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent_indices, sent_numbers
from torchda.solve.interval import Interval, margin_of
from torchda.solve.kernels.graph import Evaluation
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.sources.methods import HORIZON
from torchda.solve.kernels.switches import until_switch
from torchda.solve.scan import Scan
from torchda.solve.solver import Solver
from torchda.solve.system import Field, System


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
        return torch.where(switch < stop - margin, switch, stop)

    def shared(self, field: Field, times: np.ndarray) -> Iterator[float]:
        """The stops of all columns together, of which the last is the end."""
        now, end = float(times[0]), float(times[-1])
        while now < end:
            begin = field.parameters.new_full(field.parameters.shape[1:], now, dtype=torch.float64)
            now = float(self.after(field, begin, end, times).amin())
            yield now


class Stopping(Solver):
    """Makes a solver that knows only its grid keep to the model's breakpoints, by a grid point just beside each."""

    def __init__(self, solver: Solver, breakpoints: np.ndarray) -> None:
        self.solver, self.breakpoints = solver, breakpoints
        self.compile_seconds, self.shares_steps = solver.compile_seconds, solver.shares_steps

    def member_steps(self) -> np.ndarray:
        return self.solver.member_steps()

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        finer, wanted = self._refined(times)
        for piece in self.solver.pieces(states, parameters, finer, interval):
            own, wanted = wanted[wanted < len(piece)], wanted[wanted >= len(piece)] - len(piece)
            if len(own):
                yield piece[sent_indices(own, piece)]

    def ensemble(
        self, values: Tensor, state_size: int, weights: Tensor | None, times: np.ndarray, interval: Interval
    ) -> tuple[Tensor, Tensor, Tensor]:
        finer, wanted = self._refined(times)
        values, mean, std = self.solver.ensemble(values, state_size, weights, finer, interval)
        steps = sent_indices(wanted, mean)
        return values, mean[:, steps], std[:, steps]

    def _refined(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The finer grid, and which of its steps end on `times`."""
        beside = np.add.outer(self.breakpoints, [-margin_of(times), margin_of(times)]).ravel()
        finer = np.union1d(times, beside[(beside > times[0]) & (beside < times[-1])])
        return finer, np.searchsorted(finer, times[1:]) - 1
