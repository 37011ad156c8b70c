"""The one time loop, and the back ends to which it hands stretches of rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.context import Context
from torchda.core.filter import Analysis, AnyFilter, Forecast
from torchda.core.rows import Rows
from torchda.core.step import Info, State, step
from torchda.devices import fetched
from torchda.rare import hoping
from torchda.solve.integrator import Path

MOST_ROWS = 32  # In a GPU's stretch, for which signals, checkpoints and progress bars have to wait.
MOST_VALUES = 2**24  # Of the analyses in one, which are all kept until it ends.


@dataclass(frozen=True)
class Stretch:
    """The `Info` of several rows in which nothing went wrong. Tensors are (runs, rows, ...).

    Where nothing was `measured`, the innovations, predictions and diagnostics mean nothing.
    """

    kind: Belief  # Any belief of the filter.
    times: np.ndarray  # (rows,)
    measured: np.ndarray  # (rows,)
    forecasts: Mapping[str, Tensor]  # What the beliefs have `bare`.
    analyses: Mapping[str, Tensor]
    forecast_moments: Sequence[Tensor]  # These three are a mean and a spread.
    analysis_moments: Sequence[Tensor]
    predicted: Sequence[Tensor]
    innovation: np.ndarray
    diagnostics: Mapping[str, Tensor]
    path: Path

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, row: int) -> Info:
        """Without the path and the prediction."""
        time, forecast = float(self.times[row]), Forecast(self.belief(self.forecasts, row))
        analysis = Analysis(self.belief(self.analyses, row))
        if not self.measured[row]:
            return Info(time, forecast, analysis, {})
        diagnostics = {name: own[:, row] for name, own in self.diagnostics.items()}
        innovation = torch.from_numpy(self.innovation[:, row])
        return Info(time, forecast, replace(analysis, diagnostics=diagnostics), {}, innovation)

    def belief(self, beliefs: Mapping[str, Tensor], row: int) -> Belief:
        return self.kind.holding(
            {name: own[:, row].clone(memory_format=torch.contiguous_format) for name, own in beliefs.items()}
        )

    @property
    def log_likelihood(self) -> Tensor:
        return self.diagnostics["log_evidence"]


Done = tuple[State, Info | Stretch]


class Backend:
    """A quicker way through rows, with the results of `step`. This one leaves every row to `step` itself."""

    path, compile_seconds = "torch", 0.0

    def __init__(self, reason: str = "") -> None:
        self.reason = reason  # For a run's summary.

    def __call__(self, filter: AnyFilter, context: Context, state: State, rows: Rows, first: int) -> Sequence[Done]:
        """Does some rows from the `first` on, or none."""
        return ()


def scan(
    filter: AnyFilter, context: Context, state: State, rows: Rows, backend: Backend, first: int = 0
) -> Iterator[Done]:
    """Goes through the rows from the `first` on. Yields the state and what was found, after a row or a stretch."""
    while first < len(rows):
        done = backend(filter, context, state, rows, first) or [step(filter, context, state, rows.row(first, context))]
        yield from done
        state, first = done[-1][0], first + sum(len(info) for _, info in done)


class Loss(NamedTuple):
    time: float
    cause: str
    runs: Tensor  # (runs,): which were lost.


class Evidence(NamedTuple):
    by_row: Tensor  # (runs, rows): the log density of each row's values, given those before.
    state: State  # At the end.
    losses: list[Loss]


def evidence_of(
    filter: AnyFilter, context: Context, state: State, rows: Rows, backend: Backend, first: int = 0
) -> Evidence:
    """The log likelihood. From the row on at which a run is lost it is NaN, or −∞ if that row was impossible."""
    nothing = context.empty().new_zeros(context.runs, 1)
    densities, losses, gone = list[Tensor](), list[Loss](), nothing
    for reached, info in scan(filter, context, state, rows, backend, first):
        state, density = reached, nothing if info.log_likelihood is None else info.log_likelihood
        lost = [Loss(info.time, *loss) for loss in info.lost.items()] if isinstance(info, Info) else []
        for loss in lost:
            ending = torch.full_like(nothing, math.nan).masked_fill(density.isneginf(), -math.inf)
            gone = ending.where(loss.runs.unsqueeze(1) & (gone == 0), gone)
        losses += lost
        densities.append(density.where(gone == 0, gone) if losses else density)
        if lost and gone.all():
            densities.append(gone.expand(-1, len(rows) - first - sum(own.shape[1] for own in densities)))
            break
    return Evidence(torch.cat(densities, 1), state, losses)


class Unwaiting(Backend):
    """Gives a GPU a stretch of rows in the hope that no rare case holds, and waits for it once, at the end.

    The first row for which one did hold is done again with care, and those after it are dropped.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self._length = MOST_ROWS
        self._careful, self._next_careful = 0, 1  # Rows to do with care: now, and after the next vain hope.

    def __call__(self, filter: AnyFilter, context: Context, state: State, rows: Rows, first: int) -> Sequence[Done]:
        if not self._careful:
            count = min(self._length, rows_with_room(state), len(rows) - first)
            done = _until_a_doubt(self._hopefully(filter, context, state, rows, range(first, first + count)))
            self._pace(len(done), count)
            if done:
                return done
        self._careful -= 1
        return _until_a_doubt([(*step(filter, context, state, rows.row(first, context)), [])])

    @staticmethod
    def _hopefully(
        filter: AnyFilter, context: Context, state: State, rows: Rows, indices: range
    ) -> list[tuple[State, Info, list[Tensor]]]:
        done = []
        with suppress(Exception):  # An earlier row's NaN may be to blame. If not, the careful step raises it again.
            for index in indices:
                with hoping() as doubts:
                    state, info = step(filter, context, state, rows.row(index, context))
                done.append((state, info, doubts))
        return done

    def _pace(self, stood: int, tried: int) -> None:
        """Where rare cases are common, it hopes for less, and less often."""
        if stood == tried:
            self._length, self._next_careful = min(2 * self._length, MOST_ROWS), 1
            return
        self._length, self._careful = max(stood, 2), self._next_careful
        self._next_careful = 1 if stood else min(2 * self._next_careful, MOST_ROWS)


def leading(holds: np.ndarray) -> int:
    """How many of the first entries are true."""
    return len(holds) if holds.all() else int(holds.argmin())


def rows_with_room(state: State) -> int:
    """How many a GPU's stretch may have."""
    size = sum(tensor.numel() for tensor in state.belief.tensors().values())
    return min(MOST_ROWS, max(1, MOST_VALUES // size))


def _until_a_doubt(done: Sequence[tuple[State, Info, list[Tensor]]]) -> list[Done]:
    """The rows before the first whose doubts hold, with all that a driver looks at brought to the host in one wait."""
    groups: list[Mapping[str, Tensor]] = []
    for _, info, doubts in done:
        small = {"innovation": info.innovation, "rejected": info.rejected}
        small["doubted"] = torch.stack(doubts).any() if doubts else None
        groups += [{name: own for name, own in small.items() if own is not None}, info.analysis.warnings]
    on_host, standing = iter(fetched(groups)), list[Done]()
    for (state, info, _), found, warnings in zip(done, on_host, on_host, strict=True):
        if found.pop("doubted", False):
            break
        analysis = replace(info.analysis, warnings=warnings)
        innovation, rejected = found.get("innovation"), found.get("rejected")
        standing.append((state, replace(info, analysis=analysis, innovation=innovation, rejected=rejected)))
    return standing
