"""A distribution that realisations correct: its coefficients over time, and its densities."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from torchda.io.plots.layout import ESTIMATE, MEASURED, TRUTH, NewFigure, evenly, finish, new_panels, time_axis
from torchda.io.text import plot_label

KINDS: dict[str, dict[str, Any]] = {
    "free": {"color": MEASURED, "ls": "-.", "label": "forecast without updates"},
    "analysis": {"color": ESTIMATE, "lw": 2.2, "label": "assimilated"},
    "true": {"color": TRUTH, "ls": "--", "lw": 1, "label": "true"},
}
MOST_TERMS, GRID = 4, 300


def _states(run: xr.Dataset) -> list[int]:
    """A few of them; of a field, points away from its ends."""
    count = run.sizes["state"]
    return list(range(count)) if count <= 3 else [count // 4, count // 2, 3 * count // 4]


def coefficients(run: xr.Dataset, new: NewFigure) -> Figure:
    states, count = _states(run), min(MOST_TERMS, run.sizes["term"])
    figure, panels = new_panels(new, len(states) * count, count, (3.0, 2.3), sharex=True)
    for place, axes in enumerate(panels):
        at = run.isel(state=states[place // count], term=place % count)
        for kind, style in KINDS.items():
            if f"{kind}_coefficients" in at:
                axes.plot(at["time"], at[f"{kind}_coefficients"], marker=".", ms=4, **style)
        axes.set_title(f"{plot_label(at['state'].item())}, term ({at['term'].item()})", fontsize=10)
        axes.yaxis.set_major_formatter("{x:.4g}")
        if place >= len(panels) - count:
            time_axis(axes, at["time"].to_numpy())
    return finish(figure, f"The leading coefficients (run {run['run'].item()})")


def densities(run: xr.Dataset, new: NewFigure) -> Figure:
    states, times = _states(run), evenly(run.sizes["time"], 3)
    figure, panels = new_panels(new, len(states) * len(times), len(times), (3.6, 2.3))
    for place, axes in enumerate(panels):
        at = run.isel(state=states[place // len(times)], time=times[place % len(times)])
        samples = {kind: at[f"{kind}_quantiles"].to_numpy() for kind in KINDS if f"{kind}_quantiles" in at}
        reaches = np.array([_reach(values) for values in samples.values()])
        grid = np.linspace(reaches[:, 0].min(), reaches[:, 1].max(), GRID)
        for (kind, values), (low, high) in zip(samples.items(), reaches, strict=True):
            if (width := max((high - low) / 30, grid[1] - grid[0])) > 0:
                density = np.exp(-0.5 * np.square((grid[:, None] - values) / width)).mean(1)
                axes.plot(grid, density / (width * np.sqrt(2 * np.pi)), **KINDS[kind])
        axes.set_title(f"{plot_label(at['state'].item())} at time {at['model_time'].item():g}", fontsize=10)
        axes.locator_params(axis="x", nbins=4)
        axes.set_yticks([])
    return finish(figure, f"Densities (run {run['run'].item()})")


def _reach(values: np.ndarray) -> tuple[float, float]:
    """The range to draw, without a long tail."""
    least, lower, upper, most = np.quantile(values, [0, 0.25, 0.75, 1])
    spread = upper - lower
    return max(least - spread / 3, lower - 2 * spread), min(most + spread / 3, upper + 2 * spread)
