"""What only the runs of a twin experiment together can show: whether the spread matches the error."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from torchda.io.plots.layout import ESTIMATE, MEASURED, TRUTH, NewFigure, evenly, finish, new_panels, time_axis
from torchda.io.text import plot_label

MOST_TIMES = 500


def consistency(dataset: xr.Dataset, shown: list[int], new: NewFigure) -> Figure:
    names = ["analysis_mean", "analysis_std", "truth"]
    sound = dataset[names].isel(run=~dataset["failed"].to_numpy(), variable=shown)
    figure, panels = new_panels(new, len(shown), 2 if len(shown) == 4 else 3, (3.8, 2.6))
    for index, axes in enumerate(panels):
        at = sound.isel(variable=index).dropna("time", how="all")  # A group's state has times of its own.
        at = at.isel(time=evenly(at.sizes["time"], MOST_TIMES))
        times, style = at["time"].to_numpy(), "o" if at.sizes["time"] < 3 else ""
        mean, std, truth = (at[name].to_numpy() for name in names)
        actual = np.sqrt(np.square(mean - truth).mean(0))
        axes.plot(times, actual, style + "-", color=TRUTH, lw=1.2, label="actual: RMS error")
        axes.plot(times, np.sqrt(np.square(std).mean(0)), style + "-", color=ESTIMATE, label="predicted: RMS spread")
        if (positive := actual[actual > 0]).size and positive.max() > 30 * positive.min():
            axes.set_yscale("log")
            axes.set_ylim(axes.get_ylim())
        axes.plot(
            times, np.abs((mean - truth).mean(0)), style + ":", color=MEASURED, label="bias: size of the mean error"
        )
        axes.set_title(plot_label(at["variable"].item()))
        time_axis(axes, times)
    return finish(figure, f"Error and spread over {sound.sizes['run']} runs")


def ranks(counts: np.ndarray, new: NewFigure) -> Figure:
    figure, (axes,) = new_panels(new, 1, 1, (7, 3))
    groups = np.array_split(counts / counts.mean(), min(len(counts), 20, max(3, int(counts.sum() ** 0.5))))
    edges = np.cumsum([0, *map(len, groups)]) / len(counts)
    axes.stairs([group.mean() for group in groups], edges, fill=True, color=ESTIMATE, alpha=0.5, label="observed")
    axes.axhline(1, ls="--", color=TRUTH, lw=1, label="calibrated (a U is too narrow, a hump too wide)")
    axes.set(xlabel="share of the analysis below the truth", ylabel="relative frequency")
    return finish(figure, f"Rank histogram ({counts.sum():.0f} values, all runs)")
