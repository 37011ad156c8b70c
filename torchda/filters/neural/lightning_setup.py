"""A Lightning `Trainer` that keeps to one device, and leaves the terminal and the job alone."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy


class _InPlace(SingleDeviceStrategy):
    """Keeps the module and its optimiser on any device, and Lightning's own counting on the CPU.

    Lightning would wait for a GPU to count the batches, and copy everything to the CPU after each fit.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__("cpu", CPUAccelerator())
        self._place = device

    def setup(self, trainer: Trainer) -> None:
        trainer.lightning_module.to(self._place)
        self.setup_optimizers(trainer)

    def teardown(self) -> None:
        pass


class _Trainer(Trainer):
    def _run_stage(self) -> None:
        """Lightning's own saves every GPU's random state for a validation that we do not have, which starts CUDA."""
        self.fit_loop.run()


def trainer_on(device: torch.device, **options: Any) -> Trainer:
    trainer = _Trainer(
        strategy=_InPlace(device),
        plugins=[LightningEnvironment()],  # Under SLURM, Lightning would otherwise manage the job.
        **options,
    )
    # Nothing is resumed through Lightning, and it would empty a GPU's cache of memory at each fit.
    vars(trainer._checkpoint_connector)["resume_end"] = lambda: None
    return trainer


@contextmanager
def quietly() -> Iterator[None]:
    """Silences the advice that Lightning gives on each fit, and undoes its turning Ctrl-C into an exit."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels, sigint = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, sigint)
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
