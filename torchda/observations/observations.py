"""A record of measurements: of one system, or of many realisations, and in a twin experiment with its truth."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent, sent_indices, sent_numbers
from torchda.errors import InputError
from torchda.models.model import Model
from torchda.observations.inputs import Input
from torchda.observations.sensors import Sensor


@dataclass(frozen=True)
class Truth:
    """What a twin experiment's measurements were taken from, or what the user supplied for the rows' times."""

    times: np.ndarray  # (steps,): every integration step, the start included
    values: Tensor  # (runs, steps, variables)
    model: Model
    compile_seconds: float = 0.0
    samples: Tensor | None = None  # (rows, points, states), if the truth is a distribution; `values` is then its mean.
    weights: Tensor | None = None  # (variables,): how much each counts, in one that was supplied. That may have NaN.

    @property
    def supplied(self) -> bool:
        return self.weights is not None

    def for_model(self, model: Model, runs: int) -> "Truth":
        """In the variables of the filter's model, which may estimate what the simulation took as known."""
        if model.names == self.model.names:
            return replace(self, values=self.values.expand(runs, -1, -1))
        columns = []
        for name, variable in model.variables.items():
            own = self.model.variables.get(name)
            known = self.model.constants.get(name, torch.full((variable.size,), math.nan, device="cpu")).flatten()
            known = sent(known, self.values)
            columns.append(self.values[..., own.place] if own else known.expand(*self.values.shape[:2], -1))
            if columns[-1].shape[-1] != variable.size or (not own and variable.place.start < model.state_size):
                raise InputError(f"'{name}' does not match the model that simulated these observations.")
        return replace(self, values=torch.cat(columns, -1).expand(runs, -1, -1), model=model)

    def first_run(self) -> "Truth":
        return Truth(self.times, self.values[:1], self.model)

    def at(self, times: np.ndarray) -> Tensor:
        """(runs, times, variables); linear between steps, which only a forecast on another grid needs."""
        first = int(np.searchsorted(self.times, times[0])) if len(times) else 0
        if np.array_equal(times, self.times[steps := slice(first, first + len(times))]):  # As a trajectory's are.
            return self.values[:, steps].clone()
        upto = np.searchsorted(self.times, times).clip(1, max(1, len(self.times) - 1)) % len(self.times)
        if np.array_equal(times, self.times[upto]):
            return self._steps(upto)
        width = self.times[upto] - self.times[upto - 1]
        behind = np.divide(self.times[upto] - times, width, out=np.zeros(len(times)), where=width > 0)
        position = upto - behind.clip(0, 1)
        nearest = np.round(position)
        if np.abs(position - nearest).max(initial=0) < 1e-6:
            return self._steps(nearest)
        before, after = (self._steps(edge(position)) for edge in (np.floor, np.ceil))
        return torch.lerp(before, after, sent_numbers(position % 1, before)[:, None])

    def _steps(self, numbers: np.ndarray) -> Tensor:
        return self.values.index_select(1, sent_indices(numbers.astype(np.int64), self.values))


@dataclass(frozen=True)
class Realisations:
    """Measurements of many realisations of a system, each at known values of its random inputs.

    Both tensors are (runs or 1, rows, realisations, ·), and NaN where a row has fewer or a value is missing.
    """

    names: Sequence[str]  # Of the variables that are the random inputs.
    inputs: Tensor
    values: Tensor

    def row(self, index: int) -> "Realisations":
        """One row's, without the axis of rows."""
        return Realisations(self.names, self.inputs[:, index], self.values[:, index])


def grouped(times: np.ndarray, names: Sequence[str], inputs: Tensor, values: Tensor) -> tuple[np.ndarray, Realisations]:
    """From a table's lines in order of time, the distinct times and the realisations at each."""
    distinct, first, rows = np.unique(times, return_index=True, return_inverse=True)
    places = np.arange(len(times)) - first[rows]

    def laid_out(lines: Tensor) -> Tensor:
        table = lines.new_full((1, len(distinct), places.max() + 1, lines.shape[1]), math.nan)
        table[0, torch.from_numpy(rows), torch.from_numpy(places)] = lines
        return table

    return distinct, Realisations(names, laid_out(inputs), laid_out(values))


@dataclass(frozen=True, repr=False)
class Observations:
    """Rows of measurements in order of time; made by `read_observations` or `simulate`.

    Args:
        sensors: By name, what is measured and with which noise.
        times: (rows,): numbers, or dates in UTC.
        columns: The names of the measured values.
        values: (runs or 1, rows, columns), with NaN where nothing was measured.
        std: (rows, columns), if some sensor takes its noise from a column.
        inputs: The columns that drive the model.
        input_values: (rows, inputs).
        time_unit: For dates, the unit of the model's time.
        timezone: The zone of dates that name none.
        report: What was read from the table.
        truth: What a twin experiment measured.
        realisations: If each row holds many; `values` is then their mean.
        censored: In the shape of `values`: −1 where all that is known is "below the value", and +1 for "above".
        groups: (rows,): each row's group.
        truths: In place of `truth`, if there are groups.
        start: The one that a twin experiment was given.
        tracks: Each moving sensor's positions (rows, count, dimensions), with NaN where a row has fewer measurements.
        names: For those whose table names its reports, that text (rows, count).
        origin: The date from which the times count, if the table's were in a climate model's own calendar.
    """

    sensors: Mapping[str, Sensor]
    times: np.ndarray
    columns: Sequence[str]
    values: Tensor
    std: Tensor | None = None
    inputs: Mapping[str, Input] = field(default_factory=dict)
    input_values: np.ndarray | None = None
    time_unit: str = "days"
    timezone: Any = None
    report: Any = None
    truth: Truth | None = None
    realisations: Realisations | None = None
    censored: Tensor | None = None
    groups: np.ndarray | None = None
    truths: Mapping[str, Truth] = field(default_factory=dict)
    start: Any = None
    tracks: Mapping[str, Tensor] = field(default_factory=dict)
    names: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    origin: Any = None

    @property
    def group(self) -> str | None:
        """The first row's."""
        return None if self.groups is None else str(self.groups[0])

    def rows_by_group(self) -> dict[str | None, np.ndarray]:
        """The numbers of each group's rows, by its name; without groups, all of them under None."""
        if self.groups is None:
            return {None: np.arange(len(self.times))}
        names, codes, counts = np.unique(self.groups.astype(str), return_inverse=True, return_counts=True)
        rows = dict(zip(names.tolist(), np.split(codes.argsort(kind="stable"), counts.cumsum()[:-1]), strict=True))
        return {name: rows[name] for name in sorted(rows, key=_in_natural_order)}

    def by_group(self) -> list["Observations"]:
        """Each group's own rows; without groups, all of them."""
        if self.groups is None:
            return [self]
        return [
            replace(
                self,
                times=self.times[rows],
                values=self.values[:, rows],
                std=None if self.std is None else self.std[rows],
                input_values=None if self.input_values is None else self.input_values[rows],
                censored=None if self.censored is None else self.censored[:, rows],
                groups=self.groups[rows],
                truth=self.truths.get(str(name)),
                truths={},
                tracks={sensor: track[rows] for sensor, track in self.tracks.items()},
                names={sensor: own[rows] for sensor, own in self.names.items()},
            )
            for name, rows in self.rows_by_group().items()
        ]

    @property
    def withholds(self) -> bool:
        return not all(sensor.assimilate for sensor in self.sensors.values())

    def only(self, assimilated: bool) -> "Observations":
        """The same rows, with just the sensors that are assimilated, or just those that are withheld."""
        if assimilated and not self.withholds:
            return self
        if self.crowd:
            raise InputError("With realisations no sensor can be withheld. Leave assimilate=False out.")
        sensors = {name: own for name, own in self.sensors.items() if own.assimilate == assimilated}
        chosen = np.flatnonzero([name in sensors for name in self.owners()]).tolist()
        has_std = self.std is not None and any(own.std_column is not None for own in sensors.values())
        censored = None if self.censored is None else self.censored[..., chosen]
        return replace(
            self,
            sensors=sensors,
            columns=[self.columns[place] for place in chosen],
            values=self.values[..., chosen],
            std=self.std[:, chosen] if has_std and self.std is not None else None,
            censored=censored if censored is not None and censored.any() else None,
            tracks={name: track for name, track in self.tracks.items() if name in sensors},
        )

    def owners(self) -> list[str]:
        """Each column's sensor."""
        listed = {column: name for name, own in self.sensors.items() for column in own.columns or ()}
        listed |= {name: name for name, own in self.sensors.items() if not own.columns}
        return [listed.get(column, column.rpartition("[")[0]) for column in self.columns]

    @property
    def crowd(self) -> int:
        """The most realisations in a row; zero for the measurements of one trajectory."""
        return 0 if self.realisations is None else self.realisations.values.shape[2]

    def for_runs(self, runs: slice) -> "Observations":
        """Some of the runs, unless all share the same data."""
        if len(self.values) == 1:
            return self
        truth, many = self.truth, self.realisations
        return replace(
            self,
            values=self.values[runs],
            censored=None if self.censored is None else self.censored[runs],
            truth=truth and replace(truth, values=truth.values[runs]),
            realisations=many and replace(many, inputs=many.inputs[runs], values=many.values[runs]),
        )

    def __repr__(self) -> str:
        if self.report is None:
            many = f" in {self.crowd} realisations" if self.crowd else ""
            many += f" in {len(self.truths)} groups" if self.truths else ""
            return (
                f"Simulated {len(self.times)} rows of {len(self.columns)} values{many} for {len(self.values)} run(s)."
            )
        unit = f"\nThe model's time is in {self.time_unit}." if self.times.dtype.kind == "M" else ""
        return f"{self.report}{unit}"


def _in_natural_order(name: str) -> tuple[list[int | str], str]:
    """Puts group 2 before group 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))], name
