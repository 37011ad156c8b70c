"""All that a filter, a smoother or a stepper of your own needs. docs/extending.md has an example of each."""

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, FixedLagSmoother, Forecast, Prediction
from torchda.core.gain import increments
from torchda.core.whitening import Whitened
from torchda.filters.ensemble import EnsembleFilter, LinearFilter, ShiftingFilter
from torchda.observations.measurement import Measurement
from torchda.solve.integrator import Interval
from torchda.solve.solver import Stepper
from torchda.solve.system import Field

__all__ = [
    "Analysis",
    "Context",
    "Ensemble",
    "EnsembleFilter",
    "Field",
    "FixedLagSmoother",
    "Forecast",
    "Interval",
    "LinearFilter",
    "Measurement",
    "Prediction",
    "ShiftingFilter",
    "Stepper",
    "Whitened",
    "increments",
    "per_member",
]
