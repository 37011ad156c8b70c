"""A result in the layout that ArviZ reads."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from torchda.errors import InputError, TorchdaError, require_integer
from torchda.models.layout import component_names

COMPONENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")
AXES = ("chain", "draw", "group", "row", "row_time", "row_group", "statistic")
STATISTICS = {"mean": "mean", "lower": "5%", "upper": "95%"}


def to_arviz(dataset: xr.Dataset, run: int | None) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise TorchdaError(f"to_arviz needs ArviZ, which cannot be imported ({error}): pip install arviz") from None
    groups = arviz_groups(dataset, run)
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def arviz_groups(dataset: xr.Dataset, run: int | None) -> dict[str, xr.Dataset]:
    chains = dataset.isel(run=_chains(dataset, run))
    groups = {"posterior": _draws(chains, "posterior_samples", "variable")}
    distinct = sum(len(np.unique(own, axis=0)) for own in chains["posterior_samples"].to_numpy())
    groups["posterior"].attrs["distinct_draws"] = distinct
    if "prior_samples" in chains:
        groups["prior"] = _draws(chains.isel(run=[0]), "prior_samples", "parameter")
    sensors = chains["sensor"].to_numpy().tolist()
    rows = {name: ("row", chains[name].to_numpy()) for name in ("row_time", "row_group") if name in chains.coords}
    for group, name in (("observed_data", "measured"), ("constant_data", "censored")):
        if name in chains and chains.sizes["row"]:
            groups[group] = _dataset(_arrays(chains[name].to_numpy()[0], ("row",), sensors), rows)
    if "predictive_mean" in chains:
        table = np.stack([chains[f"predictive_{name}"].to_numpy() for name in STATISTICS], 1)
        coordinates = {"chain": chains["run"].to_numpy(), "statistic": list(STATISTICS.values()), **rows}
        groups["predictive"] = _dataset(_arrays(table, ("chain", "statistic", "row"), sensors), coordinates)
    return groups


def _chains(dataset: xr.Dataset, run: int | None) -> list[int]:
    sound = np.flatnonzero(~dataset["failed"].to_numpy()).tolist()
    if not sound:
        raise InputError("Every run failed, so there is no posterior. summary()['failures'] gives the causes.")
    if run is not None:
        require_integer("run", run, 0)
        if run not in sound:
            raise InputError(f"Run {run} failed, or is not among the {dataset.sizes['run']}. Take run={sound[0]}.")
        return [run]
    given = [dataset[name].to_numpy() for name in ("measured", "censored", "prior_samples") if name in dataset]
    alike = all(np.array_equal(own[sound[0]], own[other], equal_nan=True) for own in given for other in sound)
    return sound if alike else sound[:1]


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
