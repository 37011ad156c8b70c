"""Writes TensorBoard's event files, in the calling thread: on a full disk, SummaryWriter's own prints a traceback."""

import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Self

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from torchda.errors import StorageError
from torchda.storage import PathLike


class EventFiles:
    """One subfolder for each of TensorBoard's runs.

    Args:
        resumed: By run, the last step that a checkpoint holds. What was logged after it is hidden.
    """

    def __init__(self, folder: PathLike, resumed: Mapping[str, int]) -> None:
        self.folder, self.resumed, self.writers = Path(folder), resumed, dict[str, RecordWriter]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for writer in self.writers.values():
            with suppress(OSError):
                writer.close()

    def scalars(self, run: str, step: int, series: Mapping[str, Tensor | float]) -> None:
        """Of a tensor it writes the mean."""
        means = {tag: value.double().nanmean() if isinstance(value, Tensor) else value for tag, value in series.items()}
        self.write(run, step, Summary(value=[Summary.Value(tag=t, simple_value=float(m)) for t, m in means.items()]))

    def write(self, run: str, step: int, summary: Summary) -> None:
        events = [Event(wall_time=time.time(), step=step, summary=summary)]
        try:
            if run not in self.writers:
                (self.folder / run).mkdir(parents=True, exist_ok=True)
                name = f"events.out.tfevents.{int(time.time())}.{uuid.uuid4().hex[:8]}"
                self.writers[run] = RecordWriter((self.folder / run / name).open("wb"))
                if run in self.resumed:
                    events.insert(0, Event(step=self.resumed[run] + 1, session_log=SessionLog(status=SessionLog.START)))
                events.insert(0, Event(file_version="brain.Event:2"))
            for event in events:
                self.writers[run].write(event.SerializeToString())
            self.writers[run].flush()
        except OSError as error:
            raise StorageError(
                f"Cannot write to {self.folder}: {error.strerror}. Earlier files are untouched."
            ) from error
