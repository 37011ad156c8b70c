"""What a network is asked to learn at one update, and the map between members and residuals that it then gives."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from torchda.algebra import padded
from torchda.core.filter import Curve
from torchda.devices import at_once
from torchda.filters.neural.network import Network
from torchda.filters.neural.regression import Regression
from torchda.filters.neural.samples import HELD_OUT_PAIRS, FocusedSamples, Samples
from torchda.randomness import normal

Examples = tuple[Tensor, Tensor]  # Inputs and targets, each (runs, ..., samples).

LOG_SCALE_LIMIT = 4.0  # A spread changes 55-fold at most, so that one wild output cannot overflow the loss.

DOUBT = 6.0  # Over the number of held-out members less one: the standard errors of a gain that count for nothing.

SIMULATED_VALUES = 2**19  # At once: enough to hide each call's overhead, and few enough to stay in a CPU's cache.

REACH = 4.0  # In standard deviations. One normal draw in 16,000 lies beyond, so a Gaussian update is left as it is.
SPREAD_PER_DEVIATION = math.sqrt(math.pi / 2)  # Of a normal law. One wild member hardly moves the mean deviation.


class MeanHead:
    """What a network's outputs say about its targets: here their conditional mean, fitted by least squares.

    Tensors are (..., outputs or targets, samples). Outputs of zero say nothing: mean zero, covariance the identity.
    """

    def __init__(self, size: int) -> None:
        self.size = self.outputs = size

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """One loss for each target and sample."""
        return nn.functional.mse_loss(outputs, targets, reduction="none")

    def residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return targets - outputs

    def targets(self, outputs: Tensor, residuals: Tensor) -> Tensor:
        """The inverse of `residuals`, for the outputs at one measurement."""
        return residuals + outputs


class DiagonalHead(MeanHead):
    """The conditional mean and standard deviations, fitted by Gaussian likelihood."""

    def __init__(self, size: int) -> None:
        self.size, self.outputs = size, 2 * size

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        residuals, log_scales = self._standardised(outputs, targets)
        return torch.addcmul(log_scales, residuals, residuals, value=0.5)

    def residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self._standardised(outputs, targets)[0]

    def targets(self, outputs: Tensor, residuals: Tensor) -> Tensor:
        mean, log_scales, couplings = self._split(outputs)
        return mean + self._correlated(couplings, residuals * log_scales.exp())

    def _standardised(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scales, couplings = self._split(outputs)
        return self._decorrelated(couplings, targets - mean) * (-log_scales).exp(), log_scales

    def _split(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, log_scales, couplings = outputs.split([self.size, self.size, self.outputs - 2 * self.size], -2)
        return mean, nn.functional.hardtanh(log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT), couplings

    def _decorrelated(self, couplings: Tensor, errors: Tensor) -> Tensor:
        return errors

    def _correlated(self, couplings: Tensor, errors: Tensor) -> Tensor:
        return errors


class CholeskyHead(DiagonalHead):
    """The conditional mean and covariance LLᵀ. The network gives L⁻¹, so that training solves nothing."""

    def __init__(self, size: int, device: torch.device) -> None:
        self.size, self.outputs = size, size * (size + 3) // 2
        # Products with these pick and place the entries below the diagonal, faster than indexing can.
        self.rows, self.columns = torch.eye(size, device=device)[torch.tril_indices(size, size, -1, device=device)]

    def _decorrelated(self, couplings: Tensor, errors: Tensor) -> Tensor:
        return errors + self.rows.T.to(errors) @ (couplings * (self.columns.to(errors) @ errors))

    def _correlated(self, couplings: Tensor, errors: Tensor) -> Tensor:
        lower = self.rows.T.to(errors) @ (couplings * self.columns.to(errors))
        return torch.linalg.solve_triangular(lower, errors, upper=False, unitriangular=True)


class Task:
    """Predict what `regression` leaves of the members from their simulated measurements, and beat `linear` at it.

    Inputs and targets are (runs, ..., samples) in single precision. Where the network is shared by sites, each
    member and site is a sample of its own. `blur` (runs,) is the share of the training targets' variance that is
    replaced by standard normal noise, which keeps a network from learning a few members by heart.
    """

    def __init__(
        self,
        samples: Samples,
        regression: Regression,
        linear: Regression,
        head: MeanHead,
        *,
        blur: Tensor | None = None,
        diagnostics: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.diagnostics = diagnostics or {}
        self.blur = None if blur is None else blur.float()[:, None, None]
        self.samples, self.regression, self.linear, self.head = samples, regression, linear, head
        self.sites = samples.values.shape[-1] // head.size
        self.real = regression.features(samples.whitened.measurement.values).float().flatten(1, -2)
        self.inputs = self.real.shape[-1]
        self.held_out: Examples | None = None
        self.linear_loss: Tensor | None = None
        if len(samples.held):
            pairs, self._held_members = samples.held_out(math.ceil(HELD_OUT_PAIRS / self.sites))
            self.held_out = self._examples(*pairs)
            self._linear_outputs = padded(self._examples(linear.predict(pairs[1]), pairs[1])[1], head.outputs)
            self.held_out_shares = self.shares(self.held_out[1].shape[2])
            self.linear_loss = self.loss(self._linear_outputs, self.held_out[1], self.held_out_shares)

    def borne_out(self, outputs: Tensor) -> Tensor:
        """How much (runs,) of a correction to keep, from its outputs for the held-out pairs.

        That is its gain on the linear map in standard errors, up to one, and less where few members estimate that
        error. Pairs of one member count as one witness.
        """
        assert self.held_out is not None
        linear, own = (self.head.losses(each, self.held_out[1]) for each in (self._linear_outputs, outputs))
        gains = ((linear - own) * self.held_out_shares).sum(1).unflatten(1, (-1, self.sites)).sum(2)
        by_member = gains.new_zeros(len(gains), self.samples.members)
        by_member.scatter_add_(1, self._held_members, gains - gains.mean(1, keepdim=True))
        doubt = DOUBT / others if (others := len(self.samples.held) - 1) else math.inf
        return (gains.sum(1) / by_member.norm(dim=1) - doubt).nan_to_num(0.0).clamp(0, 1)

    def loss(self, outputs: Tensor, targets: Tensor, shares: Tensor) -> Tensor:
        """The head's mean loss (runs,), with the `shares` of so many samples."""
        return (self.head.losses(outputs, targets) * shares).sum((1, 2))

    def shares(self, samples: int) -> Tensor:
        """What each loss (runs, targets, samples) counts for in the mean. The samples go through the sites in turn.

        Constant variables count for nothing, because their likelihood could be raised without end.
        """
        active = self.regression.scale.active.float().reshape(-1, self.sites, self.head.size).mT
        return (active / (self.head.size * samples)).repeat(1, 1, samples // self.sites)

    def batches(self, count: int, size: int) -> Iterator[Examples]:
        """`count` batches of `size` samples, a multiple of the sites. Many come at once, one after the other."""
        members = size // self.sites
        each = len(self.real) * size * (self.inputs + self.head.size)
        together = max(1, at_once(SIMULATED_VALUES, self.real) // each)
        for first in range(0, count, together):
            inputs, targets = self._training_examples(min(together, count - first) * members)
            if self.blur is not None:
                noise = normal(targets.shape, targets, self.samples.rng)
                targets = torch.addcmul((1 - self.blur).sqrt() * targets, self.blur.sqrt(), noise)
            yield inputs, targets

    def _examples(self, values: Tensor, measured: Tensor) -> Examples:
        features, targets = self.regression.examples(values, measured)
        inputs, targets = features.float().flatten(1, -2), targets.float().reshape(len(targets), -1, self.head.size)
        return inputs.mT.contiguous(), targets.mT.contiguous()

    def _training_examples(self, members: int) -> Examples:
        if not isinstance(self.samples, FocusedSamples):
            return self._examples(*self.samples.training(members))
        chosen = torch.randint(len(self._pool), (members,), generator=self.samples.rng, device=self._pool.device)
        both = self._pool.index_select(0, chosen).movedim(0, -1).contiguous()
        return both[:, : self.inputs], both[:, self.inputs :]

    @cached_property
    def _pool(self) -> Tensor:
        """A fit goes through the focus's pool several times, so its examples are made once.

        They are (samples, runs, inputs + targets), from which whole rows are quickly drawn.
        """
        assert isinstance(self.samples, FocusedSamples)
        return torch.cat(self._examples(*self.samples.pool()), 1).movedim(-1, 0).contiguous()


@dataclass(frozen=True)
class NeuralMap:
    """The task's regression, with the network on what that leaves over.

    Members and residuals are (runs, members, variables), and measurements (runs, members or 1, columns).
    """

    task: Task
    network: Network
    weights: Tensor  # (runs, weights)
    curves: Mapping[str, Curve]  # The losses at each check, by name.

    def share(self) -> Tensor:
        """Of the network's correction (runs,), that the held-out members bear out."""
        assert self.task.held_out is not None
        return self.task.borne_out(self.network.evaluate(self.weights, self.task.held_out[0].mT).mT)

    def residuals(self, members: Tensor, measured: Tensor) -> Tensor:
        features, targets = self.task.regression.examples(members, measured)
        return self._through(self.task.head.residuals, features, targets)

    def members(self, residuals: Tensor, measured: Tensor) -> Tensor:
        """The inverse of `residuals`, at one measurement."""
        targets = self._through(self.task.head.targets, self.task.regression.features(measured), residuals)
        return self.task.regression.members(targets, measured)

    def _through(self, convert: Callable[[Tensor, Tensor], Tensor], features: Tensor, values: Tensor) -> Tensor:
        """Gives a method of the head the network's outputs and the values, each as (runs, sites, ..., members)."""
        outputs = self.network.evaluate(self.weights, features.float().flatten(1, -2)).to(values)
        outputs = outputs.unflatten(1, (-1, self.task.sites)).movedim(1, -1)
        converted = convert(outputs, values.mT.unflatten(1, (self.task.sites, -1)))
        return converted.flatten(1, 2).mT.contiguous()


def allowed_share(analysis: Tensor, centre: Tensor, forecast: Tensor) -> Tensor:
    """How much of each member's way from the centre (runs, 1, variables) may stay: at most one.

    A fit is right where the members are dense. A member at their edge gets an extrapolated mean, and is divided by an
    extrapolated spread, so it may land anywhere; and the next update finds it further out still.

    A member may lie within the forecast's range, which keeps heavy tails, or near the centre, which may itself have
    left that range. The analysis, the forecast and the result are (runs, members, variables).
    """
    way = analysis - centre
    near = REACH * SPREAD_PER_DEVIATION * way.abs().mean(1, keepdim=True)
    to_edge = torch.where(way > 0, forecast.amax(1, keepdim=True) - centre, centre - forecast.amin(1, keepdim=True))
    room = torch.maximum(near, to_edge)
    return torch.where(way.abs() > room, room / way.abs(), 1.0)
