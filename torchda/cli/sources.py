"""Notes what the user's own YAML files held when a run began, so that an edit is not lost on `resume=`."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchda.cli.config import GROUPS, OWN_FILES, typed_path
from torchda.cli.documents import read_yaml, walk
from torchda.errors import InputError, StorageError
from torchda.migrations import require_readable

RECORD, RECORD_FORMAT = Path(".hydra", "sources.json"), 1
MAY_CHANGE = ("checkpoint_seconds", "device")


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
    apart = tuple(f"{key}." for key in (*typed, "hydra", "model.source", "model.simulator.cwd", "observations.file"))
    return _changes(saved, now, [key for key in now if key not in GROUPS and not f"{key}.".startswith(apart)])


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
