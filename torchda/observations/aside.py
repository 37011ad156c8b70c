"""The list of the reports that were set aside."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchda.observations.moving import GATE, REASONS
from torchda.observations.sensors import SensorSet

EVERY_RUN = -1
COLUMNS = ("name", "sensor", "time", "value", "reason", "run")  # A model's dimensions come before the value.


def joined_aside(lists: Iterable[pd.DataFrame]) -> pd.DataFrame:
    if not (lists := [own for own in lists if len(own)]):
        return pd.DataFrame(columns=COLUMNS)
    return pd.concat(lists).sort_values("time", kind="stable", ignore_index=True)


def listed_aside(
    sensors: SensorSet,
    times: np.ndarray,
    values: Tensor,
    tracks: Mapping[str, Tensor],
    names: Mapping[str, np.ndarray],
    rejected: Tensor,
    runs: Sequence[int],
) -> pd.DataFrame:
    """A line for each report, in order of time. One that all runs set aside for its position stands once.

    Args:
        times: Of the first rows, which are those that are listed.
        values: (runs or 1, rows, columns).
        tracks: By moving sensor, its positions (rows, count, coordinates), as `names` has its reports' names.
        rejected: The run, row and column (3, count) of each value that the gate turned away.
        runs: Their numbers.
    """
    found = [np.zeros((4, 0), int)]
    for row in range(len(times) if sensors.moving or sensors.unusable is not None else 0):
        reasons = sensors.reasons(sensors.stencils({name: own[row] for name, own in tracks.items()})).numpy()
        columns = np.flatnonzero(reasons * ~values[0, row].isnan().numpy())
        found.append(np.stack(np.broadcast_arrays(EVERY_RUN, row, columns, reasons[columns])))
    found.append(np.vstack([rejected.numpy(), np.full(rejected.shape[1], GATE)]))
    table = np.concatenate(found, 1)
    run, rows, columns, reasons = table[:, np.lexsort(table[[0, 2, 1]])]
    owners, labels = np.empty(len(rows), object), np.array([sensors.columns[own] for own in columns], object)
    positions = sensors.known_positions()[columns]
    for name, place in sensors.places.items():
        own = (columns >= place.start) & (columns < place.stop)
        owners[own], cells = name, (rows[own], columns[own] - place.start)
        if name in tracks:
            positions[own] = sensors.moving[name].placed(torch.from_numpy(tracks[name].numpy()[cells])).numpy()
            labels[own] = names[name][cells] if name in names else ""
    lines: dict[str, Any] = {"name": labels, "sensor": owners, "time": times[rows]}
    if not sensors.model.positions.isnan().all():
        taken = {*COLUMNS, "group"}
        axes = [
            f"{own}_position" if own in taken else own for own in sensors.model.geometry.labels(sensors.model.indexed)
        ]
        lines |= zip(axes, positions.T, strict=True)
    lines["value"] = values.expand(len(runs), -1, -1).numpy()[run.clip(0), rows, columns]
    lines |= {"reason": np.array(REASONS, object)[reasons], "run": np.append(runs, EVERY_RUN)[run]}
    return pd.DataFrame(lines)
