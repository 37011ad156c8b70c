"""Takes the sampler's finished draws through the rows, so that they are recorded as a filter's estimates are."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, Forecast, WholeRecord
from torchda.errors import InputError
from torchda.filters.ensemble import EnsembleFilter, EnsemblePrediction
from torchda.filters.smc import SMC, USUAL_MEMBERS
from torchda.models.priors import Climate
from torchda.models.samples import Samples
from torchda.observations.measurement import Measurement
from torchda.solve.integrator import Path
from torchda.solve.interval import Interval


@dataclass(frozen=True, kw_only=True)
class Draws(Ensemble):
    # Where each member will be at the coming rows (runs, members, rows, variables), if its course is random.
    ahead: Tensor = per_member()
    log_evidence: Tensor  # (runs,): what is still to be reported.

    @classmethod
    def setting_out(cls, values: Tensor) -> "Draws":
        return cls(values, ahead=values.unsqueeze(2)[:, :, :0], log_evidence=torch.zeros_like(values[:, 0, 0]))


@dataclass(frozen=True)
class Following(EnsembleFilter[Draws], WholeRecord):
    """A free run of draws that have seen the whole record already. Until the sampler has any, they are the prior's."""

    @property
    def passes(self) -> int:
        return 2

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        for name, variable in context.model.variables.items():
            if isinstance(variable.prior, Climate | Samples):  # Its chart would refuse it only after many large draws.
                raise InputError(
                    f"The sampler needs the density of the prior of '{name}', and snapshots have none. Use an ensemble "
                    "filter such as letkf."
                )
        super().check(context)

    def start(self, context: Context) -> Draws:
        return Draws.setting_out(super().start(replace(context, handover=None)).values)

    def forecast(self, belief: Draws, interval: Interval, context: Context) -> Forecast[Draws]:
        if not belief.ahead.shape[2]:
            return super().forecast(belief, interval, context)
        moved = belief.moved(belief.ahead[:, :, 0], ahead=belief.ahead[:, :, 1:])
        mean, std = (moment[:, None, : context.model.state_size] for moment in moved.moments)
        return Forecast(moved, Path(np.array([interval.end]), mean, std) if interval.end > interval.start else None)

    def update(
        self, forecast: Draws, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Draws]:
        return Analysis(
            forecast.moved(forecast.values, log_evidence=torch.zeros_like(forecast.log_evidence)),
            diagnostics={"log_evidence": forecast.log_evidence},
            predictive=predictive(prediction, measurement, context),
        )


def following(sampler: SMC) -> Following:
    return Following(sampler.members or USUAL_MEMBERS)


def predictive(prediction: EnsemblePrediction, measurement: Measurement, context: Context) -> Tensor:
    """From one simulated measurement for each member, uncensored and in the table's own units."""
    replicas = replace(measurement, censored=None).simulate(
        prediction.readings.values, context.rng, prediction.noise.arguments
    )
    for place in measurement.sensors.logarithmic:
        replicas[..., place] = replicas[..., place].exp()
    interval = Ensemble(replicas).marginals()
    return torch.stack([replicas.mean(1), interval.lower, interval.upper], 1).where(measurement.used, torch.nan)
