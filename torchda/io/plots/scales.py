"""The axis on which a variable's draws are shown."""

from dataclasses import dataclass

import numpy as np
from matplotlib import ticker

WIDE = 30  # Positive values that span more than this factor get a logarithmic axis.


def spans_decades(values: np.ndarray) -> bool:
    if not len(values) or values.min() <= 0:
        return False
    low, high = np.quantile(values, [0.005, 0.995])
    # Values that merely reach down to zero, as a uniform law's do, have their median nearer the linear middle.
    return bool(high > WIDE**2 * low or (high > WIDE * low and np.median(values) < high / 5))


@dataclass(frozen=True)
class Scale:
    """`low` and `high` are positions: the values themselves, or their logarithms to base ten."""

    logarithmic: bool
    low: float
    high: float

    @classmethod
    def around(cls, draws: np.ndarray, truth: float = np.nan, logarithmic: bool | None = None) -> "Scale":
        """With room for the truth and for all but the farthest draws."""
        logarithmic = (spans_decades(draws) if logarithmic is None else logarithmic) and not truth <= 0
        ends = np.append(np.quantile(draws, [0.002, 0.998]), truth)
        ends = np.log10(ends) if logarithmic else ends
        low, high = np.nanmin(ends), np.nanmax(ends)
        margin = 0.06 * (high - low) if high - low > 1e-12 * abs(high) else 0.05 * (abs(high) or 1.0)
        return cls(logarithmic, low - margin, high + margin)

    def position(self, values: np.ndarray | float) -> np.ndarray:
        return np.log10(np.maximum(values, np.finfo(float).tiny)) if self.logarithmic else np.asarray(values)

    def share(self, values: np.ndarray | float) -> np.ndarray:
        """0 at the low end and 1 at the high one."""
        return (self.position(values) - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> tuple[np.ndarray, list[str]]:
        """Their shares and their labels."""
        locator = ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=self.logarithmic)
        positions = np.asarray(locator.tick_values(self.low, self.high))
        positions = positions[(positions >= self.low) & (positions <= self.high)]
        values = 10.0**positions if self.logarithmic else positions
        labels = [f"{value:.3g}" if self.logarithmic else f"{value:.10g}" for value in values]
        return (positions - self.low) / (self.high - self.low), labels
