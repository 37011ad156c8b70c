"""Collects what each step gave, scores it, and keeps as much as was asked for."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchda.core.belief import Belief
from torchda.core.filter import AnyFilter, BackwardSmoother, FixedLagSmoother, WholeRecord
from torchda.core.scan import Stretch
from torchda.core.step import Info
from torchda.devices import at_once, fetched, sent, sent_indices
from torchda.errors import InputError, require_integer
from torchda.limits import require_memory
from torchda.observations.observations import Truth
from torchda.run.cycle import Cycle
from torchda.run.schedule import Schedule
from torchda.run.scores import Scores
from torchda.run.tracks import Kept, Pending
from torchda.run.unmeasured import Unmeasured
from torchda.run.verification import Verifier
from torchda.solve.integrator import Path
from torchda.storage import prefixed, section

RECORD_BYTES = 1e9  # Above this, a record is thinned unless the user says otherwise.
TRAJECTORY_VALUES = 2**21
PENDING_VALUES = 2**19
SAME_MEASUREMENT = 0.01  # In predicted standard deviations.
DIAGNOSTIC = "note_"  # Begins the name of a diagnostic's track, in checkpoints too.


class Recorder:
    """Steps wait in lists and are scored in batches, because on small models each torch call costs more than its work.

    `kept` maps `<track>.<quantity>` to (runs, rows, ...), and `<track>.rows` to (1, rows).
    """

    def __init__(self, schedule: Schedule, cycle: Cycle, every: int | None) -> None:
        model, slots, truth = (
            cycle.setup.model,
            int(schedule.slots[-1]) + 1,
            schedule.truth or schedule.observations.truth,
        )
        self.schedule, self.cycle = schedule, cycle
        self.truth = None if truth is None else truth.for_model(model, cycle.setup.runs)
        self.states, self.prior = model.state_size, cycle.belief.moments
        self.scored = model.scored
        if self.truth is not None and (masked := model.masked) is not None:
            self.truth = replace(self.truth, values=self.truth.values.masked_fill(masked, math.nan))
        self.verifier = None if schedule.verification is None else Verifier(schedule, cycle, self.truth)
        cells = 6 * len(cycle.context.sensors.columns)
        cells = cells if self.verifier is None else 12 * sum(len(part.sources) for part in self.verifier.parts)
        size = 8 * cycle.setup.all_runs * (9 * slots * model.size + len(schedule) * cells)
        self.every = math.ceil(size / RECORD_BYTES) if every is None else every
        require_integer("record_every", self.every, 1)
        require_memory(3 * size / self.every, "The record of this run", "Raise record_every, or lower runs.")
        self.smoother = backward_smoother(cycle.filter)
        if self.smoother is not None:
            links = 48.0 * cycle.setup.runs * len(schedule) * model.size**2
            require_memory(links, "Smoothing the whole record", "Lower runs, or use the fixed-lag enks.")
        self.keeps = _rows_to_keep(schedule, self.every)
        self._steps = int(cycle.setup.integrator.steps(np.diff(schedule.times, prepend=schedule.start)).sum())
        self.path_every = max(self.every, math.ceil(self._steps * self.states / TRAJECTORY_VALUES))
        self.scores, self.path_steps, self.unmeasured = Scores(), 0, Unmeasured(schedule, cycle)
        self.kept = Kept()
        self._pending: dict[str, Pending] = defaultdict(Pending)
        self._beliefs = Pending()
        self._paths: list[Path] = []
        self._waiting, self._most_waiting = 0, at_once(PENDING_VALUES, self.prior[0])

    @property
    def twin(self) -> Truth | None:
        """The truth, if it is known between the rows too."""
        return None if self.truth is None or self.truth.supplied else self.truth

    @cached_property
    def _truth_on_device(self) -> Truth | None:
        """It stays on the host if it would take much of a GPU."""
        truth, like = self.schedule.truth or self.schedule.observations.truth, self.prior[0]
        if truth is None or like.is_cpu or truth.values.numel() > at_once(TRAJECTORY_VALUES, like):
            return self.truth
        truth = replace(truth, values=truth.values.to(like.device, non_blocking=True))
        return truth.for_model(self.cycle.setup.model, self.cycle.setup.runs)

    def _truth_at(self, times: np.ndarray, like: Tensor) -> Tensor:
        truth = self.truth if like.is_cpu else self._truth_on_device
        assert truth is not None
        return truth.at(times).to(like.device, non_blocking=True)

    def add(self, row: int, info: Info | Stretch) -> None:
        """What was found from this row on."""
        for offset in range(len(info)) if self.verifier is not None and not self.cycle.health.all_lost else ():
            self._verify(row + offset, info[offset] if isinstance(info, Stretch) else info)
        if isinstance(info, Stretch):
            self._add_stretch(row, info)
        else:
            self._add_row(row, info)

    def _verify(self, row: int, info: Info) -> None:
        assert self.verifier is not None
        for track, own, tables in self.verifier(row, info, self.scores):
            if self.keeps[own]:
                self._hold(track, own, None, **tables)

    def _add_row(self, row: int, step: Info) -> None:
        schedule, analysis = self.schedule, step.analysis.belief
        if schedule.opens[row]:
            self._hold("forecast", row, step.forecast.belief.moments)
        if schedule.closes[row]:
            self._add_analysis(row, analysis)
        for earlier, estimate in final_estimates(self.cycle.filter, analysis, row, len(schedule)):
            self._add_smoothed(earlier, estimate)
        if self.smoother is not None:
            self._hold("link", row, value=self.smoother.link(analysis))
        if step.analysis.past:
            self._add_past(row, step.analysis.past)
        if step.innovation is not None:
            gated = {} if step.rejected is None else {"rejected": step.rejected}
            self._hold("measurement", row, None, innovation=step.innovation, **gated)
        if self.keeps[row] and step.analysis.predictive is None and (predicted := step.predicted) is not None:
            self._hold("predicted", row, centre=predicted[0], spread=predicted[1])
        if step.analysis.predictive is not None:
            self._hold("predictive", row, value=step.analysis.predictive)
        if self.keeps[row] and self.unmeasured.rows[row] and not self.cycle.health.all_lost:
            self._hold("unmeasured", row, None, **self.unmeasured.of_row(row, step.forecast.belief))
        for name, value in step.analysis.diagnostics.items():
            self._add_diagnostic(row, name, value)
        if step.forecast.path is not None:
            self._paths.append(step.forecast.path)
            self._waiting += step.forecast.path.mean.numel()
        if self._waiting > self._most_waiting:
            self.flush()
        if self.smoother is not None and row == len(schedule) - 1:
            self._smooth_backwards(self.smoother, analysis)

    def _add_stretch(self, first: int, stretch: Stretch) -> None:
        rows = np.arange(first, first + len(stretch))
        opens, closes, measured = self.schedule.opens[rows], self.schedule.closes[rows], stretch.measured

        def hold(pending: Pending, chosen: np.ndarray, **tensors: Tensor) -> None:
            if chosen.any():
                pending.extend(rows[chosen], {name: _of_rows(own, chosen) for name, own in tensors.items()})
                self._waiting += 256 + sum(own.numel() for own in tensors.values())

        hold(self._pending["forecast"], opens, mean=stretch.forecast_moments[0], std=stretch.forecast_moments[1])
        hold(self._pending["analysis"], closes, mean=stretch.analysis_moments[0], std=stretch.analysis_moments[1])
        hold(self._beliefs, closes, **stretch.analyses)
        innovation = torch.from_numpy(stretch.innovation)
        gated = {} if self.cycle.setup.gate is None else {"rejected": torch.zeros_like(innovation, dtype=torch.bool)}
        hold(self._pending["measurement"], measured, innovation=innovation, **gated)
        centre, spread = stretch.predicted
        hold(self._pending["predicted"], measured & self.keeps[rows], centre=centre, spread=spread)
        if (blank := self.keeps[rows] & self.unmeasured.rows[rows]).any():
            forecasts = {name: _of_rows(own, blank) for name, own in stretch.forecasts.items()}
            self._pending["unmeasured"].extend(rows[blank], self.unmeasured.of_stretch(rows[blank], forecasts))
        for name, value in stretch.diagnostics.items():
            hold(self._pending[DIAGNOSTIC + name], measured, value=value)
        if len((path := stretch.path).times):
            self._paths.append(path)
            self._waiting += path.mean.numel()
        if self._waiting > self._most_waiting:
            self.flush()

    def _add_analysis(self, row: int, analysis: Belief) -> None:
        bare = analysis.bare()
        self._hold("analysis", row, analysis.moments, **({} if bare else self._marginals(analysis, np.array([row]))))
        samples = self.truth.samples if self.truth is not None and row < self.schedule.measured_rows else None
        if details := analysis.details(None if samples is None else samples[row]):
            self._hold("detail" if samples is None else "compared", row, None, **details)
        if bare:
            self._beliefs.add(row, bare)
            self._waiting += sum(tensor.numel() for tensor in bare.values())

    def _add_diagnostic(self, row: int, name: str, value: Tensor) -> None:
        runs = self.cycle.setup.runs
        if not name.isidentifier() or not isinstance(value, Tensor) or value.shape != (runs,):
            raise InputError(
                f"The diagnostic '{name}' needs a plain name and a tensor of shape (runs,), here ({runs},)."
            )
        self._hold(DIAGNOSTIC + name, row, value=value)

    def _add_past(self, row: int, past: Sequence[tuple[float, Belief]]) -> None:
        times, beliefs = np.array([time for time, _ in past]), Pending()
        for _, belief in past:
            beliefs.add(row, belief.bare())
        joined = self._side_by_side(beliefs)
        marginals, batch = joined.marginals(), {}
        for name, tensor in zip(
            ("mean", "std", "lower", "upper"), (*joined.moments, marginals.lower, marginals.upper), strict=True
        ):
            batch[name] = tensor.unflatten(0, (-1, len(times))).cpu()
        if self.twin is not None:
            counts = self.schedule.scored(times)
            mean, lower, upper = (batch[name][:, counts, self.scored] for name in ("mean", "lower", "upper"))
            self.scores.add_past(mean, lower, upper, self.twin.at(times[counts])[..., self.scored])
        if self.keeps[row]:
            for name, tensor in {**batch, "times": torch.from_numpy(times)[None]}.items():
                self.kept.add_piece(f"past.{name}", tensor)

    def _side_by_side(self, beliefs: Pending) -> Belief:
        """One belief that has these beliefs' times as further runs."""
        return self.cycle.belief.holding({name: tensor.flatten(0, 1) for name, tensor in beliefs.joined().items()})

    def _smooth_backwards(self, smoother: BackwardSmoother[Belief], last: Belief) -> None:
        links = self.joined()["link.value"]
        self.kept.remove("link.value")
        self.kept.remove("link.rows")
        for row, estimate in enumerate(reversed(list(smoother.backward(links, last)))):
            self._add_smoothed(row, estimate)

    def _add_smoothed(self, row: int, estimate: Belief) -> None:
        if not self.schedule.closes[row]:
            return
        moments = estimate.moments
        if lost := self.cycle.health.lost:  # Their places are taken by another run, whose past is not theirs.
            moments = moments[0].clone(), moments[1].clone()
            moments[0][lost] = moments[1][lost] = math.nan
        self._hold("smoothed", row, moments)

    def _hold(self, track: str, row: int, moments: tuple[Tensor, Tensor] | None = None, **tensors: Tensor) -> None:
        if moments is not None:
            tensors["mean"], tensors["std"] = moments
        self._pending[track].add(row, tensors)
        self._waiting += 256 + sum(tensor.numel() for tensor in tensors.values())

    def flush(self) -> None:
        rows = {track: own for track, pending in self._pending.items() if len(own := pending.rows)}
        batches = {track: self._pending[track].joined() for track in rows}
        if len(waiting := self._beliefs.rows):
            marginals = self._marginals(self._side_by_side(self._beliefs), waiting)
            batches["analysis"] |= {name: tensor.unflatten(0, (-1, len(waiting))) for name, tensor in marginals.items()}
        # A GPU scores what it holds, and sends only the sums and what is kept.
        scores, path = self.scores if self.prior[0].is_cpu else Scores(), self._joined_paths()
        for track, batch in batches.items():
            self._score(scores, track, rows[track], batch)
        times = np.concatenate([own.times for own in self._paths] or [np.empty(0)])
        if path and self.twin is not None:
            counts = self.schedule.scored(times)
            scores.add_path(
                path["mean"][:, counts, self.scored], self._truth_at(times[counts], path["mean"])[..., self.scored]
            )
        wanted = [self._to_keep(track, rows[track], batch) for track, batch in batches.items()]
        totals, path, *on_host = fetched([scores.totals, {name: own[:1] for name, own in path.items()}, *wanted])
        if scores is not self.scores:
            self.scores.include(totals)
        for track, batch in zip(batches, on_host, strict=True):
            self._keep(track, rows[track], batch)
        if path:
            self._keep_path(times, path)
        self._pending.clear()
        self._beliefs, self._paths, self._waiting = Pending(), [], 0

    def _every(self, track: str) -> int:
        return 1 if track.startswith((DIAGNOSTIC, "link")) else self.every

    def _to_keep(self, track: str, rows: np.ndarray, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        chosen = self.keeps[rows] | (self._every(track) == 1)
        kept = {name: _of_rows(own, chosen) for name, own in batch.items() if name not in ("crps", "rank")}
        kept["rows"] = torch.from_numpy(rows[chosen].astype(np.int32))[None]
        return kept | ({"all_rejected": batch["rejected"]} if "rejected" in batch else {})

    def _keep(self, track: str, rows: np.ndarray, batch: dict[str, Tensor]) -> None:
        if (rejected := batch.pop("all_rejected", None)) is not None and rejected.any():
            run, entry, column = rejected.nonzero().T
            self.kept.add_piece("rejections", torch.stack([run, torch.from_numpy(rows)[entry], column]))
        for name, tensor in batch.items():
            self.kept.extend(f"{track}.{name}", tensor, math.ceil(len(self.keeps) / self._every(track)))

    def _marginals(self, analyses: Belief, rows: np.ndarray) -> dict[str, Tensor]:
        """Of a belief that has these rows' analyses side by side: (runs · rows, variables)."""
        like = self.prior[0]
        truth = None if self.truth is None else sent(self._truth_at(self.schedule.times[rows], like), like)
        marginals = vars(analyses.marginals(None if truth is None else truth.flatten(0, 1)))
        return {name: tensor for name, tensor in marginals.items() if tensor is not None}

    def _score(self, scores: Scores, track: str, rows: np.ndarray, batch: dict[str, Tensor]) -> None:
        times = self.schedule.times[rows]
        counts = self.schedule.scored(times)
        if track == "measurement":
            used = batch["innovation"]
            if "rejected" in batch:
                used = used.masked_fill(batch["rejected"], math.nan)
            scores.add_innovations(used[:, counts])
        if "wasserstein" in batch:
            scores.add_distances(batch["wasserstein"][:, counts])
        if "mean" not in batch:
            return
        states = {name: tensor[:, counts, self.scored] for name, tensor in batch.items()}
        if track == "analysis":
            scores.add_spread(states["std"])
        if self.truth is not None:
            truth = self._truth_at(times[counts], batch["mean"])[..., self.scored]
            shares = None
            if self.truth.weights is not None:
                weights = self.truth.weights[self.scored] * self.truth.at(times[counts])[..., self.scored].isfinite()
                known = weights[0].any(-1).numpy()
                states = {name: _of_rows(own, known) for name, own in states.items()}
                truth, weights = _of_rows(truth, known), _of_rows(weights, known)
                shares = sent(weights / weights.sum(-1, keepdim=True), truth)
            scores.add_errors(track, states["mean"], truth, shares)
            if track == "analysis" and self.truth.samples is None:
                lower, upper, crps, rank = (states[name] for name in ("lower", "upper", "crps", "rank"))
                scores.add_calibration(lower, upper, crps, rank, truth, self.cycle.belief.rank_levels, shares)

    def _joined_paths(self) -> dict[str, Tensor]:
        """Only the first run's path is kept, to be plotted. The others' means are scored."""
        parts = {"mean": [path.mean for path in self._paths], "std": [path.std[:1] for path in self._paths]}
        return {name: torch.cat(own, 1) if len(own) > 1 else own[0] for name, own in parts.items() if own}

    def _keep_path(self, times: np.ndarray, first: dict[str, Tensor]) -> None:
        for name, tensor in {"times": torch.from_numpy(times)[None], **first}.items():
            thinned = tensor[:, -self.path_steps % self.path_every :: self.path_every]
            self.kept.extend(f"trajectory.{name}", thinned, 1 + self._steps // self.path_every)
        self.path_steps += len(times)

    def joined(self) -> dict[str, Tensor]:
        self.flush()
        return self.kept.joined()

    def state(self) -> dict[str, Tensor]:
        kept = self.joined()
        counters = torch.tensor([self.every, self.path_every, self.path_steps], device="cpu")
        return {"counters": counters} | prefixed("kept", kept) | prefixed("scores", self.scores.totals)

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.every, self.path_every, self.path_steps = tensors["counters"].tolist()
        self.keeps = _rows_to_keep(self.schedule, self.every)
        self.kept.restore(section("kept", tensors))
        self.scores = Scores(section("scores", tensors))

    def holds_these_measurements(self) -> bool:
        """False if those that its predictions and innovations imply are not nearly the schedule's."""
        kept = self.joined()
        if "predicted.rows" not in kept:
            return True
        rows, spread = kept["predicted.rows"][0].long(), kept["predicted.spread"]
        innovation = kept["measurement.innovation"][:, torch.isin(kept["measurement.rows"][0], rows)]
        measured = self.cycle.context.sensors.to_noise_scale(self.schedule.observations.values[:, rows])
        return not (((measured - kept["predicted.centre"]) / spread - innovation).abs() > SAME_MEASUREMENT).any()


def _of_rows(tensor: Tensor, chosen: np.ndarray) -> Tensor:
    """From (runs, rows, ...), with a flag for each row."""
    return tensor if chosen.all() else tensor.index_select(1, sent_indices(np.flatnonzero(chosen), tensor))


def _rows_to_keep(schedule: Schedule, every: int) -> np.ndarray:
    """A flag for each row. Times are counted from the end, so that the last estimate is always kept."""
    return (schedule.slots[-1] - schedule.slots) % every == 0


def smooths(filter: AnyFilter) -> bool:
    return isinstance(filter, WholeRecord) or _lag(filter) > 0 or backward_smoother(filter) is not None


def backward_smoother(filter: AnyFilter) -> BackwardSmoother[Belief] | None:
    return filter if isinstance(filter, BackwardSmoother) and filter.smooth else None


def final_estimates(filter: AnyFilter, analysis: Belief, row: int, rows: int) -> Iterator[tuple[int, Belief]]:
    """The rows that later measurements no longer revise after this one, each with its estimate, in order."""
    if isinstance(filter, WholeRecord):
        yield row, analysis
    elif isinstance(filter, FixedLagSmoother) and (lag := filter.smoothing_lag):
        # One row leaves the window, and at the end of the record all of them do.
        newest = row if row == rows - 1 else row - lag
        for earlier in range(max(0, row - lag), newest + 1):
            yield earlier, analysis if earlier == row else filter.smoothed(analysis, row - earlier)


def _lag(filter: AnyFilter) -> int:
    return filter.smoothing_lag if isinstance(filter, FixedLagSmoother) else 0
