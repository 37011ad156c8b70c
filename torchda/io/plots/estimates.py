"""The estimates of one run, and what only a twin experiment's runs together show: whether spread matches error."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.io.groups import one_group, own_names
from torchda.io.plots.layout import (
    ESTIMATE,
    MEASURED,
    SMOOTHED,
    TRUTH,
    NewFigure,
    evenly,
    finish,
    keep_in_view,
    new_panels,
    rank_stairs,
    time_axis,
)
from torchda.io.text import plot_label
from torchda.run.scores import Z_90

MOST_TIMES, DETAILED_TIMES = 4000, 120
LINE_LENGTH = 80  # The characters that fit side by side under a wide panel.
CONSISTENCY_TIMES = 500


def _thinned(run: xr.Dataset, since: Any) -> xr.Dataset:
    """The part from `since` on, with few enough points to draw."""
    for axis, coordinate in (("time", "time"), ("row", "row_time"), ("step", "step_time")):
        first = 0 if since is None else int(np.searchsorted(run[coordinate].to_numpy(), since))
        run = run.isel({axis: slice(first, None, max(1, math.ceil((run.sizes[axis] - first) / MOST_TIMES)))})
    return run


def states(run: xr.Dataset, shown: list[int], new: NewFigure, since: Any = None) -> Figure:
    figure, panels = new_panels(new, len(shown), 1, (9.5, 1.9), sharex=True)
    run = _thinned(run, since)
    for axes, index in zip(panels, shown, strict=True):
        _state(axes, run, index)
    time_axis(panels[-1], run["time"].to_numpy())
    part = f", {len(shown)} of {run.sizes['state']}" if len(shown) < run.sizes["state"] else ""
    return finish(figure, f"States{part} (run {run['run'].item()})")


def states_by_group(run: xr.Dataset, shown: list[int], groups: int, new: NewFigure) -> Figure:
    """A row of panels for each of the first groups."""
    figure, panels = new_panels(new, groups * len(shown), len(shown), (4.0, 1.9))
    for number in range(groups):
        own = _thinned(one_group(run, number), None)
        for axes, index in zip(panels[number * len(shown) :], shown, strict=False):
            _state(axes, own, index)
            if number == groups - 1 or own["time"].dtype.kind == "M":
                time_axis(axes, own["time"].to_numpy())
    part = f", {groups} of {run.sizes['group']} groups" if groups < run.sizes["group"] else ""
    return finish(figure, f"States{part} (run {run['run'].item()})")


def _state(axes: Axes, run: xr.Dataset, index: int) -> None:
    times, sparse = run["time"].to_numpy(), run.sizes["time"] <= DETAILED_TIMES
    at = run.isel(variable=index, state=index)
    mean, lower, upper = (at[f"analysis_{name}"].to_numpy() for name in ("mean", "lower", "upper"))
    line_times, line, band, truth = times, mean, (lower, upper), at.get("truth")
    if sparse and "trajectory_mean" in at and run["run"] == 0 and run.sizes["step"] > len(times):
        # Each analysis follows the forecast step of the same time, so that updates show as jumps.
        order = np.argsort(joined := np.append(at["step_time"], times), kind="stable")
        line_times, line = joined[order], np.append(at["trajectory_mean"], mean)[order]
        spread = Z_90 * np.append(at["trajectory_std"], at["analysis_std"])[order]
        axes.fill_between(
            line_times, line - spread, line + spread, color=ESTIMATE, alpha=0.2, lw=0, label="± 1.645 std"
        )
        axes.vlines(times, lower, upper, color=ESTIMATE, lw=2.5, label="90% after update")
        truth = at.get("trajectory_truth")
    else:
        axes.fill_between(times, *band, color=ESTIMATE, alpha=0.25, lw=0, label="90% interval")
    axes.plot(line_times, line, color=ESTIMATE, lw=1.4 if sparse else 0.7, label="mean")
    if "smoothed_mean" in at:
        axes.plot(times, at["smoothed_mean"], "." if sparse else "-", color=SMOOTHED, lw=0.7, label="smoothed")
    if truth is not None:
        axes.plot(at["step_time"] if "step" in truth.dims else times, truth, "--", color=TRUTH, lw=0.9, label="truth")
    for column in np.flatnonzero(run["measures"].to_numpy() == at["variable"].item()):
        draw_measured(axes, run, int(column), sparse)
    keep_in_view(axes, np.concatenate([lower, upper, *(drawn.get_ydata() for drawn in axes.lines)]))
    axes.set_ylabel(plot_label(at["variable"].item()))


def draw_measured(axes: Axes, run: xr.Dataset, column: int, sparse: bool) -> None:
    values, rows = run["measured"][:, column].to_numpy(), run["row_time"].to_numpy()
    sides = run["censored"][:, column].to_numpy() if "censored" in run else np.zeros(len(rows))
    used = "assimilated" not in run.coords or bool(run["assimilated"][column])
    face = MEASURED if used else "white"
    for side, marker, label in (
        (0, "o", "measured" if used else "withheld"),
        (-1, "v", "below this"),
        (1, "^", "above this"),
    ):
        if (own := sides == side).any():
            size, layer = (4 + 2 * abs(side), 3) if sparse else (1.2, 1)
            axes.plot(rows[own], values[own], marker, color=MEASURED, mfc=face, ms=size, zorder=layer, label=label)
    if "rejected" in run and (gated := run["rejected"][:, column].to_numpy()).any():
        axes.plot(rows[gated], values[gated], "x", color="red", ms=9, label="rejected")


def parameters(run: xr.Dataset, shown: list[int], new: NewFigure) -> Figure:
    figure, panels = new_panels(new, len(shown), 2 if len(shown) == 4 else 3, (3.8, 2.6))
    run = _thinned(run, None)
    times = run["time"].to_numpy()
    for axes, index in zip(panels, shown, strict=True):
        at = run.isel(variable=index)
        axes.fill_between(
            times, at["analysis_lower"], at["analysis_upper"], color=ESTIMATE, alpha=0.25, lw=0, label="90% interval"
        )
        axes.plot(
            times, at["analysis_mean"], ".-" if len(times) <= DETAILED_TIMES else "-", color=ESTIMATE, label="mean"
        )
        axes.errorbar(
            [run["start"].to_numpy()[()]],
            [at["prior_mean"].item()],
            at["prior_std"].item(),
            fmt="s",
            color="grey",
            ms=4,
            label="prior ± std",
        )
        if "truth" in at:
            axes.plot(times, at["truth"], "--", color=TRUTH, lw=1, label="truth")
        axes.set_title(plot_label(at["variable"].item()))
        time_axis(axes, times)
    return finish(figure, f"Parameters (run {run['run'].item()})")


def own_parameters(run: xr.Dataset, new: NewFigure, most: int) -> Figure:
    """A panel for each parameter that the groups do not share."""
    groups, final = run["group"].to_numpy(), run.isel(time=-1)
    ending = f"[{groups[0]}]"
    names = [name.removesuffix(ending) for name in own_names(run) if name.endswith(ending)][:most]
    figure, panels = new_panels(new, len(names), 1, (9.5, 2.2), sharex=True)
    for axes, name in zip(panels, names, strict=True):
        at, places = final.sel(variable=[f"{name}[{group}]" for group in groups]), np.arange(len(groups))
        axes.vlines(places, at["analysis_lower"], at["analysis_upper"], color=ESTIMATE, alpha=0.5, label="90% interval")
        axes.plot(places, at["analysis_mean"], "o", color=ESTIMATE, ms=4, label="mean")
        if "truth" in at:
            axes.plot(places, at["truth"], "x", color=TRUTH, ms=5, label="truth")
        axes.set_ylabel(plot_label(name))
    ticks = evenly(len(groups), 20)
    labels = [plot_label(str(groups[tick])) for tick in ticks]
    panels[-1].set_xticks(ticks, labels)
    if len(labels) * max(map(len, labels)) > LINE_LENGTH:
        panels[-1].tick_params("x", labelrotation=90, labelsize=8)
        figure.set_figheight(figure.get_figheight() + 1)
    panels[-1].set_xlabel("group")
    return finish(figure, f"Each group's own parameters (run {run['run'].item()})")


def past(run: xr.Dataset, shown: list[int], new: NewFigure) -> Figure:
    figure, panels = new_panels(new, len(shown), 1, (9.5, 1.9), sharex=True)
    run = run.isel(past_time=slice(-MOST_TIMES, None))
    times = run["past_time"].to_numpy()
    run = _thinned(run, times[0])
    for axes, index in zip(panels, shown, strict=True):
        at = run.isel(variable=index)
        band = at["past_lower"], at["past_upper"]
        axes.fill_between(times, *band, color=SMOOTHED, alpha=0.25, lw=0, label="90% interval")
        axes.plot(times, at["past_mean"], ".-", color=SMOOTHED, ms=4, label="smoothed")
        axes.vlines(
            at["time"], at["analysis_lower"], at["analysis_upper"], color=ESTIMATE, lw=2.5, label="90% after update"
        )
        if "past_truth" in at:
            axes.plot(times, at["past_truth"], "--", color=TRUTH, lw=0.9, label="truth")
        for column in np.flatnonzero(run["measures"].to_numpy() == at["variable"].item()):
            draw_measured(axes, run, int(column), sparse=True)
        axes.plot(
            gaps := times[at["past_mean"].isnull()],
            [0.04] * len(gaps),
            "x",
            color="red",
            transform=axes.get_xaxis_transform(),
            label="not converged" if len(gaps) else None,
        )
        axes.set_ylabel(plot_label(at["variable"].item()))
    time_axis(panels[-1], times)
    return finish(figure, f"The smoothed past (run {run['run'].item()})")


def consistency(dataset: xr.Dataset, shown: list[int], new: NewFigure) -> Figure:
    names = ["analysis_mean", "analysis_std", "truth"]
    sound = dataset[names].isel(run=~dataset["failed"].to_numpy(), variable=shown)
    figure, panels = new_panels(new, len(shown), 2 if len(shown) == 4 else 3, (3.8, 2.6))
    for index, axes in enumerate(panels):
        at = sound.isel(variable=index).dropna("time", how="all")  # A group's state has times of its own.
        at = at.isel(time=evenly(at.sizes["time"], CONSISTENCY_TIMES))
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
    bins = min(20, max(3, int(counts.sum() ** 0.5)))
    axes.stairs(*rank_stairs(counts, bins), fill=True, color=ESTIMATE, alpha=0.5, label="observed")
    axes.axhline(1, ls="--", color=TRUTH, lw=1, label="calibrated (a U is too narrow, a hump too wide)")
    axes.set(xlabel="share of the analysis below the truth", ylabel="relative frequency")
    return finish(figure, f"Rank histogram ({counts.sum():.0f} values, all runs)")
