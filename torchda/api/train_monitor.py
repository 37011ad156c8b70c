"""What a filter's training shows while it runs."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from torchda.infer.training.episodes import AllLost
from torchda.infer.training.validation import Validation, Validator
from torchda.io.events import EventFiles

if TYPE_CHECKING:
    from torchda.infer.training.module import FilterModule

VALIDATIONS, VALIDATION_SHARE = 20, 0.02  # At most so many, which take at most this share of the time.
LOGGED_EVERY = 10  # Steps.


class Monitor:
    """Validates now and then, and keeps the progress bar and TensorBoard up to date."""

    def __init__(
        self,
        module: "FilterModule",
        validator: Validator,
        linear: Validation,
        show: Callable[[float, str], None] | None,
        events: EventFiles | None,
    ) -> None:
        self.module, self.validator, self.linear, self.show, self.events = module, validator, linear, show, events
        self.latest: Validation | None = None
        self._losses: list[float] = []
        self._last = module.budget.share, time.perf_counter()

    def note(self, loss: float) -> None:
        budget, (share, then) = self.module.budget, self._last
        self._losses.append(loss)
        if len(self._losses) == LOGGED_EVERY:
            if self.events is not None:
                series = {
                    "training/loss": sum(self._losses) / LOGGED_EVERY,
                    "training/rate": self.module.optimizer.rate,
                }
                self.events.scalars("learned", budget.taken, series)
            self._losses.clear()
        affordable = budget.reserved < VALIDATION_SHARE * (time.perf_counter() - then)
        if affordable and (self.show or self.events) and share + 1 / VALIDATIONS <= budget.share < 1:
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
