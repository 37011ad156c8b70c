"""One run, from its config to its folder."""

import shlex
import sys
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

import torchda as da
from torchda.assimilation.setup import device_named, dtype_named
from torchda.cli.build import Builder
from torchda.cli.folders import CHECKPOINT
from torchda.errors import require_integer
from torchda.reporting.terminal import print_summary, say

PASSED_ON = ("start", "seed", "runs", "burn_in", "gate", "forecast_to", "record_every", "checkpoint_seconds")


def run_job(composed: DictConfig, folder: Path, home: Path) -> None:
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    build = Builder(config, home)
    # Cheap checks come before the table is read or the truth simulated.
    require_integer("runs", config["runs"], 1)
    device, dtype = device_named(config["device"]), dtype_named(config["dtype"])
    model, filter, integrator = build.model(), build.filter(), build.integrator()
    observations = build.observations(model)
    say(str(observations))
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    stopped_by = None
    try:
        result = da.assimilate(
            model,
            observations,
            filter,
            integrator=integrator,
            device=device,
            dtype=dtype,
            progress=True,
            tensorboard=folder / "tensorboard",
            checkpoint=folder / CHECKPOINT,
            **{key: config[key] for key in PASSED_ON},
        )
    except da.Interrupted as stop:
        result, stopped_by = stop.result, stop.signal_number
    result.save(folder)
    summary = result.summary()
    print_summary(summary)
    say(f"Files: {shown}\nInspect: tensorboard --logdir {shlex.quote(str(shown / 'tensorboard'))}")
    if stopped_by is not None:
        print(f"Interrupted. What was done is saved; go on with resume={shlex.quote(str(shown))}", file=sys.stderr)
        sys.exit(128 + stopped_by)
    if summary["failed_runs"] == summary["runs"]:
        sys.exit(f"error: every run was lost: {summary['failures'][0]['cause']}")
