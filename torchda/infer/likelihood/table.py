"""Many rows of several groups as one measurement, whose runs they are: its density, gradient and information."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.devices import sent
from torchda.errors import InputError
from torchda.infer.likelihood.base import Record, fixed_noise
from torchda.infer.likelihood.paths import Span
from torchda.observations import densities
from torchda.observations.measurement import Measurement, Noise


class Table:
    """Readings are (rows, count, columns), and the noise's arguments (rows, count, arguments) or None."""

    def __init__(self, context: Context, records: Sequence[Record], spans: Sequence[Span]) -> None:
        self.sensors, self.spans, like = context.sensors, spans, context.empty()
        self.records = [records[span.group] for span in spans]
        parts = [(records[span.group], slice(span.first, span.last)) for span in spans]
        self.times = np.concatenate([record.times[1:][rows] for record, rows in parts])
        self.inputs = np.concatenate([record.levels[1:][rows] for record, rows in parts])
        self.lengths = [span.last - span.first for span in spans]
        self.groups = sent(torch.from_numpy(np.repeat([span.group for span in spans], self.lengths)), like)
        self.rows = sent(torch.from_numpy(np.concatenate([np.arange(own.first, own.last) for own in spans])), like)
        with torch.inference_mode(False), torch.enable_grad():  # A gradient must be able to keep them.
            given = torch.cat([record.values[0, rows] for record, rows in parts])[:, None]
            missing = given.isnan()
            if self.sensors.moving or self.sensors.unusable is not None:
                missing = ~torch.cat([own.used for own in self.each_row]).cpu()
            std, censored = None, None
            if any(record.std is not None for record in self.records):
                levels = [0 * own.values[0, rows] if own.std is None else own.std[rows] for own, rows in parts]
                std = sent(torch.cat(levels)[:, None], like)
            if any(record.censored is not None and record.censored.any() for record in self.records):
                sides = [torch.zeros_like(own.values) if own.censored is None else own.censored for own, _ in parts]
                censored = torch.cat([own[0, rows].to(like.dtype) for own, (_, rows) in zip(sides, parts, strict=True)])
                censored = sent(censored[:, None], like)
            values, used = (
                sent(self.sensors.to_noise_scale(given).masked_fill(missing, 0.0), like),
                sent(~missing, like),
            )
            time, inputs = float(self.times[0]), self.inputs[0].tolist()
            self.measurement = Measurement(
                self.sensors, time, inputs, values, used, not missing.any(), std, None, censored
            )
            self.noise = fixed_noise(self.measurement)
        self._cells = (~missing[:, 0]).nonzero()

    @cached_property
    def each_row(self) -> list[Measurement]:
        spans = zip(self.records, self.spans, strict=True)
        return [row for record, span in spans for row in record.measurements[span.first : span.last]]

    def log_density(self, readings: Tensor, arguments: Tensor | None) -> Tensor:
        """(rows, count), and NaN where a reading that counts is not finite."""
        predicted = self.measurement.comparable(readings)
        density = self.measurement.log_likelihood(predicted, replace(self.noise, arguments=arguments))
        return density.nan_to_num(math.nan, -math.inf, -math.inf) + 0 * predicted.sum(-1)  # 0 · ∞ is NaN.

    @cached_property
    def differentiable(self) -> bool:
        """Whether torch can differentiate the density, and each law has a variance to weigh its values by."""
        values, censored = self.measurement.values, self.measurement.censored
        for place, law in self.sensors.laws:
            if law.variance(values[..., place]) is None or (law.varying and law.correlation is not None):
                return False
            if censored is not None and not law.gaussian and censored[..., place].any():
                return False
        return True

    def derivatives(self, readings: Tensor, arguments: Tensor | None, changes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's log-density (rows, count), and each span's gradient and information (spans, count, ...).

        The information is Fisher's for normal noise of the same mean μ and variance v: the sum over the values of
        ∇μ ∇μᵀ / v + ∇log v ∇log vᵀ / 2.

        Args:
            changes: (rows, count, columns + arguments, directions): the derivatives of the other two.
        """
        columns, swelling = readings.shape[-1], None
        with torch.inference_mode(False), torch.enable_grad():
            given = torch.cat([readings] if arguments is None else [readings, arguments], -1).detach().requires_grad_()
            own = given[..., :columns], None if arguments is None else given[..., columns:]
            density, variance = self.log_density(*own), self._variance(*own)
            slopes = torch.autograd.grad(density.sum(), given)[0].nan_to_num(0.0, 0.0, 0.0)
            if variance.requires_grad:
                (swelling,) = torch.autograd.grad(variance.log().sum(), given, allow_unused=True)
        changes = changes.where(self._counted.unsqueeze(-1), 0.0)
        gradients = [own.sum(0) for own in (slopes.unsqueeze(-2) @ changes).squeeze(-2).split(self.lengths)]
        roots = [self._of_means(readings, variance.detach(), slopes[..., :columns], changes[:, :, :columns])]
        if swelling is not None:
            roots.append(self._of_variances(readings, swelling.nan_to_num(0.0, 0.0, 0.0).unsqueeze(-1) * changes))
        rows, used = sent(self._cells, changes).unbind(1)
        by_cell = torch.stack([own[rows, :, used] for own in roots], 1).flatten(0, 1).transpose(0, 1)
        information = [own.mT @ own for own in by_cell.split([len(roots) * cells for cells in self._counts], 1)]
        return density.detach(), torch.stack(gradients), torch.stack(information)

    def _of_means(self, readings: Tensor, variance: Tensor, slopes: Tensor, changes: Tensor) -> Tensor:
        """∇μ / √v: (rows, count, columns, directions). A censored value has the gradient of its density instead."""
        weights, censored = variance.rsqrt(), self.measurement.censored
        for place in self.sensors.logarithmic:  # A reading that is held at the floor has no slope.
            weights[..., place] *= (slopes[..., place] != 0) / readings[..., place]
        if censored is not None:
            weights = weights.where(censored == 0, slopes)
        roots = weights.nan_to_num(0.0, 0.0, 0.0).unsqueeze(-1) * changes
        laws = [(place, law.correlation) for place, law in self.sensors.laws if law.correlation is not None]
        if not laws:
            return roots
        white = Noise(0.0, self.noise.variance, laws).decorrelate(roots.mT.flatten(1, 2), self.measurement.used)[0]
        return white.unflatten(1, (roots.shape[1], -1)).mT

    def _of_variances(self, readings: Tensor, parts: Tensor) -> Tensor:
        """∇log v / √2, from what comes of each reading and argument. Columns that share an argument share its part."""
        roots = parts[:, :, : readings.shape[-1]].clone()
        for columns, own in self._arguments:
            size = columns.stop - columns.start
            part = parts[:, :, own]
            roots[:, :, columns] += part if part.shape[2] == size else part.sum(2, keepdim=True) / size
        for place, law in self.sensors.laws:
            if law.counts:  # Small counts are far from normal, and tell less.
                roots[:, :, place] *= readings[..., place, None].clamp(0.0, 1.0).sqrt()
        return 0.5**0.5 * roots

    def _variance(self, readings: Tensor, arguments: Tensor | None) -> Tensor:
        """On the noise's scale. It depends on the readings only for laws whose scale is theirs."""
        parts = []
        for place, law in self.sensors.laws_given(arguments):
            fixed = self.noise.variance[..., place]
            own = fixed if law.gaussian and not law.varying else law.variance(readings[..., place])
            assert own is not None
            parts.append(own.expand_as(readings[..., place]))
        return torch.cat(parts, -1)

    @cached_property
    def _counts(self) -> list[int]:
        """Of each span's measured values."""
        return np.diff(np.searchsorted(self._cells[:, 0].numpy(), np.cumsum([0, *self.lengths]))).tolist()

    @cached_property
    def _counted(self) -> Tensor:
        """(rows, 1, columns + arguments): whether a reading or an argument belongs to a measured value."""
        parts = [used := self.measurement.used]
        for columns, own in self._arguments:
            mask, size = used[..., columns], own.stop - own.start
            parts.append(mask if mask.shape[-1] == size else mask.any(-1, keepdim=True).expand(-1, -1, size))
        return torch.cat(parts, -1)

    @cached_property
    def _arguments(self) -> list[tuple[slice, slice]]:
        """For each argument that varies, its sensor's columns and its own place after all of those."""
        functions = self.sensors.arguments.functions
        ends = pairwise(accumulate((own.size for own in functions.values()), initial=len(self.sensors.columns)))
        return [(self.sensors.places[name], slice(*own)) for (name, _), own in zip(functions, ends, strict=True)]


def require_densities(records: Sequence[Record], context: Context) -> None:
    table = Table(context, records, [Span(group, 0, len(record)) for group, record in enumerate(records)])
    noiseless = table.measurement.used & (table.noise.variance == 0)
    for name, sensor in context.sensors.sensors.items():
        place, law = context.sensors.places[name], sensor.law
        if law.gaussian and not law.varying and noiseless[..., place].any():
            raise InputError(
                f"Sensor '{name}' has no noise, so no solution can match it, and there is nothing to weigh. Give "
                "it a small noise level, or use ukf or etkf with an uncertain start."
            )
    densities.require_densities("A likelihood", context.sensors, context.empty())
