"""The square-root Kalman filter and the Rauch-Tung-Striebel smoother, for any way of linearising."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.algebra import identity_like, padded, triangular
from torchda.beliefs.gaussian import Gaussian
from torchda.beliefs.germs import Germs
from torchda.errors import require_flag
from torchda.filters.capabilities import BackwardSmoother
from torchda.filters.context import Context
from torchda.filters.expansion import ExpansionFilter, ExpansionPrediction
from torchda.filters.outcomes import Analysis, Forecast
from torchda.forecast.integrator import Interval
from torchda.limits import require_memory
from torchda.maps.square_root import cholesky_update, innovation_root
from torchda.maps.whitening import Whitened
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import basis_of


@dataclass(frozen=True, kw_only=True)
class GaussianFilter(ExpansionFilter[Gaussian], BackwardSmoother[Gaussian]):
    """Holds a triangular root of the covariance, which therefore never loses definiteness.

    To smooth, the last row's germs are carried along as further variables, the `link` (runs, 1 + 2n, n). The backward
    pass composes those links, and so inverts no covariance.

    Args:
        smooth: Also gives the estimates from the whole record.
    """

    smooth: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("filter.smooth", self.smooth)

    def check(self, context: Context) -> None:
        size, advice = context.model.size, "Lower runs, or use an ensemble filter such as letkf."
        need = 1000.0 * context.runs * (size + len(context.sensors.columns)) ** 2
        require_memory(need, f"{context.runs} covariance(s) of {size} variables", advice, context.device)

    def start(self, context: Context) -> Gaussian:
        germs = Germs(context.model, normal=True, everyone=True)
        basis = basis_of(germs.families, 1)
        belief = Gaussian(self.prior(germs, basis, context), basis, context.model)
        return self._reduced(belief, belief.coefficients, None)

    def forecast(self, belief: Gaussian, interval: Interval, context: Context) -> Forecast[Gaussian]:
        rows, path = belief.coefficients, None
        if interval.end > interval.start:
            rows, path = self.with_noise(rows, interval, context)
        link = padded(_own_germs(belief.coefficients), rows.shape[1]) if self.smooth else None
        return Forecast(self._reduced(belief, rows, link), path)

    def update(
        self, forecast: Gaussian, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[Gaussian]:
        (whitened, misfits), size = self.whitened(prediction, measurement), context.model.size
        diagnostics = {"log_evidence": gaussian_log_density(whitened, misfits)}
        joint = padded(forecast.coefficients, misfits.shape[1])
        if forecast.link is not None:
            shared, own = forecast.link.tensor_split([1 + size], 1)
            link = torch.cat([padded(shared, misfits.shape[1]), own], 1)
            joint, misfits = torch.cat([padded(joint, link.shape[1]), link], 2), padded(misfits, link.shape[1])
        analysis, link = cholesky_update(joint, misfits).tensor_split([size], 2)
        belief = self._reduced(forecast, self.inflated(analysis, measurement, context), link if self.smooth else None)
        return Analysis(belief, diagnostics=diagnostics)

    def _reduced(self, belief: Gaussian, rows: Tensor, link: Tensor | None) -> Gaussian:
        """The belief with as many germs as variables."""
        joint, size = rows if link is None else torch.cat([rows, link], 2), rows.shape[2]
        joint = torch.cat([joint[:, :1], triangular(joint[:, 1:])], 1)
        return belief.moved(joint[:, : 1 + size, :size], link=None if link is None else joint[..., size:])

    def link(self, belief: Gaussian) -> Tensor:
        assert belief.link is not None
        return torch.cat([belief.coefficients, belief.link], 1)

    def backward(self, links: Tensor, belief: Gaussian) -> Iterator[Gaussian]:
        germs, size = _own_germs(belief.coefficients), belief.model.size
        for stored in reversed(links.unbind(1)):
            coefficients, link, own = stored.to(germs).tensor_split([1 + size, 2 + 2 * size], 1)
            yield belief.moved(_composed(germs, coefficients))
            earlier = _composed(germs, link)
            germs = torch.cat([earlier[:, :1], triangular(torch.cat([earlier[:, 1:], own], 1))], 1)


def _own_germs(coefficients: Tensor) -> Tensor:
    identity = identity_like(coefficients).expand(len(coefficients), -1, -1)
    return torch.cat([torch.zeros_like(coefficients[:, :1]), identity], 1)


def _composed(germs: Tensor, affine: Tensor) -> Tensor:
    """The affine function of germs that are themselves Gaussian."""
    result = germs @ affine[:, 1:]
    return torch.cat([result[:, :1] + affine[:, :1], result[:, 1:]], 1)


def gaussian_log_density(whitened: Whitened, misfits: Tensor) -> Tensor:
    """The Gaussian log-density (runs,) of the used values, given the earlier ones."""
    measurement, (factor, standard) = whitened.measurement, innovation_root(misfits)
    counted = measurement.used & (whitened.scale > 0)
    density = (whitened.scale.where(counted, 1.0).log() - math.log(2 * math.pi) / 2) * counted
    density = density - standard[:, :1].square() / 2 - factor.diagonal(dim1=1, dim2=2).log().unsqueeze(1)
    total = density.sum(2) - whitened.noise.decorrelate(measurement.values, measurement.used)[1] / 2
    for place in measurement.sensors.logarithmic:
        total = total - measurement.values[..., place].sum(2)  # The density of the measurement, not of its logarithm.
    return total.squeeze(1)
