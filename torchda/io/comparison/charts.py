"""The page's figures. Each is None when no entry has what it shows."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from torchda.io.comparison.entries import Entry
from torchda.io.comparison.ranking import Comparison, difference
from torchda.io.plots.layout import TRUTH, rank_stairs
from torchda.io.text import plot_label

WIDTH, ROW, RANK_BINS, RANK_COLUMNS = 11.0, 0.28, 10, 5
TARGETS = {"coverage_90": 0.9, "innovation_chi2": 1.0}
WIDE = 10  # Values that span more than this factor get a logarithmic axis.
SIDES = np.array([(8, 8), (-8, 8), (8, -8), (-8, -8), (11, 0), (-11, 0), (0, 11), (0, -11)])  # In points.


def differences(comparison: Comparison) -> Figure | None:
    found = [(entry, difference(entry, baseline, comparison.score)) for entry, baseline in comparison.pairs]
    rows = [(entry, own.mean, own.interval) for entry, own in found if own and own.mean is not None]
    if not rows:
        return None
    figure, (axes,) = _rows(comparison, [entry for entry, _, _ in rows], 1)
    for place, (entry, mean, interval) in enumerate(rows):
        reach = None if interval is None else interval[1] - mean
        axes.errorbar(mean, place, xerr=reach, fmt="o", color=_colour(comparison, entry), lw=2)
    sizes = [max(map(abs, interval or (mean,))) for _, mean, interval in rows]
    if max(sizes) > WIDE * (usual := float(np.quantile(sizes, 0.25, method="lower"))) > 0:
        axes.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(usual)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(0, color=TRUTH, ls="--", lw=1)
    axes.set_xlabel(f"{plot_label(comparison.score)} minus the baseline's, with its 95% interval")
    return figure


def calibration(comparison: Comparison) -> Figure | None:
    names = [name for name in TARGETS if _scored(comparison, name)]
    if not names:
        return None
    entries = [entry for entry in comparison.entries if entry.status == "complete"]
    figure, panels = _rows(comparison, entries, len(names))
    for axes, name in zip(panels, names, strict=True):
        points = _scored(comparison, name)
        for entry, mean, error in points:
            axes.errorbar(mean, entries.index(entry), xerr=error, fmt="o", color=_colour(comparison, entry), lw=2)
        if name != "coverage_90":
            _scale(axes.xaxis, [TARGETS[name], *(mean for _, mean, _ in points)])
        axes.axvline(TARGETS[name], color=TRUTH, ls="--", lw=1)
        axes.set_xlabel(f"{name} ± standard error (calibrated: {TARGETS[name]:g})")
    return figure


def ranks(comparison: Comparison) -> Figure | None:
    found = [
        (e, e.ranks) for e in comparison.entries if e.status == "complete" and e.ranks is not None and e.ranks.any()
    ]
    if not found:
        return None
    columns = min(len(found), RANK_COLUMNS)
    lines = math.ceil(len(found) / columns)
    figure = Figure(figsize=(WIDTH, 0.6 + 1.6 * lines), layout="constrained")
    panels = list(figure.subplots(lines, columns, squeeze=False, sharey=True).flat)
    for axes, (entry, counts) in zip(panels, found, strict=False):
        axes.stairs(*rank_stairs(counts, RANK_BINS), fill=True, color=_colour(comparison, entry), alpha=0.7)
        axes.axhline(1, color=TRUTH, ls="--", lw=1)
        axes.set_title(_name(comparison, entry, 130 // columns, 2), fontsize=9)
        axes.set(xlim=(0, 1), xticks=[0, 0.5, 1])
        axes.spines[["top", "right"]].set_visible(False)
    for unused in panels[len(found) :]:
        unused.remove()
    figure.supxlabel("share of the analysis below the truth", fontsize=10)
    figure.supylabel("relative frequency", fontsize=10)
    return figure


def cost(comparison: Comparison) -> Figure | None:
    points = [
        (e, e.seconds_per_run, mean, error)
        for e, mean, error in _scored(comparison, comparison.score)
        if e.seconds_per_run
    ]
    if not points:
        return None
    figure = Figure(figsize=(WIDTH, max(4.2, 0.6 + 0.23 * len(points))), layout="constrained")
    axes = figure.subplots()
    for entry, seconds, mean, error in points:
        axes.errorbar(seconds, mean, yerr=error, fmt="none", color=_colour(comparison, entry), lw=1, alpha=0.6)
        axes.plot(
            seconds, mean, "o", color=_colour(comparison, entry), ms=7, mec="white", label=_name(comparison, entry, 50)
        )
    _scale(axes.xaxis, [point[1] for point in points])
    _scale(axes.yaxis, [point[2] for point in points])
    if comparison.score in TARGETS:
        axes.axhline(TARGETS[comparison.score], color=TRUTH, ls="--", lw=1)
    axes.set(
        xlabel="seconds of forecasts and updates for each run",
        ylabel=f"{plot_label(comparison.score)} ± standard error",
    )
    axes.margins(0.08)
    _tidy(axes)
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    _number(figure, axes, [(entry.number, seconds, mean) for entry, seconds, mean, _ in points])
    return figure


def _scored(comparison: Comparison, score: str) -> list[tuple[Entry, float, float | None]]:
    found = [
        (entry, *entry.scores.get(score, (None, None))) for entry in comparison.entries if entry.status == "complete"
    ]
    return [(entry, mean, error) for entry, mean, error in found if mean is not None]


def _rows(comparison: Comparison, entries: list[Entry], count: int) -> tuple[Figure, list[Axes]]:
    """Panels side by side, with a row for each entry."""
    figure = Figure(figsize=(WIDTH, 0.8 + ROW * len(entries)), layout="constrained")
    panels = list(figure.subplots(1, count, squeeze=False, sharey=True).flat)
    panels[0].set_yticks(range(len(entries)), [_name(comparison, entry, 50) for entry in entries])
    for axes in panels:
        axes.set_ylim(len(entries) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        _tidy(axes)
    return figure, panels


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e9ee")
    axes.set_axisbelow(True)


def _scale(axis: Axis, values: Sequence[float]) -> None:
    if max(values) > WIDE * min(values) > 0:
        axis.axes.set(**{"xscale" if axis is axis.axes.xaxis else "yscale": "log"})
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if max(values) < 300 * min(values) else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def _number(figure: Figure, axes: Axes, points: list[tuple[int, float, float]]) -> None:
    """Writes each number on the side of its point that is furthest from other points and numbers."""
    figure.draw_without_rendering()
    places = axes.transData.transform([point[1:] for point in points]) * 72 / figure.dpi
    taken = list(places)
    for (number, x, y), place in zip(points, places, strict=True):
        room = np.linalg.norm((place + SIDES)[:, None] - np.array(taken), axis=-1).min(1).round(3)
        taken.append(place + (side := SIDES[room.argmax()]))
        axes.annotate(str(number), (x, y), tuple(side), textcoords="offset points", size=9, ha="center", va="center")


def _name(comparison: Comparison, entry: Entry, width: int, lines: int = 1) -> str:
    """Shortened in the middle, because labels differ most at their ends."""
    text, length = entry.name + (f" [{entry.data}]" if len(comparison.groups) > 1 else ""), width * lines
    text = text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"
    return "\n".join("".join(map(plot_label, line)) for line in textwrap.wrap(text, width))


def _colour(comparison: Comparison, entry: Entry) -> tuple[float, float, float, float]:
    """One for each filter."""
    filters = list(dict.fromkeys(own.settings.values.get("filter") for own in comparison.entries))
    return colormaps["tab10"](filters.index(entry.settings.values.get("filter")) % 10)
