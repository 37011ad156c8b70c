"""The finite-size ensemble Kalman filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.filters.base import Context
from torchda.filters.ensemble.base import LinearFilter
from torchda.maps.linear import Spectrum
from torchda.maps.whitening import Whitened

LARGEST_INFLATION = 30.0
SEARCH_POINTS = 128


@dataclass(frozen=True)
class EnKFN(LinearFilter):
    """The ETKF with the inflation that each innovation calls for (Bocquet, Raanes and Hannart, 2015).

    The prior precision ζ in ensemble space minimises the dual cost  dᵀ(I + YYᵀ/ζ)⁻¹d + (1 + 1/N) ζ − (N + 1) log ζ.
    """

    def analyse(self, anomalies: Tensor, whitened: Whitened, context: Context) -> Tensor:
        spectrum, members = Spectrum(whitened.anomalies, whitened.innovation), self.members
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
        context.notes["estimated_inflation"] = ((members - 1) / precision).sqrt().flatten()
        return spectrum.analysis(anomalies, precision)
