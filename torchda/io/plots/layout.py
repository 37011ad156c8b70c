"""The colours, panels and scales that all figures share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ESTIMATE, TRUTH, MEASURED, SMOOTHED = "#1f6fb4", "#222222", "#e0701a", "#2a9d5c"
PRIOR = "#777777"
LEGEND_ENTRY = 1.7  # Its width in inches.
NewFigure = Callable[..., Figure]
WIDE = 30  # Positive values that span more than this factor get a logarithmic axis.
FAR_BELOW = 100  # Such an axis ends so many times below the smallest measurement, at the most.


def unmasked(run: xr.Dataset, places: np.ndarray) -> np.ndarray:
    """Those of these places along `variable` that are no masked cells."""
    return places[~run["masked"].to_numpy()[places]] if "masked" in run.coords else places


def evenly(count: int, most: int) -> list[int]:
    """At most `most` of the indices below `count`, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int)).tolist()


def final_truth(run: xr.Dataset) -> np.ndarray:
    """Of each variable at the last time, or NaN. A parameter keeps its last known value through a forecast."""
    if "truth" not in run:
        return np.full(run.sizes["variable"], np.nan)
    truth = run["truth"].to_numpy()
    last_known = truth[len(truth) - 1 - np.isfinite(truth)[::-1].argmax(0), np.arange(truth.shape[1])]
    return np.where(run["is_state"], truth[-1], last_known)


def new_panels(
    new: NewFigure, count: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new(figsize=(max(7.0, size[0] * columns), 0.9 + size[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for unused in axes[count:]:
        unused.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def finish(figure: Figure, title: str) -> Figure:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = int(figure.get_figwidth() / LEGEND_ENTRY)
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(title)
    return figure


def time_axis(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.set_xlabel("time")
        axes.locator_params(axis="x", steps=[1, 2, 5, 10])


def rank_stairs(counts: np.ndarray, bins: int) -> tuple[list[float], np.ndarray]:
    """The relative frequencies of the ranks in at most so many bins, and the bins' edges from 0 to 1."""
    parts = np.array_split(counts / counts.mean(), min(len(counts), bins))
    return [part.mean() for part in parts], np.cumsum([0, *map(len, parts)]) / len(counts)


def keep_in_view(axes: Axes, values: np.ndarray) -> None:
    """Cuts off a band that reaches far beyond these values, as a first forecast from wide priors does."""
    values = values[np.isfinite(values)]
    if len(values) and (margin := 0.4 * np.ptp(values)) > 1e-9 * np.abs(values).max():
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, values.min() - margin), min(high, values.max() + margin))


def spans_decades(values: np.ndarray) -> bool:
    if not len(values) or values.min() <= 0:
        return False
    low, high = np.quantile(values, [0.005, 0.995])
    # Values that merely reach down to zero, as a uniform law's do, have their median nearer the linear middle.
    return bool(high > WIDE**2 * low or (high > WIDE * low and np.median(values) < high / 5))


def mostly_span_decades(series: list[np.ndarray]) -> bool:
    """Of one sensor's measurements in each group. Its panels are read side by side, so they share one kind of axis."""
    series = [known for own in series if len(known := own[np.isfinite(own)])]
    return all(own.min() > 0 for own in series) and 2 * sum(map(spans_decades, series)) > len(series)


def logarithmic_axis(axes: Axes, measured: np.ndarray, predicted: np.ndarray) -> None:
    """Predictions far below all measurements, as of next to nothing before the first dose, run out of the panel."""
    reach = np.concatenate([measured, predicted[predicted > measured.min() / FAR_BELOW]])
    low, high = reach.min() / 2, reach.max() * 2
    widening = max(1.0, 100 * low / high) ** 0.5  # Two decades are sure to hold two labels.
    axes.set_ylim(low / widening, high * widening)
    axes.set_yscale("log")
    axes.minorticks_off()


@dataclass(frozen=True)
class Scale:
    """An axis for draws. `low` and `high` are positions: the values themselves, or their logarithms to base ten."""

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
