"""Compares a run's forecasts and analyses with measurements, withheld or not, and with the truth.

It takes no part in the run, has its own random numbers, and carries nothing from row to row but its sums.
"""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor

from torchda.core.belief import Belief
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import AnyFilter
from torchda.core.rows import Row, Rows
from torchda.core.step import Info, State, step
from torchda.devices import repeatable, sent
from torchda.filters.hybrid import LocalFilter
from torchda.infer.sampler.draws import Following, predictive
from torchda.observations.measurement import Measurement
from torchda.observations.observations import Truth
from torchda.randomness import Stream, generator, uniform
from torchda.run.cycle import Cycle
from torchda.run.schedule import Schedule
from torchda.run.scores import STAGES, SUMS, Z_90, Scores
from torchda.run.unmeasured import NO_FLOOR

DRAWS = 1024  # The most that stand for a belief in ranks and in the CRPS.
RANK_BINS = 20

Tables = dict[str, Tensor]  # Each is (runs, ..., columns).


class Part:
    """The sensors that are assimilated, or those that are withheld. `first` is the number of its first source."""

    def __init__(self, kind: str, schedule: Schedule, context: Context, first: int) -> None:
        self.kind, self.schedule, self.context, self.sensors = kind, schedule, context, context.sensors
        self.rows = schedule.rows
        self.blank = schedule.observations.values[0].isnan().all(-1).numpy()
        sizes = torch.tensor([own.stop - own.start for own in self.sensors.places.values()], device="cpu")
        self.sources = first + torch.arange(len(sizes), device="cpu").repeat_interleave(sizes)  # Of each column.


class Compared(NamedTuple):
    """Values against their predictions. All are (runs, columns)."""

    error: Tensor  # The prediction minus the value.
    spread: Tensor
    crps: Tensor
    inside: Tensor  # Whether the 90% interval holds the value.
    weight: Tensor  # Zero where there is no value.


class Seen(NamedTuple):
    """What one belief makes of one row of a part."""

    tables: Tables  # To record.
    compared: Compared
    rank: Tensor  # (runs, columns) on the CPU: between 0 and 1, or NaN for a value that does not count.


class Verifier:
    """Its sums are kept by horizon (forecast, analysis, and each lead) and by source (each sensor, each true state)."""

    def __init__(self, schedule: Schedule, cycle: Cycle, truth: Truth | None) -> None:
        assert schedule.verification is not None
        self.schedule, self.cycle, self.truth, self.leads = schedule, cycle, truth, schedule.verification.leads
        context, model = cycle.context, cycle.setup.model
        self.parts = [Part("assimilated", schedule, context, 0)]
        if schedule.withheld is not None:
            own, sensors = schedule.of_withheld(), cycle.withheld_context.sensors
            own.require_columns(sensors)
            self.parts.append(Part("withheld", own, cycle.withheld_context, len(context.sensors.places)))
        self.sources = [(name, part.kind) for part in self.parts for name in part.sensors.places]
        self._true_sources = torch.zeros(model.state_size, dtype=torch.long, device="cpu")
        for state in model.states if truth is not None else ():
            self._true_sources[state.place] = len(self.sources)
            self.sources.append((state.name, "truth"))
        self._withheld = [number for number, (_, kind) in enumerate(self.sources) if kind == "withheld"]
        self._scored = range(len(schedule))[schedule.scored(schedule.times)]
        self._origins = _origins(schedule, self.leads)

    def __call__(self, row: int, info: Info, scores: Scores) -> list[tuple[str, int, Tables]]:
        """Adds the row to the scores. Gives what to record: tracks, each with a row and its predictions."""
        setup, schedule = self.cycle.setup, self.schedule
        stream = 1 + zlib.crc32(f"{self.cycle.group} {setup.first_run}".encode())
        rng, found = generator(setup.seed, Stream.PROBE, row, setup.device, stream), []
        shape = setup.runs, len(STAGES) + len(self.leads), len(self.sources), len(SUMS)
        sums = torch.zeros(shape, dtype=torch.float64, device="cpu")
        ranks = sums.new_zeros(setup.runs, len(STAGES), len(self.sources) * RANK_BINS)
        stages = (info.forecast.belief, schedule.opens[row]), (info.analysis.belief, schedule.closes[row])
        with repeatable(setup.device):
            for stage, (belief, whole) in enumerate(stages):
                for part, own in self._rows_of(row, whole):
                    rejected = info.rejected if part.kind == "assimilated" else None
                    if (seen := self._measured(part, own, belief, rng, rejected)) is None:
                        continue
                    found.append((f"{part.kind}_{STAGES[stage]}", own, seen.tables))
                    if row in self._scored:
                        _add(sums[:, stage], part.sources, seen.compared, 0.0)
                        bins = (seen.rank.nan_to_num() * RANK_BINS).long().clamp_max(RANK_BINS - 1)
                        ranks[:, stage].scatter_add_(1, part.sources * RANK_BINS + bins, seen.rank.isfinite().double())
                if whole and row in self._scored:
                    self._add_truth(sums[:, stage], row, belief, 0.0)
            if schedule.closes[row] and row in self._scored and len(self.leads):
                self._add_leads(sums[:, 2:], row, State(info.analysis.belief, rng))
        withheld = {"withheld": sums[:, :2, self._withheld].sum(2)} if self._withheld else {}
        scores.include({"verified": sums, "verified_ranks": ranks.unflatten(2, (-1, RANK_BINS)), **withheld})
        return found

    def _rows_of(self, row: int, whole: bool) -> Iterator[tuple[Part, int]]:
        """Where rows share a time, withheld values meet the forecast before the first and the analysis after all."""
        if row >= self.schedule.measured_rows:
            return
        if not self.parts[0].blank[row]:
            yield self.parts[0], row
        for part in self.parts[1:] if whole else ():
            slot = self.schedule.slots[row]
            yield from ((part, own) for own in range(*np.searchsorted(self.schedule.slots, [slot, slot + 1])))

    def _add_leads(self, sums: Tensor, origin: int, state: State) -> None:
        """Forecasts from this row's analysis to all the rows that it serves."""
        cycle, times, rows = self.cycle, self.schedule.times, self.parts[0].rows
        served = [range(*np.searchsorted(own, [origin, origin + 1])) for own in self._origins]
        for row in range(origin + 1, max(own.stop if own else 0 for own in served)):
            state, info = step(cycle.filter, cycle.context, state, Row(rows.interval(row), None))
            for lost in info.lost.values():  # To leave such a forecast out would flatter the scores.
                later = torch.tensor([row < own.stop for own in served], device="cpu")
                sums[lost.cpu()[:, None] & later, :, SUMS.index("error") :] = math.nan
            elapsed = times[row] - times[origin]
            parts = [part for part in self.parts if row < self.schedule.measured_rows and not part.blank[row]]
            for lead in (number for number, own in enumerate(served) if row in own):
                for part in parts:
                    if (seen := self._measured(part, row, state.belief, state.rng)) is not None:
                        _add(sums[:, lead], part.sources, self._gated(part, seen.compared), elapsed)
                if self.schedule.closes[row]:
                    self._add_truth(sums[:, lead], row, state.belief, elapsed)

    def _gated(self, part: Part, compared: Compared) -> Compared:
        """The row is still to come, so the gate judges its values by the lead's forecast."""
        if part.kind == "withheld" or (gate := self.cycle.context.gate) is None:
            return compared
        return compared._replace(weight=compared.weight & ~(compared.error.abs() > gate * compared.spread))

    def _add_truth(self, sums: Tensor, row: int, belief: Belief, elapsed: float) -> None:
        if self.truth is None or (row >= self.schedule.measured_rows and not self.truth.supplied):
            return
        mean, std = belief.moments
        truth = self.truth.at(self.schedule.times[row : row + 1])[:, 0]
        weight = truth.isfinite() * (1.0 if self.truth.weights is None else self.truth.weights)
        truth = sent(truth, mean)
        marginals = belief.marginals(truth)
        assert marginals.crps is not None
        inside = (marginals.lower <= truth) & (truth <= marginals.upper)
        tables = (own[:, : len(self._true_sources)] for own in (mean - truth, std, marginals.crps, inside, weight))
        _add(sums, self._true_sources, Compared(*tables), elapsed)

    def _measured(
        self, part: Part, row: int, belief: Belief, rng: Generator, rejected: Tensor | None = None
    ) -> Seen | None:
        """None if a sensor's function is not defined in a row that it did not measure."""
        measurement, context = part.rows.measurement(row, part.context), replace(part.context, rng=rng)
        counts = measurement.used[:, 0]
        counts = counts if rejected is None else counts & ~sent(rejected, counts)
        try:
            return _seen(self.cycle.filter, belief, _with_empty_cells(measurement), counts, context)
        except Exception:
            if part.blank[row]:
                return None
            raise


def _seen(filter: AnyFilter, belief: Belief, measurement: Measurement, counts: Tensor, context: Context) -> Seen:
    """`counts` (runs, columns) flags the values that are scored."""
    prediction: Any = filter.predict(belief, measurement, context)
    values, used = measurement.values, measurement.used[:, 0]
    centre, spread = prediction.noise.added_to(*prediction.readings.moments)
    tables = {"centre": centre.where(used, math.nan), "spread": spread.where(used, math.nan)}
    if isinstance(filter, Following):
        tables["value"] = predictive(prediction, measurement, context)
    if isinstance(filter, LocalFilter):
        readings, arguments = prediction.readings.values, prediction.noise.arguments
    else:
        members = prediction.belief.samples(DRAWS)
        readings, arguments = measurement.predict(members), measurement.noise_arguments(members)
    # With the sensor's noise on each member, a measurement should be just one more of them.
    replicas = measurement.simulate(readings, context.rng, arguments)
    below, ties = (replicas < values).sum(1), (replicas == values).sum(1)
    rank = (below + (ties + 1) * uniform(centre.shape, centre, context.rng)) / (replicas.shape[1] + 1)
    crps, error = Ensemble(replicas).marginals(values[:, 0]).crps, centre - values[:, 0]
    assert crps is not None
    weight = counts if measurement.censored is None else counts & (measurement.censored[:, 0] == 0)
    compared = Compared(error, spread, crps, error.abs() <= Z_90 * spread, weight)
    return Seen(tables, compared, rank.where(counts, math.nan).cpu())


def live_departures(cycle: Cycle, rows: Rows, info: Info) -> pd.DataFrame:
    """Of the withheld values in one row: a line for each run and value."""
    context = replace(cycle.withheld_context, rng=generator(cycle.setup.seed, Stream.PROBE, device=cycle.setup.device))
    measurement, tables = rows.measurement(0, context), {"measured": rows.values[:, 0].repeat(context.runs, 1)}
    for stage, belief in zip(STAGES, (info.forecast.belief, info.analysis.belief), strict=True):
        prediction = cycle.filter.predict(belief, measurement, context)
        centre, spread = prediction.noise.added_to(*prediction.readings.moments)
        tables |= {f"minus_{stage}": measurement.values[:, 0] - centre, f"spread_{stage}": spread}
    index = pd.MultiIndex.from_product([range(context.runs), context.sensors.columns], names=["run", "column"])
    table = pd.DataFrame({name: own.cpu().flatten().numpy() for name, own in tables.items()}, index)
    return table[measurement.used.cpu().flatten().numpy()].drop(cycle.health.lost, level="run", errors="ignore")


def _with_empty_cells(measurement: Measurement) -> Measurement:
    """In which those of sensors that stay in place are predicted too."""
    if measurement.complete:
        return measurement
    sensors, values = measurement.sensors, measurement.values.clone()
    for place in sensors.logarithmic:
        values[..., place] = values[..., place].where(measurement.used[..., place], NO_FLOOR)
    placed = ~sensors.far(measurement.stencils)
    for name, own in sensors.sensors.items():
        placed[sensors.places[name]] &= own.track is None
    return replace(measurement, values=values, used=measurement.used | sent(placed, values))


def _add(sums: Tensor, sources: Tensor, compared: Compared, elapsed: float) -> None:
    """To the `SUMS` (runs, sources, sums). `sources` has that of each column."""
    error, spread, crps, inside, weight = (own.cpu().double() for own in compared)
    ones = torch.ones_like(error)
    terms = torch.stack([ones, elapsed * ones, error, error.square(), spread.square(), crps, inside], -1)
    terms = torch.cat([ones[..., None], weight[..., None] * terms], -1)
    sums.index_add_(1, sources, terms.where(weight[..., None] > 0, 0.0))


def _origins(schedule: Schedule, leads: np.ndarray) -> np.ndarray:
    """For each lead and row (leads, rows), the row whose analysis lies nearest to that long before it, or −1."""
    closing = np.flatnonzero(schedule.closes)
    times = schedule.times[closing]
    before = 2 * times[0] - times[min(1, len(times) - 1)]
    edges = (np.append(before, times[:-1]) + times) / 2
    return np.append(-1, closing)[np.searchsorted(edges, schedule.times - leads[:, None])]
