"""Regressions of each variable on the measurements near it. Their cost is linear in the number of variables."""

import torch
from torch import Tensor

from torchda.algebra import inverse_of, spread_of
from torchda.core.gain import gain
from torchda.filters.lnetf import tempered
from torchda.filters.neural.polynomial import REACH, hermite_terms, ridge
from torchda.filters.neural.regression import Regression, Scale
from torchda.filters.neural.samples import Samples
from torchda.observations.neighbourhoods import Neighbourhoods
from torchda.polynomials.basis import term_count

BATCH_VALUES = 2**21
PRIOR_MEMBERS = 40.0  # The ridge penalty of the quadratic terms counts like this many members that contradict them.
NEAR_SHARE, FEWEST_NEAR = 1 / 8, 25.0  # Of the members: those in effect around the real measurement, at each site.
SHARPEST = 50.0  # Their kernel is no narrower than a tenth of the measurements' spread.
NARROWING = 16  # This power of the taper has a quarter of its radius.
BY_CHANCE = 2.5  # Standard errors. On a linear problem, one site in 40 departs so far, and is then hardly moved.


class LocalLinear(Regression):
    """The Kalman gain of each site, with tapered precisions. A variable without a position gets the mean over sites."""

    def __init__(self, samples: Samples, near: Neighbourhoods) -> None:
        self.whitened, self.near, self.mean = samples.whitened, near, samples.values.mean(1, keepdim=True)
        self.centre = self.whitened.mean + self.whitened.noise.bias
        anomalies, predicted = samples.values - self.mean, self.whitened.anomalies.mT.contiguous()
        gains = [
            gain(own, (predicted[:, columns] * root).mT) * root for _, columns, root, own in near.batches(anomalies)
        ]
        joined = torch.cat(gains, 1)  # (runs, sites, neighbours, 1 + shared variables)
        self.gain = joined[..., :1].unbind(2)
        self.shared_gain = predicted.new_zeros((*predicted.shape[:2], len(near.unlocated)))
        self.shared_gain.index_add_(1, near.columns.flatten(), joined[..., 1:].flatten(1, 2) / len(near.located))
        values, measured = samples.everyone()
        self.scale = Scale(self.mean, values - self.predict(measured), jointly=False)

    def predict(self, measured: Tensor) -> Tensor:
        white = self.whitened(measured - self.centre).mT.contiguous()
        local = white.new_zeros((len(white), len(self.near.located), white.shape[-1]))
        for columns, weights in zip(self.near.columns.T, self.gain, strict=True):
            local.addcmul_(white.index_select(1, columns), weights)
        shifts = white.new_empty((len(white), self.mean.shape[-1], white.shape[-1]))
        shifts[:, self.near.located], shifts[:, self.near.unlocated] = local, self.shared_gain.mT @ white
        return self.mean + shifts.mT

    def features(self, measured: Tensor) -> Tensor:
        raise NotImplementedError("The network is fed by LocalQuadratic.")


class LocalQuadratic(Regression):
    """Adds to the linear map a quadratic in each site's nearest measurements and its linear estimate.

    A network shared by all sites cannot know how one site's forecast is curved, and this tells it.
    """

    def __init__(self, samples: Samples, linear: LocalLinear, neighbours: int) -> None:
        self.linear, self.scale, near = linear, linear.scale, linear.near
        size = linear.mean.shape[-1]
        self.columns = near.columns.new_zeros((size, min(neighbours, near.columns.shape[1])))
        self.columns[near.located] = near.columns[:, :neighbours]
        self.reached = torch.zeros_like(self.columns, dtype=torch.float32)
        self.reached[near.located] = (near.taper[:, :neighbours] > 0).float()
        self.closeness = torch.zeros_like(self.reached)
        self.closeness[near.located] = near.taper[:, :neighbours].float() ** NARROWING
        values, measured = samples.training(2 * len(samples.trained))
        estimate = linear.predict(measured)
        self.inputs = Scale(linear.centre, (measured - linear.centre) * (linear.whitened.scale > 0), jointly=False)
        self.estimates = inverse_of(Scale(linear.mean, estimate - linear.mean, jointly=False).spread)
        inputs, targets = self._inputs(measured, estimate), self.scale.remove(values - estimate).mT.float().unsqueeze(2)
        penalty = PRIOR_MEMBERS / len(samples.trained)
        parts = zip(*(tensor.split(self._batch(inputs), 1) for tensor in (inputs, targets)), strict=True)
        self.coefficients = torch.cat([ridge(hermite_terms(x, 2), y, penalty) for x, y in parts], 1)

    def predict(self, measured: Tensor) -> Tensor:
        return self._both(measured)[1]

    def features(self, measured: Tensor) -> Tensor:
        return self._both(measured)[0]

    def examples(self, values: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        features, predicted = self._both(measured)
        return features, self.scale.remove(values - predicted)

    def mended(self, analysis: Tensor, simulated: Tensor, real: Tensor) -> Tensor:
        """Shifts and widens each site's moved members (runs, members, variables) to those that had the least way to go.

        Had the map been right, where a member lands would not depend on its `simulated` measurement. The members whose
        measurements lay near the `real` one owe least to the map, so where they disagree with the rest, they are right.
        That keeps a mode alive which few members hold, and which no fit to all of them can see.
        """
        squares = self.inputs.remove(simulated - real).square().mT.float().contiguous()
        distance = (squares[:, self.columns] * self.closeness.unsqueeze(-1)).sum(2)
        members = analysis.shape[1]
        least = min(max(NEAR_SHARE * members, FEWEST_NEAR), members / 2)
        weights = tempered(-SHARPEST * distance, least).mT.to(analysis)

        mean = analysis.mean(1, keepdim=True)
        anomalies = analysis - mean
        spread = spread_of(mean, anomalies)
        standard = anomalies * inverse_of(spread)
        shift, square = (weights * standard).sum(1, keepdim=True), (weights * standard.square()).sum(1, keepdim=True)
        # Of a weighted mean by chance. That of a mean square is twice as large.
        variance = (weights - 1 / members).square().sum(1, keepdim=True)
        departure = shift.square() + (square - 1).clamp_min(0).square() / 2
        share = (1 - BY_CHANCE**2 * variance / departure).clamp_min(0).nan_to_num(0.0) * (variance > 1e-3 / members)
        widening = (1 + share * (square - shift.square() - 1).clamp_min(0)).sqrt()
        return mean + share * shift * spread + widening * anomalies

    def _both(self, measured: Tensor) -> tuple[Tensor, Tensor]:
        estimate = self.linear.predict(measured)
        inputs = self._inputs(measured, estimate)
        parts = zip(*(tensor.split(self._batch(inputs), 1) for tensor in (inputs, self.coefficients)), strict=True)
        curve = torch.cat([coefficients @ hermite_terms(x, 2) for x, coefficients in parts], 1)
        features = torch.cat([inputs.clamp(-REACH, REACH), curve], 2).permute(0, 3, 1, 2)
        return features, estimate + self.scale.restore(curve.squeeze(2).mT)

    def _inputs(self, measured: Tensor, estimate: Tensor) -> Tensor:
        """(runs, variables, neighbours + 1, samples), in single precision like the network."""
        standard = self.inputs.remove(measured - self.linear.centre).mT.float().contiguous()
        own = ((estimate - self.linear.mean) * self.estimates).mT.float().unsqueeze(2)
        return torch.cat([standard[:, self.columns] * self.reached.unsqueeze(-1), own], 2)

    @staticmethod
    def _batch(inputs: Tensor) -> int:
        runs, _, count, samples = inputs.shape
        return max(1, BATCH_VALUES // (runs * samples * term_count(count, 2)))
