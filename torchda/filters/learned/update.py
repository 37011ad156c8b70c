"""One update of the learned filter: what the network is shown of a local analysis, and what its answer does."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import above_rounding
from torchda.devices import sent_numbers
from torchda.filters.learned.kalman import KalmanStep, Patches, kalman_step
from torchda.filters.learned.network import INPUT_LIMIT, UpdateNetwork, limited

LEAST_SPREAD = 1e-4  # Of the climate's. A smaller one looks the same to the network.


@dataclass(frozen=True)
class Evidence:
    """What one update is told. The last of the `ends` is the row's time, and one before it the last row's."""

    mean: Tensor  # (runs, ends, 1, variables)
    anomalies: Tensor  # (runs, ends, members, variables)
    first_mean: Tensor  # The mean in the row's first pass.
    predicted: Tensor  # (runs, members, columns), whitened
    innovation: Tensor  # (runs, 1, columns), whitened
    used: Tensor  # (runs, 1, columns)
    patches: Patches | None
    slots: Tensor  # (columns,), see `Entrance`
    of_row: Tensor  # (runs, inputs) that are the same at every site
    memory: Tensor  # (runs, sites, channels)

    def kalman(self, radius: Tensor) -> KalmanStep:
        return kalman_step(self.anomalies, self.predicted, self.innovation, self.patches, radius)


class Update:
    """Increments go in and out in units of each channel's spread, so one network serves as an estimate sharpens."""

    def __init__(self, network: UpdateNetwork, given: Evidence) -> None:
        self.network, self.given, sites = network, given, network.sites
        self.kalman = kalman = given.kalman(network.log_radius.exp())
        variances = [own.square().sum(2) / (own.shape[2] - 1) for own in (given.anomalies, kalman.anomalies)]
        # A root of zero has no gradient.
        variances = [own + torch.finfo(own.dtype).tiny ** 0.5 for own in variances]
        # All are (runs, ends, sites, channels).
        before, after = map(sites.of_variables, variances)
        self.mean, self.increment = (sites.of_variables(own[:, :, 0]) for own in (given.mean, kalman.increment))
        self.unit = sites.mean(before).sqrt()  # The forecast's RMS spread.
        varies = above_rounding(self.unit.detach(), self.mean.abs().amax(2, keepdim=True))
        self.per_unit = varies / self.unit.where(varies, 1.0)
        self.before, self.after = before.sqrt() * self.per_unit, after.sqrt() * self.per_unit
        self.free = above_rounding(self.before * self.unit, self.mean) & (
            self.before > 1e-12
        )  # What is not known exactly.

    @cached_property
    def inputs(self) -> Tensor:
        """(runs, sites, inputs), each of order one."""
        given, kalman, sites, design = self.given, self.kalman, self.network.sites, self.network.design
        centre, scale = self.network.climate.to(self.mean)
        mean, increment = (self.mean - centre) / scale, 2 * self.increment * self.per_unit
        mean = mean * (sites.variables < sites.size) if sites.masked else mean
        sharpness = ((self.unit / scale + LEAST_SPREAD).log() / 2 + 1).expand_as(mean)
        fields = [mean, sharpness, self.before - 1, self.after - 1, increment]
        if design.sees_slopes:
            fields += [self._slope(own, axis) for own in (mean, increment) for axis in range(len(sites.shape))]
        if design.passes > 1:
            fields.append(sites.of_variables((given.mean - given.first_mean)[:, :, 0]) * self.per_unit)
        of_columns = torch.cat([given.used, 2 * kalman.standardised.asinh(), 2 * kalman.weights.asinh()], 1)
        inputs = [
            torch.stack(fields, 1).float().permute(0, 3, 1, 2, 4).flatten(2),
            sites.of_columns(of_columns.float(), given.slots),
            given.of_row.float().unsqueeze(1).expand(-1, sites.count, -1),
        ]
        return limited(torch.cat(inputs, -1), INPUT_LIMIT)

    @property
    def signs(self) -> Tensor:
        """(inputs,): −1 for those that are odd in the innovation."""
        sites, design = self.network.sites, self.network.design
        axes = len(sites.shape) * design.sees_slopes
        fields = [1, 1, 1, 1, -1, *[1] * axes, *[-1] * (axes + (design.passes > 1))]
        signs = np.append(np.repeat(fields, design.ends * sites.channels), np.repeat([1, -1, -1], sites.kinds))
        return sent_numbers(np.append(signs, np.ones(self.given.of_row.shape[1])), self.inputs)

    @cached_property
    def outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.network(self.inputs, self.given.memory)

    def _slope(self, field: Tensor, axis: int) -> Tensor:
        """Central differences along one of the grid's axes, over their RMS."""
        sites = self.network.sites
        grid, dim = field.unflatten(2, sites.shape), 2 + axis
        first, last = grid.narrow(dim, 0, 1), grid.narrow(dim, -1, 1)
        grid = torch.cat([last, grid, first] if sites.wraps[axis] else [first, grid, last], dim)
        slope = (grid.narrow(dim, 2, sites.shape[axis]) - grid.narrow(dim, 0, sites.shape[axis])).reshape(field.shape)
        return slope * (slope.square().mean(2, keepdim=True) + LEAST_SPREAD**2).rsqrt()

    def members(self, trusted: Tensor) -> tuple[Tensor, Tensor]:
        """m + K d + u · shift + exp(growth) · A  as (runs, ends, members, variables), and the next memory.

        m is the forecast's mean, K d the Kalman increment, A the Kalman filter's anomalies, and u the unit. A run that
        is not `trusted` (runs,) gets no correction.
        """
        shift, growth, memory = self.outputs
        both = torch.stack([self.unit * shift, growth.to(self.unit)], 2)
        both = both.where((self.free & trusted[:, None, None, None]).unsqueeze(2), 0.0)
        shift, growth = self.network.sites.to_variables(both).split(1, 2)
        return torch.addcmul(
            self.given.mean + self.kalman.increment + shift, growth.exp(), self.kalman.anomalies
        ), memory
