"""The square-root updates of chaos coefficients, as filters and as lag-one smoothers."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchda.beliefs.expansion import Expansion, folded
from torchda.errors import require_flag
from torchda.filters.base import Context, Prediction
from torchda.filters.chaos.base import ChaosFilter
from torchda.maps.square_root import Update, cholesky_update, eigen_update, transform_update
from torchda.observations.measurement import Measurement


class Window:
    """What an update acts on, and the way from there to the present.

    For a smoother that is the last row's estimate, with the interval's process noise as further variables.
    """

    def __init__(self, belief: Expansion, context: Context, smoother: bool) -> None:
        self.basis, self.context, self.size = belief.basis, context, context.model.size
        self.moves = smoother and context.interval.end > context.interval.start
        self.prior = belief.memory["past"] if self.moves else belief.coefficients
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
        flow, interval = self.context.propagate, self.context.interval
        if estimate.shape[2] > self.size:
            # New germs would cut the correlation between the past and the estimated noise.
            return unfolded(flow(start, interval)) + estimate[..., self.size :]
        return unfolded(flow(start, interval) if same_germs else flow.forecast(start, interval)[0])


@dataclass(frozen=True, kw_only=True)
class PCTU(ChaosFilter):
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
    def passes(self) -> int:
        return 1 + self.smoother

    def update(
        self, belief: Expansion, prediction: Prediction, measurement: Measurement, context: Context
    ) -> Expansion:
        window = Window(belief, context, self.smoother)
        estimate = self.estimate(window, belief, prediction, measurement, context)
        analysis = self.finished(window.advance(estimate, not context.propagate.renews), context)
        return belief.moved(analysis, **({"past": window.past(estimate)} if self.smoother else {}))

    def estimate(
        self, window: Window, belief: Expansion, prediction: Prediction, measurement: Measurement, context: Context
    ) -> Tensor:
        whitened, misfits = self.whitened(prediction, measurement)
        if window.moves and context.propagate.renews:
            misfits = whitened.misfits(self.readings(belief.moved(window.advance(window.prior)), measurement, context))
        return type(self).square_root(window.prior, misfits)


@dataclass(frozen=True, kw_only=True)
class SRPCU(PCTU):
    """The square-root polynomial chaos update of Pajonk, Rosić and Matthies (2013)."""

    square_root: ClassVar[Update] = staticmethod(eigen_update)


@dataclass(frozen=True, kw_only=True)
class PCSKF(PCTU):
    """The polynomial chaos square-root Kalman filter of Yu, Cui and Ni (2016)."""

    square_root: ClassVar[Update] = staticmethod(cholesky_update)
