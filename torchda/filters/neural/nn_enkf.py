"""The neural conditional-expectation filter."""

from dataclasses import dataclass

from torchda.core.context import Context
from torchda.core.whitening import Whitened
from torchda.filters.neural.base import NeuralEnsemble, NeuralFilter
from torchda.filters.neural.heads import MeanHead
from torchda.filters.neural.regression import KalmanRegression, NoRegression
from torchda.filters.neural.samples import Samples
from torchda.filters.neural.task import Task


@dataclass(frozen=True)
class NeuralEnKF(NeuralFilter):
    """Shifts each member by the difference of a network that was fitted to E[q | y]:  q + φ(z) − φ(y).

    Van Dijk, Hakvoort and Rosić, Bayesian updating for nonlinear dynamics problems using machine learning. By
    default φ is the Kalman filter's linear map plus a network for what that leaves over, as in Hoang, Krumscheid,
    Matthies and Tempone, Machine learning-based conditional mean filter (arXiv 2106.07908).
    """

    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        values = context.model.to_update_scale(forecast.values)
        samples = Samples(values, whitened, self.training.held_out, context.rng)
        linear = KalmanRegression(samples)
        regression = linear if self.training.residual else NoRegression(samples)
        return Task(samples, regression, linear, MeanHead(context.model.size))
