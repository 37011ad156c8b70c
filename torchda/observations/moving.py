"""Sensors that read fields between their nodes: at other positions in each row, or at fixed stations."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchda.devices import sent
from torchda.errors import InputError, as_numbers
from torchda.models.functions import MemberFunction, listed
from torchda.models.geometry import plain_name
from torchda.models.model import Model
from torchda.observations.interpolation import interpolation_on
from torchda.randomness import Stream, generator

# Why a report is set aside. The first stands for one that is not.
REASONS = ("", "outside the domain", "on a masked cell", "in a hole among the nodes", "rejected by the gate")
OUTSIDE, MASKED, HOLE, GATE = range(1, len(REASONS))


class Stencil(NamedTuple):
    """How one sensor reads one row, on the CPU."""

    positions: Tensor  # (count, dimensions), with NaN for a column that is only padding, or is set aside
    variables: Tensor  # (count, corners)
    weights: Tensor  # (count, corners)
    reasons: Tensor  # (count,): among the `REASONS`
    widths: tuple[int, ...]  # How many of the corners belong to each field that it reads.

    @property
    def far(self) -> Tensor:
        """Which are set aside, because no node speaks for them."""
        return self.reasons > 0

    def fields(self, values: Tensor) -> list[Tensor]:
        """From (..., variables), each field at the positions: (..., count)."""
        corners = values.index_select(-1, sent(self.variables.flatten(), values)).unflatten(-1, self.variables.shape)
        return [own.sum(-1) for own in (corners * sent(self.weights, values)).split(list(self.widths), -1)]


class Field:
    """A field, or the part of one that `measures` selects, as the sensor `name` interpolates it."""

    def __init__(self, model: Model, measures: str, name: str) -> None:
        variable, chosen = model.selection(measures)
        self.name, self.measures, self.geometry = variable.name, measures, model.geometry
        self.variables = variable.place.start + chosen.ravel()
        if model.masked is not None:  # Where nodes repeat, the first is read.
            self.variables = self.variables[model.masked.numpy()[self.variables].argsort(kind="stable")]
        nodes, whole = model.positions.numpy()[self.variables], model.positions.numpy()[variable.place]
        if np.isnan(nodes).any():
            raise InputError(
                f"Sensor '{name}' reads '{measures}' at positions, and that has no place. Give the model its positions."
            )
        self.masked = None if model.masked is None else model.masked.numpy()[self.variables]
        self.first, self.varies = nodes[0], np.ptp(nodes, axis=0) > 0
        self.varies[: 0 if self.geometry.radius is None else 2] = True
        # A surface field is the same at any depth, where one layer of a deep field is not.
        self.axes = np.flatnonzero(self.varies | (np.ptp(whole, axis=0) > 0) | ~self.varies.any())
        names = [plain_name(own) for own in self.geometry.names or ()]
        self.depths = [axis for axis, own in enumerate(names) if own.startswith("depth")]
        self.top = whole.min(0)
        geometry = replace(self.geometry, periods=tuple(self.geometry.periods[axis] for axis in self.axes))
        label = f"'{measures}', which sensor '{name}' reads,"
        self._interpolation = interpolation_on(nodes[:, self.axes], geometry, label)

    def at(self, positions: Tensor) -> Stencil:
        """For positions (count, dimensions), with NaN for padding."""
        given = ~positions.isnan().any(1).numpy()
        points = positions.numpy()[given]
        for axis in self.depths:  # The top level stands for the water above it.
            points[(points[:, axis] >= 0) & (points[:, axis] < self.top[axis]), axis] = self.top[axis]
        nodes, weights, inside = self._interpolation(points := points[:, self.axes])
        reasons = HOLE * self._interpolation.in_a_hole(points)
        if self.masked is not None:
            masked = weights * self.masked[nodes]
            weights = weights - masked
            reasons[(masked.max(1) > weights.max(1)) & (masked.sum(1) > 0.5)] = MASKED
            nodes = np.where(self.masked[nodes], np.take_along_axis(nodes, weights.argmax(1)[:, None], 1), nodes)
            weights = weights / weights.sum(1, keepdims=True).clip(min=1e-300)
        reasons[~inside] = OUTSIDE
        # What is not used reads one sound node, as a fixed sensor with a missing value would, and so stays finite.
        all_nodes = np.full((len(given), nodes.shape[1]), 0 if self.masked is None else self.masked.argmin())
        all_weights, all_reasons = np.full(all_nodes.shape, 1 / nodes.shape[1]), np.zeros(len(given), np.int8)
        all_reasons[given] = reasons
        used = given & (all_reasons == 0)
        all_nodes[used], all_weights[used] = nodes[reasons == 0], weights[reasons == 0]
        tables = (
            torch.from_numpy(self.variables[all_nodes]),
            torch.from_numpy(all_weights),
            torch.from_numpy(all_reasons),
        )
        return Stencil(positions.where(torch.from_numpy(used)[:, None], math.nan), *tables, (nodes.shape[1],))


class Pointwise:
    """A function `(t, x, p)` that gets each field's value at one position, in the place of the field."""

    def __init__(self, model: Model, function: Callable[..., Any], label: str, time: float, inputs: Sequence[str]):
        draw = model.sample(1, generator(0, Stream.PROBE))[0].detach()
        draw = draw if model.masked is None else draw.masked_fill(model.masked, math.nan)
        placed = {name for name, own in model.variables.items() if not model.positions[own.place].isnan().all()}

        def knowing(names: Collection[str]) -> MemberFunction:
            starts = {
                name: draw[own.place].reshape(own.shape) for name, own in model.variables.items() if name in names
            }
            starts |= {name: starts[name].nanmedian() for name in placed & starts.keys()}
            states = {own.name: starts.pop(own.name) for own in model.states if own.name in names}
            unknown = {name: Normal(value, 1e-6 * (1e-6 + value.abs())) for name, value in starts.items()}
            return MemberFunction(
                Model(lambda t, x, p: {}, states, model.constants | unknown), listed(function), label, time, inputs
            )

        reads = knowing(model.variables).reads
        if not reads & placed:
            raise InputError(f"{label} has a track, and its function reads no field that has positions.")
        states = [own.name for own in model.states]
        self.function = knowing({states[0], *reads} if reads.isdisjoint(states) else reads)  # A model needs a state.
        if self.function.size != 1:
            raise InputError(
                f"{label} has a track, so its function gives one value for one position. Give each its own sensor."
            )
        self.fields = [name for name in self.function.model.variables if name in placed]
        self._places = {name: model.variables[name].place for name in self.function.model.variables}

    def variables(self, stencil: Stencil, values: Tensor) -> Tensor:
        """From (..., variables), those of the function at each position: (..., count, its variables)."""
        fields, shape = (
            dict(zip(self.fields, stencil.fields(values), strict=True)),
            (*values.shape[:-1], len(stencil.weights), -1),
        )
        parts = [
            fields[name].unsqueeze(-1) if name in fields else values[..., None, place].expand(shape)
            for name, place in self._places.items()
        ]
        return torch.cat(parts, -1)


class MovingSensor:
    """The sensor `name` bound to the `fields` that it reads. `columns` are those of its positions, if it has any."""

    def __init__(self, name: str, fields: Sequence[Field], columns: Sequence[str], pointwise: Pointwise | None = None):
        self.name, self.fields, self.pointwise = name, fields, pointwise
        self.varies = np.any([own.varies for own in fields], 0)
        axes, known = self._axes(len(columns) or len(self.varies)), self.fields[0].geometry.names
        names = [known[axis] for axis in axes] if known else []
        for column, expected in zip(map(plain_name, columns), names, strict=False):
            if column != plain_name(expected) and column in map(plain_name, names):
                raise InputError(
                    f"The track of sensor '{name}' lists {', '.join(columns)}, and the model's dimensions are "
                    f"{', '.join(names)}. List the columns in that order."
                )

    def _axes(self, given: int) -> list[int]:
        """The dimensions that so many coordinates are for: all, or those in which its fields extend."""
        if given not in (len(self.varies), self.varies.sum()):
            raise InputError(
                f"A position of sensor '{self.name}' has {given} dimension(s), and the positions of "
                f"'{self.fields[0].measures}' have {self.varies.sum() or len(self.varies)}. Give one for each."
            )
        return np.flatnonzero(self.varies | (given == len(self.varies))).tolist()

    def placed(self, positions: Tensor) -> Tensor:
        """Positions (..., coordinates) in all of the model's dimensions."""
        whole = positions[..., :1] * 0 + torch.from_numpy(self.fields[0].first)
        whole[..., self._axes(positions.shape[-1])] = positions
        return whole

    def at(self, positions: Tensor) -> Stencil:
        first, *others = stencils = [field.at(self.placed(positions)) for field in self.fields]
        if not others:
            return first
        places, variables, weights, reasons, widths = zip(*stencils, strict=True)
        tables = torch.cat(variables, 1), torch.cat(weights, 1), torch.stack(reasons).amax(0)
        return Stencil(torch.stack(places).amax(0), *tables, sum(widths, ()))

    def stations(self, position: Any) -> Tensor:
        """From one position, or from several, (count, coordinates)."""
        positions = torch.atleast_1d(as_numbers(f"The position of sensor '{self.name}'", position).detach())
        return positions.reshape(1 if positions.ndim == 1 and self.varies.sum() > 1 else len(positions), -1)

    def read(self, stencil: Stencil, values: Tensor, time: float, inputs: Sequence[float]) -> Tensor:
        """(..., variables) to (..., count)."""
        if self.pointwise is None:
            return stencil.fields(values)[0]
        return self.pointwise.function.at(self.pointwise.variables(stencil, values), time, inputs)[..., 0]
