"""Lays a model's variables and sensors out as channels on a grid of sites.

Fields on one regular grid are a channel each, and any other variable is a channel that is the same at every site. A
model without such a grid is a single site, on which a convolution is a dense layer.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchda.models.geometry import grid_spacing
from torchda.models.layout import Variable
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet

DENSE_UP_TO = 16  # States. So few are better served by a dense network, and need no localisation.
REACH = {1: 2, 2: 1, 3: 1}  # Of a convolution, in sites to each side, by the grid's number of axes.


class Sites(nn.Module):
    """A module only so that its tables move and are stored with the network.

    Args:
        variables: (sites, channels), the variable that each channel holds there.
        columns: (columns, sites, sensor channels), with a one where a column's measurement enters.
        neighbours: (sites, stencil), with the number of sites for a neighbour beyond the edge.
        distances: (columns, variables + columns), squared and in grid spacings. NaN where either has no place.
    """

    variables: Tensor
    columns: Tensor
    neighbours: Tensor
    distances: Tensor

    def __init__(self, variables: Tensor, columns: Tensor, neighbours: Tensor, distances: Tensor) -> None:
        super().__init__()
        tables = {"variables": variables, "columns": columns, "neighbours": neighbours, "distances": distances}
        for name, table in tables.items():
            self.register_buffer(name, table)
        self.count, self.channels = variables.shape
        self.size = distances.shape[1] - len(distances)  # The number of variables.
        self.localised = not bool(distances.isnan().all())
        self.has_edges = bool((neighbours == self.count).any())

    @classmethod
    def of(cls, sensors: SensorSet) -> "Sites":
        model, columns = sensors.model, len(sensors.columns)
        if spacing := model.state_size > DENSE_UP_TO and grid_spacing(model.positions, model.geometry):
            distances, fields = _distances(sensors, spacing), _fields(model)
        else:
            distances, fields = torch.full((columns, model.size + columns), math.nan, device="cpu").float(), []
        if not fields:
            each_column = torch.eye(columns, dtype=torch.float32, device="cpu").unsqueeze(1)
            return cls(_arange(model.size)[None], each_column, _arange(1)[None], distances)
        on_grid = torch.stack([_arange(model.size)[field.place] for field in fields], 1)
        others = _arange(model.size)[~torch.isin(_arange(model.size), on_grid)]
        variables = torch.cat([on_grid, others.expand(len(on_grid), -1)], 1)
        entries = _columns(sensors, variables, distances[:, on_grid[:, 0]])
        return cls(variables, entries, _neighbours(model, fields[0]), distances)

    def of_variables(self, values: Tensor) -> Tensor:
        """(..., variables) to (..., sites, channels)."""
        return values.index_select(-1, self.variables.flatten()).unflatten(-1, self.variables.shape)

    def to_variables(self, channels: Tensor) -> Tensor:
        """The way back. A variable that is at every site gets the mean over them."""
        index = self.variables.flatten()
        shares = channels.flatten(-2) / torch.zeros_like(index).index_add(0, index, torch.ones_like(index))[index]
        return channels.new_zeros(*channels.shape[:-2], self.size).index_add(-1, index, shares)

    def of_columns(self, values: Tensor) -> Tensor:
        """(runs, kinds, columns) to (runs, sites, kinds · sensor channels)."""
        return torch.einsum("rkc,csh->rskh", values, self.columns).flatten(2)

    def around(self, features: Tensor) -> Tensor:
        """(runs, sites, width) to (runs, sites, stencil · width), with zeros beyond the edges."""
        padded = nn.functional.pad(features, (0, 0, 0, 1)) if self.has_edges else features
        return padded.index_select(1, self.neighbours.flatten()).reshape(len(features), self.count, -1)


def _arange(count: int) -> Tensor:
    return torch.arange(count, device="cpu")


def _distances(sensors: SensorSet, spacing: float) -> Tensor:
    """Around a ring or a sphere they are chords, which keeps a Gaussian taper positive semidefinite."""
    model = sensors.model
    offsets = model.geometry.chords(sensors.positions.unsqueeze(1), torch.cat([model.positions, sensors.positions]))
    return (offsets / spacing).square().sum(-1).float()


def _fields(model: Model) -> list[Variable]:
    """The variables that lie on the grid of the largest state, if that is regular."""
    placed = [own for own in model.variables.values() if not model.positions[own.place].isnan().any()]
    largest = max(placed, key=lambda own: own.size)
    if len(largest.shape) not in REACH or min(largest.shape) < 2 or _steps(model, largest) is None:
        return []
    grid = model.positions[largest.place]
    return [own for own in placed if own.shape == largest.shape and torch.equal(model.positions[own.place], grid)]


def _steps(model: Model, field: Variable) -> Sequence[float] | None:
    """The distance between neighbours along each axis, or None if it varies."""
    grid, lengths = model.positions[field.place].reshape(*field.shape, -1), []
    for axis in range(len(field.shape)):
        steps = grid.diff(dim=axis).flatten(0, -2)
        lengths.append(float(steps[0].norm()))
        if (steps - steps[0]).abs().max() > 1e-3 * lengths[-1]:
            return None
    return lengths


def _periods(model: Model, field: Variable) -> Tensor:
    """For each of the field's axes, the period of the dimension that it runs along, or infinity."""
    grid = model.positions[field.place].reshape(*field.shape, -1)
    along = [int(grid.diff(dim=axis).flatten(0, -2)[0].abs().argmax()) for axis in range(len(field.shape))]
    return torch.tensor([model.geometry.periods[dimension] or math.inf for dimension in along], device="cpu")


def _neighbours(model: Model, field: Variable) -> Tensor:
    shape, reach = torch.tensor(field.shape, device="cpu"), REACH[len(field.shape)]
    stencil = torch.tensor(list(itertools.product(range(-reach, reach + 1), repeat=len(shape))), device="cpu")
    indices = torch.stack(torch.unravel_index(_arange(field.size), field.shape), -1).unsqueeze(1) + stencil
    lengths = shape * torch.tensor(_steps(model, field), device="cpu")
    wraps = (lengths - _periods(model, field)).abs() < 1e-3 * lengths
    inside = (wraps | ((indices >= 0) & (indices < shape))).all(-1)
    numbers = _arange(field.size).reshape(field.shape)[(indices % shape).unbind(-1)]
    return numbers.where(inside, field.size)


def _columns(sensors: SensorSet, variables: Tensor, to_sites: Tensor) -> Tensor:
    """Columns share a channel if they read the same field, or belong to the same function."""
    channel_of = {variable: channel for site in variables.tolist() for channel, variable in enumerate(site)}
    kinds = [
        channel_of.get(variable, name)
        for name, place in sensors.places.items()
        for variable in sensors.variables[place]
    ]
    channels = list(dict.fromkeys(kinds))
    entries = torch.zeros(len(kinds), len(variables), len(channels), dtype=torch.float32, device="cpu")
    for column, (kind, distances) in enumerate(zip(kinds, to_sites, strict=True)):
        entries[column, slice(None) if distances.isnan().all() else distances.argmin(), channels.index(kind)] = 1.0
    return entries
