"""`filter=nn_learned`: loads the weights, or trains them for the run's model and record."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

import torch

import torchda as da
from torchda.cli.folders import TRAINING, WEIGHTS
from torchda.cli.messages import as_typed
from torchda.errors import InputError, TorchdaError, require_flag, require_integer, require_number
from torchda.filters.inflation import require_inflation
from torchda.filters.learned.network import MakeNetwork
from torchda.io.text import say
from torchda.run.setup import device_named

if TYPE_CHECKING:
    from lightning.fabric import Fabric

PASSED_ON = "passes", "minutes", "steps", "cycles", "missing", "reuse", "network", "seed"


class Builds(Protocol):
    """What a training needs of the `Builder`, which makes these keys."""

    config: dict[str, Any]
    home: Path

    def model(self) -> da.Model: ...

    def observations(self, model: da.Model) -> da.Observations: ...

    def integrator(self) -> da.Integrator: ...

    def filter(self) -> object: ...


@dataclass(frozen=True, kw_only=True)
class LearnedKeys:
    """The config's section `filter`."""

    weights: str | None
    members: int | None
    inflation: float | Literal["adaptive"]
    relaxation: float
    rotate: bool
    minutes: float
    steps: int | None
    cycles: int | None
    missing: float | None
    seed: int
    passes: int = 1
    reuse: float | None = None
    network: MakeNetwork | None = None
    devices: int = 1

    def __post_init__(self) -> None:
        """Those that are used only after training are checked before it."""
        require_inflation(self.inflation)
        require_number("filter.relaxation", self.relaxation, 0, 1)
        require_flag("filter.rotate", self.rotate)
        require_number("filter.minutes", self.minutes, 0, above=True)
        require_integer("filter.seed", self.seed, 0)
        require_integer("filter.devices", self.devices, 1)

    def loaded(self, path: Path) -> da.filters.LearnedFilter:
        trained = da.filters.LearnedFilter.load(path, self.network)
        members = trained.members if self.members is None else self.members
        return replace(
            trained, members=members, inflation=self.inflation, relaxation=self.relaxation, rotate=self.rotate
        )

    def trained(
        self, build: Builds, model: da.Model, observations: da.Observations, folder: Path
    ) -> da.filters.LearnedFilter:
        """Of the record it uses the rows, and not their values."""
        if (folder / WEIGHTS).exists():  # The run is resumed.
            return self.loaded(folder / WEIGHTS)
        length = f"{self.minutes:g} minutes (filter.minutes)" if self.steps is None else f"{self.steps} steps"
        say(f"There are no filter.weights, so the filter is trained now, for {length}.")
        try:
            if self.devices == 1:
                self._train(build, model, observations, folder, device=build.config["device"])
            else:
                fabric = _spawning(self.devices, device_named(build.config["device"]))
                if stopped := fabric.launch(partial(_train_in, type(build), build.config, build.home, folder)):
                    raise stopped
        except (KeyboardInterrupt, SystemExit):
            if (folder / TRAINING).exists():
                print(f"The training is saved; go on with resume={as_typed(folder)}", file=sys.stderr)
            raise
        (folder / TRAINING).unlink(missing_ok=True)
        trained = self.loaded(folder / WEIGHTS)
        learned, linear = trained.report["learned"], trained.report["linear"]
        say(
            f"After {trained.report['steps']} steps its rmse_analysis on simulated records is "
            f"{learned['rmse_analysis']:.3g} and its coverage_90 {learned['coverage_90']:.2f}; {linear['filter']} has "
            f"{linear['rmse_analysis']:.3g} and {linear['coverage_90']:.2f}.\n"
            f"To use it again without training, add filter.weights={as_typed(folder / WEIGHTS)}"
        )
        return trained

    def _train(self, build: Builds, model: da.Model, record: da.Observations, folder: Path, **options: Any) -> None:
        options |= {key: getattr(self, key) for key in PASSED_ON} | {
            key: build.config[key] for key in ("start", "dtype")
        }
        options |= {} if self.members is None else {"members": self.members}
        options |= {"tensorboard": folder / "tensorboard", "checkpoint": folder / TRAINING}
        trained = da.train_filter(model, record, integrator=build.integrator(), progress=True, **options)
        if "fabric" not in options or options["fabric"].is_global_zero:
            trained.save(folder / WEIGHTS)


def _spawning(devices: int, device: torch.device) -> "Fabric":
    """Of processes on this machine, which is all that a job's folder and its later run have."""
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment

    from torchda.cli.strategy import LoopbackDDP

    if device.type != "cpu" and devices > (count := torch.get_device_module(device.type).device_count()):
        raise InputError(f"filter.devices is {devices}, and there are only {count} GPU(s). Lower it.")
    strategy = LoopbackDDP(start_method="spawn")
    return Fabric(accelerator=device.type, strategy=strategy, devices=devices, plugins=[LightningEnvironment()])


def _train_in(
    builder: Callable[..., Builds], config: dict[str, Any], home: Path, folder: Path, fabric: "Fabric"
) -> BaseException | None:
    """Each process builds the problem itself, since the user's functions cannot be sent to it.

    It returns a refusal or an interruption, which would otherwise reach the command as a traceback or not at all.
    """
    torch.set_num_threads(max(1, torch.get_num_threads() // fabric.world_size))
    build = builder(config, home)
    model, keys = build.model(), build.filter()
    assert isinstance(keys, LearnedKeys)
    try:
        keys._train(build, model, build.observations(model), folder, fabric=fabric)
    except (TorchdaError, KeyboardInterrupt, SystemExit) as stop:
        return stop
    return None
