"""Puts parsed rows in an order that does not depend on the order in the file."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchda.observations.tables import limits


@dataclass(frozen=True)
class Rows:
    times: np.ndarray
    lines: np.ndarray  # where each row's time is written
    values: dict[str, np.ndarray]
    value_lines: dict[str, np.ndarray]  # in long layout, where each value is written


def sort_rows(rows: Rows) -> Rows:
    """Sorts by time, and rows at one time by their values, with missing ones last."""
    if (rows.times[1:] > rows.times[:-1]).all():
        return rows
    order = np.argsort(rows.times, kind="stable")
    times = rows.times[order]
    repeats = np.flatnonzero(times[1:] == times[:-1])
    if len(repeats):
        tied = np.union1d(repeats, repeats + 1)
        keys = [values[order[tied]] for values in reversed(rows.values.values())]
        order[tied] = order[tied][np.lexsort([*keys, times[tied]])]
    return Rows(
        times,
        rows.lines[order],
        {name: values[order] for name, values in rows.values.items()},
        {name: lines[order] for name, lines in rows.value_lines.items()},
    )


def widen(
    source: str, times: np.ndarray, lines: np.ndarray, values: np.ndarray, members: Mapping[str, np.ndarray]
) -> Rows:
    """A long table as a wide one. `members` holds the rows of each name; its repeats at one time get further rows."""
    moments, first, moment_of = np.unique(times, return_index=True, return_inverse=True)
    depth = np.ones(len(moments), dtype=np.int64)
    placed = {}
    for name, rows in members.items():
        rows = rows[np.lexsort([values[rows], moment_of[rows]])]
        moment = moment_of[rows]
        repeat = np.arange(len(rows)) - np.searchsorted(moment, moment)
        np.maximum.at(depth, moment, repeat + 1)
        placed[name] = rows, moment, repeat
    limits.check_shape(source, int(depth.sum()), len(members) + 1)
    top = np.cumsum(depth) - depth
    wide = Rows(np.repeat(moments, depth), np.repeat(lines[first], depth), {}, {})
    for name, (rows, moment, repeat) in placed.items():
        wide.values[name] = np.full(len(wide.times), np.nan)
        wide.values[name][top[moment] + repeat] = values[rows]
        wide.value_lines[name] = wide.lines.copy()
        wide.value_lines[name][top[moment] + repeat] = lines[rows]
    return wide
