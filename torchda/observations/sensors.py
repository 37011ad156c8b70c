"""What the columns of a table measure, and with which noise."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.devices import sent
from torchda.errors import InputError, as_numbers, listed_names, require_flag, require_integer
from torchda.models.functions import MemberFunction, listed
from torchda.models.geometry import BEYOND_POLE
from torchda.models.layout import component_names
from torchda.models.model import Model
from torchda.noise import Binomial, Gaussian, NoiseLaw
from torchda.observations.moving import MASKED, Field, MovingSensor, Pointwise, Stencil
from torchda.observations.noise_arguments import NoiseArguments

Reading = Callable[[Any, Any, Any], Sequence[Any]]  # From (t, x, p) to a sensor's values.


@dataclass(frozen=True)
class Sensor:
    """One measured quantity, scalar or array.

    Args:
        measures: A variable (`"I"`, `"x[::2]"`, `"field[2,3]"`), a list of them, or a function `(t, x, p)`.
        noise: A Gaussian standard deviation or a function `(t, x, p)` that gives one, a law from `torchda.noise`, or
            the name of the column that holds each value's standard deviation.
        columns: The columns of a vector's components, if they are not `name[0]`, `name[1]`, ...
        position: With a field's name, where its station stands, or its stations (count, dimensions): the field is
            interpolated there. With a function, where that measures, for localised filters.
        track: Makes it read a field at other positions in each row. It names the columns that hold them, one for each
            dimension; or for a twin experiment it is a function `(t, rng)` that gives them, as (count, dimensions).
            If it `measures` a function, that gets each field's value at one position.
        names: With a track, the column that names each report's station or platform. Usual headings may be left out.
        count: With a track, the most measurements in one row. Only live use needs it.
        assimilate: False withholds its values: they are predicted and scored, and change no estimate or likelihood.
    """

    measures: str | Sequence[str] | Callable[[Any, Any, Any], Any]
    noise: Any
    _: KW_ONLY
    columns: Sequence[str] | None = None
    position: Any = None
    track: str | Sequence[str] | Callable[[float, Generator], Any] | None = None
    names: str | None = None
    count: int | None = None
    assimilate: bool = True
    law: NoiseLaw = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        names = isinstance(self.measures, Sequence) and all(isinstance(name, str) for name in self.measures)
        if not (callable(self.measures) or (names and self.measures)):
            raise InputError(f"A sensor measures a name, a list of names or a function, not {self.measures!r}.")
        require_flag("assimilate", self.assimilate)
        law = 0.0 if isinstance(self.noise, str) else self.noise
        object.__setattr__(self, "law", law if isinstance(law, NoiseLaw) else Gaussian(law))
        if self.track is not None:
            self._check_track()
        elif self.count is not None or self.names is not None:
            option = "names" if self.count is None else "count"
            raise InputError(f"{option} is for a sensor with a track. Leave it out, or give the track.")

    def _check_track(self) -> None:
        if not (isinstance(self.measures, str) or callable(self.measures)) or self.position is not None:
            raise InputError(
                'A sensor with a track measures one field by its name, such as "h", or a function, and has no position.'
            )
        if self.names is not None and (callable(self.track) or not isinstance(self.names, str)):
            raise InputError('names is the heading of a column beside those of the track, as in names="station".')
        if self.count is not None:
            require_integer("count", self.count, 1)
        if isinstance(self.law, Binomial) or self.law.period is not None:
            raise InputError(
                f"A sensor with a track cannot have {type(self.law).__name__} noise. Use another law, or fixed sensors."
            )
        if callable(self.track):
            return
        if len(set(self.track_columns)) != max(1, len(self.track_columns)):
            raise InputError(f"track names a different column for each dimension, not {self.track!r}.")
        if self.law.size not in (None, 1) or isinstance(self.columns, str) or len(self.columns or [""]) > 1:
            raise InputError(
                'A sensor with a track has one column of values, as in columns=["sla"], and one noise level. For a '
                "level on each line, let noise name a column."
            )

    @property
    def track_columns(self) -> list[str]:
        """The columns that hold its positions, if its track names any."""
        return [] if self.track is None or callable(self.track) else listed_names("track", self.track)

    @property
    def std_column(self) -> str | None:
        """The column that holds each value's standard deviation, if its noise names one."""
        return self.noise if isinstance(self.noise, str) else None


def in_order(sensors: Mapping[str, Sensor]) -> dict[str, Sensor]:
    """The sensors sorted by name, so that the order in which they were listed changes no random draw."""
    if not isinstance(sensors, Mapping) or not sensors:
        raise InputError("sensors must be a dictionary from column names to Sensor objects, with at least one entry.")
    for name, sensor in sensors.items():
        if not isinstance(name, str) or not isinstance(sensor, Sensor):
            raise InputError(f"sensors maps a column's name to a Sensor, not {name!r} to {sensor!r}.")
    return dict(sorted(sensors.items()))


def withheld_among(sensors: Mapping[str, Sensor]) -> dict[str, Sensor]:
    withheld = {name: own for name, own in in_order(sensors).items() if not own.assimilate}
    if len(withheld) == len(sensors):
        raise InputError(
            "Every sensor has assimilate=False, which leaves nothing to learn from. To score the model without "
            "measurements, let one be assimilated and take the filter free, da.filters.FreeRun()."
        )
    return withheld


def none_withheld(sensors: Mapping[str, Sensor]) -> dict[str, Sensor]:
    """For a prediction, which treats all alike."""
    return {name: own if own.assimilate else replace(own, assimilate=True) for name, own in sensors.items()}


def _require_on_the_sphere(name: str, position: Any, dimensions: int) -> None:
    latitudes = as_numbers(f"The position of sensor '{name}'", position).flatten()[1::dimensions]
    for latitude in latitudes[latitudes.abs() > BEYOND_POLE].tolist():
        raise InputError(
            f"Sensor '{name}' has the latitude {latitude:g}, beyond a pole. Positions on a sphere are (longitude, "
            "latitude) in degrees."
        )


def _merged(laws: list[tuple[slice, NoiseLaw]]) -> list[tuple[slice, NoiseLaw]]:
    """Plain Gaussian sensors that stand side by side become one law, so that they cost one call."""
    merged: list[tuple[slice, NoiseLaw]] = []
    for plain, members in groupby(laws, lambda entry: type(entry[1]) is Gaussian and not entry[1].varying):
        group: list[Any] = list(members)
        if plain:
            levels = torch.cat([law.std.expand(place.stop - place.start) for place, law in group])
            group = [(slice(group[0][0].start, group[-1][0].stop), Gaussian(levels))]
        merged += group
    return merged


class SensorSet:
    """Sensors bound to a model, side by side in one vector of columns."""

    def __init__(self, model: Model, sensors: Mapping[str, Sensor], time: float, inputs: Sequence[str] = ()) -> None:
        self.model, self.sensors = model, in_order(sensors)
        self.columns: list[str] = []
        self.places: dict[str, slice] = {}
        self.variables: list[int] = []  # The variable that each column measures, or -1 for a function or a track.
        self.moving: dict[str, MovingSensor] = {}
        self.stations: dict[str, Stencil] = {}  # Sensors that stay in place between the nodes. Each is a function too.
        self.functions: dict[str, MemberFunction] = {}
        self.arguments = NoiseArguments(model, time, inputs)
        self._fields: dict[str, Field] = {}
        self._given: dict[str, Tensor] = {}  # The stations' positions.
        self._sites: list[int] = []  # The variable where each column lies, if the sensor names one.
        for name, sensor in self.sensors.items():
            if sensor.track is None:
                self._add(name, sensor, time, inputs)
            else:
                self._add_moving(name, sensor, time, inputs)
        if len(set(self.columns)) < len(self.columns):
            raise InputError("Two sensors read the same column. Give each column one sensor.")
        self.laws = _merged([(self.places[name], sensor.law) for name, sensor in self.sensors.items()])
        # Whether all noise is normal, independent and of known levels.
        self.plain_noise = all(type(law) is Gaussian and not law.varying for _, law in self.laws)
        self.logarithmic = [place for place, law in self.laws if law.logarithmic]
        self.periodic = [(place, law.period) for place, law in self.laws if law.period is not None]
        # Whether a finite member may have readings or noise levels that are not finite.
        pointwise = any(own.pointwise for own in self.moving.values())
        self.may_fail = bool(self.functions or pointwise or self.arguments.functions or self.logarithmic)
        self._index = torch.tensor(self._sites, device="cpu").clamp_min(0)
        self._named = torch.tensor(self._sites, device="cpu") >= 0
        self._identity = self.variables == list(range(model.size))
        for name, sensor in self.sensors.items() if model.sphere is not None else ():
            if sensor.position is not None:
                _require_on_the_sphere(name, self._given.get(name, sensor.position), model.positions.shape[1])
        # Whether the columns are linear in the variables, on the scales on which both are updated.
        transformed = self.functions or pointwise or self.logarithmic or self.periodic
        fields = [int(field.variables[0]) for own in self.moving.values() for field in own.fields]
        self.linear = not (transformed or {*self.variables, *fields} & set(model.logarithmic))
        # The columns that are set aside in every row, if there are any.
        self.unusable = far if (far := self.far({})).any() else None

    def stencils(self, tracks: Mapping[str, Tensor]) -> dict[str, Stencil]:
        """From each moving sensor's positions (count, dimensions) in one row."""
        if tracks.keys() != self.moving.keys():
            name = min(tracks.keys() ^ self.moving.keys())
            raise InputError(f"Sensor '{name}' needs a track if, and only if, the observations were made with one.")
        return {name: own.at(tracks[name]) for name, own in self.moving.items()}

    def reasons(self, stencils: Mapping[str, Stencil]) -> Tensor:
        """For each column (columns,) of a row, which of the `REASONS` sets it aside for its position."""
        reasons = torch.zeros(len(self.columns), dtype=torch.int8, device="cpu")
        if self.model.masked is not None:
            reasons[self.model.masked[self._index] & self._named] = MASKED
        for name, stencil in (*self.stations.items(), *stencils.items()):
            reasons[self.places[name]] = stencil.reasons
        return reasons

    def far(self, stencils: Mapping[str, Stencil]) -> Tensor:
        return self.reasons(stencils) > 0

    def measure(
        self, values: Tensor, time: float, inputs: Sequence[float] = (), stencils: Mapping[str, Stencil] | None = None
    ) -> Tensor:
        """What the sensors would read without noise: (..., variables) to (..., columns)."""
        if self._identity:
            return values
        readings = values.index_select(-1, sent(self._index, values))
        for name, function in self.functions.items():
            readings[..., self.places[name]] = function.at(values, time, inputs)
        for name in self.moving:
            if not stencils:
                raise InputError(f"Sensor '{name}' moves, so only a row can be predicted. Use measurement.predict.")
            readings[..., self.places[name]] = self.moving[name].read(stencils[name], values, time, inputs)
        return readings

    def laws_given(self, arguments: Tensor | None) -> list[tuple[slice, NoiseLaw]]:
        """`laws`, with the members' own values of the arguments that vary."""
        if not self.arguments.functions:
            return self.laws
        return [(self.places[name], self.arguments.law(name, own.law, arguments)) for name, own in self.sensors.items()]

    def to_noise_scale(self, readings: Tensor) -> Tensor:
        """Takes the logarithm of the columns whose noise acts on it."""
        scaled = readings.clone() if self.logarithmic else readings
        for place in self.logarithmic:
            empty = readings[..., place] <= 0  # The logarithm's slope there would spoil the whole gradient.
            scaled[..., place] = readings[..., place].masked_fill(empty, 1.0).log().masked_fill(empty, -math.inf)
        return scaled

    @property
    def positions(self) -> Tensor:
        """(columns, dimensions), with NaN for a column that has no place in space."""
        for name in self.moving:
            raise InputError(f"Sensor '{name}' moves, and this filter needs sensors that stay in place. Use letkf.")
        return self._fixed_positions

    def positions_in(self, stencils: Mapping[str, Stencil]) -> Tensor:
        """`positions` in one row, also with NaN for a moving sensor's padding."""
        table = self._fixed_positions.clone() if self.moving else self._fixed_positions
        for name in self.moving:
            table[self.places[name]] = stencils[name].positions if stencils else math.nan
        return table

    def known_positions(self) -> np.ndarray:
        """(columns, dimensions), for a record. What moves, is missing or is unusable is NaN."""
        variables = np.array(self.variables)
        table = self.model.positions.detach().numpy()[variables]
        table[variables < 0] = math.nan
        for name, sensor in self.sensors.items():
            rows = table[self.places[name]]
            if (position := self._given.get(name, sensor.position)) is not None:
                with suppress(InputError, ValueError):
                    rows[:] = as_numbers("position", position).detach().numpy().reshape(rows.shape)
        return table

    @cached_property
    def _fixed_positions(self) -> Tensor:
        table = self.model.positions[self._index]
        for name, sensor in self.sensors.items():
            rows = table[self.places[name]]
            if name in self.moving:
                continue
            if name in self.stations:
                rows.copy_(self.stations[name].positions.where(~self.stations[name].far[:, None], rows))
            elif sensor.position is not None:
                position = as_numbers(f"The position of sensor '{name}'", sensor.position)
                if position.numel() != rows.numel():
                    raise InputError(f"The position of sensor '{name}' needs the shape {tuple(rows.shape)}.")
                rows.copy_(position.reshape(rows.shape))
            elif callable(sensor.measures) and not self.model.positions.isnan().all():
                raise InputError(f"A localised filter needs to know where sensor '{name}' is. Give it a position.")
            elif callable(sensor.measures):
                rows.fill_(math.nan)
        return table

    def _add(self, name: str, sensor: Sensor, time: float, inputs: Sequence[str]) -> None:
        measures, shape = sensor.measures, tuple[int, ...]()
        if callable(measures):
            function, sites = listed(measures), None
        elif isinstance(measures, str) and self._interpolates(name, measures, sensor.position):
            function, sites = self._at_stations(name, measures, sensor.position), None
        else:
            names = [measures] if isinstance(measures, str) else measures
            function = self._selecting(names)
            sites = [index for measured in names for index in self.model.locate(measured)]
            shape = self.model.selection(names[0])[1].shape
        if isinstance(sensor.law, Binomial):
            function = self._expected_count(name, sensor.law, function)
        if sites is None or isinstance(sensor.law, Binomial):
            self.functions[name] = MemberFunction(self.model, function, f"Sensor '{name}'", time, inputs)
            shape, sites = shape or self.functions[name].shape, sites or [-1] * self.functions[name].size
        size = len(sites)
        shaped = math.prod(shape) == size and any(len(own.shape) > 1 for own in self.model.variables.values())
        default = component_names(name, shape if shaped else (size,))
        columns = sensor.columns or ([name] if size == 1 else default)
        if len(columns) != size or sensor.law.size not in (None, size):
            raise InputError(f"Sensor '{name}' measures {size} value(s), which its columns or its noise do not match.")
        self._append(name, sensor, columns, sites)

    def _interpolates(self, name: str, measures: str, position: Any) -> bool:
        """Whether it is not a position for each of the components that the sensor names."""
        if position is None or (size := self.model.selection(measures)[1].size) == 1:
            return False
        return as_numbers(f"The position of sensor '{name}'", position).numel() != size * self.model.positions.shape[1]

    def _at_stations(self, name: str, measures: str, position: Any) -> Reading:
        station = MovingSensor(name, [field := self._field(measures, name)], ())
        self._given[name] = station.placed(station.stations(position))
        self.stations[name] = stencil = station.at(self._given[name])
        cells, weights = stencil.variables - self.model.variables[field.name].place.start, stencil.weights
        is_state = self.model.variables[field.name].place.start < self.model.state_size

        def interpolated(t: Any, x: Any, p: Any) -> Sequence[Any]:
            corners = (x if is_state else p)[field.name].reshape(-1)[cells.flatten()].reshape(cells.shape)
            return [(corners * weights).sum(-1)]

        return interpolated

    def _field(self, measures: str, name: str) -> Field:
        if measures not in self._fields:
            self._fields[measures] = Field(self.model, measures, name)
        return self._fields[measures]

    def _add_moving(self, name: str, sensor: Sensor, time: float, inputs: Sequence[str]) -> None:
        if sensor.count is None:
            raise InputError(
                f"Sensor '{name}' has a track, and no record tells how many measurements a row may hold. Give it "
                "count=, the most in one row. Realisations take no track at all."
            )
        if sensor.law.size not in (None, sensor.count):
            raise InputError(f"Sensor '{name}' measures {sensor.count} value(s), which its noise does not match.")
        measures = sensor.measures
        pointwise = Pointwise(self.model, measures, f"Sensor '{name}'", time, inputs) if callable(measures) else None
        fields = [self._field(own, name) for own in (pointwise.fields if pointwise else [str(measures)])]
        self.moving[name] = MovingSensor(name, fields, sensor.track_columns, pointwise)
        self._append(name, sensor, component_names(name, (sensor.count,)), [-1] * sensor.count)

    def _append(self, name: str, sensor: Sensor, columns: Sequence[str], sites: Sequence[int]) -> None:
        size = len(sites)
        self.arguments.add(name, sensor.law, size)
        self.places[name] = slice(len(self.columns), len(self.columns) + size)
        self.columns += columns
        self.variables += [-1] * size if name in self.functions else sites
        self._sites += sites

    def _selecting(self, names: Sequence[str]) -> Reading:
        """The function that a sensor of these names stands for."""
        selections = [self.model.selection(name) for name in names]

        def selected(t: Any, x: Any, p: Any) -> Sequence[Any]:
            values = []
            for variable, chosen in selections:
                value = (x if variable.place.start < self.model.state_size else p)[variable.name]
                values.append(value.reshape(-1)[chosen.ravel().tolist()] if variable.shape else value)
            return values

        return selected

    def _expected_count(self, name: str, law: Binomial, probability: Reading) -> Reading:
        source = law.varying and self.arguments.source(f"The noise of sensor '{name}'", law.varying["trials"])

        def expected(t: Any, x: Any, p: Any) -> Sequence[Any]:
            trials, chances = source(t, x, p) if source else law.trials, probability(t, x, p)
            if len(chances) == 1:
                return [chances[0] * trials]
            return [torch.cat([chance.reshape(-1) for chance in chances]) * trials]

        return expected
