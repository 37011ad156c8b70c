"""The parameters' posterior, two at a time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.io.plots.layout import ESTIMATE, MEASURED, PRIOR, NewFigure, final_truth
from torchda.io.plots.scales import Scale
from torchda.io.text import plot_label

MOST_PARAMETERS, MOST_CANDIDATES, MOST_POINTS = 10, 500, 2048
PITCH = 1.08  # From one cell to the next, each of which has the size 1.
LEFT, BOTTOM, TOP = 1.15, 1.1, 0.5  # Margins, in inches.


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
