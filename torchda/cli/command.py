"""Reads the command line, and turns expected failures into short messages."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchda.cli.config import CONF, choices, register_resolvers, with_own_experiment
from torchda.cli.folders import discard_if_unused, saved_run
from torchda.cli.job import run_job
from torchda.errors import AssimilationWarning, TorchdaError, suggest
from torchda.reporting.text import printable

EXPECTED = (TorchdaError, HydraException, OmegaConfBaseException, yaml.YAMLError, OSError, MemoryError)


def main() -> None:
    # With this set, Hydra passes errors on. A user who sets it too gets the tracebacks.
    debugging, os.environ["HYDRA_FULL_ERROR"] = os.environ.get("HYDRA_FULL_ERROR") == "1", "1"
    warnings.showwarning = _show_warning
    register_resolvers()

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def job(config: DictConfig) -> None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        with _short_errors(debugging or HydraConfig.get().mode == RunMode.MULTIRUN):
            try:
                run_job(config, folder, Path.cwd())
            except EXPECTED:
                discard_if_unused(folder)
                raise

    with _short_errors(debugging):
        if any(argument.startswith("resume=") and argument != "resume=null" for argument in sys.argv[1:]):
            run_job(*saved_run(sys.argv[1:]))
        else:
            sys.argv[1:] = [with_own_experiment(argument) for argument in sys.argv[1:]]
            job()


@contextmanager
def _short_errors(pass_on: bool) -> Iterator[None]:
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
        parent = getattr(error.__cause__, "parent_node", None)
        hint = suggest(key[1].rpartition(".")[2], map(str, parent)) if isinstance(parent, DictConfig) else ""
        return f"Unknown key '{key[1]}'. {hint} To add an entry, write +{key[1]}=VALUE."
    if isinstance(error, HydraException | OmegaConfBaseException):
        return "\n".join(part.split("\n\n")[0] for part in (text, str(error.__cause__ or "")) if part)
    return text or "out of memory. Lower runs or filter.members."


def _show_warning(
    message: Any, category: type[Warning], filename: str, lineno: int, file: Any = None, line: Any = None
) -> None:
    own = issubclass(category, AssimilationWarning)
    print(
        f"warning: {message}" if own else warnings.formatwarning(message, category, filename, lineno), file=sys.stderr
    )
