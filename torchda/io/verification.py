"""What verification adds to a result: the withheld sensors' columns, the departures, and the table of scores."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchda.errors import InputError
from torchda.run.scores import STAGES, figures_of
from torchda.run.verification import Part, Verifier

AXES = ("horizon", "stage", "against", "score", "rank_bin")
NAMES = {
    *AXES,
    "assimilated",
    "source",
    "quantity",
    "verified",
    "verified_ranks",
    "lead",
    "against_name",
    "against_kind",
}
KINDS = ("truth", "withheld", "assimilated")
ALL, LISTED_SOURCES = "(all)", 6


def labels_of(part: Part) -> dict[str, Any]:
    """Of its columns: whether each is assimilated, its sensor, and the variable that it measures or else that again."""
    sensors, sources, quantities = part.sensors, list[str](), list[str]()
    for name, place in sensors.places.items():
        measures = sensors.sensors[name].measures
        listed = [] if callable(measures) else [measures] if isinstance(measures, str) else measures
        variables = {sensors.model.selection(own)[0].name for own in listed}
        sources += [name] * (place.stop - place.start)
        quantities += [variables.pop() if len(variables) == 1 else name] * (place.stop - place.start)
    labels = {"assimilated": [part.kind == "assimilated"] * len(sources), "source": sources, "quantity": quantities}
    return {name: ("sensor", own) for name, own in labels.items()}


def with_withheld(dataset: xr.Dataset, withheld: xr.Dataset) -> xr.Dataset:
    """With those columns among its own, in the order of the sensors' names. What only one of them has is filled."""
    parts = [own[[name for name in own.data_vars if "sensor" in own[name].dims]] for own in (dataset, withheld)]
    for part, other in (parts, parts[::-1]):
        for name in other.data_vars.keys() - part.data_vars.keys():
            shape = [(part if axis == "sensor" else other).sizes[axis] for axis in other[name].dims]
            fill = math.nan if other[name].dtype.kind == "f" and name != "censored" else 0
            part[name] = other[name].dims, np.full(shape, fill, other[name].dtype)
    if taken := set(parts[0]["sensor"].to_numpy()) & set(parts[1]["sensor"].to_numpy()):
        raise InputError(f"Two sensors read the column '{min(taken)}'. Give each column one sensor.")
    parts[1] = parts[1].assign_coords({name: own for name, own in parts[0].coords.items() if "sensor" not in own.dims})
    joined = xr.concat(parts, "sensor", data_vars="minimal", coords="minimal", compat="override", join="override")
    joined = joined.isel(sensor=np.argsort(joined["source"].to_numpy(), kind="stable"))
    return dataset.drop_dims("sensor").merge(joined, compat="override", join="override", combine_attrs="override")


def assimilated_part(dataset: xr.Dataset) -> xr.Dataset:
    """Without the columns of withheld sensors."""
    if "assimilated" not in dataset.coords or dataset["assimilated"].all():
        return dataset
    return dataset.isel(sensor=dataset["assimilated"].to_numpy())


def scores_of(verifier: Verifier, totals: Mapping[str, Tensor], final: Callable[[Tensor], np.ndarray]) -> xr.Dataset:
    """For each source, and for all sensors of a kind together. `final` blanks the runs that were lost."""
    if "verified" not in totals:
        return xr.Dataset()
    names, kinds = (list(own) for own in zip(*verifier.sources, strict=True))
    sums, ranks = totals["verified"], totals["verified_ranks"]
    for part in verifier.parts:
        if len(own := [number for number, kind in enumerate(kinds) if kind == part.kind]) > 1:
            sums, ranks = (torch.cat([table, table[:, :, own].sum(2, keepdim=True)], 2) for table in (sums, ranks))
            names, kinds = [*names, ""], [*kinds, part.kind]
    figures = figures_of(sums)
    data = {
        "verified": (("run", "horizon", "against", "score"), final(torch.stack(list(figures.values()), -1))),
        "verified_ranks": (("run", "stage", "against", "rank_bin"), final(ranks)),
    }
    coordinates = {
        "horizon": [*STAGES, *(f"lead {lead:.10g}" for lead in verifier.leads)],
        "lead": ("horizon", np.append([math.nan, 0.0], verifier.leads)),
        "stage": list(STAGES),
        "score": list(figures),
        "against_name": ("against", [name or ALL for name in names]),
        "against_kind": ("against", kinds),
    }
    return xr.Dataset(data, coordinates)


def score_table(dataset: xr.Dataset) -> pd.DataFrame:
    """A line for each source and horizon that has any value, with the means over the runs that did not fail."""
    if "verified" not in dataset:
        raise InputError(
            "This run was not verified. Give assimilate a truth, leads or verify=True, or a sensor assimilate=False."
        )
    scores = dataset["verified"].isel(run=~dataset["failed"].to_numpy()).transpose("run", "against", "horizon", "score")
    labels = zip(*(dataset[name].to_numpy().tolist() for name in ("against_kind", "against_name")), strict=True)
    horizons = dataset["horizon"].to_numpy().tolist()
    index = pd.MultiIndex.from_tuples(
        [(*own, horizon) for own in labels for horizon in horizons], names=["kind", "name", "horizon"]
    )
    with np.errstate(invalid="ignore"):
        means = scores.to_numpy().sum(0) / len(scores)
    table = pd.DataFrame(means.reshape(len(index), -1), index, dataset["score"].to_numpy().tolist())
    table["lead"] = table["lead"].where(index.get_level_values("horizon") != "forecast")
    return table[table["count"] > 0].sort_index(level=["kind", "name"], sort_remaining=False)


def main_sources(dataset: xr.Dataset) -> np.ndarray:
    """Places along `against`: each source, or where a kind has many sensors, only all of them together."""
    kinds, together = dataset["against_kind"].to_numpy(), dataset["against_name"].to_numpy() == ALL
    many = np.isin(kinds, [kind for kind in kinds[together] if (kinds == kind).sum() > 1 + LISTED_SOURCES])
    chosen = np.flatnonzero(many == together)
    return chosen[np.argsort([KINDS.index(kind) for kind in kinds[chosen]], kind="stable")]


def listed_scores(dataset: xr.Dataset) -> list[dict[str, Any]]:
    """The table's lines for the main sources, as a summary holds them."""
    table = score_table(dataset.isel(against=main_sources(dataset)[: 3 * LISTED_SOURCES])).reset_index()
    return json.loads(table.to_json(orient="records", double_precision=15))
