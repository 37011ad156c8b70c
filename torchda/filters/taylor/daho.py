"""The linear update of Taylor polynomials, and what all Taylor filters share."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.algebra import padded, triangular
from torchda.beliefs.expansion import Expansion, folded
from torchda.beliefs.germs import Germs
from torchda.errors import InputError, require_integer
from torchda.filters.context import Context
from torchda.filters.expansion import ExpansionFilter, ExpansionPrediction
from torchda.filters.outcomes import Analysis, Forecast
from torchda.forecast.integrator import Interval
from torchda.forecast.series.lifting import on_taylor
from torchda.forecast.system import Rates
from torchda.forecast.taylor import TaylorFlow
from torchda.kernels.program import Untraceable
from torchda.limits import require_memory
from torchda.maps.square_root import cholesky_update
from torchda.models.functions import MemberFunction
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import MOST_TERMS, basis_of
from torchda.polynomials.indices import term_count
from torchda.polynomials.taylor import Taylor, taylor_algebra

LOWER_ORDERS = "Lower filter.taylor_order or runs, or use an ensemble filter such as etkf."


def _expanded(function: MemberFunction, algebra: Taylor) -> Rates:
    try:
        return on_taylor(function, algebra)
    except Untraceable as cause:
        raise InputError(
            f"{function.label} has no Taylor series: {cause}. Write it with smooth functions, or use ekf, ukf or "
            "gn_pctu, which take any."
        ) from None


@dataclass(frozen=True, kw_only=True)
class DAHO(ExpansionFilter[Expansion]):
    """The Kalman update with the exact moments of Taylor polynomials (Valli, Armellin, Di Lizia and Lavagna, 2012).

    Args:
        taylor_order: The order to which model and sensors are expanded.
    """

    taylor_order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.taylor_order", self.taylor_order, 1)

    @property
    def prior_degree(self) -> int:
        return 1

    def wide_germs(self, context: Context) -> int:
        """One for each variable, and as many again for process noise."""
        return context.model.size * (1 + context.model.noisy)

    def check(self, context: Context) -> None:
        germs, order = self.wide_germs(context), self.taylor_order
        terms, width = term_count(germs, order), context.model.size + len(context.sensors.columns)
        what = f"Order {order} in {germs} variables, with {terms:,} terms,"
        if terms > MOST_TERMS:
            raise InputError(f"{what} is over the limit of {MOST_TERMS:,}. {LOWER_ORDERS}")
        need = 400.0 * context.runs * terms * width + 100.0 * term_count(2 * germs, order)
        require_memory(need, what, LOWER_ORDERS, context.device)

    def make_flow(self, context: Context) -> TaylorFlow:
        algebra, wide = (taylor_algebra(n, self.taylor_order) for n in (context.model.size, self.wide_germs(context)))
        return TaylorFlow(context.plan, context.sensors, algebra, wide, _expanded, context.runs)

    def flow(self, context: Context) -> TaylorFlow:
        return context.once(self.make_flow)

    def start(self, context: Context) -> Expansion:
        germs, model = Germs(context.model, normal=True, everyone=True), context.model
        basis = basis_of(germs.families, self.taylor_order)
        prior = self.prior(germs, basis_of(germs.families, self.prior_degree), context)
        return Expansion(padded(prior, basis.terms + model.noisy * model.size), basis, model)

    def forecast(self, belief: Expansion, interval: Interval, context: Context) -> Forecast[Expansion]:
        if interval.end == interval.start:
            return Forecast(belief)
        moved, path = self.with_noise(folded(belief.coefficients, belief.basis)[0], interval, context)
        return Forecast(belief.moved(moved), path)

    def widened(self, belief: Expansion, context: Context) -> Tensor:
        flow = self.flow(context)
        return flow.wide.embedded(belief.coefficients, flow.algebra)

    def readings(self, belief: Expansion, measurement: Measurement, context: Context) -> Tensor:
        return self.flow(context).measure(self.widened(belief, context), measurement)

    def update(
        self, forecast: Expansion, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[Expansion]:
        analysis = self.analysis(forecast, self.whitened(prediction, measurement)[1], context)
        analysis = self.inflated(padded(analysis, forecast.coefficients.shape[1]), measurement, context)
        return Analysis(forecast.moved(analysis))

    def analysis(self, belief: Expansion, misfits: Tensor, context: Context) -> Tensor:
        """The posterior's leading coefficients in the belief's basis."""
        return as_gaussian(cholesky_update(self.widened(belief, context), misfits))


def as_gaussian(coefficients: Tensor) -> Tensor:
    return torch.cat([coefficients[:, :1], triangular(coefficients[:, 1:])], 1)
