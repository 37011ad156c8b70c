"""Meets a command's refusals before a prior's long free run is paid for."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchda.cli.build import Builder
from torchda.core.filter import Filter
from torchda.filters.free import FreeRun
from torchda.filters.smc import SMC
from torchda.models.model import Model
from torchda.models.priors import Climate
from torchda.randomness import Stream, generator, normal
from torchda.run.cycle import first_cycle
from torchda.run.schedule import schedules_of
from torchda.run.setup import Setup, device_named, dtype_named

STAND_INS, SMALL = 20, 1e-3


def refuse_before_spin_up(build: Builder, model: Model) -> None:
    """Starts the filter on a copy of the problem, in which faint noise stands in for each climate's snapshots."""
    if not _climates(model):
        return
    config: dict[str, Any] = build.config
    trial = Builder(config | {"observations": config["observations"] | {"count": 1}}, build.home)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The run itself gives those that hold.
        model, filter = trial.model(), trial.filter()
        for climate in _climates(model):
            climate.snapshots = _noise(climate).clone
        observations = trial.observations(model)
        setup = Setup(
            model=model,
            sensors=observations.sensors,
            inputs=observations.inputs,
            filter=filter if isinstance(filter, Filter | SMC) else FreeRun(2),
            integrator=trial.integrator(),
            runs=1,
            seed=config["seed"],
            gate=config["gate"],
            device=device_named(config["device"]),
            dtype=dtype_named(config["dtype"]),
            realisations=observations.crowd,
        )
        with torch.inference_mode():
            schedules = schedules_of(observations, config["start"], None, 0.0, model.time_step)
            first_cycle(setup, schedules).context.plan.close()


def _climates(model: Model) -> list[Climate]:
    return [variable.prior for variable in model.variables.values() if isinstance(variable.prior, Climate)]


def _noise(climate: Climate) -> Tensor:
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    return SMALL * normal((STAND_INS, *climate.event_shape), like, generator(0, Stream.PROBE))
