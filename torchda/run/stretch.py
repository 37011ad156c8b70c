"""What the compiled cycle found in a stretch of rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.filter import Analysis, Forecast
from torchda.filters.kalman import Z_95, Gaussian
from torchda.run.cycle import Step
from torchda.solve.interval import Path
from torchda.solve.kernels.sources.cycle.layout import ANALYSIS, CENTRE, FORECAST, INNOVATION, Outcome, Table

AGREEMENT, ROUNDING = 1e-6, 1e-9  # Of a spread, and of a value.


class Stretch:
    """The table's first rows. Arrays are (runs, rows, ...), after an axis for mean and spread where they have both.

    `kind` is any belief of the filter.
    """

    def __init__(self, kind: Belief, table: Table, outcome: Outcome, rows: int, diagnostics: Sequence[str]) -> None:
        self._kind, self._table, self._outcome = kind, table, outcome
        self.times, self.measured = table.times[1 : 1 + rows], table.measured[:rows]
        self.forecast, self.analysis = outcome.moments[FORECAST, :, :, :rows], outcome.moments[ANALYSIS, :, :, :rows]
        self.innovation, self.predicted = outcome.readings[INNOVATION, :, :rows], outcome.readings[CENTRE:, :, :rows]
        self.diagnostics = {name: outcome.diagnostics[:, :rows, index] for index, name in enumerate(diagnostics)}

    def __len__(self) -> int:
        return len(self.times)

    @property
    def path(self) -> Path:
        steps = self._table.marks[len(self)]
        return Path(self._outcome.grid[1 : 1 + steps], *map(torch.from_numpy, self._outcome.path[:, :, :steps]))

    def beliefs(self, stage: int = ANALYSIS) -> dict[str, np.ndarray]:
        """What each has `bare`."""
        arrays = self._outcome.beliefs[stage, :, : len(self)], self._outcome.weights[:, stage : stage + len(self)]
        return dict(zip(self._kind.bare(), arrays, strict=False))

    def last_belief(self, stage: int = ANALYSIS) -> Belief:
        held: dict[str, Any] = {name: torch.from_numpy(own[:, -1].copy()) for name, own in self.beliefs(stage).items()}
        return replace(self._kind, **held)

    def last_estimate(self, belief: Belief) -> Tensor:
        """The last belief's mean, standard deviation, and 5% and 95% quantile: (4, runs, variables)."""
        mean, std = self.analysis[0, :, -1], self.analysis[1, :, -1]
        if isinstance(belief, Gaussian) and not belief.model.bounded:  # Nothing is on a log scale either.
            return torch.from_numpy(np.array([mean, std, mean - Z_95 * std, mean + Z_95 * std]))
        marginals = belief.marginals()
        return torch.from_numpy(np.array([mean, std, marginals.lower.numpy(), marginals.upper.numpy()]))

    def last_step(self) -> Step:
        """As much of it as an observer reads."""
        time, forecast = float(self.times[-1]), Forecast(self.last_belief(FORECAST))
        if not self.measured[-1]:
            return Step(time, forecast, Analysis(self.last_belief()))
        diagnostics = {name: torch.from_numpy(value[:, -1]) for name, value in self.diagnostics.items()}
        analysis = Analysis(self.last_belief(), diagnostics=diagnostics)
        return Step(time, forecast, analysis, torch.from_numpy(self.innovation[:, -1]))

    def begins_with(self, step: Step) -> bool:
        """Whether its first row is this step, up to rounding."""
        spread = self.forecast[1, :, 0]
        pairs: list[tuple[np.ndarray, Tensor, np.ndarray | float]] = [
            (self.forecast[:, :, 0], torch.stack(step.forecast.belief.moments), spread),
            (self.analysis[:, :, 0], torch.stack(step.analysis.belief.moments), spread),
        ]
        if step.innovation is not None:
            pairs.append((self.innovation[:, 0], step.innovation, 1.0))
        return all(_close(found, expected.numpy(), scale) for found, expected, scale in pairs)


def _close(found: np.ndarray, expected: np.ndarray, scale: np.ndarray | float) -> bool:
    slack = AGREEMENT * scale + ROUNDING * np.fmax.reduce(abs(expected), 0)
    return bool(((abs(found - expected) <= slack) | (np.isnan(found) & np.isnan(expected))).all())
