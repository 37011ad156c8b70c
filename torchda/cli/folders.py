"""Run folders: keeping what they held safe, and finding one to resume.

A folder also notes what the user's own YAML files held when its run began, so that an edit is not lost on `resume=`.
"""

import contextlib
import json
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchda.cli.config import GROUPS, OWN_FILES, read_yaml, typed_path, walk
from torchda.cli.hydra_adapter import make_current
from torchda.cli.messages import short_errors
from torchda.errors import InputError, StorageError
from torchda.keeping import OPTIMUM_TABLES, set_aside
from torchda.migrations import require_readable, upgraded_config

CHECKPOINT, ERROR, OUTPUT = "checkpoint.npz", "error.txt", "output.txt"
WEIGHTS, TRAINING = "filter.npz", "training.npz"  # Of nn_learned, and the checkpoint of its training.
MODEL, MODEL_TRAINING = "model.npz", "model_training.npz"  # The same of task=train.
JOB_LIST = "sweep.json"
RESULTS = ("summary.json", "results.nc", "estimates.csv", "estimates.txt", "prediction.nc", "prediction.csv")
PROGRESS = (CHECKPOINT, "checkpoint_runs", "checkpoint_groups", WEIGHTS, TRAINING, MODEL, MODEL_TRAINING)
HYDRAS = ("config.yaml", "hydra.yaml", "overrides.yaml")
PARTIAL = ".*." + 8 * "[0-9a-f]" + ".partial"  # What a kill in the middle of a write leaves.
_FOUND: dict[Path, set[Path]] = {}  # What a run's folder held, if it was there before the command.
RECORD, RECORD_FORMAT = Path(".hydra", "sources.json"), 1
NOT_AS_WRITTEN = r"filter\.name|save_members|truth(\..*)?|model\.(states|parameters)\..*\.members(\.\d+)?"
NOT_AS_WRITTEN += r"|model\.trained|model\.process_noise\..*\.(matrix|factor|samples)(\..*)?"
MAY_CHANGE = ("checkpoint_seconds", "device")


class KeepEarlierRun(Callback):
    """Makes room in `hydra.run.dir` before Hydra writes anything."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with short_errors(False):  # Hydra would turn an ordinary exception into a warning, and go on to overwrite.
            make_current(config)
            _FOUND.clear()
            if (folder := Path(config.hydra.run.dir).resolve()).exists():
                require_idle(folder)
                require_inputs_elsewhere(folder, config)
                make_room(folder, config)
                _FOUND[folder] = set(folder.iterdir())


def make_room(folder: Path, config: DictConfig, *others: str) -> None:
    """Sets aside an earlier run as a whole, or else just what is in the way. `Result.save` sees to its own files."""
    names: list[str | Path] = [".hydra", *PROGRESS, *others]
    if (subfolder := config.hydra.output_subdir) not in (None, ".hydra"):
        names += [Path(subfolder, name) for name in HYDRAS]
    if any((folder / mark).exists() for mark in ("results.nc", ".hydra/hydra.yaml")):
        names += [*RESULTS, "plots", "tensorboard", *((ERROR, OUTPUT) if _is_job(folder) else ())]
        names += OPTIMUM_TABLES if (folder / OPTIMUM_TABLES[0]).exists() else ()
    set_aside(folder, names)


def require_inputs_elsewhere(folder: Path, config: DictConfig) -> None:
    """A file that the run reads would be moved from under it."""
    for key in ("observations.file", "predict.file", "filter.weights", "model.trained"):
        if isinstance(file := OmegaConf.select(config, key), str):
            path = Path(file).expanduser().resolve()
            if path.parent == folder and path.name in (*RESULTS, *OPTIMUM_TABLES, *PROGRESS):
                raise InputError(f"{key} is {file}, a name that the run writes. Rename it, or choose another folder.")


def holds_run(folder: Path) -> bool:
    names = "summary.json", "results.nc", CHECKPOINT, WEIGHTS, TRAINING, MODEL, MODEL_TRAINING
    return any((folder / name).exists() for name in names)


def clear_error(folder: Path) -> None:
    """Only a sweep's job writes this file. One that it did not write is the user's."""
    if (folder / ERROR).is_file() and _is_job(folder):
        if (folder / ERROR).read_bytes().startswith(b"error: "):
            (folder / ERROR).unlink()
        else:
            set_aside(folder, [ERROR])


def _is_job(folder: Path) -> bool:
    with contextlib.suppress(Exception):  # It may be any program's file.
        return isinstance(read_yaml(folder / ".hydra" / "hydra.yaml")["hydra"]["job"]["num"], int)
    return False


def claimed(folder: Path) -> contextlib.AbstractContextManager[bool]:
    """Marks a job's folder as in use. Yields False if it already is."""
    return locked(folder / ".hydra" / "lock")


@contextlib.contextmanager
def locked(file: Path) -> Iterator[bool]:
    """Holds the file's lock until the process ends at the latest. Yields False if another has it.

    Where a file system has no locks, the job goes on without one. filelock would fail there, or leave a marker behind.
    """
    with contextlib.ExitStack() as stack:
        free = True
        try:
            if sys.platform != "win32":
                import fcntl

                fcntl.flock(stack.enter_context(file.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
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
    """A command that was refused leaves nothing of its own behind."""
    with contextlib.suppress(OSError):
        found = _FOUND.get(folder := folder.resolve())
        if set(folder.iterdir()) - (found or set()) == {folder / ".hydra"}:
            shutil.rmtree(folder / ".hydra")
            if found is None:
                folder.rmdir()


def folder_to_resume(arguments: Sequence[str]) -> Path | None:
    given = [a.removeprefix("resume=") for a in arguments if a.startswith("resume=") and a != "resume=null"]
    return typed_path(given[0]) if given else None


def saved_run(folder: Path, arguments: Sequence[str] = ()) -> tuple[DictConfig, Path]:
    """For `resume=FOLDER`: the run's config, and the folder that its relative paths count from."""
    if not all((folder / ".hydra" / name).is_file() for name in ("config.yaml", "hydra.yaml")):
        raise InputError(f"Cannot resume {folder}: it is not a run's folder, which holds .hydra/config.yaml.")
    saved, hydra = (read_yaml(folder / ".hydra" / name) for name in ("config.yaml", "hydra.yaml"))
    if not all(isinstance(own, dict) and name in own for name, own in (("observations", saved), ("hydra", hydra))):
        raise InputError(f"Cannot resume {folder}: the files in .hydra are damaged, or are not torchda's.")
    config, record = OmegaConf.create(upgraded_config(saved)), OmegaConf.create(hydra)
    for argument in arguments:  # The original command may be typed again beside resume=.
        key, _, value = argument.partition("=")
        own_file = key == "experiment" and str(record.hydra.runtime.choices.experiment).startswith("own")
        if key == "observations.file":
            config.observations.file = str(typed_path(value).absolute())
        elif key == "predict.file" and value != "null":
            config.merge_with({"predict": {"file": str(typed_path(value).absolute()), "times": None}})
        elif key == "predict.times":
            config.merge_with_dotlist([argument, "predict.file=null"])
        elif key in ("checkpoint_seconds", "device") or key.startswith("predict."):
            config.merge_with_dotlist([argument])
        elif key in ("resume", "hydra.run.dir") or (own_file and typed_path(value).suffix in (".yaml", ".yml")):
            continue
        elif argument not in record.hydra.overrides.task:
            raise InputError(f"A resumed run keeps its settings, so '{argument}' cannot be given with resume=.")
    return config, Path(record.hydra.runtime.cwd)


def remove_partial_files(folder: Path) -> None:
    """For the process that has claimed the folder."""
    for place in (".", "plots", "checkpoint_runs", "checkpoint_groups"):
        for leftover in (folder / place).glob(f"**/{PARTIAL}" if place in PROGRESS else PARTIAL):
            leftover.unlink()


def record_of(hydra: Any) -> str:
    """The text of `RECORD`, from Hydra's own section of a run's config."""
    folders = [Path(source.path) for source in hydra.runtime.config_sources if source.provider == "command-line"]
    files = [folder / group / f"{hydra.runtime.choices.get(group)}.yaml" for group in GROUPS for folder in folders]
    if (own := OWN_FILES.get(hydra.runtime.choices.get("experiment"))) is not None:
        files.append(own)
    held = {str(file.absolute()): _values(read_yaml(file)) for file in files if file.is_file()}
    return json.dumps({"format": RECORD_FORMAT, "files": held}, indent=1)


def require_unedited(folder: Path, arguments: Sequence[str] = ()) -> None:
    """A file that is gone has no say. One that `arguments` name must agree with the settings that the run saved."""
    for file, before in _recorded(folder).items():
        if Path(file).is_file():
            now = _values(read_yaml(Path(file)))
            for change in _changes(before, now, [*before, *now]):
                raise InputError(
                    f"{file} was edited since the run in {folder} began: {change}. Undo the edit, or start a new run "
                    f"without resume=. To go on with the saved settings, delete {folder / RECORD}."
                )
    typed = [typed_path(text.removeprefix("experiment=")) for text in arguments if text.startswith("experiment=")]
    for path in typed:
        if path.is_file() and str(path.absolute()) not in _recorded(folder):
            for change in _changes_to_saved(folder, path):
                raise InputError(
                    f"{path} is not the problem of the run in {folder}: {change}. Leave out experiment= to go on with "
                    "the saved settings, or resume= to start a new run."
                )


def _changes_to_saved(folder: Path, path: Path) -> Iterator[str]:
    """But for the keys that the command line set, the groups' names, and the paths, which were saved whole."""
    saved, now = _values(read_yaml(folder / ".hydra" / "config.yaml")), _values(read_yaml(path))
    typed = [text.partition("=")[0].lstrip("+~") for text in read_yaml(folder / ".hydra" / "overrides.yaml")]
    apart = tuple(
        f"{key}." for key in (*typed, "hydra", "model.source", "model.simulator.cwd", "observations.file", "predict")
    )
    keys = [key for key in now if key not in GROUPS and not f"{key}.".startswith(apart)]
    return _changes(saved, now, [key for key in keys if not re.fullmatch(NOT_AS_WRITTEN, key)])


def _recorded(folder: Path) -> dict[str, dict[str, Any]]:
    if not (path := folder / RECORD).is_file():
        return {}
    try:
        record = json.loads(path.read_bytes())
        require_readable(path, record["format"], RECORD_FORMAT)
        return record["files"]
    except (ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged. Delete it to go on with the saved settings.") from error


def _values(settings: Any) -> dict[str, Any]:
    """By dotted key, and as JSON gives them back."""
    values = {".".join(place): value for place, value in walk(settings) if not isinstance(value, dict | list)}
    return json.loads(json.dumps(values, default=str), parse_constant=str)


def _changes(before: dict[str, Any], now: dict[str, Any], keys: Sequence[str]) -> Iterator[str]:
    for key in keys:
        if key not in MAY_CHANGE and (old := before.get(key, "not set")) != (new := now.get(key, "not set")):
            yield f"{key} was {old}, and is now {new}"
