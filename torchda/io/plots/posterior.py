"""Each variable's final posterior, and for a parameter its prior."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.io.plots.layout import ESTIMATE, MEASURED, PRIOR, TRUTH, NewFigure, final_truth, finish, new_panels
from torchda.io.plots.scales import Scale, spans_decades
from torchda.io.text import plot_label

NARROW = 1 / 8  # Of the prior's range. A posterior that takes less of it gets the panel to itself.
STRIP = 0.93  # The height in such a panel of the strip that stands for the prior.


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
