"""The back end of `scan` that replays the step as a CUDA graph, for the rows that differ only in their values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.context import Context, user_functions
from torchda.core.filter import AnyFilter, Forecast, WithForecast
from torchda.core.rows import Row, Rows
from torchda.core.scan import MOST_ROWS, Done, Stretch, Unwaiting, leading, rows_with_room
from torchda.core.step import Info, State, step
from torchda.devices import read_together
from torchda.errors import TorchdaError
from torchda.graphs import CAPTURES, MOST_GRAPHS, MOST_VALUES, Graph, NoGraph
from torchda.observations.measurement import Measurement
from torchda.randomness import fork
from torchda.rare import hoping
from torchda.solve.interval import Interval, Path, margin_of
from torchda.storage import prefixed, section

FEWEST_ROWS = 8  # Capturing costs as much as three or four.
MOST_STEPS = 100  # In a row without a kernel, each of which adds hundreds of operations to the graph.
REPLAYED = "rows that are equally far apart are replayed as a CUDA graph"


def no_replay(context: Context) -> str | None:
    """Why two rows of this problem may take other operations, or other numbers than their measurements."""
    model, plan, sensors = context.model, context.plan, context.sensors
    refusals: dict[str, Callable[[], object]] = {
        f"{context.device.type} has no graphs": lambda: context.device.type not in CAPTURES,
        "integrator.fused is false": lambda: plan.integrator.fused is False,
        "no record is kept": lambda: not context.reports,
        "the model is a random map": lambda: model.draws,
        "the model has inputs": lambda: plan.inputs,
        "a sensor moves": lambda: sensors.moving,
        "a station is set aside": lambda: sensors.unusable is not None,
        "rows hold realisations": lambda: context.realisations,
        "the model has breakpoints, counters or restarts": lambda: plan.jumps or len(model.breakpoints),
        "a function reads the time": lambda: any(own.reads_time for own in user_functions(context).values()),
    }
    return next((reason for reason, holds in refusals.items() if holds()), None)


class Regular:
    """The usual length of the rows' intervals, and which rows have it, up to the rounding of their times.

    Nothing reads the time, so each of those is forecast from zero. Its digits are then the same without a graph.
    """

    def __init__(self, rows: Rows, context: Context) -> None:
        spans = np.diff(rows.times)
        steps, middle = context.plan.integrator.steps(spans), np.argsort(spans)[len(spans) // 2]
        alike = (abs(spans - spans[middle]) <= margin_of(rows.times)) & (steps == steps[middle]) & (spans > 0)
        self.rows, self.steps, self._integrator = rows, int(steps[middle]), context.plan.integrator
        self.interval, self._spans = Interval(0.0, float(spans[alike].mean()) if alike.any() else 0.0), {*spans[alike]}
        self.replayable = alike & rows.measured
        if rows.censored is not None:
            self.replayable[: rows.censored.shape[1]] &= ~rows.censored.any(2).any(0).numpy()
        self.replayable &= self.replayable.sum() >= FEWEST_ROWS
        self.complete = not rows.values.isnan().any()

    def forecast(self, filter: AnyFilter, belief: Belief, interval: Interval, context: Context) -> Forecast[Belief]:
        if interval.end - interval.start not in self._spans:
            return filter.forecast(belief, interval, context)
        try:
            found = filter.forecast(belief, self.interval, context)
        except TorchdaError:  # Its message is to name the true times.
            return filter.forecast(belief, interval, context)
        times = self._integrator.grid(interval.start, interval.end)[1:]
        return replace(found, path=found.path and replace(found.path, times=times))

    def measurement(self, index: int, context: Context) -> Measurement:
        return replace(self.rows.measurement(index, context), complete=self.complete)

    def path_times(self, indices: range) -> np.ndarray:
        times = self.rows.times
        return np.concatenate([self._integrator.grid(times[index], times[index + 1])[1:] for index in indices])


class Replaying(Unwaiting):
    """Leaves the other rows to `Unwaiting`, and also any at which a run has a rare case, a warning or an outlier."""

    def __init__(self) -> None:
        super().__init__(f"the step is no CUDA graph, because under {FEWEST_ROWS} rows are equally far apart")
        self._captures = True  # Until that has failed once.
        self._regular: Regular | None = None
        self._steps: dict[tuple[Interval, bool, bool], CapturedStep] = {}
        # The first row sets kernels up, and may give the belief more fields.
        self._plain, self._next_plain = 1, 1  # Rows to leave: now, and after the next vain replay.

    def __call__(self, filter: AnyFilter, context: Context, state: State, rows: Rows, first: int) -> Sequence[Done]:
        if self._regular is None or self._regular.rows is not rows:
            self._regular = Regular(rows, context)
        regular, most = self._regular, rows_with_room(state)
        filter = WithForecast(filter, partial(regular.forecast, filter))
        ahead = regular.replayable[first : first + most]
        alike = leading(ahead == ahead[0])
        if ahead[0] and not self._plain and (captured := self._captured(filter, context, state, regular, first)):
            replayed = captured(state, regular, range(first, first + alike))
            stood = sum(len(stretch) for _, stretch in replayed)
            self._plain = 0 if stood == alike else self._next_plain
            self._next_plain = 1 if stood >= min(alike, FEWEST_ROWS) else min(2 * self._next_plain, 8 * MOST_ROWS)
            if replayed:
                return replayed
        count = (self._plain or alike) if self._captures else most
        done = super().__call__(filter, context, state, rows.up_to(first + count), first)
        self._plain = max(0, self._plain - len(done))
        return done

    def _captured(
        self, filter: AnyFilter, context: Context, state: State, regular: Regular, index: int
    ) -> "CapturedStep | None":
        key = regular.interval, regular.complete, regular.rows.std is None
        if key not in self._steps and self._captures and len(self._steps) < MOST_GRAPHS:
            try:
                if regular.steps > MOST_STEPS and not filter.forecaster(context).fused:
                    raise NoGraph(f"a row has over {MOST_STEPS} steps")
                if sum(tensor.numel() for tensor in state.belief.tensors().values()) > MOST_VALUES:
                    raise NoGraph("the launches take little of a row's time")
                row = Row(regular.interval, regular.measurement(index, context))
                self._steps[key] = CapturedStep(filter, context, state, row)
                self.path, self.reason = "graph", REPLAYED
            except NoGraph as cause:
                self._captures, self.reason = False, f"the step is no CUDA graph, because {cause}"
        return self._steps.get(key)


class CapturedStep:
    """All that a row gives comes out of the graph as one vector, so that one copy keeps it."""

    def __init__(self, filter: AnyFilter, context: Context, state: State, row: Row) -> None:
        self._context, self._rng = context, fork(state.rng)
        self._kinds: dict[str, tuple[torch.Size, torch.dtype]] = {}
        assert row.measurement is not None
        given = _arguments(state.belief.tensors(), row.measurement)

        def work(*tensors: Tensor) -> list[Tensor]:
            assert row.measurement is not None
            named = dict(zip(given, tensors, strict=True))
            belief = state.belief.holding(section("belief", named))
            measurement = replace(row.measurement, values=named["values"], used=named["used"], std=named.get("std"))
            with hoping() as doubts:
                reached, info = step(filter, context, State(belief, self._rng), row._replace(measurement=measurement))
            if reached.rng is not self._rng:
                self._rng.set_state(reached.rng.get_state())
            found = _results(info, doubts)
            self._kinds = {name: (own.shape, own.dtype) for name, own in found.items()}
            return [torch.cat([own.flatten().double() for own in found.values()])]

        self._graph = Graph(work, list(given.values()), self._rng)
        self._sizes = [shape.numel() for shape, _ in self._kinds.values()]
        before = {name: (own.shape, own.dtype) for name, own in state.belief.tensors().items()}
        if before != {name.removeprefix("belief."): own for name, own in self._kinds.items() if "belief." in name}:
            raise NoGraph("the belief changes its form from row to row")

    def __call__(self, state: State, regular: Regular, indices: range) -> list[tuple[State, Stretch]]:
        """These rows, up to the first that needs more care. It waits for the GPU once."""
        table = torch.empty(len(indices), sum(self._sizes), dtype=torch.float64, device=self._context.device)
        columns = dict(zip(self._kinds, table.split(self._sizes, 1), strict=True))
        found = {name: own.unflatten(1, self._kinds[name][0]) for name, own in columns.items()}
        beliefs, tensors, streams = section("belief", found), state.belief.tensors(), []
        self._rng.set_state(state.rng.get_state())
        for number, index in enumerate(indices):
            given = _arguments(tensors, regular.measurement(index, self._context))
            table[number] = self._graph(*given.values())[0]
            tensors = {name: own[number] for name, own in beliefs.items()}
            streams.append(self._rng.get_state())
        doubted, innovation = read_together([found["doubted"], found["innovation"].movedim(0, 1)])
        if not (count := leading(doubted[:, 0] == 0)):
            return []

        found = {name: own[:count].to(self._kinds[name][1]) for name, own in found.items()}
        belief = state.belief.holding({name: own[-1].clone() for name, own in section("belief", found).items()})
        by_run = {name: own.movedim(0, 1) for name, own in found.items()}
        stretch = Stretch(
            belief,
            times=regular.rows.times[1 + indices.start :][:count],
            measured=np.ones(count, bool),
            forecasts=section("forecast", by_run),
            analyses={name: by_run[f"belief.{name}"] for name in belief.bare()},
            forecast_moments=(by_run["forecast_mean"], by_run["forecast_std"]),
            analysis_moments=(by_run["mean"], by_run["std"]),
            predicted=(by_run["centre"], by_run["spread"]),
            innovation=torch.tensor(innovation[:, :count], dtype=found["innovation"].dtype, device="cpu").numpy(),
            diagnostics=section("diagnostic", by_run),
            path=Path(
                regular.path_times(indices[:count]), *(by_run[f"path_{n}"].flatten(1, 2) for n in ("mean", "std"))
            ),
        )
        return [(State(belief, fork(self._rng).set_state(streams[count - 1])), stretch)]


def _arguments(belief: Mapping[str, Tensor], measurement: Measurement) -> dict[str, Tensor]:
    given = prefixed("belief", belief) | {"values": measurement.values, "used": measurement.used}
    return given if measurement.std is None else given | {"std": measurement.std}


def _results(info: Info, doubts: Sequence[Tensor]) -> dict[str, Tensor]:
    forecast, analysis, predicted = info.forecast, info.analysis, info.predicted
    assert forecast.path is not None and info.innovation is not None and predicted is not None
    masks = [*doubts, *analysis.warnings.values(), *([] if info.rejected is None else [info.rejected])]
    found = {"doubted": torch.cat([mask.flatten() for mask in masks]).any()[None], "innovation": info.innovation}
    found |= dict(zip(("forecast_mean", "forecast_std"), forecast.belief.moments, strict=True))
    found |= dict(zip(("mean", "std"), analysis.belief.moments, strict=True))
    found |= dict(zip(("centre", "spread"), predicted, strict=True))
    found |= {"path_mean": forecast.path.mean, "path_std": forecast.path.std[:1]}  # Only the first run's is kept.
    found |= prefixed("forecast", forecast.belief.bare()) | prefixed("belief", analysis.belief.tensors())
    return found | prefixed("diagnostic", analysis.diagnostics)
