"""Gives each job of a sweep its GPU, and stops one that was to have a GPU and finds none."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import torch
from omegaconf import DictConfig

from torchda.cli.folders import locked
from torchda.errors import InputError
from torchda.limits import JOBS_ON_GPU

VISIBLE = "CUDA_VISIBLE_DEVICES"


@dataclass(frozen=True)
class Gpus:
    """The command itself never asks CUDA anything: a process that has done so cannot fork jobs that use it."""

    required: bool  # The launcher was asked for some.
    hidden: bool  # submitit's local launcher hides them all, or shows the same to every job.
    visible: str | None  # What the command saw.
    jobs_at_once: int
    folder: Path

    @classmethod
    def of(cls, launcher: DictConfig, kind: str, jobs_at_once: int, folder: Path) -> "Gpus":
        counts = [launcher.get(key) for key in ("gpus_per_node", "gpus_per_task")]
        required = any(counts) or bool(re.search(r"(^|,)gpu\b(?!:0$)", str(launcher.get("gres"))))
        return cls(required, kind == "LocalLauncher", os.environ.get(VISIBLE), jobs_at_once, folder)

    @contextmanager
    def dealt(self, device: str) -> Iterator[None]:
        """In a job's own process: makes one of the least busy GPUs the current one, unless `device` names another."""
        if self.hidden:
            os.environ.pop(VISIBLE, None)
            os.environ.update({} if self.visible is None else {VISIBLE: self.visible})
        count = torch.cuda.device_count() if device in ("auto", "cuda") and torch.cuda.is_available() else 0
        if self.required and device == "auto" and not count:
            raise InputError(
                f"The launcher was asked for a GPU, but torch {torch.__version__} finds none that it can use. Install "
                "a build of torch that fits the node's driver, or resume with another launcher."
            )
        with ExitStack() as stack:
            if count > 1 and self.jobs_at_once > 1:
                locks = (locked(self.folder / f".slot_{slot}") for slot in range(self.jobs_at_once))
                free = (slot for slot, lock in enumerate(locks) if stack.enter_context(lock))
                torch.cuda.set_device(next(free, 0) % count)
                sharing = math.ceil(self.jobs_at_once / count)
                stack.enter_context(mock.patch.dict(os.environ, {JOBS_ON_GPU: str(sharing)}))
            yield
