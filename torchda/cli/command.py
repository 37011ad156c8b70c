"""Reads the command line, and starts or resumes a run or a sweep."""

import os
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchda.cli.catalogue import described, overview
from torchda.cli.config import CONF, GROUPS, for_hydra, register_resolvers
from torchda.cli.folders import JOB_LIST, claimed, discard_if_unused, folder_to_resume, require_idle, saved_run
from torchda.cli.hydra_adapter import unchecked_help
from torchda.cli.launch import launch, processes_wanted
from torchda.cli.loading import load_library
from torchda.cli.messages import EXPECTED, quiet_libraries, short_errors, show_warning
from torchda.cli.sources import RECORD, record_of, require_unedited
from torchda.cli.sweep import Sweep

if TYPE_CHECKING:
    from torchda.run.processes.crew import Crew


def main() -> None:
    # With this set, Hydra passes errors on. A user who sets it too gets the tracebacks.
    debugging, os.environ["HYDRA_FULL_ERROR"] = os.environ.get("HYDRA_FULL_ERROR") == "1", "1"
    warnings.showwarning = show_warning
    register_resolvers()
    OmegaConf.register_new_resolver("catalogue", overview, replace=True)
    with short_errors(debugging):
        processes, sys.argv[1:] = processes_wanted(sys.argv[1:])
    if int(os.environ.get("WORLD_SIZE") or 1) > 1 and "MASTER_ADDR" in os.environ:  # As torchrun sets them.
        load_library()
        from torchda.cli.processes import together

        together(partial(_command, debugging), debugging)
    elif processes > 1:
        os.environ["HYDRA_FULL_ERROR"] = str(int(debugging))
        sys.exit(launch(processes, sys.argv[1:]) or None)
    else:
        _command(debugging, None)


def _command(debugging: bool, crew: "Crew | None") -> None:
    sweep, arguments = Sweep(debugging, alone=crew is None), sys.argv[1:]
    if len(arguments) == 2 and arguments[0] in ("--help", "-h") and (group := arguments[1].rstrip("=")) in GROUPS:
        print(described(group))
        return

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def job(config: DictConfig) -> None:
        if sweep.jobs:
            with quiet_libraries():
                sweep.work()
            return
        folder = Path(HydraConfig.get().runtime.output_dir)
        with short_errors(debugging), quiet_libraries():
            try:
                if (folder / RECORD).parent.is_dir():  # Hydra can be told to keep its files elsewhere.
                    (folder / RECORD).write_text(record_of(HydraConfig.get()), "utf-8")
                _run(config, folder, Path.cwd(), crew)
            except EXPECTED:
                discard_if_unused(folder)
                raise

    with short_errors(debugging):
        if (resumed := folder_to_resume(arguments)) is None:
            sys.argv[1:] = for_hydra(arguments)
        elif (resumed / JOB_LIST).is_file():
            sys.argv[1:] = sweep.resume(resumed, arguments)
        else:
            require_idle(resumed)
            config, home = saved_run(resumed, arguments)
            require_unedited(resumed, arguments)
            _run(config, resumed, home, crew)
            return
        with sweep.watched(), unchecked_help():
            job()


def _run(config: DictConfig, folder: Path, home: Path, crew: "Crew | None") -> None:
    load_library()
    from torchda.cli.job import run_job

    with claimed(folder):
        run_job(config, folder, home, crew)
