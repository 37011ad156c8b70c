"""Decides from two results' own contents whether their scores can be paired."""

import math
from itertools import compress

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from torchda.io.comparison.entries import Entry
from torchda.io.result import DATE_CODER

BLOCK_VALUES = 2**20
TOLERANCE = 1e-6  # As a share of a column's range, so that neither its unit nor its offset matters.


def mismatch(first: Entry, second: Entry) -> tuple[bool, str] | None:
    """None if the runs that both have can be paired. Otherwise whether their data are the same, and what differs."""
    with first.open() as one, second.open() as other:
        if reason := _data_mismatch(one, other, first.record_every, second.record_every):
            return False, reason
        if set(_names(one, "state")) != set(_names(other, "state")):
            return True, "they estimate different states"
        if first.burn_in != second.burn_in:
            return True, f"the burn-in is {first.burn_in:g} against {second.burn_in:g}"
        if first.burn_in and _times(one, "start").tolist() != _times(other, "start").tolist():
            return True, "the burn-in counts from different starts"
    return None


def same_measurements(first: Entry, second: Entry) -> bool:
    """Whatever the models, in the runs that both have."""
    with first.open() as one, second.open() as other:
        return _data_mismatch(one, other, first.record_every, second.record_every) is None


def _data_mismatch(one: h5py.File, other: h5py.File, every: int, other_every: int) -> str | None:
    both, sensors = (one, other), _names(one, "sensor")
    if set(sensors) != set(_names(other, "sensor")):
        return "the sensors differ"
    if _withheld(one) != _withheld(other):
        return "other sensors are withheld"
    times, slots = ([_times(data, name) for data in both] for name in ("row_time", "time"))
    if (times[0].dtype.kind == "M") != (times[1].dtype.kind == "M"):
        return "the times differ"
    if not len(np.intersect1d(times[0], times[1])):
        return "the times differ" if every == other_every == 1 else "record_every left no time in common to check"
    # Thinning keeps the last time, which is the last measurement's unless forecasts follow.
    if all(slot[-1] == own[-1] for slot, own in zip(slots, times, strict=True)) and times[0][-1] != times[1][-1]:
        return "the times differ"
    groups = [_rows_by_group(data) for data in both]
    if regrouped := groups[0].keys() != groups[1].keys():  # Such as a pooled model against one with groups.
        groups = [{"": np.arange(len(own))} for own in times]
    if (rows := _common_rows(times, groups, every, other_every)) is None:
        return "the times differ"
    if regrouped:
        rows = [_by_value(data, own, at, sensors) for data, own, at in zip(both, rows, times, strict=True)]
    if not _agree(both, "measured", rows, "sensor", sensors):
        return "the measurements differ"
    if not np.array_equal(_censored(one, rows[0], sensors), _censored(other, rows[1], sensors)):
        return "the censored values differ"
    states = sorted(set(_names(one, "state")) & set(_names(other, "state")))
    if "truth" in one and "truth" in other and states:
        places = [np.searchsorted(own, np.unique(times[0][rows[0]])) for own in slots]
        # At a time that both kept for one group, only one of them may have kept another.
        if not _agree(both, "truth", places, "variable", states, same_gaps="group" not in one):
            return "the truths differ"
    return None


def _withheld(data: h5py.File) -> set[str]:
    return set(compress(_names(data, "sensor"), data["assimilated"][()] == 0)) if "assimilated" in data else set()


def _rows_by_group(data: h5py.File) -> dict[str, np.ndarray]:
    labels = pd.Series(_names(data, "row_group") if "row_group" in data else [""] * len(data["row_time"]))
    return dict(labels.groupby(labels).indices)


def _common_rows(
    times: list[np.ndarray], groups: list[dict[str, np.ndarray]], every: int, other_every: int
) -> list[np.ndarray] | None:
    """The rows that both records kept, or None if their times differ. Each group is thinned by itself."""
    period, kept = math.lcm(every, other_every), [np.zeros(len(own), bool) for own in times]
    for name in groups[0]:
        rows = [own[name] for own in groups]
        own_times = [own[at] for own, at in zip(times, rows, strict=True)]
        shared = np.intersect1d(own_times[0], own_times[1])
        if not len(shared):
            return None
        # Thinned records of the same times meet once in every `period` times, from the beginning to the end.
        for own, stride in zip(own_times, (period // every, period // other_every), strict=True):
            distinct = np.unique(own)
            if not np.array_equal(distinct[np.searchsorted(distinct, shared[0]) % stride :: stride], shared):
                return None
        for mask, at, own in zip(kept, rows, own_times, strict=True):
            mask[at] = np.isin(own, shared)
    return [np.flatnonzero(mask) for mask in kept] if np.array_equal(times[0][kept[0]], times[1][kept[1]]) else None


def _by_value(data: h5py.File, rows: np.ndarray, times: np.ndarray, sensors: list[str]) -> np.ndarray:
    """These rows, with those of one time in an order that does not depend on their groups."""
    places = pd.Index(_names(data, "sensor")).get_indexer(sensors)
    keys = [data[name][0][rows][:, places] for name in ("censored", "measured") if name in data]
    return rows[np.lexsort((*np.hstack(keys).T, times[rows]))]


def _agree(
    both: tuple[h5py.File, ...],
    name: str,
    rows: list[np.ndarray],
    axis: str,
    columns: list[str],
    same_gaps: bool = True,
) -> bool:
    """Compares two (run, row, column) arrays on the runs they share, a block of rows at a time."""
    arrays = [data[name] for data in both]
    runs = min(len(array) for array in arrays)
    places = [pd.Index(_names(data, axis)).get_indexer(columns) for data in both]
    rounding = 2 * max(float(np.finfo(array.dtype).eps) for array in arrays)
    blocks = min(len(rows[0]), math.ceil(max(runs * math.prod(array.shape[1:]) for array in arrays) / BLOCK_VALUES))
    for block in zip(*(np.array_split(own, blocks) for own in rows), strict=True):
        one, other = (
            array[:runs, at.min() : at.max() + 1][:, at - at.min()][..., place]
            for array, at, place in zip(arrays, block, places, strict=True)
        )
        extent = np.nan_to_num(np.fmax.reduce(one, (0, 1)) - np.fmin.reduce(one, (0, 1)))
        # Before NumPy 2, isclose cannot take an array of tolerances once a value is missing.
        apart = np.abs(one - other) > TOLERANCE * extent + rounding * np.abs(other)
        if apart.any() or (same_gaps and not np.array_equal(np.isfinite(one), np.isfinite(other))):
            return False
    return True


def _censored(data: h5py.File, rows: np.ndarray, sensors: list[str]) -> np.ndarray:
    """The first run's censored cells, each as its row, its sensor and its side."""
    if "censored" not in data:
        return np.empty((3, 0))
    sides = data["censored"][0][rows][:, pd.Index(_names(data, "sensor")).get_indexer(sensors)]
    return np.array([*sides.nonzero(), sides[sides != 0]])


def _names(data: h5py.File, axis: str) -> list[str]:
    return data[axis].asstr()[()].tolist()


def _times(data: h5py.File, name: str) -> np.ndarray:
    """Numbers, or dates, which each file counts from an origin of its own."""
    values, attributes = np.atleast_1d(data[name][()]), data[name].attrs
    if "units" not in attributes:
        return values
    coding = {key: np.asarray(attributes[key]).astype(str).item() for key in ("units", "calendar")}
    return DATE_CODER.decode(xr.Variable("row", values, coding)).to_numpy()
