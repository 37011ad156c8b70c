"""TensorBoard's view of a run. Of several runs it shows the mean over those that are not lost."""

import math
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.tensorboard import summary as summaries

from torchda.core.filter import settings_of
from torchda.devices import read_together, sent
from torchda.io.events import EventFiles
from torchda.io.text import tags
from torchda.run.cycle import Step
from torchda.run.loop import Loop
from torchda.run.sampling import Sampling
from torchda.storage import PathLike

SCALAR_ROWS, HISTOGRAM_ROWS, TRAINING_ROWS, PARAMETERS = 500, 100, 200, 12


class Board(EventFiles):
    """Time series go to the TensorBoard run `filter`. Each update's losses share a chart, `training/update_N`, and
    go to the runs `training_loss`, `held_out_loss` and `linear_map_loss`, so that each curve has its own colour.
    """

    def __init__(self, folder: PathLike, loop: Loop, rows: int) -> None:
        first_row = loop.rows_before + (loop.cycle.rows if loop.recording else 0)
        super().__init__(folder, resumed={"filter": first_row})
        self.loop, model = loop, loop.cycle.setup.model
        self.names, self.updates = tags(model.names[model.state_size :][:PARAMETERS]), rows
        self._has_curves = False  # A user's own filter may give them without a `training`.

    def next_due(self, row: int) -> int:
        """The first row after this one at which anything is written. Rows count from 1, through all groups."""
        limits = [SCALAR_ROWS, TRAINING_ROWS, HISTOGRAM_ROWS] if self.names else [SCALAR_ROWS, TRAINING_ROWS]
        if self.loop.cycle.context.training is None and not self._has_curves:
            limits.remove(TRAINING_ROWS)
        return min(row + 1 + -row % self._stride(limit) for limit in limits)

    def _stride(self, limit: int) -> int:
        return max(1, math.ceil(self.updates / limit))

    def __call__(self, loop: Loop, step: Step | None) -> None:
        self.loop, row, states = loop, loop.rows_before + loop.cycle.rows, loop.cycle.setup.model.state_size
        if step is None and loop.sampling is not None:
            self._stage(loop.sampling)
        if step is None or loop.cycle.health.all_lost:
            return

        def due(limit: int) -> bool:
            return (row - 1) % self._stride(limit) == 0

        self._has_curves |= bool(step.analysis.curves)
        series = self._series(step) if due(SCALAR_ROWS) else {}
        curves = step.analysis.curves if due(TRAINING_ROWS) else {}
        shown = slice(states, states + len(self.names))
        samples = step.analysis.belief.samples_of(shown, 4096) if due(HISTOGRAM_ROWS) and self.names else None
        if not (series or curves or samples is not None):
            return
        sound = sorted(set(range(loop.cycle.setup.runs)) - set(loop.cycle.health.lost))
        drawn = [] if samples is None else list(samples[sound[0]].T)
        found = iter(read_together([*series.values(), *drawn, *(curve.losses for curve in curves.values())]))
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
        fleet, figures = sampler.fleets[-1], sampler.progress.mixing
        series = {"power": float(fleet.powers.mean()), "log_evidence": float(fleet.log_evidence.max()), **figures}
        self.scalars("sampler", sampler.progress.stages, {f"sampler/{name}": value for name, value in series.items()})

    def _series(self, step: Step) -> dict[str, Tensor]:
        states, truth, schedule = self.loop.cycle.setup.model.state_size, self.loop.recorder.truth, self.loop.schedule
        series = {f"diagnostics/{name}": value for name, value in step.analysis.diagnostics.items()}
        for stage, belief in (("forecast", step.forecast.belief), ("analysis", step.analysis.belief)):
            mean, std = belief.moments
            series[f"spread/{stage}"] = std[:, :states].square().mean(-1).sqrt()
            if truth is not None and self.loop.cycle.rows <= schedule.measured_rows:
                errors = mean[:, :states] - sent(truth.at(np.array([step.time]))[:, 0, :states], mean)
                series[f"error/rmse_{stage}"] = errors.square().mean(-1).sqrt()
        if step.innovation is not None:
            series["error/innovation_chi2"] = step.innovation.square().nanmean(-1)
        for index, name in enumerate(self.names, states):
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
