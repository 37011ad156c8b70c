"""The colours and panels that all figures share."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ESTIMATE, TRUTH, MEASURED, SMOOTHED = "#1f6fb4", "#222222", "#e0701a", "#2a9d5c"
PRIOR = "#777777"
LEGEND_ENTRY = 1.7  # Its width in inches.
NewFigure = Callable[..., Figure]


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


def keep_in_view(axes: Axes, values: np.ndarray) -> None:
    """Cuts off a band that reaches far beyond these values, as a first forecast from wide priors does."""
    values = values[np.isfinite(values)]
    if len(values) and (margin := 0.4 * np.ptp(values)) > 1e-9 * np.abs(values).max():
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, values.min() - margin), min(high, values.max() + margin))
