"""Turns expected failures and warnings into short messages."""

import logging
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchda.cli.config import choices
from torchda.errors import AssimilationWarning, TorchdaError, suggest
from torchda.io.text import printable

EXPECTED = (TorchdaError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, MemoryError)
OPEN_SECTIONS = r"(model|observations|hydra)\.\w+\.|model\.size$"  # Where a key may be new.


def shown(folder: Path) -> Path:
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def as_typed(path: Path) -> str:
    """For a command that the user may copy."""
    return shlex.quote(str(shown(path)))


@contextmanager
def quiet_libraries() -> Iterator[None]:
    """Hydra lowers the root logger to INFO for its own lines, which would print every library's during a job."""
    hydra, root = HydraConfig.get(), logging.getLogger()
    level = root.level
    if hydra.job_logging.get("root") is None and hydra.verbose is not True:  # else the user has asked for logs
        root.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        root.setLevel(level)


@contextmanager
def short_errors(pass_on: bool) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except EXPECTED as error:
        if pass_on:
            raise
        sys.exit("error: " + "\n".join(printable(line) for line in _explain(error).splitlines()))


def _explain(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if known := choices(group):
            return f"Unknown {group} '{name}'. {suggest(name, known)}"
    if isinstance(error, OverrideParseException):
        return f"Cannot read '{error.override}'. Write key=value, and quote unusual values twice: key='\"a (b).csv\"'."
    if key := re.match(r"Could not override '([^']+)'", text):
        return _unknown_key(key[1], getattr(error.__cause__, "parent_node", None))
    if isinstance(error, HydraException | OmegaConfBaseException):
        return "\n".join(part.split("\n\n")[0] for part in (text, str(error.__cause__ or "")) if part)
    return text or "out of memory. Lower runs or filter.members."


def _unknown_key(key: str, parent: object) -> str:
    if key.startswith("filter.") and isinstance(parent, DictConfig) and parent.get("_target_", "") is None:
        return without_filter(key)
    hint = ""
    if isinstance(parent, DictConfig):
        name, entries = key.rpartition(".")[2], cast(dict[str, Any], OmegaConf.to_container(parent))
        # Messages and the Python calls name a setting without its section. Added there, it would have no effect.
        sections = [section for section, own in entries.items() if isinstance(own, dict) and name in own]
        if places := [f"'{key.removesuffix(name)}{section}.{name}'" for section in sections if section != "hydra"]:
            return f"Unknown key '{key}'. Did you mean {' or '.join(places)}?"
        hint = suggest(name, entries)
    if re.match(OPEN_SECTIONS, key):
        hint += f" To add an entry, write +{key}=VALUE."
    return f"Unknown key '{key}'. {hint}"


def without_filter(key: str) -> str:
    return (
        f"{key} is set, but the filter is left to torchda's choice, which takes no settings. Leave it out, or add a "
        "filter to the command, such as filter=smc or filter=nn_enkf."
    )


def show_warning(
    message: Any, category: type[Warning], filename: str, lineno: int, file: Any = None, line: Any = None
) -> None:
    own = issubclass(category, AssimilationWarning)
    print(
        f"warning: {message}" if own else warnings.formatwarning(message, category, filename, lineno), file=sys.stderr
    )
