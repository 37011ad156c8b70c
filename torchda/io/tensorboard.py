"""TensorBoard's view of a run. Of several runs it shows the mean over those that are not lost."""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.tensorboard import summary as summaries

from torchda.core.filter import Curve, settings_of
from torchda.core.scan import Stretch
from torchda.core.step import Info
from torchda.devices import read_together, sent
from torchda.infer.sampler.sampler import Sampler
from torchda.io.events import EventFiles
from torchda.io.text import tags
from torchda.run.loop import Loop
from torchda.run.sampling import Sampling
from torchda.storage import PathLike

SCALAR_ROWS, HISTOGRAM_ROWS, TRAINING_ROWS, PARAMETERS = 500, 100, 200, 12
LIMITS = SCALAR_ROWS, HISTOGRAM_ROWS, TRAINING_ROWS
MOST_WAITING, LONGEST_DELAY = 256, 10.0  # Rows and seconds.


class Entry(NamedTuple):
    """What is to be written of one row. Rows count from 1, through all groups."""

    row: int
    sound: list[int]
    series: dict[str, Tensor]
    drawn: list[Tensor]  # Of each parameter, for its histogram.
    curves: Mapping[str, Curve]

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.series.values(), *self.drawn, *(curve.losses for curve in self.curves.values())]


class Board(EventFiles):
    """Time series go to the TensorBoard run `filter`. Each update's losses share a chart, `training/update_N`, and
    go to the runs `training_loss`, `held_out_loss` and `linear_map_loss`, so that each curve has its own colour.
    """

    def __init__(self, folder: PathLike, loop: Loop, rows: int) -> None:
        first_row = loop.rows_before + (loop.cycle.rows if loop.recording else 0)
        super().__init__(folder, resumed={"filter": first_row})
        self.loop, model = loop, loop.cycle.setup.model
        self.names, self.updates = tags(model.names[model.state_size :][:PARAMETERS]), rows
        self._waiting: list[Entry] = []
        self._written = time.monotonic()

    def __exit__(self, *exception: object) -> None:
        try:
            if exception[0] is None:
                self._write_waiting()
        finally:
            super().__exit__(*exception)

    def __call__(self, loop: Loop, info: Info | Stretch | None) -> None:
        self.loop = loop
        if info is None and loop.sampling is not None:
            self._stage(loop.sampling)
        if info is None or loop.cycle.health.all_lost:
            return
        first = loop.cycle.rows - len(info)
        due = {index for limit in LIMITS for index in self._due(first, len(info), limit)}
        for index in sorted(due):
            self._note(first + index, info[index] if isinstance(info, Stretch) else info)
        # To write, it has to wait for a GPU.
        late = len(self._waiting) >= MOST_WAITING or time.monotonic() > self._written + LONGEST_DELAY
        if late or loop.cycle.setup.device.type == "cpu":
            self._write_waiting()

    def _due(self, first: int, count: int, limit: int) -> range:
        """Which of so many of this group's rows are shown in a series that has room for `limit`."""
        stride = max(1, math.ceil(self.updates / limit))
        return range(-(self.loop.rows_before + first) % stride, count, stride)

    def _note(self, row: int, info: Info) -> None:
        cycle = self.loop.cycle
        sound = sorted(set(range(cycle.setup.runs)) - set(cycle.health.lost))
        series = self._series(row, info) if self._due(row, 1, SCALAR_ROWS) else {}
        curves = info.analysis.curves if self._due(row, 1, TRAINING_ROWS) else {}
        drawn = []
        if self.names and self._due(row, 1, HISTOGRAM_ROWS):
            states = cycle.setup.model.state_size
            drawn = list(info.analysis.belief.samples_of(slice(states, states + len(self.names)), 4096)[sound[0]].T)
        self._waiting.append(Entry(self.loop.rows_before + row + 1, sound, series, drawn, curves))

    def _write_waiting(self) -> None:
        entries, self._waiting, self._written = self._waiting, [], time.monotonic()
        found = iter(read_together([tensor for entry in entries for tensor in entry.tensors]))
        for row, sound, series, drawn, curves in entries:
            if series:
                self.scalars("filter", row, {tag: _mean(next(found)[sound]) for tag in series})
            for name in self.names[: len(drawn)]:
                values = next(found).astype(float)
                if values.std() > 1e-12 * abs(values).max():
                    self.write("filter", row, summaries.histogram(f"posterior/{name}", values, 40))
            tag = f"training/update_{row:0{len(str(self.updates))}d}"
            for run, curve in curves.items():
                for count, losses in zip(curve.steps, next(found)[sound].T, strict=True):
                    self.scalars(run, count, {tag: _mean(losses)})

    def _stage(self, sampling: Sampling) -> None:
        """Of the first run, against the stage's number."""
        if (sampler := sampling.sampler) is None or len(sampling.sampled) != sampler.progress.finished:
            return
        series = dict(sampler.progress.mixing)
        if isinstance(sampler, Sampler):
            fleet = sampler.fleets[-1]
            series |= {"power": float(fleet.powers.mean()), "log_evidence": float(fleet.log_evidence.max())}
        self.scalars("sampler", sampler.progress.stages, {f"sampler/{name}": value for name, value in series.items()})

    def _series(self, row: int, step: Info) -> dict[str, Tensor]:
        states, truth, schedule = self.loop.recorder.scored, self.loop.recorder.truth, self.loop.schedule
        series = {f"diagnostics/{name}": value for name, value in step.analysis.diagnostics.items()}
        for stage, belief in (("forecast", step.forecast.belief), ("analysis", step.analysis.belief)):
            mean, std = belief.moments
            series[f"spread/{stage}"] = std[:, states].square().mean(-1).sqrt()
            if truth is not None and row < schedule.measured_rows:
                errors = mean[:, states] - sent(truth.at(np.array([step.time]))[:, 0, states], mean)
                weights = 1.0 if truth.weights is None else sent(truth.weights[states], mean)
                total = (weights * ~errors.isnan()).sum(-1)
                series[f"error/rmse_{stage}"] = ((weights * errors.square()).nansum(-1) / total).sqrt()
        if step.innovation is not None:
            series["error/innovation_chi2"] = step.innovation.square().nanmean(-1)
        for index, name in enumerate(self.names, self.loop.recorder.states):
            series |= {f"parameters/{name}/mean": mean[:, index], f"parameters/{name}/std": std[:, index]}
        return series

    def finish(self, summary: dict[str, Any]) -> None:
        """Writes the settings beside the final scores."""
        setup = self.loop.cycle.setup
        settings = {"filter": summary["filter"], **settings_of(setup.filter), "runs": setup.runs, "seed": setup.seed}
        settings |= {f"training.{key}": value for key, value in settings.pop("training", {}).items()}
        settings |= {"model": getattr(setup.model.rhs, "__name__", "own"), "integrator": setup.integrator.name}
        named = {key: getattr(value, "__name__", value) for key, value in settings.items()}
        plain = {key: value if isinstance(value, int | float | str) else str(value) for key, value in named.items()}
        scores = {
            f"final/{name}": score["mean"] for name, score in summary["scores"].items() if score["mean"] is not None
        }
        row = self.loop.rows_before + self.loop.cycle.rows
        for part in summaries.hparams(plain, scores):
            self.write("filter", row, part)
        self.scalars("filter", row, scores)


def _mean(values: np.ndarray) -> float:
    """Of those that are not NaN."""
    known = [value for value in values.tolist() if not math.isnan(value)]
    return sum(known) / len(known) if known else math.nan
