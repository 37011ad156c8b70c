"""A localised square-root Kalman update with sound gradients, and the network that corrects it."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn

from torchda.algebra import above_rounding, cholesky, identity_like
from torchda.filters.learned.sites import Sites

MEMORY = 8  # Channels that each site hands from one update to the next.
FIRST_RADIUS = 2.0  # In grid spacings. About the best for ten members, and training moves it.
OUTPUT_SCALE = 16.0  # Over the width, so that a step of training changes the outputs alike at any width.
SITE_BIAS_SCALE = 0.1  # Slows its learning, because each site has far fewer samples than the shared weights.
# So that a wild output cannot wreck a run, an update adds at most so many spreads, and changes one at most fourfold.
SHIFT_LIMIT, GROWTH_LIMIT = 4.0, 1.4
INPUT_LIMIT = 8.0  # The gates make the network a polynomial, which must not be taken far beyond its training.
LEAST_SPREAD = 1e-4  # Of the climate's. A smaller one looks the same to the network.
MOST_SKIPPED = 4  # Rows. A longer gap looks the same to the network.


@dataclass(frozen=True)
class KalmanStep:
    increment: Tensor  # (runs, 1, variables), of the mean
    anomalies: Tensor  # (runs, members, variables), after the update
    weights: Tensor  # (runs, 1, columns): S⁻¹d, what each measurement adds to the others
    standardised: Tensor  # (runs, 1, columns): each innovation over its own predicted spread


def tapers(distances: Tensor, radius: Tensor) -> Tensor:
    """Gaussian tapers for squared distances (columns, variables + columns), of which NaN have no place.

    A variable without a place gets a column's mean taper over the others, as `letkf` gives it the mean of their
    updates. A column without a place reaches every variable, and counts as independent of the columns with one.
    """
    nowhere, variables = distances.isnan(), distances.shape[1] - len(distances)
    taper = (distances.nan_to_num(0.0) / (-2 * radius.square())).exp()
    placed = ~nowhere[:, :variables]
    mean = (taper[:, :variables] * placed).sum(1, keepdim=True) / placed.sum(1, keepdim=True).clamp_min(1)
    unplaced = ~placed.any(1, keepdim=True)
    fill = torch.cat([mean.masked_fill(unplaced, 1.0).expand(-1, variables), (unplaced & unplaced.T).to(mean)], 1)
    return torch.where(nowhere, fill, taper)


def kalman_step(anomalies: Tensor, predicted: Tensor, innovation: Tensor, taper: Tensor | None) -> KalmanStep:
    """Andrews's (1968) square root:  A ← A − Y (L + I)⁻ᵀ L⁻¹ C,  with  LLᵀ = S = cov(Y) + I  and  C = cov(Y, A).

    The anomalies A are (runs, members, variables). The predicted ones Y (runs, members, columns) and the innovation d
    (runs, 1, columns) are whitened. Unlike the symmetric root it needs no eigenvectors, whose gradients are infinite
    where eigenvalues meet.
    """
    members, variables = anomalies.shape[1:]
    covariances = predicted.mT @ torch.cat([anomalies, predicted], -1) / (members - 1)
    cross, own = (covariances if taper is None else covariances * taper).tensor_split([variables], -1)
    identity = identity_like(own)
    root = cholesky(own + identity)
    white = torch.linalg.solve_triangular(root, torch.cat([cross, innovation.mT], -1), upper=False)
    white_cross, white_innovation = white.tensor_split([variables], -1)
    damped = torch.linalg.solve_triangular((root + identity).mT, predicted, upper=True, left=False)
    return KalmanStep(
        increment=white_innovation.mT @ white_cross,
        anomalies=anomalies - damped @ white_cross,
        weights=torch.linalg.solve_triangular(root, white_innovation.mT, upper=False, left=False),
        standardised=innovation * (own.diagonal(dim1=1, dim2=2).unsqueeze(1) + 1).rsqrt(),
    )


@dataclass(frozen=True)
class Evidence:
    """What one update is told. The predicted anomalies and the innovation are whitened."""

    mean: Tensor  # (runs, 1, variables)
    anomalies: Tensor  # (runs, members, variables)
    predicted: Tensor  # (runs, members, columns)
    innovation: Tensor  # (runs, 1, columns)
    used: Tensor  # (runs, 1, columns)
    skipped: Tensor  # (runs,): the rows without a measurement since the last update; NaN before the first
    memory: Tensor  # (runs, sites, MEMORY)


class Block(nn.Module):
    """A gated convolution, added to its input. The gate gives products, such as of a gain and an innovation."""

    def __init__(self, width: int, stencil: int) -> None:
        super().__init__()
        self.convolution = nn.Linear(stencil * width, 2 * width)
        self.mixing = nn.Linear(width, width)

    def forward(self, features: Tensor, sites: Sites) -> Tensor:
        value, gate = self.convolution(sites.around(features)).chunk(2, -1)
        return features + self.mixing(value * nn.functional.silu(gate))


class UpdateNetwork(nn.Module):
    """With outputs of zero, which is how it starts, the update is the localised square-root Kalman filter.

    Increments go in and out in units of each channel's spread, so one network serves as an estimate sharpens.

    Args:
        climate: Each channel's mean and standard deviation (2, channels) in free runs of the model.
    """

    climate: Tensor

    def __init__(self, sites: Sites, climate: Tensor, width: int, blocks: int) -> None:
        super().__init__()
        self.sites, self.width = sites, width
        self.register_buffer("climate", climate)
        inputs = 5 * sites.channels + 3 * sites.columns.shape[-1] + 2 + MEMORY
        with torch.device("meta"):  # There the layers draw no random numbers.
            self.entry = nn.Linear(inputs, width)
            self.blocks = nn.ModuleList(Block(width, sites.neighbours.shape[1]) for _ in range(blocks))
            self.exit = nn.Linear(width, 2 * sites.channels + MEMORY)
        for part in (self.entry, self.blocks, self.exit):
            part.to_empty(device="cpu").float()
        # Tells the sites apart, where the model treats them differently.
        self.site_bias = nn.Parameter(torch.zeros(sites.count, width, dtype=torch.float32, device="cpu"))
        self.log_radius = nn.Parameter(torch.tensor(math.log(FIRST_RADIUS), dtype=torch.float32, device="cpu"))

    @torch.no_grad()
    def initialise(self, rng: Generator) -> None:
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                layer.weight.uniform_(-1, 1, generator=rng).div_(math.sqrt(layer.in_features))
                layer.bias.zero_()
        self.exit.weight[:-MEMORY] = 0.0

    def forward(self, given: Evidence) -> tuple[Tensor, Tensor]:
        """m + K d + u · shift + exp(growth) · A, and the next memory.

        m is the forecast's mean, K d the Kalman increment, A the Kalman filter's anomalies, and u the `unit`.
        """
        sites, anomalies = self.sites, given.anomalies
        taper = tapers(sites.distances, self.log_radius.exp()).to(anomalies) if sites.localised else None
        kalman = kalman_step(anomalies, given.predicted, given.innovation, taper)
        inputs, unit = self._inputs(given, kalman)

        features = self.entry(inputs) + SITE_BIAS_SCALE * self.site_bias
        for block in self.blocks:
            features = block(features, sites)
        outputs, memory = self.exit(features).tensor_split([-MEMORY], -1)

        shift, growth = (OUTPUT_SCALE / self.width * outputs.to(anomalies)).chunk(2, -1)
        shift, growth = unit * _limited(shift, SHIFT_LIMIT), _limited(growth, GROWTH_LIMIT)
        shift, growth = sites.to_variables(torch.stack([shift, growth], 1)).split(1, 1)
        return given.mean + kalman.increment + shift + growth.exp() * kalman.anomalies, memory.tanh()

    def _inputs(self, given: Evidence, kalman: KalmanStep) -> tuple[Tensor, Tensor]:
        """(runs, sites, inputs), each of order one; and the unit (runs, 1, channels), the forecast's RMS spread."""
        sites, (centre, scale) = self.sites, self.climate.to(given.mean)
        variances = torch.stack([given.anomalies, kalman.anomalies], 1).square().sum(2) / (given.anomalies.shape[1] - 1)
        # A root of zero has no gradient.
        variances = sites.of_variables(variances) + torch.finfo(variances.dtype).tiny ** 0.5
        mean, increment = sites.of_variables(torch.cat([given.mean, kalman.increment], 1)).unbind(1)
        unit = variances[:, 0].mean(1, keepdim=True).sqrt()
        varies = above_rounding(unit.detach(), mean.detach().abs().amax(1, keepdim=True))
        before, after = (variances.sqrt() * (varies / unit).unsqueeze(1)).unbind(1)
        sharpness = (unit / scale + LEAST_SPREAD).log().expand_as(mean) / 2 + 1
        of_variables = [(mean - centre) / scale, sharpness, before - 1, after - 1, 2 * increment * varies / unit]

        of_columns = torch.cat([given.used, 2 * kalman.standardised.asinh(), 2 * kalman.weights.asinh()], 1)
        of_row = torch.stack([given.skipped.isnan(), given.skipped.nan_to_num(0.0).clamp_max(MOST_SKIPPED)], -1)
        inputs = [
            torch.cat(of_variables, -1).float(),
            sites.of_columns(of_columns.float()),
            of_row.float().unsqueeze(1).expand(-1, sites.count, -1),
            given.memory,
        ]
        return _limited(torch.cat(inputs, -1), INPUT_LIMIT), unit * varies


def _limited(values: Tensor, limit: float) -> Tensor:
    return limit * (values / limit).tanh()
