"""The settings of a network and of its training."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import nn

from torchda.errors import InputError, require_choice, require_flag, require_integer, require_number

if TYPE_CHECKING:
    from lightning.pytorch import Callback

# Adam's first steps are large and rest on few gradients, so `one_cycle` rises to its peak over this share of the steps,
# from this share of the peak, which is that of torch's OneCycleLR.
WARM_UP, FIRST_RATE = 0.2, 0.04


@dataclass(frozen=True, kw_only=True)
class Training:
    """How the network is built and fitted at each update. The defaults are the `fast` recipe.

    Args:
        layers: The widths of the hidden layers.
        activation: `relu`, `silu` or `tanh`.
        optimizer: `adam`, `adamw` or `sgd`.
        learning_rate: The peak of the schedule.
        weight_decay: The optimiser's penalty on the squares of the weights.
        schedule: `one_cycle`, `cosine` or `constant`.
        steps: The number of optimiser steps.
        epochs: If given, takes the place of `steps`: the number of passes over the training members.
        batch_size: The samples in each step.
        warm_start: Start from the last update's weights.
        keep_best: Use the weights that scored best on the held-out members, and not the last.
        patience: If given, a run stops after this many of its 20 held-out checks without a gain.
        held_out: The share of members that score the network against the linear map. Zero turns the fallback off.
        residual: `NeuralEnKF` fits what the linear map leaves over, standardised; otherwise the raw values.
        fused: Use torch's fused form of the optimiser, which steps all weights in one call.
        network: `network(inputs, outputs)` makes a module from (samples, inputs) to (samples, outputs), which takes the
            place of `layers` and `activation`.
        callbacks: Lightning callbacks. Each update is a fit, with an epoch for each held-out check.
    """

    layers: Sequence[int] = (32, 32, 32)
    activation: str = "relu"
    optimizer: str = "adam"
    learning_rate: float = 2e-2
    weight_decay: float = 0.0
    schedule: str = "one_cycle"
    steps: int = 200
    epochs: int | None = None
    batch_size: int = 256
    warm_start: bool = False
    keep_best: bool = True
    patience: int | None = None
    held_out: float = 0.15
    residual: bool = True
    fused: bool = True
    network: Callable[[int, int], nn.Module] | None = field(default=None, hash=False)
    # Not recorded, so that a run may resume with other callbacks.
    callbacks: Sequence["Callback"] = field(default=(), hash=False, metadata={"recorded": False})

    def __post_init__(self) -> None:
        if isinstance(self.layers, str) or not isinstance(self.layers, Sequence) or not self.layers:
            raise InputError(f"training.layers must be a list of widths such as [64,64], not {self.layers!r}.")
        object.__setattr__(self, "layers", tuple(self.layers))
        for width in self.layers:
            require_integer("Each of training.layers", width, 1)
        require_choice("training.activation", self.activation, ["relu", "silu", "tanh"])
        require_choice("training.optimizer", self.optimizer, ["adam", "adamw", "sgd"])
        require_choice("training.schedule", self.schedule, ["one_cycle", "cosine", "constant"])
        require_number("training.learning_rate", self.learning_rate, 0, above=True)
        require_number("training.weight_decay", self.weight_decay, 0)
        require_number("training.held_out", self.held_out, 0, 0.5)
        for name in ("steps", "batch_size", *(n for n in ("epochs", "patience") if getattr(self, n) is not None)):
            require_integer(f"training.{name}", getattr(self, name), 1)
        for name in ("warm_start", "keep_best", "residual", "fused"):
            require_flag(f"training.{name}", getattr(self, name))
        if self.patience is not None and not self.held_out:
            raise InputError("training.patience needs held-out members. Raise training.held_out above zero.")
        if self.network is not None and (isinstance(self.network, nn.Module) or not callable(self.network)):
            given = "a module itself" if isinstance(self.network, nn.Module) else repr(self.network)
            raise InputError(
                f"training.network must be a function (inputs, outputs) that makes a torch.nn.Module, not {given}. "
                "In a config, name it as file.py:name."
            )
        if isinstance(self.callbacks, str) or not isinstance(self.callbacks, Sequence):
            raise InputError(f"training.callbacks must be a list of Lightning callbacks, not {self.callbacks!r}.")
        object.__setattr__(self, "callbacks", tuple(self.callbacks))

    @classmethod
    def paper(cls, **changes: Any) -> "Training":
        """The recipe printed by van Dijk, Hakvoort and Rosić, with the named settings changed."""
        printed: dict[str, Any] = {
            "layers": (64, 64, 32, 16),
            "activation": "relu",
            "optimizer": "adam",
            "weight_decay": 0.0,
        }
        printed |= {"learning_rate": 1e-4, "schedule": "constant", "epochs": 100, "batch_size": 32}
        printed |= {"warm_start": True, "keep_best": False, "residual": False}
        return cls(**printed | changes)

    def step_count(self, members: int) -> int:
        """The optimiser steps of one fit to so many training members."""
        return self.steps if self.epochs is None else self.epochs * math.ceil(members / self.batch_size)

    def rate(self, progress: float) -> float:
        """The learning rate when this share of the steps is done."""
        warm_up = WARM_UP if self.schedule == "one_cycle" else 0.0
        if self.schedule == "constant":
            return self.learning_rate
        if progress < warm_up:
            return self.learning_rate * (FIRST_RATE + (1 - FIRST_RATE) * progress / warm_up)
        return self.learning_rate * (1 + math.cos(math.pi * (progress - warm_up) / (1 - warm_up))) / 2
