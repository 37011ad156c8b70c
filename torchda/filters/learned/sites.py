"""Lays a model's variables and sensors out as channels on a grid of sites.

The grid is that of the largest field's array. Each field is a channel, or one for each of its layers, and any other
variable is a channel that is the same at every site. A small model is a single site, where convolutions are dense.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.devices import sent
from torchda.models.geometry import Geometry, grid_spacing
from torchda.models.layout import Variable
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet

DENSE_UP_TO = 16  # States. So few are better served by a dense network, and need no localisation.
MOST_AXES = 3
SEAM = 1.5  # An axis wraps around if its ends are at most so many of its widest steps apart.


class Sites(nn.Module):
    """A module only so that its tables move and are stored with the network.

    Args:
        variables: (sites, channels), the variable that each channel holds there, or `size` where it is masked.
        entries: (fixed columns, 2): the site at which each enters, which is −1 for all sites, and its channel.
        shape: Of the grid.
        wraps: For each of its axes.
        size: The number of variables.
        moving: The number of sensors that move. Each has a channel, after those of the fixed ones.
        localised: Whether the Kalman update is.
        spacings: Between sites, in each dimension of space, if the grid has several axes.
    """

    variables: Tensor
    entries: Tensor
    holders: Tensor  # (size,): how many sites hold each variable

    def __init__(
        self,
        variables: Tensor,
        entries: Tensor,
        shape: Sequence[int],
        wraps: Sequence[bool],
        size: int,
        moving: int,
        localised: bool,
        spacings: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("variables", variables)
        self.register_buffer("entries", entries)
        self.register_buffer("holders", variables.flatten().bincount(minlength=size)[:size], persistent=False)
        self.shape, self.wraps, self.size = tuple(shape), tuple(wraps), size
        self.moving, self.localised, self.spacings = moving, localised, tuple(spacings) if spacings else None
        self.count, self.channels = variables.shape
        self.kinds = len(entries[:, 1].unique()) + moving
        self.masked, self.shared = bool((variables == size).any()), bool((self.holders > 1).any())

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that are no tables."""
        return {name: getattr(self, name) for name in ("shape", "wraps", "size", "moving", "localised", "spacings")}

    @classmethod
    def of(cls, sensors: SensorSet) -> "Sites":
        model, fixed = sensors.model, _fixed_columns(sensors)
        localised = model.state_size > DENSE_UP_TO and grid_spacing(model.positions, model.geometry) is not None
        placed = [own for own in model.variables.values() if not model.positions[own.place, 0].isnan().any()]
        fields = [field for own in placed if localised and (field := _layers(model, own)).ndim > 1]
        if fields:
            grid = max(fields, key=lambda field: field[0].numel())[0]
            places = model.positions[grid.flatten()]
            layers = [layer.flatten() for field in fields for layer in field]
            others = _arange(model.size)[~torch.isin(_arange(model.size), torch.cat(layers))]
            on_grid = [layer[nearest(model.geometry, model.positions[layer], places)] for layer in layers]
            variables = torch.cat([torch.stack(on_grid, 1), others.expand(len(places), -1)], 1)
            homes = nearest(model.geometry, places, sensors.positions_in({})[fixed])
            entries = torch.stack([homes, _channels_of_columns(sensors, [*layers, *others[:, None]])], 1)
            shape, wraps = grid.shape, [_wraps(model, grid, axis) for axis in range(grid.ndim)]
            spacings = _spacings(model.geometry, model.positions[grid])
        else:
            variables, shape, wraps, spacings = _arange(model.size)[None], torch.Size(), [], None
            entries = torch.stack([0 * _arange(len(fixed)), _arange(len(fixed))], 1)
        if model.masked is not None:
            variables = variables.masked_fill(model.masked[variables], model.size)
        return cls(variables, entries, shape, wraps, model.size, len(sensors.moving), localised, spacings)

    def of_variables(self, values: Tensor) -> Tensor:
        """(..., variables) to (..., sites, channels), with zero where they are masked."""
        values = nn.functional.pad(values, (0, 1)) if self.masked else values
        return values.index_select(-1, self.variables.flatten()).unflatten(-1, self.variables.shape)

    def to_variables(self, channels: Tensor) -> Tensor:
        """The way back. A variable that several sites hold gets the mean over them, and one that none holds zero."""
        sums = channels.new_zeros(*channels.shape[:-2], self.size + 1)
        return sums.index_add(-1, self.variables.flatten(), channels.flatten(-2))[..., :-1] / self.holders.clamp_min(1)

    def mean(self, channels: Tensor) -> Tensor:
        """Over the sites that are not masked: (..., sites, channels) to (..., 1, channels)."""
        return channels.sum(-2, keepdim=True) / (self.variables < self.size).sum(0).clamp_min(1)

    def of_columns(self, values: Tensor, slots: Tensor) -> Tensor:
        """(runs, quantities, columns) to (runs, sites, quantities · kinds), by the `slots` of an `Entrance`."""
        sums = values.new_zeros(*values.shape[:2], (1 + self.count) * self.kinds).index_add(-1, slots, values)
        everywhere, own = sums.unflatten(-1, (-1, self.kinds)).tensor_split([1], 2)
        return (own + everywhere).transpose(1, 2).flatten(2)


class Entrance:
    """Finds where each column of a row enters the grid: one that moves does so at the nearest site."""

    def __init__(self, sites: Sites, sensors: SensorSet, like: Tensor) -> None:
        self.kinds, self.like, model = sites.kinds, like, sensors.model
        table = torch.zeros((len(sensors.columns), 2), dtype=torch.long, device="cpu")
        table[_fixed_columns(sensors)] = sites.entries.cpu()
        self.moves = torch.zeros(len(table), dtype=torch.bool, device="cpu")
        for number, name in enumerate(sensors.moving, sites.kinds - sites.moving):
            table[sensors.places[name], 1], self.moves[sensors.places[name]] = number, bool(sites.shape)
        self.homes, self.channels = table.unbind(1)
        self._fixed = self._slots(self.homes)
        if self.moves.any():
            # All fields lie about where the first does that is not masked there.
            first = sites.variables.cpu().amin(1)
            self._sites = (first < sites.size).nonzero()[:, 0]
            self._geometry = model.geometry
            self._tree = model.geometry.tree(model.positions[first[self._sites]].nan_to_num().numpy())

    def slots(self, positions: Tensor | None) -> Tensor:
        """(columns,), from the columns' positions in the row if any moves."""
        if positions is None or not self.moves.any():
            return self._fixed
        found = self._tree.query(self._geometry.searchable(positions[self.moves].nan_to_num().numpy()))[1]
        return self._slots(self.homes.masked_scatter(self.moves, self._sites[torch.from_numpy(found)]))

    def _slots(self, homes: Tensor) -> Tensor:
        return sent((1 + homes) * self.kinds + self.channels, self.like)


def nearest(geometry: Geometry, places: Tensor, positions: Tensor) -> Tensor:
    """For each of the positions, the index of the nearest of the places, or −1 if it has none."""
    if torch.equal(places, positions):
        return _arange(len(places))
    found = geometry.tree(places.numpy()).query(geometry.searchable(positions.nan_to_num().numpy()))[1]
    return torch.from_numpy(found).masked_fill(positions[:, 0].isnan(), -1)


def _arange(count: int) -> Tensor:
    return torch.arange(count, device="cpu")


def _fixed_columns(sensors: SensorSet) -> list[int]:
    places = (place for name, place in sensors.places.items() if name not in sensors.moving)
    return [column for place in places for column in range(place.start, place.stop)]


def _layers(model: Model, field: Variable) -> Tensor:
    """Its variables as (layers, *grid). An axis along which the position stays the same counts layers."""
    variables = _arange(model.size)[field.place].reshape(field.shape)
    positions = model.positions[variables]
    axes = [axis for axis in range(variables.ndim) if positions.diff(dim=axis).any()][-MOST_AXES:]
    others = [axis for axis in range(variables.ndim) if axis not in axes]
    return variables.permute([*others, *axes]).reshape(-1, *(field.shape[axis] for axis in axes))


def _wraps(model: Model, grid: Tensor, axis: int) -> bool:
    lines = model.positions[grid.movedim(axis, 0).reshape(grid.shape[axis], -1)]
    steps, seam = model.geometry.distances(lines[1:], lines[:-1]), model.geometry.distances(lines[0], lines[-1])
    return len(lines) > 2 and bool(seam.median() <= SEAM * steps.amax(0).median())


def _spacings(geometry: Geometry, grid: Tensor) -> list[float] | None:
    """From positions (*grid, dimensions). Depths, say, may be in another unit and far closer than the rest."""
    usual = []
    for axis in range(grid.ndim - 1):
        steps = geometry.cartesian(grid).diff(dim=axis).abs().flatten(0, -2)
        if geometry.radius is not None:
            steps = torch.cat([steps[:, :3].norm(dim=1, keepdim=True).expand(-1, 2), steps[:, 3:]], 1)
        usual.append(steps.median(0).values)
    spacings = torch.stack(usual).amax(0)
    return spacings.tolist() if len(usual) > 1 and (spacings > 0).all() else None


def _channels_of_columns(sensors: SensorSet, layers: Sequence[Tensor]) -> Tensor:
    """Fixed columns share a channel if they read the same layer, or belong to the same function."""
    layer_of = torch.empty(sensors.model.size, dtype=torch.long, device="cpu")
    for number, layer in enumerate(layers):
        layer_of[layer] = number
    kinds = [
        name if variable < 0 else int(layer_of[variable])
        for name, place in sensors.places.items()
        if name not in sensors.moving
        for variable in sensors.variables[place]
    ]
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    return torch.tensor([numbers[kind] for kind in kinds], dtype=torch.long, device="cpu")
