"""Where the config groups are, and how a user's own YAML file joins them."""

import difflib
import uuid
from contextlib import suppress
from itertools import accumulate, product
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from torchda.cli.documents import DEEPEST, read_yaml, require_modest_file
from torchda.errors import InputError

PACKAGE = Path(__file__).resolve().parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
GROUPS = ("filter", "model", "experiment", "integrator", "training")
NEURAL_TWINS = ("lorenz63", "lorenz84", "lorenz96")  # The models whose twin experiment comes with nn_enkf.
OWN_FILES: dict[str, Path] = {}  # By the name under which Hydra knows each.


def choices(group: str) -> dict[str, str]:
    """A group's options, each with the comment at the top of its file."""
    files = sorted((CONF / group).glob("*.yaml")) if group in GROUPS else []
    lines = {file.stem: file.read_text(encoding="utf-8").splitlines() for file in files}
    return {name: next(line for line in text if "@package" not in line).lstrip("# ") for name, text in lines.items()}


def register_resolvers() -> None:
    token = uuid.uuid4().hex[:6]
    OmegaConf.register_new_resolver("unique", lambda: token, replace=True)
    OmegaConf.register_new_resolver("example", lambda name: str(PACKAGE / "data" / name), replace=True)


def for_hydra(arguments: list[str]) -> list[str]:
    """The command line with the user's files checked and registered, and the choice of filter open for real data."""
    for argument in arguments:
        if max(accumulate((sign in "[{") - (sign in "]}") for sign in argument), default=0) > DEEPEST:
            raise InputError(f"{argument.partition('=')[0]} is nested more than {DEEPEST} deep. Check the brackets.")
    for folder, group in product(config_folders(arguments), GROUPS):
        for file in Path(folder, group).glob("*.yaml"):
            with suppress(yaml.YAMLError):  # Hydra says so if the file is used.
                require_modest_file(file)
    arguments = [with_own_experiment(argument) for argument in arguments]
    given = {key.lstrip("+"): value for key, _, value in (argument.partition("=") for argument in arguments)}
    named = any(key.startswith(("filter", "training", "experiment")) for key in given)
    if (
        given.get("observations.file", "null") != "null"
        and given.get("model", "lorenz63") in NEURAL_TWINS
        and not named
    ):
        # argparse wants all overrides in one stretch.
        arguments.insert(next(n for n, text in enumerate(arguments) if "observations.file=" in text), "filter=auto")
    return arguments


def config_folders(arguments: list[str]) -> list[str]:
    """The value of --config-dir, which holds the user's own groups."""
    words = [word for argument in arguments for word in argument.split("=", argument.startswith("--"))]
    return [value for flag, value in zip(words, words[1:], strict=False) if flag in ("--config-dir", "-cd")]


def typed_path(text: str) -> Path:
    """Without the quotes that Hydra needs around an unusual value."""
    return Path(text.strip("'\"")).expanduser()


def with_own_experiment(argument: str) -> str:
    """Registers the files in `experiment=A.yaml,B.yaml` as the experiments `own`, `own_2` and so on."""
    key, _, value = argument.partition("=")
    if key != "experiment":
        return argument
    names = [value] if typed_path(value).is_file() else value.split(",")
    files = [index for index, name in enumerate(names) if typed_path(name).suffix in (".yaml", ".yml")]
    for count, index in enumerate(files, 1):
        path, names[index] = typed_path(names[index]), "own" if count == 1 else f"own_{count}"
        ConfigStore.instance().store(group="experiment", name=names[index], node=_experiment(path), package="_global_")
        OWN_FILES[names[index]] = path.absolute()
    return "experiment=" + ",".join(names)


def _experiment(path: Path) -> dict[str, Any]:
    """Paths in the file count from its own folder."""
    if not path.is_file():
        raise InputError(f"There is no experiment file {path}.")
    own = read_yaml(path)
    for name in ("model", "observations"):
        if not isinstance(own, dict) or not isinstance(own.get(name), dict):
            close = difflib.get_close_matches(name, {str(key) for key in own} - {name}, 1)
            hint = f" Did you mean '{name}' by '{close[0]}'?" if close else ""
            raise InputError(f"{path} must have the sections `model` and `observations`.{hint}")
    if "defaults" in own:
        raise InputError(f"{path} cannot have `defaults`. Choose from a group as in `filter: enkf`.")
    if isinstance(file := own["observations"].get("file"), str) and "${" not in file:
        own["observations"]["file"] = str(path.absolute().parent / Path(file).expanduser())
    if isinstance(own["model"].get("source"), list):
        if isinstance(options := own["model"].get("simulator"), dict | None):
            folder = path.absolute().parent / (options or {}).get("cwd", "")
            own["model"]["simulator"] = {**(options or {}), "cwd": str(folder)}
    elif ".py:" in str(own["model"].get("source")):
        own["model"]["source"] = str(path.absolute().parent / Path(own["model"]["source"]).expanduser())
    own = {key: value for key, value in own.items() if value is not None or key not in GROUPS}
    # `filter: enkf` chooses from a group, as it would on the command line. No built-in model is mixed in.
    defaults = [
        {f"override /{g}": own.pop(g)} for g in ("integrator", "training", "filter") if isinstance(own.get(g), str)
    ]
    return {"defaults": [*defaults, {"override /model": None}], **own}
