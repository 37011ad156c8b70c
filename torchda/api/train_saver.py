"""The checkpoint of a filter's training."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchda.core.context import user_functions
from torchda.errors import StorageError
from torchda.filters.learned.filter import LearnedFilter
from torchda.filters.learned.network import MakeNetwork
from torchda.filters.learned.weights import Problem, stored_network
from torchda.infer.training.scene import Scene
from torchda.infer.training.validation import Budget
from torchda.migrations import FORMAT
from torchda.run.identity import Description, described, first_change, trial_points
from torchda.storage import CHECKPOINT, Archive, PathLike, prefixed, section

if TYPE_CHECKING:
    from torchda.infer.training.module import FilterModule

TRAINING = Archive("checkpoint of a training", FORMAT, CHECKPOINT.if_damaged)
CHECKPOINT_SECONDS = 10.0


class Saver:
    """Takes a training up from its checkpoint, and writes it there if this process `leads`."""

    def __init__(self, path: PathLike, scene: Scene, filter: LearnedFilter, leads: bool) -> None:
        self.path, self.scene, self.leads, timetable = path, scene, leads, scene.timetable
        self.settings = {"members": filter.members, "interval": timetable.interval, "cycles": timetable.cycles}
        self.settings |= {"missing": timetable.missing, "seed": scene.seed, "passes": filter.passes}
        self._points = trial_points(scene.context.model)
        self._problem = self._described(self._points)
        self._saved, self._optimizer = -math.inf, None  # type: tuple[float, dict[str, Tensor] | None]

    @contextmanager
    def keeping(self, module: "FilterModule") -> Iterator[None]:
        if self._optimizer is not None:
            with TRAINING.reading(self.path):
                module.optimizer.restore(self._optimizer)
        self.save(module)  # A first save shows at once whether the file can be written.
        try:
            yield
        finally:
            self.save(module)

    def save_if_due(self, module: "FilterModule") -> None:
        if time.perf_counter() - self._saved > CHECKPOINT_SECONDS:
            self.save(module)

    def save(self, module: "FilterModule") -> None:
        if self.leads:
            header, tensors = module.filter.weights.stored()
            header |= {"training": self.settings, "steps": module.budget.taken, "seconds": module.budget.seconds}
            header["simulated"] = module.budget.cycles
            header["problem"], tensors["points"] = self._problem, self._points
            TRAINING.write(self.path, header, tensors | prefixed("optimizer", module.optimizer.tensors()))
        self._saved = time.perf_counter()

    def restored(self, filter: LearnedFilter, make: MakeNetwork | None, budget: Budget) -> LearnedFilter:
        """With the file's network, if there is a file."""
        if not Path(self.path).exists():
            return filter
        header, tensors = TRAINING.read(self.path)
        with TRAINING.reading(self.path):
            saved = {name: header["training"][name] for name in self.settings}
            problem = Problem.restored(header, tensors)
            budget.resume(header["steps"], header["seconds"])
            budget.cycles = header["simulated"]
        for name, value in self.settings.items():
            if saved[name] != value:
                raise StorageError(
                    f"{self.path} belongs to another training: its {name} is {saved[name]}, not {value}. Use the same "
                    "settings, or a new file."
                )
        if header["problem"] and (change := first_change(header["problem"], self._described(tensors["points"]))):
            raise StorageError(f"{self.path} belongs to another problem: {change}. Undo the edit, or use a new file.")
        problem.require_same(self.scene.context)
        network, self._optimizer = (
            stored_network(TRAINING, self.path, header, tensors, make),
            section("optimizer", tensors),
        )
        return replace(filter, weights=replace(filter.weights, network=network))

    def _described(self, points: Tensor) -> Description:
        timetable, context = self.scene.timetable, self.scene.context
        end = context.plan.start + timetable.cycles * timetable.interval
        problem = described(context, user_functions(context), points, end, whole=True)
        return {"start": [context.plan.start], "dtype": str(context.dtype)} | problem
