"""What goes on beside training: validation, the progress bar, TensorBoard and checkpoints."""

import math
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from torchda.core.context import user_functions
from torchda.errors import StorageError
from torchda.filters.learned.problem import Problem
from torchda.infer.training.episodes import AllLost
from torchda.infer.training.module import FilterModule
from torchda.infer.training.validation import Validation, Validator
from torchda.io.events import EventFiles
from torchda.migrations import FORMAT
from torchda.run.identity import Description, described, first_change, trial_points
from torchda.storage import CHECKPOINT, Archive, PathLike, prefixed, section

TRAINING = Archive("checkpoint of a training", FORMAT, CHECKPOINT.if_damaged)
CHECKPOINT_SECONDS = 10.0
VALIDATIONS, VALIDATION_SHARE = 20, 0.03  # At most so many, which take at most this share of the time.
LOGGED_EVERY = 10  # Steps.


class Monitor(Callback):
    """Validates now and then, and keeps the progress bar and TensorBoard up to date."""

    def __init__(
        self,
        module: FilterModule,
        validator: Validator,
        linear: Validation,
        show: Callable[[float, str], None] | None,
        events: EventFiles | None,
    ) -> None:
        self.module, self.validator, self.linear, self.show, self.events = module, validator, linear, show, events
        self.latest: Validation | None = None
        self._losses: list[float] = []
        self._last = module.budget.share, time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *given: Any) -> None:
        budget, (share, then) = self.module.budget, self._last
        self._losses.append(float(outputs.get("loss", math.nan)))
        if len(self._losses) == LOGGED_EVERY:
            if self.events is not None:
                series = {
                    "training/loss": sum(self._losses) / LOGGED_EVERY,
                    "training/rate": self.module.optimizer.rate,
                }
                self.events.scalars("learned", budget.taken, series)
            self._losses.clear()
        affordable = budget.reserved < VALIDATION_SHARE * (time.perf_counter() - then)
        if affordable and share + 1 / VALIDATIONS <= budget.share < 1:
            with suppress(AllLost):  # Only the last validation must succeed.
                self.validate()
        self._show()

    def validate(self) -> Validation:
        module, budget, began = self.module, self.module.budget, time.perf_counter()
        self._last = budget.share, began
        self.latest = self.validator(module.filter)
        budget.reserved = time.perf_counter() - began
        if self.events is not None:
            for run, found in (("learned", self.latest), ("linear", self.linear)):
                self.events.scalars(run, budget.taken, {f"validation/{name}": v for name, v in found.scores().items()})
        self._show()
        return self.latest

    def _show(self) -> None:
        if self.show is not None:
            own = "" if self.latest is None else f"{self.latest.relative_error:.3g}, "
            self.show(self.module.budget.share, f"error {own}linear filter {self.linear.relative_error:.3g}")


class Saver(Callback):
    """Saves now and then, and when training is interrupted."""

    def __init__(self, module: FilterModule, path: PathLike) -> None:
        self.module, self.path, scene = module, path, module.scene
        self.settings = {"members": module.filter.members, "interval": scene.interval, "cycles": scene.cycles}
        self.settings |= {"missing": scene.missing, "seed": scene.seed}
        self._points = trial_points(scene.context.model)
        self._problem = self._described(self._points)
        self._saved = -math.inf  # A first save shows at once whether the file can be written.

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, *given: Any) -> None:
        if time.perf_counter() - self._saved > CHECKPOINT_SECONDS:
            self.save()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.save()

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self.save()
        if isinstance(exception, SIGTERMException):  # Lightning would exit as if all had gone well.
            exception.code = 128 + signal.SIGTERM

    def save(self) -> None:
        module, budget = self.module, self.module.budget
        header, tensors = module.filter.weights.problem.stored()
        header |= {"training": self.settings, "steps": budget.taken, "seconds": budget.seconds}
        header["problem"], tensors["points"] = self._problem, self._points
        tensors |= prefixed("network", module.network.state_dict()) | prefixed("optimizer", module.optimizer.tensors())
        TRAINING.write(self.path, header, tensors)
        self._saved = time.perf_counter()

    def restore(self) -> None:
        header, tensors = TRAINING.read(self.path)
        with TRAINING.reading(self.path):
            saved, problem = (
                {name: header["training"][name] for name in self.settings},
                Problem.restored(header, tensors),
            )
        for name, value in self.settings.items():
            if saved[name] != value:
                raise StorageError(
                    f"{self.path} belongs to another training: its {name} is {saved[name]}, not {value}. Use the same "
                    "settings, or a new file."
                )
        if header["problem"] and (change := first_change(header["problem"], self._described(tensors["points"]))):
            raise StorageError(f"{self.path} belongs to another problem: {change}. Undo the edit, or use a new file.")
        problem.require_same(self.module.scene.context)
        with TRAINING.reading(self.path):
            self.module.network.load_state_dict(section("network", tensors))
            self.module.optimizer.restore(section("optimizer", tensors))
            self.module.budget.resume(header["steps"], header["seconds"])

    def _described(self, points: Tensor) -> Description:
        scene, context = self.module.scene, self.module.scene.context
        end = context.plan.start + scene.cycles * scene.interval
        problem = described(context, user_functions(context), points, end, whole=True)
        return {"start": [context.plan.start], "dtype": str(context.dtype)} | problem
