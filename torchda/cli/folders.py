"""Run folders: keeping an earlier run safe, and finding one to resume."""

import contextlib
import itertools
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchda.errors import InputError

CHECKPOINT, ERROR, OUTPUT = "checkpoint.npz", "error.txt", "output.txt"
WEIGHTS, TRAINING = "filter.npz", "training.npz"  # Of nn_learned, and the checkpoint of its training.
JOB_LIST = "sweep.json"
RESULTS = ("summary.json", "results.nc", "estimates.csv", "estimates.txt", "plots", "tensorboard")
OUTPUTS = (*RESULTS, CHECKPOINT, "checkpoint_runs", "checkpoint_groups", WEIGHTS, TRAINING, ERROR, OUTPUT)


class KeepEarlierRun(Callback):
    """If `hydra.run.dir` already holds a run, moves it into a subfolder before Hydra writes anything."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        HydraConfig.instance().set_config(config)  # The folder's name may refer to ${hydra:...}.
        if holds_run(folder := Path(config.hydra.run.dir)):
            move_aside(folder, (".hydra", *OUTPUTS), "run")


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("summary.json", "results.nc", CHECKPOINT, WEIGHTS, TRAINING))


def move_aside(folder: Path, names: Iterable[str | Path], what: str) -> None:
    earlier = next(path for n in itertools.count(1) if not (path := folder / f"earlier_{n}").exists())
    try:
        for name in names:
            if (folder / name).exists():
                (earlier / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).rename(earlier / name)
    except OSError as error:
        # Hydra would turn an ordinary exception into a warning, and go on to overwrite the run.
        sys.exit(f"error: {folder} holds a {what} that cannot be moved aside: {error.strerror}.")
    print(f"{folder} held an earlier {what}, which is now in {earlier}.", file=sys.stderr)


def claimed(folder: Path) -> contextlib.AbstractContextManager[bool]:
    """Marks a job's folder as in use. Yields False if it already is."""
    return locked(folder / ".hydra" / "lock")


@contextlib.contextmanager
def locked(file: Path) -> Iterator[bool]:
    """Holds the file's lock until the process ends at the latest. Yields False if another has it."""
    with contextlib.ExitStack() as stack:
        free = True
        try:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(stack.enter_context(file.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            free = not isinstance(error, BlockingIOError)  # Some shared file systems have no locks.
        yield free


def in_use(folder: Path) -> bool:
    if not (folder / ".hydra" / "lock").exists():
        return False
    with claimed(folder) as free:
        return not free


def require_idle(*folders: Path) -> None:
    for folder in filter(in_use, folders):
        raise InputError(f"The job in {folder} is still running. Stop it, or wait for it.")


def discard_if_unused(folder: Path) -> None:
    """A command that was refused leaves no folder behind."""
    with contextlib.suppress(OSError):
        if [entry.name for entry in folder.iterdir()] == [".hydra"]:
            shutil.rmtree(folder / ".hydra")
            folder.rmdir()


def folder_to_resume(arguments: Sequence[str]) -> Path | None:
    given = [a.removeprefix("resume=") for a in arguments if a.startswith("resume=") and a != "resume=null"]
    return _typed_path(given[0]) if given else None


def _typed_path(text: str) -> Path:
    """Without the quotes that Hydra needs around an unusual value."""
    return Path(text.strip("'\"")).expanduser()


def saved_run(folder: Path, arguments: Sequence[str] = ()) -> tuple[DictConfig, Path, Path]:
    """For `resume=FOLDER`: the run's config, its folder, and the folder that its relative paths count from."""
    if not all((folder / ".hydra" / name).is_file() for name in ("config.yaml", "hydra.yaml")):
        raise InputError(f"Cannot resume {folder}: it is not a run's folder, which holds .hydra/config.yaml.")
    config, record = OmegaConf.load(folder / ".hydra" / "config.yaml"), OmegaConf.load(folder / ".hydra" / "hydra.yaml")
    assert isinstance(config, DictConfig)
    # The original command may be typed again beside resume=; a user's own YAML file is on record as "own".
    harmless = [
        "resume",
        "hydra.run.dir",
        *(["experiment"] if str(record.hydra.runtime.choices.experiment).startswith("own") else []),
    ]
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key == "observations.file":
            config.observations.file = str(_typed_path(value).absolute())
        elif key in ("checkpoint_seconds", "device"):
            config.merge_with_dotlist([argument])
        elif key not in harmless and argument not in record.hydra.overrides.task:
            raise InputError(f"A resumed run keeps its settings, so '{argument}' cannot be given with resume=.")
    for leftover in folder.glob("**/.*.partial"):
        leftover.unlink()
    return config, folder, Path(record.hydra.runtime.cwd)
