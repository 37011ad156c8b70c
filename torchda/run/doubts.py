"""What speaks against an approximate result that could not be checked. Each doubt is a warning's message."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

REMEDY = "Compare with the exact sampler (filter=smc, or check=True), or else question the model and its noise."
REFIT = (
    "Run again from the start, the estimate does not fit the measurements. Its mean squared residual is {chi2}, and "
    "should be near 1. "
)
UNEVEN = (
    "Run again from the start, most draws fit far worse than the best, so the estimate is too wide or off centre. "
    "Their log-likelihood is {shortfall} lower, where a posterior's draws differ by about {usual:.0f}. "
)
LARGE = "Over the whole record the innovations are too large. Their mean square is {chi2:.3g}, and should be near 1. "
PERSISTENT = (
    "The innovations keep their sign from row to row, so the estimate misses a pattern in the measurements. Their "
    "correlation with the next row's is {correlation:.2f}, and should be near 0. "
)

STANDARD_ERRORS = 5.0  # Beyond which a figure is no accident.
# However long the record, smaller faults are not spoken of. A rough start or a stated noise level can account for them.
MOST_CHI2, MOST_CHI2_FROM_ROUGH_START, MOST_CORRELATION = 2.0, 4.0, 0.5
# Of the median draw's log-likelihood below the best. A posterior has half a unit for each parameter, and a few more
# where the data pull against the prior. This much takes twice its width.
SHORTFALL, SHORTFALL_PER_PARAMETER = 10.0, 2.0


def refit_doubts(refit: Mapping[str, Any], normal_noise: bool) -> list[str]:
    """Of a model that is not chaotic. Other noise than normal may have any mean square, by a few large values."""
    chi2, shortfall = (math.inf if refit[name] is None else refit[name] for name in ("median_chi2", "shortfall"))
    most = MOST_CHI2 if refit["known_start"] else MOST_CHI2_FROM_ROUGH_START
    if math.isinf(chi2) or (normal_noise and chi2 > max(most, _chance_chi2(refit["values"]))):
        return [REFIT.format(chi2=_figure(chi2)) + REMEDY]
    if refit["known_start"] and shortfall > SHORTFALL + SHORTFALL_PER_PARAMETER * refit["parameters"]:
        return [UNEVEN.format(shortfall=_figure(shortfall), usual=max(1, refit["parameters"] / 2)) + REMEDY]
    return []


def innovation_doubts(run: xr.Dataset, normal_noise: bool) -> list[str]:
    """From the whole record, which shows faults too slight or too brief for the alarms that watch each row."""
    innovations = run["innovation"].to_numpy()
    for name in {"rejected", "censored"} & set(run):
        innovations = np.where(run[name].to_numpy() != 0, np.nan, innovations)
    groups = run["row_group"].to_numpy() if "row_group" in run.coords else np.zeros(len(innovations))
    # Each column's values, group by group, without the cells that were not measured.
    order = np.argsort(groups, kind="stable")
    measured = np.isfinite(by_column := innovations[order].T)
    values, series = by_column[measured], np.nonzero(measured)
    if not (rows := int(measured.any(0).sum())):
        return []
    doubts = []
    if normal_noise and (chi2 := float(np.mean(values**2))) > max(MOST_CHI2, _chance_chi2(rows)):
        doubts.append(LARGE.format(chi2=chi2) + REMEDY)
    group_of = groups[order][series[1]]
    follows = (series[0][1:] == series[0][:-1]) & (group_of[1:] == group_of[:-1])
    earlier, later = values[:-1][follows], values[1:][follows]
    # Innovations far smaller than they may be, as of data without noise, count as if noise filled them up.
    size = max(math.sqrt((earlier**2).sum() * (later**2).sum()), len(earlier), 1)
    correlation, pairs = float(earlier @ later) / size, len(np.unique(series[1][1:][follows]))
    if correlation > MOST_CORRELATION and correlation * math.sqrt(pairs) > STANDARD_ERRORS:
        doubts.append(PERSISTENT.format(correlation=correlation) + REMEDY)
    return doubts


def _chance_chi2(count: int) -> float:
    """The largest mean square that so many normal values have by chance (Wilson and Hilferty's cube root)."""
    variance = 2 / (9 * max(count, 1))
    return (1 - variance + (STANDARD_ERRORS - 1) * math.sqrt(variance)) ** 3


def _figure(value: float) -> str:
    return "infinite" if math.isinf(value) else f"{value:.3g}"
