"""The Lightning trainers that fit a module at each update: a lean one, and one for a user's callbacks."""

import copy
from collections.abc import Sequence

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchda.errors import InputError
from torchda.filters.neural.fitting import CHECKS, ConditionalMapModule
from torchda.filters.neural.lightning_setup import quietly, trainer_on


class ReusedTrainer:
    """Gives each update one more epoch of the same `Trainer`, because a new one searches every installed package."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._idle: Trainer | None = None

    def fit(self, module: ConditionalMapModule) -> None:
        with quietly():
            trainer = self._idle or trainer_on(self.device, max_epochs=1, barebones=True)
            self._idle = None  # One that is interrupted is not used again.
            trainer.fit_loop.max_epochs = trainer.current_epoch + 1
            trainer.fit(module)
        self._idle = trainer


class CallbackTrainer:
    """Makes a new `Trainer` for each update, as callbacks expect.

    After a fit a callback's `state_dict` is put back, or early stopping would judge each update by the one before.
    """

    def __init__(self, device: torch.device, callbacks: Sequence[Callback]) -> None:
        for callback in callbacks:
            if not isinstance(callback, Callback):
                raise InputError(
                    f"Each of training.callbacks must be an instance of lightning.pytorch.Callback, not {callback!r}. "
                    "In a config, name one as file.py:name."
                )
        self.device, self.callbacks = device, callbacks

    def fit(self, module: ConditionalMapModule) -> None:
        states = [copy.deepcopy(callback.state_dict()) for callback in self.callbacks]
        try:
            with quietly():
                self._new().fit(module)
        except MisconfigurationException as error:
            raise InputError(f"One of training.callbacks cannot be used: {error}") from error
        finally:
            for callback, state in zip(self.callbacks, states, strict=True):
                if state:
                    callback.load_state_dict(state)

    def _new(self) -> Trainer:
        return trainer_on(
            self.device,
            callbacks=list(self.callbacks),
            min_epochs=1,
            max_epochs=CHECKS,
            logger=False,
            enable_model_summary=False,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in self.callbacks),
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in self.callbacks),
        )
