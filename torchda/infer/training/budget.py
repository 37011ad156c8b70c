"""How long training lasts, and how far it has come."""

import time
from dataclasses import dataclass, field

from torchda.errors import require_integer, require_number


@dataclass
class Budget:
    """A number of steps if one is given, and otherwise a time. The clock runs from when it is made."""

    minutes: float
    steps: int | None
    taken: int = 0  # Steps.
    began: float = field(default_factory=time.perf_counter)
    reserved: float = 0.0  # Seconds for what follows the last step.

    def __post_init__(self) -> None:
        require_number("minutes", self.minutes, 0, above=True)
        if self.steps is not None:
            require_integer("steps", self.steps, 1)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def share(self) -> float:
        """Of the budget, that is spent."""
        spent = (self.seconds + self.reserved) / (60 * self.minutes) if self.steps is None else self.taken / self.steps
        return min(spent, 1.0)

    def resume(self, taken: int, seconds: float) -> None:
        self.taken, self.began = taken, time.perf_counter() - seconds
