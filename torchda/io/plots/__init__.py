"""The figures of a result. Those of one run show the first that did not fail."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from torchda.io.groups import one_group, own_names
from torchda.io.plots import distributions, estimates, predictive, verification
from torchda.io.plots.fields import field_figures
from torchda.io.plots.layout import NewFigure, evenly, unmasked
from torchda.io.prior import uninformed

MOST_STATES, MOST_PANELS, FEWEST_RUNS = 6, 12, 5
MOST_GROUPS, STATES_PER_GROUP = 6, 3


def figures(dataset: xr.Dataset, new: NewFigure) -> Iterator[tuple[str, Figure]]:
    if not dataset.sizes["time"]:
        return
    run = dataset.isel(run=int(dataset["failed"].to_numpy().argmin()))
    if kind := predictive.kind_in(run):
        yield from predictive.figures(run, kind, new)
    states, variables = dataset.sizes["state"], dataset.sizes["variable"]
    parameters = unmasked(run, np.arange(states, variables))[
        :MOST_PANELS
    ].tolist()  # With groups, the shared ones come first.
    if grouped := "group" in dataset.coords:
        shown = _states_of_a_group(run)
        yield from _of_groups(run, shown, new)
    else:
        valid = unmasked(run, np.arange(states))
        shown = valid[evenly(len(valid), MOST_STATES)].tolist()
        yield from _over_time(run, shown, parameters, new)
    yield from field_figures(run, new)
    yield from verification.figures(dataset, run, new)
    if "analysis_quantiles" in run or run["failed"]:
        return
    # The record's last time is not each group's, and a grouped record has no parameters on the way.
    final, followed = (parameters, shown) if grouped else (parameters + shown, shown + parameters)
    if final:
        yield "posterior", distributions.marginals(run, final[:MOST_PANELS], uninformed(dataset), new)
    run = (
        run.isel(variable=~run["masked"].values, state=~run["masked"].values[:states])
        if "masked" in run.coords
        else run
    )
    if run.sizes["variable"] - run.sizes["state"] > 1 and np.isfinite(run["posterior_samples"]).all():
        yield "pairs", distributions.pairs(run, new)
    if "rank_histogram" in dataset:
        yield "rank_histogram", estimates.ranks(dataset["rank_histogram"].sum("run").to_numpy(), new)
    if "truth" in dataset and (~dataset["failed"]).sum() >= FEWEST_RUNS:
        yield "consistency", estimates.consistency(dataset, followed[:MOST_PANELS], new)


def _over_time(
    run: xr.Dataset, states: list[int], parameters: list[int], new: NewFigure
) -> Iterator[tuple[str, Figure]]:
    yield "states", estimates.states(run, states, new)
    if run.sizes["time"] > 2 * estimates.DETAILED_TIMES:
        yield (
            "states_detail",
            estimates.states(run, states, new, run["time"].to_numpy()[-estimates.DETAILED_TIMES // 2]),
        )
    if "analysis_quantiles" in run:  # The parameters are random inputs here, and are not estimated.
        yield "coefficients", distributions.coefficients(run, new)
        yield "densities", distributions.densities(run, new)
        return
    if parameters:
        yield "parameters", estimates.parameters(run, parameters, new)
    if run.sizes.get("past_time"):
        yield "past", estimates.past(run, states, new)


def _of_groups(run: xr.Dataset, states: list[int], new: NewFigure) -> Iterator[tuple[str, Figure]]:
    yield "states", estimates.states_by_group(run, states, min(run.sizes["group"], MOST_GROUPS), new)
    if own_names(run) and not run["failed"]:
        yield "parameters", estimates.own_parameters(run, new, MOST_STATES)


def _states_of_a_group(run: xr.Dataset) -> list[int]:
    """A few of the first group's, with the measured ones before all others."""
    first = one_group(run, 0)
    measured = np.flatnonzero(np.isin(first["variable"], first["measures"]))
    measured, valid = unmasked(run, measured), unmasked(run, np.arange(first.sizes["state"]))
    wanted = [place for own in (measured, valid) for place in own[evenly(len(own), STATES_PER_GROUP)].tolist()]
    return sorted(list(dict.fromkeys(wanted))[:STATES_PER_GROUP])
