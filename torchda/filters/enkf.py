"""The ensemble Kalman filters: perturbed, deterministic, square-root, local, finite-size, and lagged."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self, TypeVar

import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member, rotated
from torchda.core.filter import Analysis, FixedLagSmoother, Forecast, where_measured
from torchda.core.gain import Spectrum, increments, series_analysis
from torchda.core.whitening import Whitened
from torchda.errors import require_integer
from torchda.filters.ensemble import EnsemblePrediction, LinearFilter, ShiftingFilter
from torchda.filters.hybrid import LocalFilter
from torchda.filters.localisation import nearby, tiled
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import Neighbourhoods
from torchda.solve.integrator import Interval
from torchda.solve.portion import EVERY_MEMBER, Portion


def perturbed_innovations(whitened: Whitened, rng: Generator, portion: Portion = EVERY_MEMBER) -> Tensor:
    """z − y for each member, whitened. The simulated noise is centred, so that it does not move the mean."""
    predicted, arguments = whitened.centred + whitened.mean, whitened.noise.arguments
    columns = predicted.shape[-1]

    def simulate(members: Tensor, rng: Generator) -> Tensor:
        own_arguments = None if arguments is None else members[..., columns:]
        return whitened.measurement.simulate(members[..., :columns], rng, own_arguments)

    noisy = portion.drawn(simulate, predicted if arguments is None else torch.cat([predicted, arguments], -1), rng)
    return whitened.innovation - whitened(noisy - portion.mean(noisy))


@dataclass(frozen=True)
class EnKF(LinearFilter):
    """Shifts each member by the linear map, q + K (z − y) (Burgers, van Leeuwen and Evensen, 1998)."""

    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        return anomalies + increments(anomalies, whitened.anomalies, perturbed_innovations(whitened, context.rng))


@dataclass(frozen=True)
class DEnKF(LinearFilter):
    """Moves the mean by the gain and the anomalies by half of it (Sakov and Oke, 2008)."""

    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        predicted = whitened.anomalies
        return anomalies + increments(anomalies, predicted, whitened.innovation - 0.5 * predicted)


@dataclass(frozen=True)
class ETKF(LinearFilter):
    """Gives the members the Kalman mean and covariance by the symmetric square root (Hunt et al., 2007)."""

    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        return Spectrum(whitened.anomalies, whitened.innovation).analysis(anomalies)


def local_analysis(anomalies: Tensor, predicted: Tensor, innovation: Tensor, near: Neighbourhoods) -> Tensor:
    """One ETKF analysis for each site.

    The predictions (runs, members, columns) and the innovation (runs, 1, columns) are whitened.
    """
    predicted, innovation = predicted.mT.contiguous(), innovation.mT

    def analyse(columns: Tensor, root: Tensor, own: Tensor) -> Tensor:
        return series_analysis(own, (predicted[:, columns] * root).mT, (innovation[:, columns] * root).mT)

    return near.by_site(anomalies, analyse)


@dataclass(frozen=True)
class LETKF(LocalFilter, LinearFilter):
    """Analyses each variable with the measurements near it (Hunt, Kostelich and Szunyogh, 2007).

    The taper acts on each measurement's precision.
    """

    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        free, held = anomalies.tensor_split([context.model.free], -1)
        given = whitened.measurement, self.radius, context, range(free.shape[-1]) if held.numel() else None
        if tiles := tiled(*given):
            analysis = tiles.analysis(free, whitened.anomalies, whitened.innovation)
        elif near := nearby(*given):
            analysis = local_analysis(free, whitened.anomalies, whitened.innovation, near)
        else:
            return series_analysis(anomalies, whitened.anomalies, whitened.innovation)
        return torch.cat([analysis, held], -1) if held.numel() else analysis


LARGEST_INFLATION = 30.0
SEARCH_POINTS = 128


@dataclass(frozen=True)
class EnKFN(ShiftingFilter):
    """The ETKF with the inflation that each innovation calls for (Bocquet, Raanes and Hannart, 2015).

    The prior precision ζ in ensemble space minimises the dual cost  dᵀ(I + YYᵀ/ζ)⁻¹d + (1 + 1/N) ζ − (N + 1) log ζ.
    """

    def update(
        self, forecast: Ensemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[Ensemble]:
        mean, anomalies = self.centred(forecast, context)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        spectrum = Spectrum(whitened.anomalies, whitened.innovation)
        precision = self._precision(spectrum)
        ensemble = self.shifted(forecast, mean + spectrum.analysis(anomalies, precision), measurement, context)
        inflation = ((self.members - 1) / precision).sqrt().flatten()
        return Analysis(ensemble, diagnostics={"estimated_inflation": inflation})

    def _precision(self, spectrum: Spectrum) -> Tensor:
        """ζ for each run: (runs, 1, 1)."""
        members = self.members
        values, energy = spectrum.values.unsqueeze(1), spectrum.innovation.square()
        # The cost can have several minima, so a grid is searched, and then again around its best point. It ends at
        # ζ = N − 1, because a larger ζ would deflate an ensemble that the measurement says nothing about.
        fractions = torch.linspace(0, 1, SEARCH_POINTS, dtype=values.dtype, device=values.device).reshape(1, -1, 1)
        grid = (members - 1) * LARGEST_INFLATION ** (-2 * fractions).expand(len(values), -1, -1)
        for _ in range(2):
            misfit = (energy * grid / (grid + values)).sum(-1, keepdim=True)
            best = (misfit + (1 + 1 / members) * grid - (members + 1) * grid.log()).argmin(1, keepdim=True)
            precision, *ends = (grid.gather(1, (best + shift).clamp(0, SEARCH_POINTS - 1)) for shift in (0, -1, 1))
            grid = torch.lerp(*ends, fractions)  # type: ignore[call-overload]
        return precision


@dataclass(frozen=True, kw_only=True)
class LaggedEnsemble(Ensemble):
    past: Tensor = per_member("member_past")  # The last rows' members (runs, members, rows, variables), oldest first.

    @classmethod
    def without_past(cls, values: Tensor) -> Self:
        return cls(values, past=values.unsqueeze(2)[:, :, :0])

    def remembering(self, lag: int) -> Self:
        """With its members as the newest of at most `lag` rows of the past."""
        return self.moved(self.values, past=torch.cat([self.past, self.values.unsqueeze(2)], 2)[:, :, -lag:])

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        # A state that was saved before the first row may have no past.
        return self.without_past(tensors["values"]).holding(tensors)


L = TypeVar("L", bound=LaggedEnsemble)


@dataclass(frozen=True)
class LaggedSmoother(ShiftingFilter[L], FixedLagSmoother[L]):
    """Keeps the members of the last few rows.

    Args:
        lag: How many earlier rows each update revises.
    """

    _: KW_ONLY
    lag: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.lag", self.lag, 1)

    @property
    def smoothing_lag(self) -> int:
        return self.lag

    def forecast(self, belief: L, interval: Interval, context: Context) -> Forecast[L]:
        return super().forecast(belief.remembering(self.lag), interval, context)

    def smoothed(self, belief: L, back: int) -> Ensemble:
        return Ensemble(belief.past[:, :, -back])


@dataclass(frozen=True)
class EnKS(LaggedSmoother[LaggedEnsemble]):
    """Applies each ETKF transform to the last `lag` rows as well (Evensen and van Leeuwen, 2000)."""

    def start(self, context: Context) -> LaggedEnsemble:
        return LaggedEnsemble.without_past(super().start(context).values)

    def update(
        self, forecast: LaggedEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[LaggedEnsemble]:
        window = torch.cat([forecast.past, forecast.values.unsqueeze(2)], 2)
        values = context.model.to_update_scale(window).flatten(2)
        mean = values.mean(1, keepdim=True)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        values = mean + Spectrum(whitened.anomalies, whitened.innovation).analysis(values - mean)
        mean = values.mean(1, keepdim=True)
        anomalies = rotated(values - mean, context.rng) if self.rotate else values - mean
        # Inflation makes up for errors of the forecast to come, so the past gets none.
        earlier, present = anomalies.tensor_split([-context.model.size], -1)
        anomalies = torch.cat([earlier, self.fixed_inflation * present], -1)
        rows = map(context.model.scale.members, (mean + anomalies).reshape(window.shape).unbind(2))
        *past, present = (where_measured(measurement, *pair) for pair in zip(rows, window.unbind(2), strict=True))
        return Analysis(forecast.moved(present.contiguous(), past=torch.stack(past, 2)))
