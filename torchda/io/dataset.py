"""Turns what a loop recorded into the result's dataset."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchda.filters.ensemble import ShiftingFilter
from torchda.io import places, verification
from torchda.io.fields import described_grid, grid_at, on_grid
from torchda.migrations import FORMAT
from torchda.observations.sensors import SensorSet
from torchda.run.cycle import Cycle
from torchda.run.loop import Loop
from torchda.run.recorder import DIAGNOSTIC, smooths
from torchda.run.scores import STAGES, Z_90
from torchda.run.verification import Part

SAMPLE_VALUES, MOST_SAMPLES = 2**22, 4096
WHOLE_ENSEMBLE, MEMBER_VALUES = 256, 2**28  # An ensemble of up to so many members, and values, is kept whole.
FEWEST_GROUP_SAMPLES = 256  # A group's own estimates come from them.
DETAIL_AXES = {"coefficients": "term", "quantiles": "quantile", "sobol": "input"}
SUMMED_DIAGNOSTICS = ("log_evidence", "replaced_members", "set_aside", "smoothing_steps")
OVER_ROWS = ("run", "row", "sensor")


def build(loop: Loop, groups: int = 1) -> xr.Dataset:
    """It takes the record's arrays over, so that a long one is not held twice."""
    kept, cycle = loop.recorder.joined(), loop.cycle
    recorded = cycle.rows if loop.recording else 0
    # For each run, the first row that holds no estimate.
    ends = np.full(cycle.setup.runs, len(loop.schedule) if cycle.health.all_lost else recorded)
    for failure in cycle.health.failures:
        ends[failure["run"]] = min(failure["row"], recorded)
    values, members = cycle.setup.all_runs * cycle.setup.model.size * groups, getattr(cycle.setup.filter, "members", 0)
    members, shifting = members if isinstance(members, int) else 0, isinstance(cycle.setup.filter, ShiftingFilter)
    few = max(
        WHOLE_ENSEMBLE, SAMPLE_VALUES // values * shifting, *(own.count for own in cycle.setup.model.given.values())
    )
    samples = min(MOST_SAMPLES, max(2 if groups == 1 else FEWEST_GROUP_SAMPLES, SAMPLE_VALUES // values))
    samples = max(samples, members if members <= min(few, MEMBER_VALUES // values) else 0)
    dataset = _dataset(loop, kept, ends, len(loop.schedule) if cycle.health.all_lost else recorded, samples)
    return dataset.assign_attrs(members=members) if shifting else dataset


def joined(batches: Sequence[xr.Dataset]) -> xr.Dataset:
    """One dataset from those of consecutive batches of runs. What has no axis of runs is the first one's."""
    if len(batches) == 1:
        return batches[0]
    parts = [batch[[name for name in batch.data_vars if "run" in batch[name].dims]] for batch in batches]
    filled = dict.fromkeys(SUMMED_DIAGNOSTICS, 0.0)
    whole = xr.concat(
        parts, "run", data_vars="all", coords="minimal", compat="override", join="outer", fill_value=filled
    )
    return whole.merge(batches[0].drop_dims("run"), compat="override", join="left")


def _dataset(loop: Loop, kept: dict[str, Tensor], ends: np.ndarray, reached: int, samples: int) -> xr.Dataset:
    schedule, recorder, cycle = loop.schedule, loop.recorder, loop.cycle
    model, runs, lost = cycle.setup.model, cycle.setup.runs, cycle.health.lost
    rows = np.flatnonzero(recorder.keeps[:reached])
    closing = rows if schedule.closes.all() else rows[schedule.closes[rows]]
    measured = rows[: np.searchsorted(rows, schedule.measured_rows)]

    def laid_out(track: str, name: str, at: np.ndarray, width: tuple[int, ...], fill: float = math.nan) -> np.ndarray:
        """A track's entries in the places of the rows `at`; a forecast goes to the row that closes its time."""
        own = kept[f"{track}.rows"][0].numpy() if f"{track}.{name}" in kept else at[:0]
        if len(at) and np.array_equal(own, at) and not lost:
            return kept[f"{track}.{name}"].double().numpy()
        own, wanted = (schedule.slots[own], schedule.slots[at]) if track == "forecast" else (own, at)
        table = np.full((runs, len(at), *width), fill)
        if len(own) and len(at):
            found = np.isin(own, wanted)
            table[:, np.searchsorted(wanted, own[found])] = kept[f"{track}.{name}"].numpy()[:, found]
        table[at >= ends[:, None]] = math.nan
        return table

    def final(tensor: Tensor) -> np.ndarray:
        array = tensor.detach().cpu().numpy().astype(float)
        array[lost] = math.nan
        return array

    over_time, over_rows = ("run", "time", "variable"), OVER_ROWS
    quantities = {"forecast": ["mean", "std"], "analysis": ["mean", "std", "lower", "upper"]}
    if smooths(cycle.filter):
        quantities["smoothed"] = ["mean", "std"]
    data: dict[str, Any] = {
        f"{track}_{name}": (over_time, laid_out(track, name, closing, (model.size,)))
        for track, names in quantities.items()
        for name in names
    }
    columns = cycle.context.sensors.columns
    data["measured"] = (over_rows, _for_each_run(schedule.observations.values[:, measured], runs))
    if (censored := schedule.observations.censored) is not None:
        data["censored"] = (over_rows, _for_each_run(censored[:, measured], runs))
    data["innovation"] = (over_rows, laid_out("measurement", "innovation", measured, (len(columns),)))

    def predictions(track: str, name: str, width: tuple[int, ...]) -> np.ndarray:
        table = laid_out(track, name, measured, width)
        if f"unmeasured.{name}" in kept:
            table = np.where(np.isnan(table), laid_out("unmeasured", name, measured, width), table)
        return table

    if "predicted.rows" in kept or "unmeasured.centre" in kept:
        centre, spread = (predictions("predicted", name, (len(columns),)) for name in ("centre", "spread"))
        data |= {name: (over_rows, table) for name, table in _predicted(centre, spread, cycle.context.sensors).items()}
    if "predictive.rows" in kept or "unmeasured.value" in kept:
        tables = np.moveaxis(predictions("predictive", "value", (3, len(columns))), 2, 0)
        data |= {
            f"predictive_{n}": (over_rows, table) for n, table in zip(("mean", "lower", "upper"), tables, strict=True)
        }
    if cycle.setup.gate is not None:
        data["rejected"] = (over_rows, laid_out("measurement", "rejected", measured, (len(columns),)) == 1)
    for key in kept:
        track, _, name = key.partition(".")
        if track in ("detail", "compared") and (axis := DETAIL_AXES.get(name.rpartition("_")[2])):
            table = laid_out(track, name, closing, kept[key].shape[2:])
            table = np.where(np.isnan(table), data[name][1], table) if name in data else table
            data[name] = (("run", "time", axis, "state"), table)
    for name, moment in zip(("mean", "std"), recorder.prior, strict=True):
        data[f"prior_{name}"] = (("run", "variable"), moment.cpu().double().numpy())
    data["posterior_samples"] = (("run", "sample", "variable"), final(cycle.belief.samples(samples)))
    if not loop.has_estimate:
        data["posterior_samples"][1][:] = math.nan
    data |= {name: ("run", final(score)) for name, score in recorder.scores.per_run().items()}
    if "ranks" in recorder.scores.totals:
        data["rank_histogram"] = (("run", "rank"), final(recorder.scores.totals["ranks"]))
    data["failed"] = ("run", np.isin(np.arange(runs), lost))
    steps = kept["trajectory.times"][0].numpy() if "trajectory.times" in kept else np.empty(0)
    steps = steps[steps <= (schedule.times[ends[0] - 1] if ends[0] else -math.inf)]
    for name in ("mean", "std") if len(steps) else ():
        data[f"trajectory_{name}"] = (("step", "state"), kept[f"trajectory.{name}"][0, : len(steps)].numpy())
    if (truth := recorder.truth) is not None:
        data["truth"] = (over_time, truth.at(schedule.times[closing]).numpy())
    if (truth := recorder.twin) is not None:
        data["truth"][1][:, closing >= schedule.measured_rows] = math.nan
        if len(steps):
            path = truth.first_run().at(steps)[0, :, : model.state_size].numpy()
            path[np.searchsorted(steps, truth.times[-1], side="right") :] = math.nan
            data["trajectory_truth"] = (("step", "state"), path)
    moments, more = schedule.clock.moments, dict[str, Any](cycle.belief.labels())
    if "past.times" in kept:
        past = kept["past.times"][0].numpy()
        more["past_time"], rows_ahead = moments(past), np.searchsorted(schedule.times, past, side="right")
        for name in ("mean", "std", "lower", "upper"):
            known = np.where((rows_ahead < ends[:, None])[..., None], kept[f"past.{name}"].double().numpy(), math.nan)
            data[f"past_{name}"] = (("run", "past_time", "variable"), known)
        if truth is not None:
            data["past_truth"] = (("run", "past_time", "variable"), truth.at(past).numpy())
    times = schedule.times[closing]
    coordinates = {
        "run": np.array(cycle.context.ids),
        "time": moments(times),
        "model_time": ("time", times),
        "variable": model.names,
        "is_state": ("variable", np.arange(model.size) < model.state_size),
        "state": model.names[: model.state_size],
        "sensor": columns,
        "measures": _measures(cycle.context.sensors),
        "row_time": ("row", moments(schedule.times[measured])),
        "step_time": ("step", moments(steps)),
        "start": moments(np.array([schedule.start]))[0],
    }
    taken = {*data, *coordinates, *more, "row", "step", "sample", "rank", "parameter", "prior_sample", "prior_samples"}
    taken |= {*places.NAMES, *verification.NAMES}
    for name in diagnostic_names(kept):
        series = laid_out(DIAGNOSTIC + name, "value", measured, (), 0.0 if name in SUMMED_DIAGNOSTICS else math.nan)
        data[f"diagnostic_{name}" if name in taken else name] = (("run", "row"), series)
    dataset = xr.Dataset(data, coordinates | more, {"format": FORMAT})
    dataset = places.with_places(dataset, cycle.context.sensors, schedule, measured)
    if (verifier := recorder.verifier) is None:
        return dataset
    own, *withheld = (_verified(part, measured, partial(laid_out, at=measured), kept) for part in verifier.parts)
    dataset = dataset.assign_coords(own.coords).assign(own.data_vars)
    dataset = verification.with_withheld(dataset, withheld[0]) if withheld else dataset
    return dataset.merge(verification.scores_of(verifier, recorder.scores.totals, final), combine_attrs="override")


def _verified(part: Part, rows: np.ndarray, laid_out: Callable[..., np.ndarray], kept: dict[str, Tensor]) -> xr.Dataset:
    """What verification found for these sensors; for withheld ones, also all that a dataset has of any other."""
    sensors, given, runs = part.sensors, part.schedule.observations, part.context.runs
    measured, width = given.values[:, rows], (len(sensors.columns),)
    scaled, tables = sensors.to_noise_scale(measured).numpy(), dict[str, np.ndarray]()
    for stage, prefix in zip(STAGES, ("predicted", "analysed"), strict=True):
        centre, spread = (laid_out(f"{part.kind}_{stage}", name, width=width).copy() for name in ("centre", "spread"))
        tables[f"minus_{stage}"] = scaled - centre
        if stage == "forecast" and part.kind == "withheld":
            with np.errstate(divide="ignore", invalid="ignore"):
                tables["innovation"] = tables["minus_forecast"] / spread
        if stage == "analysis" or part.kind == "withheld":
            tables |= _predicted(centre, spread, sensors, prefix)
    coordinates = verification.labels_of(part)
    if part.kind == "assimilated":
        return xr.Dataset({name: (OVER_ROWS, table) for name, table in tables.items()}, coordinates)
    tables["measured"] = _for_each_run(measured, runs)
    if given.censored is not None:
        tables["censored"] = _for_each_run(given.censored[:, rows], runs)
    if "withheld_analysis.value" in kept:
        values = np.moveaxis(laid_out("withheld_analysis", "value", width=(3, *width)), 2, 0)
        tables |= {f"predictive_{name}": own for name, own in zip(("mean", "lower", "upper"), values, strict=True)}
    coordinates |= {"sensor": sensors.columns, "measures": _measures(sensors)}
    dataset = xr.Dataset({name: (OVER_ROWS, table) for name, table in tables.items()}, coordinates)
    return places.with_places(dataset, sensors, part.schedule, rows).drop_vars("variable_position", errors="ignore")


def _measures(sensors: SensorSet) -> tuple[str, list[str]]:
    return "sensor", [sensors.model.names[place] if place >= 0 else "" for place in sensors.variables]


def _for_each_run(table: Tensor, runs: int) -> np.ndarray:
    return table.expand(runs, -1, -1).contiguous().numpy()


def _predicted(
    centre: np.ndarray, spread: np.ndarray, sensors: SensorSet, prefix: str = "predicted"
) -> dict[str, np.ndarray]:
    """In the measurements' own units, from a normal law (runs, rows, columns) on the scale of their noise, used up."""
    spread *= Z_90
    tables = {"mean": centre, "lower": centre - spread, "upper": np.add(centre, spread, out=spread)}
    for table, (place, law) in product(tables.values(), sensors.laws):
        if law.logarithmic:
            with np.errstate(over="ignore"):
                table[..., place] = np.exp(table[..., place])
        elif law.counts:
            table[..., place] = table[..., place].clip(min=0)
    return {f"{prefix}_{name}": table for name, table in tables.items()}


def diagnostic_names(kept: dict[str, Tensor]) -> list[str]:
    tracks = {key.partition(".")[0] for key in kept}
    return sorted(track.removeprefix(DIAGNOSTIC) for track in tracks if track.startswith(DIAGNOSTIC))


def members_of(cycle: Cycle, name: str) -> xr.DataArray:
    """What `Result.members` gives, where a filter stands."""
    model, count = cycle.setup.model, getattr(cycle.setup.filter, "members", None)
    variable = model.variable("members", name)
    with torch.no_grad():
        values = cycle.belief.samples_of(variable.place, count if isinstance(count, int) else MOST_SAMPLES)
    values = model.covered(name, values.reshape(*values.shape[:2], *variable.shape), math.nan)
    members = values.to("cpu", torch.float64, copy=True).numpy()
    members[cycle.health.lost] = math.nan
    positions = model.positions[variable.place].numpy().reshape(*variable.shape, -1)
    if description := places.descriptions_of(model).get(name):
        grid = described_grid(description, positions)
    else:
        grid = grid_at(positions, model.geometry.labels(model.indexed), model.sphere is not None)
    time = cycle.clock.moments(np.array([cycle.time]))[0]
    return on_grid(members, name, grid, description or {}, run=np.arange(len(members)), time=time)
