"""Run folders: keeping an earlier run safe, and finding one to resume."""

import contextlib
import itertools
import shutil
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchda.errors import InputError

CHECKPOINT = "checkpoint.npz"
OUTPUTS = ("summary.json", "results.nc", "estimates.csv", "plots", "tensorboard", CHECKPOINT)


class KeepEarlierRun(Callback):
    """If `hydra.run.dir` already holds a run, moves it into a subfolder before Hydra writes anything."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        HydraConfig.instance().set_config(config)  # The folder's name may refer to ${hydra:...}.
        folder = Path(config.hydra.run.dir)
        if not any((folder / name).exists() for name in ("summary.json", "results.nc", CHECKPOINT)):
            return
        earlier = next(path for n in itertools.count(1) if not (path := folder / f"earlier_{n}").exists())
        try:
            earlier.mkdir()
            for name in (".hydra", *OUTPUTS):
                if (folder / name).exists():
                    (folder / name).rename(earlier / name)
        except OSError as error:
            # Hydra would turn an ordinary exception into a warning, and go on to overwrite the run.
            sys.exit(f"error: {folder} holds a run that cannot be moved aside: {error.strerror}.")
        print(f"{folder} held an earlier run, which is now in {earlier}.", file=sys.stderr)


def discard_if_unused(folder: Path) -> None:
    """A command that was refused leaves no folder behind."""
    with contextlib.suppress(OSError):
        if [entry.name for entry in folder.iterdir()] == [".hydra"]:
            shutil.rmtree(folder / ".hydra")
            folder.rmdir()


def saved_run(arguments: list[str]) -> tuple[DictConfig, Path, Path]:
    """For `resume=FOLDER`: the run's config, its folder, and the folder that its relative paths count from."""
    folder = Path(
        next(a for a in arguments if a.startswith("resume=")).removeprefix("resume=").strip("'\"")
    ).expanduser()
    if not all((folder / ".hydra" / name).is_file() for name in ("config.yaml", "hydra.yaml")):
        raise InputError(f"Cannot resume {folder}: it is not a run's folder, which holds .hydra/config.yaml.")
    config, record = OmegaConf.load(folder / ".hydra" / "config.yaml"), OmegaConf.load(folder / ".hydra" / "hydra.yaml")
    assert isinstance(config, DictConfig)
    # The original command may be typed again beside resume=; a user's own YAML file is on record as "own".
    harmless = [
        "resume",
        "hydra.run.dir",
        *(["experiment"] if record.hydra.runtime.choices.experiment == "own" else []),
    ]
    for argument in arguments:
        key = argument.partition("=")[0]
        if key in ("observations.file", "checkpoint_seconds"):
            value = argument.partition("=")[2]
            config.merge_with_dotlist([f"{key}={Path(value).absolute()}" if key == "observations.file" else argument])
        elif key not in harmless and argument not in record.hydra.overrides.task:
            raise InputError(f"A resumed run keeps its settings, so '{argument}' cannot be given with resume=.")
    for leftover in folder.glob("**/.*.partial"):
        leftover.unlink()
    return config, folder, Path(record.hydra.runtime.cwd)
