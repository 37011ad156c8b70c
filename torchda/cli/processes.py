"""Joins the processes that `--processes`, torchrun or SLURM started for one run."""

import os
import signal
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch.distributed as dist

from torchda.cli.build import Builder
from torchda.cli.launch import LOOPBACK
from torchda.cli.loopback import on_the_loopback
from torchda.cli.messages import short_errors
from torchda.errors import AssimilationWarning, InputError
from torchda.models.model import Model
from torchda.run.processes.crew import Crew
from torchda.run.processes.filter import Distributed
from torchda.run.processes.lifeline import Lifeline
from torchda.run.processes.team import Team
from torchda.run.setup import device_named

DIED = "error: another process of this run has died. If it said nothing, it may have run out of memory."


def together(lead: Callable[[Crew], object], debugging: bool) -> None:
    """The first process calls `lead`, and the others serve it."""
    with short_errors(debugging):
        crew = _joined()
    try:
        with short_errors(debugging):
            (lead if crew.team.leads else _serve)(crew)
    except BaseException as error:
        if not (crew.team.leads and crew.in_step):
            _abandon(crew, error)
        _leave(crew)
        raise
    _leave(crew)


def distributed(crew: Crew, filter: Any, build: Builder) -> Distributed:
    """Refuses what cannot be shared. Then each process takes its device, and makes its model."""
    shared, device = Distributed(filter, crew), build.config["device"]
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"Each process takes its own GPU, so device cannot be {device}. Use auto, cpu or cuda.")
    crew.brief(device_named(device).type, partial(_own_model, build.config, build.home))
    return shared


def task_number() -> int | None:
    """Which of a submitit job's tasks this is, if there are several."""
    if "SUBMITIT_EXECUTOR" not in os.environ:
        return None
    from submitit import JobEnvironment

    job = JobEnvironment()
    return None if job.num_tasks == 1 else job.global_rank


def export_torchrun_variables() -> None:
    """Gives a submitit job's task the environment that torchrun would, by which `together` finds the others."""
    from submitit.helpers import TorchDistributedEnvironment

    TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)


def _joined() -> Crew:
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    local = os.environ["MASTER_ADDR"] in (LOOPBACK, "localhost", "::1")
    on_node = int(os.environ.get("LOCAL_RANK", 0)), int(os.environ.get("LOCAL_WORLD_SIZE", size if local else 1))
    store = on_the_loopback(rank, size) if on_node[1] == size else None
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size)
    crew = Crew(Team(on_node), Lifeline())
    crew.lifeline.last_words = DIED if crew.team.leads else ""
    return crew


def _serve(crew: Crew) -> None:
    # On these signals the leader finishes its row and saves, for which it needs the others.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    warnings.simplefilter("ignore", AssimilationWarning)  # The leader gives the same.
    crew.serve()


def _own_model(config: dict[str, Any], home: Path) -> Model:
    build = Builder(config, home)
    # The leader sends its sensors and its integrator, which refer to the files that these calls load.
    build.sensors()
    build.integrator()
    return build.model()


def _leave(crew: Crew) -> None:
    if crew.team.leads:
        crew.dismiss()
    crew.lifeline.release()
    dist.destroy_process_group()


def _abandon(crew: Crew, error: BaseException) -> None:
    """Ends this process at once, and with it the others, which are in the middle of a step."""
    crew.lifeline.give_way()
    if not isinstance(error, SystemExit):
        crew.lifeline.end(f"In process {crew.team.rank}: " + "".join(traceback.format_exception(error)))
    if isinstance(error.code, str):
        crew.lifeline.end(error.code if crew.team.leads else f"{error.code} (In process {crew.team.rank}.)")
    crew.lifeline.end("", error.code or 1)
