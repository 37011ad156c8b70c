"""The first, closed-form part of a fitted map. What it leaves over goes to a network or a polynomial."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchda.algebra import cholesky, identity_like, inverse_of, spread_of
from torchda.core.gain import gain
from torchda.filters.neural.samples import POOL, FocusedSamples, Samples

RIDGE = 1e-10  # On a correlation matrix: lets it be factorised when one variable follows from the others.
SIGNIFICANCE = 0.75  # Focusing must gain this share of what chance alone would; a doubtful focus costs little.


class Regression(ABC):
    """Members are (runs, samples, variables) and measurements (runs, samples, columns)."""

    scale: "Scale"

    @abstractmethod
    def predict(self, measured: Tensor) -> Tensor: ...

    @abstractmethod
    def features(self, measured: Tensor) -> Tensor:
        """The network's inputs: (runs, samples, inputs), or (runs, samples, sites, inputs) for a shared network."""

    def residuals(self, members: Tensor, measured: Tensor) -> Tensor:
        """What the regression leaves of the members, standardised."""
        return self.scale.remove(members - self.predict(measured))

    def members(self, residuals: Tensor, measured: Tensor) -> Tensor:
        """The inverse of `residuals`."""
        return self.predict(measured) + self.scale.restore(residuals)

    def examples(self, members: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs and targets for whatever learns the rest."""
        return self.features(measured), self.residuals(members, measured)


class Scale:
    """Standardises centred samples (runs, samples, n); if `jointly`, it also removes their correlations.

    Components that are constant, or that follow from earlier ones, become zero and are not `active`.
    """

    def __init__(self, mean: Tensor, centred: Tensor, jointly: bool) -> None:
        self.spread = spread_of(mean, centred)
        self.inverse, self.active, self.root = inverse_of(self.spread), self.spread > 0, None
        if jointly:
            standard = (centred * self.inverse).double()
            correlation = standard.mT @ standard / (centred.shape[1] - 1)
            ridge = max(RIDGE, 100 * torch.finfo(centred.dtype).eps ** 2)
            self.root = cholesky(correlation + ridge * identity_like(correlation)).to(centred)
            self.active = self.root.diagonal(dim1=1, dim2=2).unsqueeze(1).square() > 100 * ridge

    def log_density(self, centred: Tensor) -> Tensor:
        """The mean Gaussian log-density of these samples, up to a constant: (runs,)."""
        widths = self.spread if self.root is None else self.spread * self.root.diagonal(dim1=1, dim2=2).unsqueeze(1)
        return -(0.5 * self.remove(centred).square().mean(1, keepdim=True) + widths.where(self.active, 1.0).log()).sum(
            (1, 2)
        )

    def remove(self, centred: Tensor) -> Tensor:
        standard = centred * self.inverse
        if self.root is None:
            return standard
        return torch.linalg.solve_triangular(self.root.mT, standard, upper=True, left=False) * self.active

    def restore(self, standard: Tensor) -> Tensor:
        standard = standard * self.active
        return (standard if self.root is None else standard @ self.root.mT) * self.spread


class KalmanRegression(Regression):
    """The ensemble Kalman filter's linear map, which uses the noise's covariance in place of samples of it."""

    def __init__(self, samples: Samples) -> None:
        self.whitened, self.mean = samples.whitened, samples.values.mean(1, keepdim=True)
        self.gain = gain(samples.values - self.mean, self.whitened.anomalies)
        self.centre = self.whitened.mean + self.whitened.noise.bias
        values, measured = samples.everyone()
        self.inputs = Scale(self.centre, (measured - self.centre) * (self.whitened.scale > 0), jointly=False)
        self.scale = Scale(self.mean, values - self.predict(measured), jointly=False)

    def predict(self, measured: Tensor) -> Tensor:
        return self.mean + self.whitened(measured - self.centre) @ self.gain

    def features(self, measured: Tensor) -> Tensor:
        return self.inputs.remove(measured - self.centre)


class SampleRegression(Regression):
    """The linear map by least squares on the pairs themselves, which may be weighted."""

    def __init__(self, samples: Samples, jointly: bool) -> None:
        values, measured = samples.everyone(max(2, math.ceil(POOL / samples.members)))
        self.mean, self.centre = values.mean(1, keepdim=True), measured.mean(1, keepdim=True)
        self.inputs = Scale(self.centre, (measured - self.centre) * (samples.whitened.scale > 0), jointly=True)
        self.gain = self.features(measured).mT @ (values - self.mean) / (values.shape[1] - 1)
        self.scale = Scale(self.mean, values - self.predict(measured), jointly)

    def predict(self, measured: Tensor) -> Tensor:
        return self.mean + self.features(measured) @ self.gain

    def features(self, measured: Tensor) -> Tensor:
        return self.inputs.remove(measured - self.centre)


def focus_pays(samples: FocusedSamples, jointly: bool) -> Tensor:
    """For which runs a linear Gaussian fit near the measurement beats the fit to all members by more than chance.

    Twice the log-likelihood ratio of two fits of one law is about the number of their coefficients.
    """
    size, columns = samples.values.shape[-1], samples.predicted.shape[-1]
    values, measured = samples.everyone(math.ceil(POOL / samples.members))
    fits = (
        SampleRegression(samples, jointly),
        SampleRegression(Samples(samples.values, samples.whitened, 0, samples.rng), jointly),
    )
    near, overall = (fit.scale.log_density(values - fit.predict(measured)) for fit in fits)
    coefficients = size * (1 + columns + ((size + 1) / 2 if jointly else 1))
    return 2 * samples.effective_size * (near - overall) > SIGNIFICANCE * coefficients


class NoRegression(Regression):
    """Leaves everything to the network, on raw values, as the paper does."""

    def __init__(self, samples: Samples) -> None:
        self.origin = torch.zeros_like(samples.values[:, :1])
        self.scale = Scale(self.origin, (self.origin + 0.5**0.5).expand(-1, 2, -1), jointly=False)

    def predict(self, measured: Tensor) -> Tensor:
        return self.origin

    def features(self, measured: Tensor) -> Tensor:
        return measured
