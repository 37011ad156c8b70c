"""The square-root updates of chaos coefficients, as filters and as lag-one smoothers."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchda.beliefs.expansion import Expansion, LaggedExpansion, folded
from torchda.errors import require_flag
from torchda.filters.chaos.base import ChaosSmoother
from torchda.filters.context import Context
from torchda.filters.expansion import ExpansionPrediction
from torchda.filters.outcomes import Analysis, Report
from torchda.forecast.flows import Flow
from torchda.maps.square_root import Update, cholesky_update, eigen_update, transform_update
from torchda.observations.measurement import Measurement


class Window:
    """What an update acts on, and the way from there to the present.

    For a smoother that is the last row's estimate, with the interval's process noise as further variables.
    """

    def __init__(self, belief: LaggedExpansion, flow: Flow, context: Context) -> None:
        self.basis, self.flow, self.context, self.size = belief.basis, flow, context, context.model.size
        self.moves, self.prior = False, belief.coefficients
        if belief.past is not None and context.interval.end > context.interval.start:
            self.moves, self.prior = True, belief.past
        if self.moves and context.model.noisy:
            noise = belief.coefficients.clone()
            noise[:, : self.basis.terms] = 0
            self.prior = torch.cat([self.prior, noise], 2)

    def past(self, estimate: Tensor) -> Tensor:
        return torch.cat(
            [self.context.model.clip_on_update_scale(estimate[:, :1, : self.size]), estimate[:, 1:, : self.size]], 1
        )

    def advance(self, estimate: Tensor, same_germs: bool = True) -> Tensor:
        if not self.moves:
            return estimate
        start, unfolded = folded(self.past(estimate), self.basis)
        flow, interval = self.flow, self.context.interval
        if estimate.shape[2] > self.size:
            # New germs would cut the correlation between the past and the estimated noise.
            return unfolded(flow(start, interval)) + estimate[..., self.size :]
        return unfolded(flow(start, interval) if same_germs else flow.forecast(start, interval)[0])


@dataclass(frozen=True, kw_only=True)
class PCTU(ChaosSmoother):
    """The polynomial chaos transform update.

    Van Dijk, Hakvoort and Rosić (2024), Sampling free iterative PCE filter for state and parameter estimation of
    nonlinear dynamical systems.

    Args:
        smoother: Updates the last row's estimate and forecasts it again, in place of updating the forecast.
    """

    smoother: bool = True
    square_root: ClassVar[Update] = staticmethod(transform_update)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("filter.smoother", self.smoother)

    @property
    def smoothing_lag(self) -> int:
        return int(self.smoother)

    @property
    def forecasts_per_row(self) -> int:
        return 1 + self.smoother

    def update(
        self, forecast: LaggedExpansion, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[LaggedExpansion]:
        window = Window(forecast, self.flow(context), context)
        estimate, report = self.estimate(window, forecast, prediction, measurement, context)
        analysis = self.inflated(window.advance(estimate, not window.flow.renews), measurement, context)
        past = window.past(estimate) if self.smoother else None
        return Analysis(forecast.moved(analysis, past=past)).including(report)

    def estimate(
        self,
        window: Window,
        forecast: Expansion,
        prediction: ExpansionPrediction,
        measurement: Measurement,
        context: Context,
    ) -> tuple[Tensor, Report]:
        """The window's prior, given the measurement."""
        whitened, misfits = self.whitened(prediction, measurement)
        if window.moves and window.flow.renews:
            in_same_germs = forecast.moved(window.advance(window.prior))
            misfits = whitened.misfits(self.readings(in_same_germs, measurement, context))
        return type(self).square_root(window.prior, misfits), Report()


@dataclass(frozen=True, kw_only=True)
class SRPCU(PCTU):
    """The square-root polynomial chaos update of Pajonk, Rosić and Matthies (2013)."""

    square_root: ClassVar[Update] = staticmethod(eigen_update)


@dataclass(frozen=True, kw_only=True)
class PCSKF(PCTU):
    """The polynomial chaos square-root Kalman filter of Yu, Cui and Ni (2016)."""

    square_root: ClassVar[Update] = staticmethod(cholesky_update)
