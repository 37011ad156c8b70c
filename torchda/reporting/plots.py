"""The figures of a result. All but the rank histogram show one run: the first that did not fail."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.reporting.text import plot_label

ESTIMATE, TRUTH, MEASURED, SMOOTHED = "#1f6fb4", "#222222", "#e0701a", "#2a9d5c"
MOST_STATES, MOST_PANELS, MOST_TIMES, DETAILED_TIMES = 6, 12, 4000, 120
Z_90 = 1.645
NewFigure = Callable[..., Figure]


def figures(dataset: xr.Dataset, new: NewFigure) -> Iterator[tuple[str, Figure]]:
    if not dataset.sizes["time"]:
        return
    run = dataset.isel(run=int(dataset["failed"].to_numpy().argmin()))
    states, variables = dataset.sizes["state"], dataset.sizes["variable"]
    shown = np.unique(np.linspace(0, states - 1, min(states, MOST_STATES)).astype(int)).tolist()
    parameters = list(range(states, variables))[:MOST_PANELS]
    yield "states", _states(run, shown, new)
    if run.sizes["time"] > 2 * DETAILED_TIMES:
        yield "states_detail", _states(run, shown, new, run["time"].to_numpy()[-DETAILED_TIMES // 2])
    if parameters:
        yield "parameters", _parameters(run, parameters, new)
    if not run["failed"]:
        yield "posterior", _posterior(run, (parameters + shown)[:MOST_PANELS], new)
        if "rank_histogram" in dataset:
            yield "rank_histogram", _ranks(dataset["rank_histogram"].sum("run").to_numpy(), new)


def _panels(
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


def _finish(figure: Figure, title: str) -> Figure:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=min(len(entries), 6), frameon=False
    )
    figure.suptitle(title)
    return figure


def _time_axis(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    else:
        axes.set_xlabel("time")
        axes.locator_params(axis="x", steps=[1, 2, 5, 10])


def _thinned(run: xr.Dataset, since: Any) -> xr.Dataset:
    """The part from `since` on, with few enough points to draw."""
    for axis, coordinate in (("time", "time"), ("row", "row_time"), ("step", "step_time")):
        first = 0 if since is None else int(np.searchsorted(run[coordinate].to_numpy(), since))
        run = run.isel({axis: slice(first, None, max(1, math.ceil((run.sizes[axis] - first) / MOST_TIMES)))})
    return run


def _keep_in_view(axes: Axes, values: np.ndarray) -> None:
    """Cuts off a band that reaches far beyond these values, as a first forecast from wide priors does."""
    values = values[np.isfinite(values)]
    if len(values) and (margin := 0.4 * np.ptp(values)) > 1e-9 * np.abs(values).max():
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, values.min() - margin), min(high, values.max() + margin))


def _states(run: xr.Dataset, shown: list[int], new: NewFigure, since: Any = None) -> Figure:
    figure, panels = _panels(new, len(shown), 1, (9.5, 1.9), sharex=True)
    run = _thinned(run, since)
    times, sparse = run["time"].to_numpy(), run.sizes["time"] <= DETAILED_TIMES
    for axes, index in zip(panels, shown, strict=True):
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
            axes.plot(
                at["step_time"] if "step" in truth.dims else times, truth, "--", color=TRUTH, lw=0.9, label="truth"
            )
        for column in np.flatnonzero(run["measures"].to_numpy() == at["variable"].item()):
            values, rows = run["measured"][:, column].to_numpy(), run["row_time"].to_numpy()
            axes.plot(
                rows, values, "o", color=MEASURED, ms=4 if sparse else 1.2, zorder=3 if sparse else 1, label="measured"
            )
            if "rejected" in run and (gated := run["rejected"][:, column].to_numpy()).any():
                axes.plot(rows[gated], values[gated], "x", color="red", ms=9, label="rejected")
        _keep_in_view(axes, np.concatenate([lower, upper, *(drawn.get_ydata() for drawn in axes.lines)]))
        axes.set_ylabel(plot_label(at["variable"].item()))
    _time_axis(panels[-1], times)
    part = f", {len(shown)} of {run.sizes['state']}" if len(shown) < run.sizes["state"] else ""
    return _finish(figure, f"States{part} (run {run['run'].item()})")


def _parameters(run: xr.Dataset, shown: list[int], new: NewFigure) -> Figure:
    figure, panels = _panels(new, len(shown), 2 if len(shown) == 4 else 3, (3.8, 2.6))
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
        _time_axis(axes, times)
    return _finish(figure, f"Parameters (run {run['run'].item()})")


def _posterior(run: xr.Dataset, shown: list[int], new: NewFigure) -> Figure:
    figure, panels = _panels(new, len(shown), 2 if len(shown) == 4 else 3, (3.4, 2.3))
    for axes, index in zip(panels, shown, strict=True):
        at = run.isel(variable=index, time=-1)
        samples = at["posterior_samples"].to_numpy()
        if np.ptp(samples) > 1e-12 * np.abs(samples).max():
            axes.hist(
                samples,
                min(40, max(5, int(len(samples) ** 0.5))),
                density=True,
                color=ESTIMATE,
                alpha=0.4,
                label="density",
            )
        axes.axvline(samples.mean(), color=ESTIMATE, label="mean")
        if "truth" in at and np.isfinite(at["truth"]):
            axes.axvline(at["truth"].item(), ls="--", color=TRUTH, lw=1, label="truth")
        axes.set_title(
            f"{plot_label(at['variable'].item())} = {at['analysis_mean'].item():.4g} ± {at['analysis_std'].item():.2g}"
        )
        axes.locator_params(axis="x", nbins=5)
        axes.set_yticks([])
    return _finish(figure, f"Final posterior (run {run['run'].item()})")


def _ranks(counts: np.ndarray, new: NewFigure) -> Figure:
    figure, (axes,) = _panels(new, 1, 1, (7, 3))
    groups = np.array_split(counts / counts.mean(), min(len(counts), 20, max(3, int(counts.sum() ** 0.5))))
    edges = np.cumsum([0, *map(len, groups)]) / len(counts)
    axes.stairs([group.mean() for group in groups], edges, fill=True, color=ESTIMATE, alpha=0.5, label="observed")
    axes.axhline(1, ls="--", color=TRUTH, lw=1, label="calibrated (a U is too narrow, a hump too wide)")
    axes.set(xlabel="share of the analysis below the truth", ylabel="relative frequency")
    return _finish(figure, f"Rank histogram ({counts.sum():.0f} values, all runs)")
