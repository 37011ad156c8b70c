"""Sensors that read a field at other positions in each row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent
from torchda.errors import InputError
from torchda.models.geometry import plain_name
from torchda.models.model import Model
from torchda.observations.interpolation import Weighted, interpolation_on


class Stencil(NamedTuple):
    """How one moving sensor reads one row, on the CPU."""

    positions: Tensor  # (count, dimensions), with NaN for a column that is only padding
    variables: Tensor  # (count, corners)
    weights: Tensor  # (count, corners)
    far: Tensor  # (count,): which lie in a hole of the field, so that no node speaks for them

    def read(self, values: Tensor) -> Tensor:
        """(..., variables) to (..., count)."""
        corners = values.index_select(-1, sent(self.variables.flatten(), values)).unflatten(-1, self.variables.shape)
        return (corners * sent(self.weights, values)).sum(-1)


class MovingSensor:
    """The sensor `name` bound to the field that it `measures`. `columns` are those of its positions, if it has any."""

    def __init__(self, model: Model, name: str, measures: str, columns: Sequence[str]) -> None:
        self.name, self.measures, self.geometry = name, measures, model.geometry
        variable, chosen = model.selection(measures)
        self.field, self.variables = variable.name, variable.place.start + chosen.ravel()
        nodes = model.positions.numpy()[self.variables]
        if np.isnan(nodes).any():
            raise InputError(
                f"Sensor '{name}' has a track, and '{measures}' has no place. Give the model its positions."
            )
        self.extent = np.stack([nodes.min(0), nodes.max(0)], 1)
        if columns:
            self._require_dimensions(len(columns))
            self._require_order(columns)
        self._interpolation = interpolation_on(nodes, model.geometry, f"'{measures}', which sensor '{name}' reads,")

    def at(self, positions: Tensor, row: str) -> Stencil:
        """For positions (count, dimensions) in the row that the words `row` name."""
        self._require_dimensions(positions.shape[-1])
        points = positions.numpy()
        given = ~np.isnan(points).any(1)
        found = self._interpolation(points[given])
        self._require_inside(points[given], found, row)
        # Padding reads the first node, as a fixed sensor with a missing value would, so that its logarithm is finite.
        nodes = np.zeros((len(points), found.nodes.shape[1]), int)
        weights = np.full(nodes.shape, 1 / nodes.shape[1])
        nodes[given], weights[given] = found.nodes, found.weights
        far = np.zeros(len(points), bool)
        if (surroundings := self._interpolation.surroundings) is not None:
            far[given] = surroundings.in_a_hole(points[given])
        return Stencil(positions, *map(torch.from_numpy, (self.variables[nodes], weights, far)))

    def _require_inside(self, points: np.ndarray, found: Weighted, row: str) -> None:
        for point in points[~found.inside][:1]:
            names = self.geometry.names or [f"dimension {axis}" for axis in range(len(point))]
            spans = (f"{name} from {low:g} to {high:g}" for name, (low, high) in zip(names, self.extent, strict=True))
            raise InputError(
                f"In {row}, sensor '{self.name}' is at ({', '.join(f'{own:.8g}' for own in point)}), outside the "
                f"domain of '{self.measures}', whose nodes have {' and '.join(spans)}. Leave that measurement out, or "
                "check the model's positions and period."
            )

    def _require_dimensions(self, given: int) -> None:
        if given != len(self.extent):
            raise InputError(
                f"The track of sensor '{self.name}' has {given} dimension(s), and the positions of '{self.measures}' "
                f"have {len(self.extent)}. Give it one coordinate for each."
            )

    def _require_order(self, columns: Sequence[str]) -> None:
        names = [plain_name(name) for name in self.geometry.names or ()]
        for axis, column in enumerate(map(plain_name, columns)):
            if column in names and names[axis] != column:
                raise InputError(
                    f"The track of sensor '{self.name}' lists {', '.join(columns)}, and the model's dimensions are "
                    f"{', '.join(self.geometry.names or ())}. List the columns in that order."
                )
