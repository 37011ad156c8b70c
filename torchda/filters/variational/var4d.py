"""Four-dimensional variational assimilation, with the model as a strong constraint."""

from dataclasses import dataclass

from torch import Tensor

from torchda.beliefs.perturbed import Perturbed
from torchda.errors import InputError, require_integer
from torchda.filters.capabilities import FixedLagSmoother
from torchda.filters.context import Context
from torchda.filters.ensemble.ienks import WindowEnsemble
from torchda.filters.ensemble.prior import require_room
from torchda.filters.jumps import unknown_in_a_jump
from torchda.filters.outcomes import Analysis, Forecast
from torchda.filters.requirements import require_deterministic
from torchda.filters.variational.base import Estimate, VariationalFilter, VariationalPrediction
from torchda.filters.variational.gradients import require_gradients, require_room_for_gradients
from torchda.forecast.interval import Interval
from torchda.models.functions import right_hand_side
from torchda.observations.measurement import Measurement


@dataclass(frozen=True, kw_only=True)
class Window(Estimate, WindowEnsemble):
    """With the last rows' estimates and members, and the intervals between them."""


@dataclass(frozen=True, kw_only=True)
class Var4D(VariationalFilter[Window], FixedLagSmoother[Window]):
    """Fits the state at the start of a window to the new measurement, and runs the model M from there.

    It takes the x that minimises |x − x_b|² in B⁻¹ plus |z − h(M(x))|² in R⁻¹. The window slides by one row, and x_b
    lies on the last optimum's course, so each z counts once.

    Args:
        lag: How many rows back the window starts.
    """

    lag: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.lag", self.lag, 1)

    @property
    def smoothing_lag(self) -> int:
        return self.lag

    def check(self, context: Context) -> None:
        if context.model.simulator is not None:
            raise InputError("var4d needs the model's gradients, and a Simulator has none. Use var3d, letkf or enks.")
        require_deterministic("var4d", context.model)
        require_gradients(right_hand_side(context.model, context.plan.start, context.plan.inputs))
        if unknown := unknown_in_a_jump(context):
            raise InputError(
                f"var4d follows gradients, and those do not show where a jump lies that depends on {unknown}. Use "
                "ienks or smc, or smooth the jump with torch.sigmoid."
            )
        require_room(self.member_count(context), context, self.lag)
        super().check(context)

    def start(self, context: Context) -> Window:
        return Window.without_past(self.first_values(context))

    def forecast(self, belief: Window, interval: Interval, context: Context) -> Forecast[Window]:
        intervals = (*belief.intervals, interval)[-self.lag :]
        window = belief.remembering(self.lag).moved(belief.values, intervals=intervals)
        return super().forecast(window, interval, context)

    def update(
        self, forecast: Window, prediction: VariationalPrediction, measurement: Measurement, context: Context
    ) -> Analysis[Window]:
        def advance(values: Tensor) -> Tensor:
            return forecast.across(values, self.propagator(context), context.rng)

        require_room_for_gradients(forecast.intervals, context)
        background = Estimate(forecast.past[:, :, 0], first=forecast.first)
        analysis = self.analysed(background, advance, prediction, measurement, context)
        window, reports = Window.without_past(analysis.belief.values), []
        window = window.moved(window.values, first=forecast.first)
        for interval in forecast.intervals:
            reports.append(self.forecast(window, interval, context))
            window = reports[-1].belief
        return Analysis(window).including(analysis, *reports)

    def smoothed(self, belief: Window, back: int) -> Perturbed:
        return Perturbed(belief.past[:, :, -back])
