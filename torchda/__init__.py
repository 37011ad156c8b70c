"""State and parameter estimation for dynamical systems.

The public interface is what `__all__` lists here, in `torchda.filters`, in `torchda.noise` and in `torchda.extend`.
"""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda import extend, filters, noise
    from torchda.api import Interrupted, assimilate, log_likelihood
    from torchda.assimilation.live import Assimilator, Estimate
    from torchda.assimilation.realisations import collocation_points, simulate_realisations
    from torchda.assimilation.twin import simulate
    from torchda.errors import AssimilationWarning, InputError, StorageError, TorchdaError
    from torchda.forecast.integrator import Integrator
    from torchda.learning.train import train_filter
    from torchda.maps.neural.training import Training
    from torchda.models.fields import karhunen_loeve
    from torchda.models.model import Model
    from torchda.models.priors import LogUniform, TruncatedNormal
    from torchda.observations.inputs import Input
    from torchda.observations.observations import Observations
    from torchda.observations.reading import read_observations
    from torchda.observations.sensors import Sensor
    from torchda.reporting.result import Result, load_result
    from torchda.simulators import Simulator

__all__ = [
    "AssimilationWarning",
    "Assimilator",
    "Estimate",
    "Input",
    "InputError",
    "Integrator",
    "Interrupted",
    "LogUniform",
    "Model",
    "Observations",
    "Result",
    "Sensor",
    "Simulator",
    "StorageError",
    "TorchdaError",
    "Training",
    "TruncatedNormal",
    "assimilate",
    "collocation_points",
    "extend",
    "filters",
    "karhunen_loeve",
    "load_result",
    "log_likelihood",
    "noise",
    "read_observations",
    "simulate",
    "simulate_realisations",
    "train_filter",
]

_HOMES = {
    "api": ["Interrupted", "assimilate", "log_likelihood"],
    "assimilation.live": ["Assimilator", "Estimate"],
    "assimilation.realisations": ["collocation_points", "simulate_realisations"],
    "assimilation.twin": ["simulate"],
    "errors": ["AssimilationWarning", "InputError", "StorageError", "TorchdaError"],
    "forecast.integrator": ["Integrator"],
    "learning.train": ["train_filter"],
    "maps.neural.training": ["Training"],
    "models.fields": ["karhunen_loeve"],
    "models.model": ["Model"],
    "models.priors": ["LogUniform", "TruncatedNormal"],
    "observations.inputs": ["Input"],
    "observations.observations": ["Observations"],
    "observations.reading": ["read_observations"],
    "observations.sensors": ["Sensor"],
    "reporting.result": ["Result", "load_result"],
    "simulators": ["Simulator"],
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # Type checkers would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        """Each name is imported at its first use, because torch takes seconds and `torchda --help` needs none of it."""
        if name not in __all__ and (name.startswith("_") or importlib.util.find_spec(f"torchda.{name}") is None):
            raise AttributeError(f"module 'torchda' has no attribute '{name}'")
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"torchda.{home}"), name))
        return importlib.import_module(f"torchda.{name}")
