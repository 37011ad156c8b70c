"""A result in the layout that ArviZ reads."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from torchda.errors import TorchdaError
from torchda.io.fitted import Posed, chains_of, fitted_of
from torchda.io.verification import assimilated_part
from torchda.models.layout import component_names
from torchda.observations.observations import Observations
from torchda.run.fitted import Unknowable
from torchda.run.replicas import replicas_of

COMPONENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")
AXES = ("chain", "draw", "group", "row", "row_time", "row_group", "statistic")
STATISTICS = {"mean": "mean", "lower": "5%", "upper": "95%"}
MOST_VALUES = 2**26  # Of each pointwise group.


def to_arviz(dataset: xr.Dataset, summary: Mapping[str, Any], run: int | None, posed: Posed | None) -> Any:
    """Without `posed`, the model is not run."""
    try:
        import arviz
    except ImportError as error:
        raise TorchdaError(f"to_arviz needs ArviZ, which cannot be imported ({error}): pip install arviz") from None
    dataset = assimilated_part(dataset)
    if posed is not None and isinstance(posed.observations, Observations):
        posed = posed._replace(observations=posed.observations.only(assimilated=True))
    groups, runs = arviz_groups(dataset, run), chains_of(dataset, run)
    tables, why_not = ({}, None) if posed is None else _pointwise(dataset, summary, runs, posed)
    draws = {axis: groups["posterior"][axis].to_numpy() for axis in ("chain", "draw")}
    if "posterior_predictive" in tables:
        arrays = _arrays(tables["posterior_predictive"], (*draws, "row"), dataset["sensor"].to_numpy().tolist())
        groups["posterior_predictive"] = _dataset(arrays, draws | _rows(dataset))
    if "log_likelihood" in tables:
        groups["log_likelihood"] = _by_measurement(tables["log_likelihood"], dataset, draws)
    if why_not is not None:
        groups["posterior"].attrs["left_out"] = why_not
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def arviz_groups(dataset: xr.Dataset, run: int | None) -> dict[str, xr.Dataset]:
    chains = dataset.isel(run=chains_of(dataset, run))
    groups = {"posterior": _draws(chains, "posterior_samples", "variable")}
    distinct = sum(len(np.unique(own, axis=0)) for own in chains["posterior_samples"].to_numpy())
    groups["posterior"].attrs["distinct_draws"] = distinct
    if "prior_samples" in chains:
        groups["prior"] = _draws(chains.isel(run=[0]), "prior_samples", "parameter")
    sensors, rows = chains["sensor"].to_numpy().tolist(), _rows(chains)
    for group, name in (("observed_data", "measured"), ("constant_data", "censored")):
        if name in chains and chains.sizes["row"]:
            groups[group] = _dataset(_arrays(chains[name].to_numpy()[0], ("row",), sensors), rows)
    if "predictive_mean" in chains:
        table = np.stack([chains[f"predictive_{name}"].to_numpy() for name in STATISTICS], 1)
        coordinates = {"chain": chains["run"].to_numpy(), "statistic": list(STATISTICS.values()), **rows}
        groups["predictive"] = _dataset(_arrays(table, ("chain", "statistic", "row"), sensors), coordinates)
    return groups


def _rows(dataset: xr.Dataset) -> dict[str, Any]:
    return {name: ("row", dataset[name].to_numpy()) for name in ("row_time", "row_group") if name in dataset.coords}


def _pointwise(
    dataset: xr.Dataset, summary: Mapping[str, Any], runs: Sequence[int], posed: Posed
) -> tuple[dict[str, np.ndarray], str | None]:
    """By ArviZ's group, the tables (chain, draw, row, sensor) that are right; and why the others are not."""
    if posed.model is None or posed.observations is None:
        return {}, "A loaded result needs model= and fitted= for posterior_predictive and log_likelihood."
    if not summary["complete"] or posed.observations.crowd:
        return {}, "The draws are not those of one trajectory's whole record."
    if dataset.sizes["row"] != len(posed.observations.times):
        return {}, "The record was thinned by record_every."
    if len(runs) * dataset.sizes["sample"] * dataset.sizes["row"] * dataset.sizes["sensor"] > MOST_VALUES:
        return {}, "The draws of all measurements would be too large. Take one run, or use predict with fewer draws."
    tables, chains = posed.observations.by_group(), []
    try:
        for run in runs:
            fitted = fitted_of(dataset, summary, posed, [run])
            chains.append([torch.cat(parts, 1).numpy() for parts in zip(*replicas_of(fitted, run), strict=True)])
    except Unknowable as cause:
        return {}, f"{cause} Fit with smc."
    order = np.argsort(np.concatenate([table.times for table in tables]), kind="stable")
    replicas, densities = (np.stack(parts)[:, :, order] for parts in zip(*chains, strict=True))
    if summary["exact"] or summary.get("sampler", {}).get("exact"):
        return {"posterior_predictive": replicas, "log_likelihood": densities}, None
    return {"posterior_predictive": replicas}, "Leaving a value out takes draws of the exact posterior. Fit with smc."


def _by_measurement(densities: np.ndarray, chains: xr.Dataset, coordinates: dict[str, Any]) -> xr.Dataset:
    """One variable without gaps, which is what `loo` takes."""
    rows, columns = (~np.isnan(densities[0, 0])).nonzero()
    places = {"row": rows, "sensor": chains["sensor"].to_numpy()[columns]}
    places |= {name: chains[name].to_numpy()[rows] for name in ("row_time", "row_group") if name in chains.coords}
    coordinates = coordinates | {name: ("measurement", own) for name, own in places.items()}
    values = xr.Variable(("chain", "draw", "measurement"), densities[:, :, rows, columns])
    return _dataset({"measurements": values}, coordinates)


def _draws(chains: xr.Dataset, name: str, axis: str) -> xr.Dataset:
    values, names = chains[name].to_numpy(), chains[axis].to_numpy().tolist()
    coordinates = {"chain": chains["run"].to_numpy(), "draw": np.arange(values.shape[1])}
    if "group" not in chains.coords:
        return _dataset(_arrays(values, ("chain", "draw"), names), coordinates)
    groups, places = chains["group"].to_numpy().tolist(), {name: place for place, name in enumerate(names)}
    shared = chains["variable"].to_numpy()[chains["is_shared"].to_numpy()].tolist()
    ending, common = f"[{groups[0]}]", set(shared)
    stems = [name.removesuffix(ending) for name in names if name.endswith(ending) and name not in common]
    columns = [[places[f"{stem}[{group}]"] for stem in stems] for group in groups]
    arrays = _arrays(values[..., [places[name] for name in shared]], ("chain", "draw"), shared)
    arrays |= _arrays(values[..., columns], ("chain", "draw", "group"), stems)
    return _dataset(arrays, coordinates | {"group": groups})


def _arrays(values: np.ndarray, axes: tuple[str, ...], names: Sequence[str]) -> dict[str, xr.Variable]:
    """The named columns of `values` (*axes, columns), with the components of each whole array put together."""
    arrays = {}
    for stem, places, shape in _families(names):
        more = tuple(f"{stem.replace('/', '_')}_dim_{number}" for number in range(len(shape)))
        arrays[stem] = xr.Variable(axes + more, values[..., places].reshape(values.shape[:-1] + shape))
    return arrays


def _dataset(arrays: dict[str, xr.Variable], coordinates: dict[str, Any]) -> xr.Dataset:
    """A name with a slash, which a tree reads as a path, or the name of an axis, gets an underscore."""
    renamed: dict[str, xr.Variable] = {}
    for name, array in arrays.items():
        safe = name.replace("/", "_")
        while safe in AXES or safe in renamed or (safe != name and safe in arrays):
            safe += "_"
        renamed[safe] = array
    dataset = xr.Dataset(renamed, coordinates, {"inference_library": "torchda"})
    return dataset.assign_coords({axis: np.arange(size) for axis, size in dataset.sizes.items() if axis not in dataset})


def _families(names: Sequence[str]) -> Iterator[tuple[str, list[int], tuple[int, ...]]]:
    """Each whole array among the names, and each other name, with its places and its shape."""
    by_stem = defaultdict(list)
    for place, name in enumerate(names):
        by_stem[match[1] if (match := COMPONENT.fullmatch(name)) else name].append(place)
    for stem, places in by_stem.items():
        own, last = [names[place] for place in places], COMPONENT.fullmatch(names[places[-1]])
        shape = tuple(int(index) + 1 for index in last[2].split(",")) if last else ()
        if math.prod(shape) == len(own) and own == component_names(stem, shape):
            yield stem, places, shape
        else:
            yield from ((names[place], [place], ()) for place in places)
