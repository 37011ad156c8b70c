"""From the cells of a table to observations."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchda.errors import AssimilationWarning, InputError, listed_names, require_number
from torchda.noise import Binomial
from torchda.observations.clock import unit_named
from torchda.observations.inputs import Input, as_inputs
from torchda.observations.observations import Observations, grouped
from torchda.observations.sensors import Sensor, in_order
from torchda.observations.tracks import gathered, positions_of


class Arranged(NamedTuple):
    """Each is (rows, columns), as `Observations` holds it."""

    values: Tensor
    std: Tensor | None
    censored: Tensor | None


def arrange(
    sensors: Mapping[str, Sensor],
    columns: Mapping[str, Sequence[str]],
    cells: Mapping[str, np.ndarray],
    sides: Mapping[str, np.ndarray],
    locate: Callable[[int, str], str],
    beside: Mapping[str, str] | None = None,
) -> Arranged:
    """Each sensor's `columns`, checked against its noise law. `sides` are those of the columns with censored cells.

    `beside` says which cells hold a column's standard deviations, where it has its own part of a long table's.
    """

    def refuse(bad: np.ndarray, column: str, cause: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise InputError(f"{locate(row, column)}: {cause} (found {cells[column][row]:g}).")

    values, deviations, censored = [], [], []
    for name, sensor in sensors.items():
        for index, column in enumerate(columns[name]):
            measured, std = cells[column], np.zeros_like(cells[column])
            refuse(np.isinf(measured), column, "a measurement must be finite, or left empty")
            if sensor.law.logarithmic:
                refuse(measured <= 0, column, "log-normal noise needs positive values; leave the cell empty instead")
            side, kind = sides.get(column, np.zeros(len(measured), np.int8)), type(law := sensor.law).__name__
            if not law.censorable:
                refuse(side != 0, column, f"{kind} noise takes no censored values; Gaussian and LogNormal do")
            if law.counts:
                refuse(measured < 0, column, f"{kind} noise needs counts, which cannot be negative")
                measured = _between_counts(measured, side)
                refuse((measured < 0) & (side < 0), column, "no count lies below zero")
            if isinstance(law, Binomial):
                named = law.varying["trials"].source if law.varying else None
                trials = cells.get(str(named), law.trials.expand(len(columns[name]))[index].item())
                refuse((measured > trials) & (side >= 0), column, "a count cannot exceed the number of trials")
            if sensor.std_column is not None:
                source = sensor.std_column if sensor.std_column in cells else f"{sensor.std_column}[{index}]"
                if (source := (beside or {}).get(column, source)) not in cells:
                    raise InputError(f"Sensor '{name}' takes its noise from '{sensor.std_column}', which is not given.")
                usable = np.isfinite(cells[source]) & (cells[source] >= 0)
                refuse(~np.isnan(measured) & ~usable, source, f"'{column}' needs a standard deviation of zero or more")
                std = np.where(usable, cells[source], 0.0)
            values.append(measured)
            deviations.append(std)
            censored.append(np.sign(side))
    per_value = any(sensor.std_column is not None for sensor in sensors.values())
    measurements, stds, signs = (torch.from_numpy(np.stack(part, -1)) for part in (values, deviations, censored))
    return Arranged(measurements, stds if per_value else None, signs if signs.any() else None)


def _between_counts(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Puts each limit half way between the last count that it allows and the first that it does not."""
    inclusive = abs(sides) == 2
    upwards = np.where(inclusive, sides < 0, sides > 0)
    return np.where(sides == 0, values, np.where(upwards, np.floor(values) + 0.5, np.ceil(values) - 0.5))


def read_observations(
    source: Any,
    sensors: Mapping[str, Sensor],
    time: str | Sequence[str] | float | None = None,
    *,
    time_unit: str = "days",
    inputs: Mapping[str, Input | str] | None = None,
    random_inputs: Mapping[str, str] | None = None,
    group: str | None = None,
    window: float | None = None,
    **options: Any,
) -> Observations:
    """Reads measurements from a text, spreadsheet, Parquet or NetCDF file, or from a pandas or xarray object.

    Args:
        source: The file's path, the object, or a dictionary of columns.
        sensors: What each column measures. Other columns are ignored. With `{}` the table gives just times, inputs
            and groups, for a prediction.
        time: The column of times or dates, or a pair: the date's and the clock's. Usual names may be left out.
            For reports on a track that are all at one time, it may be that number.
        time_unit: For dates and elapsed times, the unit of the model's time.
        inputs: The columns that drive the model.
        random_inputs: For a table of realisations, one to a line: by column, the variable whose value it gives.
        group: The column that tells subjects, batches or specimens apart. Each has states of its own.
        window: Gathers the lines of moving sensors into rows at the nearest multiple of this length of time.
        options: Settle what the table leaves ambiguous; docs/tables.md lists them.
    """
    from torchda.io.tables import read_table

    sensors, known = {} if sensors == {} else in_order(sensors), as_inputs(inputs)
    measured = [column for name, sensor in sensors.items() for column in sensor.columns or [name]]
    wanted = measured + [sensor.std_column for sensor in sensors.values() if sensor.std_column is not None]
    if random_inputs and (not isinstance(random_inputs, Mapping) or known or group or len(wanted) > len(measured)):
        raise InputError(
            'random_inputs is a dictionary such as {"column": "variable"}, and goes with neither inputs, groups nor a '
            "column of standard deviations."
        )
    drawn = dict(random_inputs or {})
    wanted, censorable = list(dict.fromkeys([*wanted, *known, *drawn])), [] if drawn else measured
    moving = _moving(sensors, window, bool(drawn))
    tracks = {(own.columns or [name])[0]: _beside(own) for name, own in moving.items()}
    wanted = list(dict.fromkeys([*wanted, *(column for own in tracks.values() for column in own)]))
    doses = [column for column, given in known.items() if given.adds_to is not None]
    roles: dict[str, Any] = {"censorable": censorable, "tracks": tracks, "inputs": list(known), "doses": doses}
    roles["sudden"] = [column for column in doses if _may_show_at_once(known[column], sensors)]
    noisy = [(name, own) for name, own in sensors.items() if own.std_column is not None and name not in moving]
    roles["deviations"] = [(column, own.std_column) for name, own in noisy for column in own.columns or [name]]
    roles["labels"] = {column: own.names for column, own in zip(tracks, moving.values(), strict=True)}
    table = read_table(source, wanted, time=time, group=group, time_unit=time_unit, **roles, **options)
    if table.separating and not drawn:
        warnings.warn(
            f"Times repeat in the table, and the column '{table.separating[0]}' tells those rows apart. They are taken "
            f"as measurements of one system. If they are of several, give group='{table.separating[0]}'.",
            AssimilationWarning,
            stacklevel=2,
        )

    components = defaultdict(list)
    for key in table.values:
        for name in {key, key.rpartition("[")[0]}:
            components[name].append(key)
    columns = {name: sensor.columns or components[name] for name, sensor in sensors.items()}
    columns |= {name: components[own.columns[0]] for name, own in moving.items() if own.columns}
    if vectors := [column for column in (*known, *drawn) if column not in table.values]:
        raise InputError(f"Input '{vectors[0]}' spans several columns. Name each one as an input of its own.")
    values, std, censored = Arranged(torch.from_numpy(np.empty((len(table.times), 0))), None, None)
    if sensors:
        values, std, censored = arrange(sensors, columns, table.values, table.censored, table.locate, table.deviations)
    times, realisations = table.times, None
    if drawn:
        draws = np.stack([table.values[column] for column in drawn], -1)
        for row, column in np.argwhere(~np.isfinite(draws) & ~values.isnan().all(1, keepdim=True).numpy())[:1]:
            raise InputError(f"{table.locate(row, list(drawn)[column])}: a realisation needs all its random inputs.")
        times, realisations = grouped(times, list(drawn.values()), torch.from_numpy(draws), values)
        values = realisations.values[0].nanmean(1)
    lines = Observations(
        sensors,
        times,
        [column for names in columns.values() for column in names],
        values[None],
        std,
        known,
        np.stack([table.values[column] for column in known], -1) if known else None,
        unit_named(time_unit),
        table.timezone,
        replace(table.report, notes=(*table.report.notes, *_filled(known, table.values, table.groups))),
        realisations=realisations,
        censored=None if censored is None else censored[None],
        groups=table.groups,
        origin=table.origin,
    )
    if not moving:
        return lines
    axes = {name: {axis: components[axis] for axis in own.track_columns} for name, own in moving.items()}
    positions = {name: positions_of(name, columns[name], axes[name], table.values, table.locate) for name in moving}
    named = [name for name in moving if columns[name][0] in table.labels]
    labels = {name: np.stack([table.labels[column] for column in columns[name]], 1) for name in named}
    return gathered(lines, columns, positions, labels, window)


def _may_show_at_once(dose: Input, sensors: Mapping[str, Sensor]) -> bool:
    """Whether it can matter if a measurement comes just before the dose or just after it."""
    if dose.delay != 0:
        return False
    if not sensors or any(callable(sensor.measures) for sensor in sensors.values()):
        return True
    measured = (name for sensor in sensors.values() for name in listed_names("measures", sensor.measures))
    return str(dose.adds_to).partition("[")[0] in {name.partition("[")[0] for name in measured}


def _filled(inputs: Mapping[str, Input], cells: Mapping[str, np.ndarray], groups: np.ndarray | None) -> Iterator[str]:
    """Says how many empty cells each input has after its first value, and what takes their place."""
    for column, given in inputs.items():
        empty = pd.Series(np.isnan(cells[column]))
        is_before_any = empty.cummin() if groups is None else empty.groupby(groups).cummin()
        count = (empty if given.initial is not None else empty & ~is_before_any).sum()
        if count and given.adds_to is None:
            filling = (
                "with the value before them; write 0 where it stops" if given.interpolation == "hold" else "linearly"
            )
            yield f"Filled {count:,} empty cell{'s' * int(count > 1)} of the input {column!r} {filling}."


def _moving(sensors: Mapping[str, Sensor], window: float | None, realisations: bool) -> dict[str, Sensor]:
    moving = {name: sensor for name, sensor in sensors.items() if sensor.track is not None}
    for name, sensor in moving.items():
        if callable(sensor.track):
            raise InputError(
                f"The track of sensor '{name}' is a function, which is for twin experiments. For a table, name the "
                'columns of its positions, as in track=["lon", "lat"].'
            )
        if realisations:
            raise InputError(
                "With realisations, each column must measure a state of its own, so no sensor has a track."
            )
    if window is not None:
        require_number("window", window, 0, above=True)
        if not moving:
            raise InputError("window gathers the lines of a sensor with a track, and none has one. Leave it out.")
    return moving


def _beside(sensor: Sensor) -> list[str]:
    """The columns that belong to each of a moving sensor's values."""
    return sensor.track_columns + ([] if sensor.std_column is None else [sensor.std_column])
