"""The static part of a hybrid covariance, and how a row's measurements see it."""

import hashlib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from torchda.algebra import inverse_of, square_root
from torchda.core.context import Context
from torchda.devices import sent
from torchda.errors import InputError
from torchda.filters.variational.minimum import Linearisation
from torchda.models.correlation import Correlated
from torchda.models.covariance import Covariance, as_covariance, covariances_of
from torchda.models.geometry import Lengths, grid_spacing
from torchda.models.model import Model
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import BATCH_VALUES, Taper
from torchda.randomness import Stream, generator, normal

LENGTHS, NO_LIMIT = (1.0, 1 / 3), 1e12  # Of the default correlations, in radii; and in a direction without a radius.
PRIOR_DRAWS = 16
SAMPLES_PER_COLUMN = 2  # With fewer, the measurements would be fitted by chance correlations.


@dataclass(frozen=True)
class Part:
    """The static covariance of one field, or of several together."""

    correlated: Correlated
    stated: bool  # Whether the user gave its size, and not only samples of its kind.
    taper: Taper | None = None

    def draws(self, like: Tensor, rng: Generator) -> Tensor:
        """For members (runs, members, ·), as many (runs, members, cells) with no mean and exactly the spread."""
        draws = self.correlated.mix(normal((*like.shape[:2], self.correlated.rank), like, rng))
        return with_variance(draws, sent(self.correlated.std, like).square())


def with_variance(members: Tensor, variance: Tensor) -> Tensor:
    """The anomalies of (runs, members, variables), scaled to it."""
    anomalies = members - members.mean(1, keepdim=True)
    return anomalies * (square_root(variance) * inverse_of(square_root(anomalies.var(1, keepdim=True))))


@dataclass(frozen=True, eq=False)
class Static:
    """What a filter was given as `static`, with its radius and its number of members."""

    given: Any
    radius: Lengths
    members: int

    def parts(self, context: Context) -> list[Part]:
        model = context.model
        if self.given is None:
            return self._by_default(model, context.seed)
        given = self.given
        if not isinstance(given, Mapping):
            if len(model.states) > 1:
                raise InputError(f"filter.static goes by name, as in {{'{model.states[0].name}': da.Covariance(...)}}.")
            given = {model.states[0].name: given}
        parts = []
        for own, stated in zip(covariances_of(model, given, "filter.static"), given.values(), strict=True):
            unplaced = model.positions[own.places, 0].isnan() & (own.std > 0)
            if unplaced.any() and not model.positions.isnan().all():
                raise InputError(f"filter.static is for fields, and '{own.names[0]}' has no place. Leave it out.")
            covariance = as_covariance("filter.static", stated)
            assert covariance is not None
            sampled, taper = covariance.samples is not None, None
            if sampled and own.rank < min(len(own.places), SAMPLES_PER_COLUMN * len(context.sensors.columns)):
                taper = Taper(model.geometry, self._times(model, max(1, own.rank / self.members) ** 0.5))
            parts.append(Part(own, not sampled or covariance.std is not None, taper))
        if not parts:
            raise InputError("filter.static names no field. Give one a da.Covariance, or leave it out.")
        return parts

    def _times(self, model: Model, factor: float) -> list[float | None]:
        lengths = model.geometry.lengths("filter.radius", self.radius)
        return [factor * length if math.isfinite(length) else None for length in lengths]

    def _by_default(self, model: Model, seed: int) -> list[Part]:
        """For each field a broad part, and its correlated process noise or else a narrow part.

        The broad one is for errors that the model's noise does not foresee. The innovations settle the size of each.
        """
        states, placed = {state.name for state in model.states}, not model.positions.isnan().all()
        found = [own for own in model.correlated if states.issuperset(own.names) and own.std.any()]
        noisy, taper = {name for own in found for name in own.names}, Taper(model.geometry, self.radius)
        draws = model.to_update_scale(model.sample(PRIOR_DRAWS, generator(seed, Stream.PROBE)).detach()[None])[0]
        for state in model.states:
            positions, noise = model.positions[state.place], model.process_noise[state.place].detach().square()
            sizes = [noise] if state.name in noisy else [draws[:, state.place].var(0), noise]
            variance = next((float(own[own > 0].mean()) for own in sizes if own.any()), 1.0)
            covariances = [] if placed or state.name in noisy else [Covariance(variance * np.eye(state.size))]
            if not positions.isnan().all():
                least = (grid_spacing(taper.stretched(positions), taper.geometry) or 0.0) / 2 / taper.radius
                for share in LENGTHS[: 1 if state.name in noisy else None]:
                    lengths = [length or NO_LIMIT for length in self._times(model, max(share, least))]
                    covariances.append(Covariance(std=(variance / 2) ** 0.5, length=lengths))
            found += [own.on(model, [state.name], "filter.static") for own in covariances]
        if not found:
            raise InputError("filter.hybrid is for states with positions. Give filter.static, or leave it out.")
        return [Part(own, stated=False) for own in found]


def digest_of(given: Any) -> str:
    """Stands for the arrays and files of a `static` in a checkpoint's settings."""
    if isinstance(given, Mapping):
        text = repr(sorted((str(key), digest_of(own)) for key, own in given.items() if own is not None)).encode()
    elif is_dataclass(given):
        return digest_of({field.name: getattr(given, field.name) for field in fields(given)})
    elif isinstance(given, str | os.PathLike):
        text = Path(given).read_bytes() if Path(given).is_file() else os.fsencode(given)
    else:
        try:
            text = np.asarray(given.detach().cpu() if isinstance(given, Tensor) else given, float).tobytes()
        except (TypeError, ValueError):
            text = type(given).__name__.encode()
    return hashlib.sha256(text).hexdigest()[:12]


class Slopes(NamedTuple):
    """The entries of the predictions' Jacobian, on the update scale."""

    columns: Tensor  # (entries,), on the CPU
    variables: Tensor  # (entries,), on the CPU
    values: Tensor  # (runs, entries)


def slopes_at(mean: Tensor, spread: Tensor, measurement: Measurement, model: Model) -> Slopes:
    """At the mean (runs, 1, variables), by those variables that have a static `spread` (variables,), on the CPU."""
    sensors, found = measurement.sensors, list[Slopes]()
    plain = torch.tensor(sensors.variables, device="cpu")
    entries = [((plain >= 0).nonzero()[:, 0], plain[plain >= 0], spread.new_ones(int((plain >= 0).sum())))]
    for name, stencil in (sensors.stations | dict(measurement.stencils)).items():
        own = torch.arange(len(plain), device="cpu")[sensors.places[name]].repeat_interleave(stencil.weights.shape[1])
        entries.append((own, stencil.variables.flatten(), stencil.weights.flatten()))
    columns, variables, weights = (torch.cat(own) for own in zip(*entries, strict=True))
    for field in model.variables.values():
        own = (variables >= field.place.start) & (variables < field.place.stop) & (spread[variables] * weights != 0)
        values = sent(weights[own], mean).expand(len(mean), -1)
        if own.any() and not sensors.linear:  # Such a column is a function of one value of each field.
            step = torch.zeros_like(mean)
            step[..., field.place] = size = float(spread[variables[own]].mean()) / 10
            ends = measurement.predict(model.scale.invert(torch.cat([mean - step, mean + step], 1)))
            values = values * (ends.diff(dim=1)[:, 0, sent(columns[own], mean)] / (2 * size)).nan_to_num(0.0, 0.0, 0.0)
        found.append(Slopes(columns[own], variables[own], values))
    if functions := sorted(sensors.functions.keys() - sensors.stations.keys()):
        linear = Linearisation(lambda point: measurement.predict(model.scale.invert(point)), mean)
        columns = torch.cat([torch.arange(len(plain), device="cpu")[sensors.places[name]] for name in functions])
        for own in columns.split(1 + BATCH_VALUES // mean.numel()):
            slopes = linear.adjoint(sent(one_hot(own, len(plain)).double(), mean).expand(len(mean), -1, -1))
            rows, read = slopes.any(0).nonzero().T
            found.append(Slopes(own[rows.cpu()], read.cpu(), slopes[:, rows, read].nan_to_num(0.0, 0.0, 0.0)))
    return Slopes(*(torch.cat(own, -1) for own in zip(*found, strict=True)))


@dataclass(frozen=True)
class Seen:
    """A part's covariances with some columns' predictions, for which no matrix of all cells is formed."""

    part: Part
    model: Model
    cell_of: Tensor  # (variables,): −1 for one that is not of this part.
    size: Tensor  # (runs, 1): the factor on its standard deviations.
    slopes: Slopes  # Whitened, and times those standard deviations.
    count: int

    @classmethod
    def of(cls, part: Part, model: Model, size: Tensor, slopes: Slopes, count: int) -> "Seen":
        places, cell_of = part.correlated.places, torch.full((model.size,), -1, device="cpu")
        cell_of[places] = torch.arange(len(places), device="cpu")
        own = (cell_of[slopes.variables] >= 0).nonzero()[:, 0]
        spread = size * sent(part.correlated.std[cell_of[slopes.variables[own]]], size)
        values = slopes.values[:, sent(own, size)] * spread
        return cls(part, model, cell_of, size, Slopes(slopes.columns[own], slopes.variables[own], values), count)

    def by(self, columns: Tensor) -> "Seen":
        """Only by these, which are then counted in their order."""
        number = torch.full((self.count,), -1, device="cpu")
        number[columns] = torch.arange(len(columns), device="cpu")
        every, variables, values = self.slopes
        own = (number[every] >= 0).nonzero()[:, 0]
        slopes = Slopes(number[every[own]], variables[own], values[:, sent(own, values)])
        return replace(self, slopes=slopes, count=len(columns))

    def with_variables(self, variables: Tensor) -> Tensor:
        """(runs, columns, variables)."""
        cells = self.cell_of[variables]
        spread = self.size * sent(self.part.correlated.std[cells] * (cells >= 0), self.size)
        return self._correlated(variables) * spread.unsqueeze(1)

    def with_columns(self) -> Tensor:
        """(runs, columns, columns)."""
        columns, variables, values = self.slopes
        total, batch = values.new_zeros(len(values), self.count, self.count), 1 + BATCH_VALUES // (1 + values.numel())
        for first in range(0, len(columns), batch):
            own = slice(first, first + batch)
            total.index_add_(2, sent(columns[own], total), self._correlated(variables[own]) * values[:, None, own])
        return total

    def _correlated(self, variables: Tensor) -> Tensor:
        columns, read, values = self.slopes
        between = self.part.correlated.between(self.cell_of[read], self.cell_of[variables].clamp_min(0))
        if self.part.taper is not None and len(read):
            positions = self.model.positions
            between = between * self.part.taper.between(positions[read].nan_to_num(), positions[variables].nan_to_num())
        total = values.new_zeros(len(values), self.count, len(variables))
        return total.index_add_(1, sent(columns, total), values.unsqueeze(2) * sent(between, values))
