"""State and parameter estimation for dynamical systems.

The public interface is what `__all__` lists here, in `torchda.filters`, in `torchda.noise` and in `torchda.extend`.
"""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda import extend, filters, noise
    from torchda.api.likelihood import log_likelihood
    from torchda.api.live import Assimilator, Estimate
    from torchda.api.record import Interrupted, assimilate
    from torchda.api.train import train_filter
    from torchda.errors import AssimilationWarning, InputError, StorageError, TorchdaError
    from torchda.filters.neural.training import Training
    from torchda.io.reading import read_observations
    from torchda.io.result import Result, load_result
    from torchda.models.fields import karhunen_loeve
    from torchda.models.model import Model
    from torchda.models.priors import LogUniform, TruncatedNormal
    from torchda.observations.inputs import Input
    from torchda.observations.observations import Observations
    from torchda.observations.sensors import Sensor
    from torchda.run.realisations import collocation_points, simulate_realisations
    from torchda.run.twin import simulate
    from torchda.simulators import Simulator
    from torchda.solve.integrator import Integrator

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
    "api.record": ["Interrupted", "assimilate"],
    "api.likelihood": ["log_likelihood"],
    "api.live": ["Assimilator", "Estimate"],
    "run.realisations": ["collocation_points", "simulate_realisations"],
    "run.twin": ["simulate"],
    "errors": ["AssimilationWarning", "InputError", "StorageError", "TorchdaError"],
    "solve.integrator": ["Integrator"],
    "api.train": ["train_filter"],
    "filters.neural.training": ["Training"],
    "models.fields": ["karhunen_loeve"],
    "models.model": ["Model"],
    "models.priors": ["LogUniform", "TruncatedNormal"],
    "observations.inputs": ["Input"],
    "observations.observations": ["Observations"],
    "io.reading": ["read_observations"],
    "observations.sensors": ["Sensor"],
    "io.result": ["Result", "load_result"],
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
