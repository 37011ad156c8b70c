"""Reads the command line, and answers `--help` or starts or resumes a run or a sweep."""

import os
import sys
import textwrap
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torchda.cli.config import CONF, GROUPS, choices, for_hydra, register_resolvers
from torchda.cli.folders import (
    JOB_LIST,
    RECORD,
    claimed,
    discard_if_unused,
    folder_to_resume,
    record_of,
    require_idle,
    require_unedited,
    saved_run,
)
from torchda.cli.hydra_adapter import unchecked_help
from torchda.cli.launch import launch, processes_wanted
from torchda.cli.loading import load_library
from torchda.cli.messages import EXPECTED, quiet_libraries, short_errors, show_warning
from torchda.cli.sweep import Sweep

if TYPE_CHECKING:
    from torchda.run.processes.crew import Crew

WIDTH, OTHERS = 100, "others"
# What --help lists: the choices of each config group, by their use.
USES = {
    "filter": {
        "fit a whole record": "auto smc esmda",
        "standard ensembles": "enkf etkf denkf enkf_n particle poly_enkf free",
        "large spatial models": "letkf eakf rhf lnetf var3d var4d",
        "smoothers": "enks ienks bgnmk",
        "neural": "nn_enkf nn_transport nn_local nn_learned nn_pce",
        "without sampling": "ekf ukf daho hopuf hopufg pctu gn_pctu srpcu pcskf",
        "many specimens": "gpc_particle",
    },
    "model": {
        "small": "lorenz63 lorenz84 lotka_volterra sir decay",
        "spatial": "lorenz96 lorenz96_two_scale kuramoto_sivashinsky qg kolmogorov burgers heat",
    },
    "experiment": {
        "real measurements": "school_flu school_flu_random lynx_hare lynx_hare_noise",
        "standard benchmarks": "sakov_lorenz63 sakov_lorenz96 anderson_lorenz63 toedter_lorenz96 lorenz96_two_scale "
        "kuramoto_sivashinsky qg",
        "for neural filters": "lorenz63_student_t sparse_lorenz96 learned_lorenz96 kolmogorov",
        "learning a model": "learn_lorenz96",
        "the polynomial papers": "pce_lorenz63 pce_lorenz84 smoothing_lorenz84 arctan taylor_lorenz96 "
        "taylor_lorenz96_noisy gpc_decay gpc_sir gpc_heat gpc_burgers",
    },
    "integrator": {
        "adaptive steps": "auto dopri5 dopri8 rosenbrock",
        "fixed steps": "rk4 semi_implicit crank_nicolson etdrk4",
    },
    "training": {"of a network": "fast paper"},
}


def main() -> None:
    # With this set, Hydra passes errors on. A user who sets it too gets the tracebacks.
    debugging, os.environ["HYDRA_FULL_ERROR"] = os.environ.get("HYDRA_FULL_ERROR") == "1", "1"
    warnings.showwarning = show_warning
    register_resolvers()
    OmegaConf.register_new_resolver("catalogue", _overview, replace=True)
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
        print(_choices_of(group))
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


def _overview() -> str:
    """Every choice by its name."""
    lines = []
    for group in GROUPS:
        lines.append(f"{group}=")
        for use, names in _by_use(group).items():
            label = f"  {use:<23}"
            lines += textwrap.wrap(" ".join(names), WIDTH, initial_indent=label, subsequent_indent=" " * len(label))
    return "\n".join(lines) + "\n"


def _choices_of(group: str) -> str:
    """A line for each of one group's choices."""
    texts, lines = choices(group), [f"{group}="]
    width = max(map(len, texts))
    for use, names in _by_use(group).items():
        lines += [f"  {use}", *(f"    {name:<{width}}  {texts[name]}" for name in names)]
    return "\n".join(lines)


def _by_use(group: str) -> dict[str, list[str]]:
    """A file that was added to conf/ and has no place above is listed last."""
    known = choices(group)
    uses = {use: [name for name in names.split() if name in known] for use, names in USES[group].items()}
    uses[OTHERS] = [name for name in known if not any(name in names for names in uses.values())]
    return {use: names for use, names in uses.items() if names}
