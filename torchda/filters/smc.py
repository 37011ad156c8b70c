"""The exact sampler, as the time loop sees it. `torchda.infer.sampler` draws the members."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, Filter, Forecast, Prediction, WholeRecord
from torchda.errors import InputError, require_choice, require_integer
from torchda.filters.ensemble import EnsemblePrediction, predicted
from torchda.filters.free import FreeRun
from torchda.models.priors import Climate
from torchda.observations.measurement import Measurement
from torchda.solve.integrator import Interval, Path

FEWEST_MEMBERS = 64
USUAL_MEMBERS = 2048


@dataclass(frozen=True, kw_only=True)
class Draws(Ensemble):
    # Where each member will be at the coming rows (runs, members, rows, variables), if its course is random.
    ahead: Tensor = per_member()
    log_evidence: Tensor  # (runs,): what is still to be reported.

    @classmethod
    def setting_out(cls, values: Tensor) -> "Draws":
        return cls(values, ahead=values.unsqueeze(2)[:, :, :0], log_evidence=torch.zeros_like(values[:, 0, 0]))


@dataclass(frozen=True)
class SMC(Filter[Draws, Ensemble], WholeRecord):
    """Sequential Monte Carlo with tempering (Del Moral, Doucet and Jasra, 2006): the posterior of the whole record.

    The first pass draws parameters and starts. The second, the recorded one, follows those draws and changes nothing.

    Args:
        members: By default 2048, more for over 16 unknowns, and 512 for a simulator or with `inner_members`.
        inner: For a model with process noise, the filter that gives the likelihood: `kalman`, `particle`, or
            `ensemble`, which is approximate. `auto` takes the first that suits.
        inner_members: Of each member's own particle or ensemble filter. By default a trial decides.
    """

    members: int | None = None
    _: KW_ONLY
    inner: str = "auto"
    inner_members: int | None = None

    def __post_init__(self) -> None:
        require_choice("filter.inner", self.inner, ["auto", "kalman", "particle", "ensemble"])
        if self.members is not None:
            require_integer("filter.members", self.members, FEWEST_MEMBERS)
        if self.inner_members is not None:
            require_integer("filter.inner_members", self.inner_members, 2)

    @property
    def passes(self) -> int:
        return 2

    @property
    def uses_noise_law(self) -> bool:
        return True

    @property
    def _free(self) -> FreeRun:
        return FreeRun(self.members or USUAL_MEMBERS)

    def check(self, context: Context) -> None:
        for name, variable in context.model.variables.items():
            if isinstance(variable.prior, Climate):  # Its chart would refuse it too, but only after many large draws.
                raise InputError(
                    f"The sampler needs the density of the prior of '{name}', and snapshots have none. Use an ensemble "
                    "filter such as letkf."
                )
        self._free.check(context)

    def start(self, context: Context) -> Draws:
        return Draws.setting_out(self._free.start(replace(context, handover=None)).values)

    def forecast(self, belief: Draws, interval: Interval, context: Context) -> Forecast[Draws]:
        if not belief.ahead.shape[2]:
            free = self._free.forecast(belief, interval, context)
            return Forecast(belief.moved(free.belief.values), free.path).including(free)
        moved = belief.moved(belief.ahead[:, :, 0], ahead=belief.ahead[:, :, 1:])
        mean, std = (moment[:, None, : context.model.state_size] for moment in moved.moments)
        return Forecast(moved, Path(np.array([interval.end]), mean, std) if interval.end > interval.start else None)

    def predict(self, forecast: Draws, measurement: Measurement, context: Context) -> Prediction[Draws, Ensemble]:
        return predicted(forecast, measurement, context)

    def update(
        self, forecast: Draws, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Draws]:
        return Analysis(
            forecast.moved(forecast.values, log_evidence=torch.zeros_like(forecast.log_evidence)),
            diagnostics={"log_evidence": forecast.log_evidence},
            predictive=predictive(prediction, measurement, context),
        )


def predictive(prediction: EnsemblePrediction, measurement: Measurement, context: Context) -> Tensor:
    """From one simulated measurement for each member, uncensored and in the table's own units."""
    replicas = replace(measurement, censored=None).simulate(
        prediction.readings.values, context.rng, prediction.noise.arguments
    )
    for place in measurement.sensors.logarithmic:
        replicas[..., place] = replicas[..., place].exp()
    interval = Ensemble(replicas).marginals()
    return torch.stack([replicas.mean(1), interval.lower, interval.upper], 1).where(measurement.used, torch.nan)
