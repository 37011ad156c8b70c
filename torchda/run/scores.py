"""Running totals of the scores, which therefore cover every step however little is recorded."""

import math
from collections.abc import Mapping
from functools import reduce
from itertools import product

import torch
from torch import Tensor

CONTINUOUS_RANK_BINS, MOST_RANK_BINS = 20, 2049
FEW = 8
Z_90 = 1.645
STAGES = ("forecast", "analysis")
# Of values against their predictions. All but the first are weighted.
SUMS = ("count", "weight", "lead", "error", "squared error", "variance", "crps", "inside")


class Scores:
    """All inputs are (runs, times, states), and hold only times that count.

    `shares` have that shape too, and sum to one over the states. Without them, all states count alike.
    """

    def __init__(self, totals: Mapping[str, Tensor] | None = None) -> None:
        self.totals = dict(totals or {})

    def add_errors(self, stage: str, mean: Tensor, truth: Tensor, shares: Tensor | None = None) -> None:
        """A mean that is NaN is no estimate, and does not count."""
        errors = _rms(mean - truth) if shares is None else _mean((mean - truth).square(), shares).sqrt()
        self._add(f"rmse_{stage}", errors.nan_to_num(0.0, math.inf), (~errors.isnan()).sum(1))

    def add_past(self, mean: Tensor, lower: Tensor, upper: Tensor, truth: Tensor) -> None:
        self.add_errors("past", mean, truth)
        inside = ((lower <= truth) & (truth <= upper)).double().mean(-1)
        self._add("coverage_90_past", inside, (~mean.sum(-1).isnan()).sum(1))

    def add_distances(self, distances: Tensor) -> None:
        """Here there is no axis of states."""
        self._add("wasserstein_analysis", distances)

    def add_path(self, mean: Tensor, truth: Tensor) -> None:
        errors = mean - truth
        self._add("mae_trajectory", _mean_of_few(errors.abs()))
        self._add("rmse_trajectory", errors.square_())

    def add_spread(self, std: Tensor) -> None:
        self._add("spread_analysis", _rms(std))

    def add_calibration(
        self,
        lower: Tensor,
        upper: Tensor,
        crps: Tensor,
        rank: Tensor,
        truth: Tensor,
        levels: int | None,
        shares: Tensor | None = None,
    ) -> None:
        self._add("crps_analysis", _mean(crps, shares))
        self._add("coverage_90", _mean(((lower <= truth) & (truth <= upper)).double(), shares))
        if levels is None or levels > MOST_RANK_BINS:
            levels, bins = CONTINUOUS_RANK_BINS, (rank * CONTINUOUS_RANK_BINS).floor()
        else:
            bins = (rank * (levels - 1)).round()
        bins = bins.nan_to_num().long().clamp(0, levels - 1).flatten(1)
        counts = self.totals.get("ranks", bins.new_zeros((len(bins), levels)))
        known = torch.ones_like(bins) if shares is None else (shares > 0).flatten(1).long()
        self.totals["ranks"] = counts.scatter_add(1, bins, known)

    def add_innovations(self, innovation: Tensor) -> None:
        """Here the last axis is the columns, with NaN for a value that was not used."""
        self._add("innovation_chi2", innovation.square().nansum(-1), (~innovation.isnan()).sum((1, 2)))

    def include(self, totals: Mapping[str, Tensor]) -> None:
        """Those of later times."""
        self.totals |= {name: self.totals.get(name, 0) + total for name, total in totals.items()}

    def per_run(self) -> dict[str, Tensor]:
        means = {}
        for name, total in self.totals.items():
            if (count := self.totals.get(f"{name}.count")) is not None and (count.any() or "past" in name):
                means[name] = (total / count[:, None]).sqrt().mean(-1) if name == "rmse_trajectory" else total / count
        if "withheld" in self.totals:
            figures = figures_of(self.totals["withheld"])
            for name, (number, stage) in product(("rmse", "crps", "coverage_90"), enumerate(STAGES)):
                means[f"withheld_{name}_{stage}"] = figures[name][:, number]
        return dict(sorted(means.items()))

    def _add(self, name: str, values: Tensor, count: Tensor | None = None) -> None:
        if not values.shape[1]:
            return
        # On a CPU, summing in sequence makes the total independent of how the times were batched, and so of a resume.
        before = self.totals.get(name, torch.zeros_like(values[:, 0], dtype=torch.float64))
        terms = torch.cat([before.unsqueeze(1), values], 1)
        self.totals[name] = terms.cumsum(1)[:, -1].clone() if terms.is_cpu else terms.sum(1)
        count = values.new_full((len(values),), values.shape[1], dtype=torch.long) if count is None else count
        self.totals[f"{name}.count"] = self.totals.get(f"{name}.count", 0) + count


def figures_of(sums: Tensor) -> dict[str, Tensor]:
    """From the `SUMS` along the last axis."""
    lead, bias, square, variance, crps, inside = (sums[..., 2:] / sums[..., 1:2]).unbind(-1)
    figures = {"lead": lead, "count": sums[..., 0], "bias": bias, "rmse": square.sqrt(), "spread": variance.sqrt()}
    return figures | {"crps": crps, "coverage_90": inside}


def _mean(values: Tensor, shares: Tensor | None) -> Tensor:
    """Over the last axis. What has no share may be NaN."""
    return values.mean(-1) if shares is None else (values * shares).where(shares > 0, 0.0).sum(-1)


def _mean_of_few(values: Tensor) -> Tensor:
    """Over the last axis. On a CPU, torch is slow to reduce a short one."""
    count = values.shape[-1]
    return reduce(torch.add, values.unbind(-1)) / count if count <= FEW and values.is_cpu else values.mean(-1)


def _rms(values: Tensor) -> Tensor:
    return _mean_of_few(values.square()).sqrt()


def over_runs(values: Tensor) -> dict[str, float | None]:
    """Mean and standard error, with None where there are too few runs. NaN marks a run that has no such figure."""
    values = values[~values.isnan()]
    mean = float(values.mean()) if len(values) else math.nan
    error = float(values.std()) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return {"mean": mean if math.isfinite(mean) else None, "stderr": error if math.isfinite(error) else None}
