"""Distributions: the posterior of each variable and of pairs of parameters, and one that realisations correct."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.io.plots.layout import (
    ESTIMATE,
    MEASURED,
    PRIOR,
    TRUTH,
    NewFigure,
    Scale,
    evenly,
    final_truth,
    finish,
    new_panels,
    spans_decades,
    time_axis,
)
from torchda.io.text import plot_label

NARROW = 1 / 8  # Of the prior's range. A posterior that takes less of it gets the panel to itself.
STRIP = 0.93  # The height in such a panel of the strip that stands for the prior.
MOST_PARAMETERS, MOST_CANDIDATES, MOST_POINTS = 10, 500, 2048
PITCH = 1.08  # From one cell to the next, each of which has the size 1.
LEFT, BOTTOM, TOP = 1.15, 1.1, 0.5  # Margins, in inches.
KINDS: dict[str, dict[str, Any]] = {
    "free": {"color": MEASURED, "ls": "-.", "label": "forecast without updates"},
    "analysis": {"color": ESTIMATE, "lw": 2.2, "label": "assimilated"},
    "true": {"color": TRUTH, "ls": "--", "lw": 1, "label": "true"},
}
MOST_TERMS, GRID = 4, 300


def marginals(run: xr.Dataset, shown: list[int], uninformed: list[str], new: NewFigure) -> Figure:
    figure, panels = new_panels(new, len(shown), 2 if len(shown) == 4 else 3, (3.4, 2.3))
    states, truths = run.sizes["state"], final_truth(run)
    with_prior = "prior_samples" in run
    for axes, index in zip(panels, shown, strict=True):
        at = run.isel(variable=index, time=-1)
        prior = run["prior_samples"].to_numpy()[:, index - states] if with_prior and index >= states else None
        _marginal(axes, at["posterior_samples"].to_numpy(), prior, truths[index])
        name = at["variable"].item()
        estimate = f"= {at['analysis_mean'].item():.4g} ± {at['analysis_std'].item():.2g}"
        axes.set_title((" " if len(name) < 16 else "\n").join([plot_label(name), estimate]))
        if name in uninformed:
            axes.text(0.5, STRIP, "the data say little about it", color=MEASURED, ha="center", transform=axes.transAxes)
    return finish(figure, f"{'Prior and final' if with_prior else 'Final'} posterior (run {run['run'].item()})")


def _marginal(axes: Axes, draws: np.ndarray, prior: np.ndarray | None, truth: float) -> None:
    """The axes run from 0 to 1, and carry the scale's ticks."""
    if not len(draws := draws[np.isfinite(draws)]):
        return
    scale = Scale.around(draws, truth)
    if prior is not None:
        bulk = np.quantile(prior, [0.01, 0.99])
        logarithmic = draws.min() > 0 and prior.min() > 0 and (scale.logarithmic or spans_decades(prior))
        both = Scale.around(np.repeat([*bulk, *np.quantile(draws, [0.002, 0.998])], 2), truth, logarithmic)
        if np.ptp(both.share(np.quantile(draws, [0.002, 0.998]))) > NARROW:
            scale = both
            _histogram(axes, scale.share(prior), 24, color=PRIOR, label="prior")
        else:
            _strip(axes, both, prior, draws)
    _histogram(axes, scale.share(draws), min(40, max(5, int(len(draws) ** 0.5))), color=ESTIMATE, label="posterior")
    axes.axvline(float(scale.share(draws.mean())), ymax=0.78, color=ESTIMATE, label="mean")
    if np.isfinite(truth):
        axes.axvline(float(scale.share(truth)), ymax=0.78, ls="--", color=TRUTH, lw=1, label="truth")
    axes.set_xticks(*scale.ticks(5))
    axes.set(xlim=(0, 1), ylim=(0, 1.3 * axes.get_ylim()[1]), yticks=[])


def _histogram(axes: Axes, shares: np.ndarray, bins: int, color: str, label: str) -> None:
    low, high = max(shares.min(), 0.0), min(shares.max(), 1.0)
    if high - low > 1e-6:
        counts, edges = np.histogram(shares, bins, (low, high))
        axes.stairs(counts / len(shares) / np.diff(edges), edges, fill=True, color=color, alpha=0.45, label=label)


def _strip(axes: Axes, scale: Scale, prior: np.ndarray, draws: np.ndarray) -> None:
    """Where the posterior lies in a prior that is too wide for the panel."""
    ends, place = np.quantile(prior, [0.05, 0.95]), axes.transAxes
    left, right = 0.15 + 0.7 * scale.share(ends)
    axes.plot([left, right], [STRIP] * 2, color=PRIOR, lw=5, alpha=0.45, transform=place, label="90% of a wider prior")
    axes.plot(0.15 + 0.7 * scale.share(np.median(draws)), STRIP, "|", color=ESTIMATE, ms=11, mew=2, transform=place)
    for side, end, align in ((left - 0.02, ends[0], "right"), (right + 0.02, ends[1], "left")):
        axes.text(side, STRIP, f"{end:.3g}", color=PRIOR, size=8, ha=align, va="center", transform=place)


def pairs(run: xr.Dataset, new: NewFigure) -> Figure:
    """Draws rather than contours, which would merge or invent modes.

    All cells lie in one pair of axes, because matplotlib takes seconds to lay out fifty.
    """
    states = run.sizes["state"]
    # At random, because every other point of a Sobol sequence lies in the same half of the law.
    picked = np.random.default_rng(0).permutation(run.sizes["sample"])[:MOST_POINTS]
    draws = run["posterior_samples"].to_numpy()[picked, states:]
    shared = int(run["is_shared"].sum()) if "is_shared" in run.coords else 0
    shown, total = most_dependent(draws, shared), draws.shape[1]
    draws, truths, count = draws[:, shown], final_truth(run)[states:][shown], len(shown)
    scales = [Scale.around(own, truth) for own, truth in zip(draws.T, truths, strict=True)]
    shares = np.array([scale.share(own) for scale, own in zip(scales, draws.T, strict=True)])
    true_shares = np.array([scale.share(truth) for scale, truth in zip(scales, truths, strict=True)])

    side = max(5.0, 1.15 * count)
    width, height = side + LEFT + 0.2, side + BOTTOM + TOP
    figure = new(figsize=(width, height))
    axes = figure.add_axes((LEFT / width, BOTTOM / height, side / width, side / height), frame_on=False)
    for row in range(count):
        for column in range(row + 1):
            _cell(axes, (column * PITCH, (count - 1 - row) * PITCH), shares, true_shares, column, row)
    _label(axes, scales, [plot_label(name) for name in run["variable"].to_numpy()[states:][shown]])
    if np.isfinite(truths).any():
        axes.legend(axes.lines[-1:], ["truth"], loc="upper right", frameon=False)
    part = f", {count} of {total}" if count < total else ""
    figure.suptitle(f"Posterior of the parameters in pairs{part} (run {run['run'].item()})", y=1 - 0.15 / height)
    return figure


def most_dependent(draws: np.ndarray, preferred: int = 0) -> list[int]:
    """The columns of (draws, parameters) to show: the first `preferred`, then those with the strongest correlations."""
    if draws.shape[1] <= MOST_PARAMETERS:
        return list(range(draws.shape[1]))
    ranks = draws[:, :MOST_CANDIDATES].argsort(0).argsort(0)
    strength = abs(np.corrcoef(ranks.T) - np.eye(ranks.shape[1])).max(0)
    strength[:preferred] += 1
    return sorted(np.argsort(-strength, kind="stable")[:MOST_PARAMETERS].tolist())


def _cell(axes: Axes, corner: tuple[float, float], shares: np.ndarray, truth: np.ndarray, x: int, y: int) -> None:
    """`shares` (parameters, draws) and `truth` (parameters,) lie between 0 and 1, but for the farthest draws."""
    left, bottom = corner
    axes.plot(left + np.array([0, 1, 1, 0, 0]), bottom + np.array([0, 0, 1, 1, 0]), color=PRIOR, lw=0.5)
    if x == y:
        counts, edges = np.histogram(shares[x], min(30, max(5, int(shares.shape[1] ** 0.5))), (0, 1))
        heights = bottom + 0.9 * counts / max(counts.max(), 1)
        axes.stairs(heights, left + edges, baseline=bottom, fill=True, color=ESTIMATE, alpha=0.45)
        axes.plot([left + truth[x]] * 2, [bottom, bottom + 1], color=MEASURED, lw=1.2)
        return
    points = shares[[x, y]][:, (abs(shares[[x, y]] - 0.5) <= 0.5).all(0)]
    size, alpha = (5, 0.6) if shares.shape[1] < 300 else (4 if len(shares) < 5 else 3, 0.35)
    axes.plot(left + points[0], bottom + points[1], ".", color=ESTIMATE, ms=size, mew=0, alpha=alpha)
    axes.plot(left + truth[x], bottom + truth[y], "+", color=MEASURED, ms=10, mew=1.8)


def _label(axes: Axes, scales: list[Scale], names: list[str]) -> None:
    count, ticks = len(scales), [scale.ticks(5 if len(scales) < 4 else 3) for scale in scales]
    across = [place * PITCH + share for place, (shares, _) in enumerate(ticks) for share in shares]
    down = [(count - 1 - place) * PITCH + share for place, (shares, _) in enumerate(ticks) for share in shares]
    labels, first = [label for _, own in ticks for label in own], len(ticks[0][1])
    axes.set_xticks(across, labels, size=8, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(down[first:], labels[first:], size=8)  # The first row holds only a histogram.
    axes.set(xlim=(-0.01, count * PITCH), ylim=(-0.01, count * PITCH))
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
    for place, name in enumerate(names):
        style["size"] = 10 if len(name) < 14 else 7
        name = name if len(name) < 20 else name.replace("[", "\n[", 1)
        axes.annotate(name, (place * PITCH + 0.5, 0), (0, -58), **style)
        if place:
            axes.annotate(name, (0, (count - 1 - place) * PITCH + 0.5), (-64, 0), rotation=90, **style)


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
