"""The summary of a study, from the batches of runs that it was done in."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from torchda.devices import description
from torchda.filters.neural.chaos import NeuralPCE
from torchda.filters.neural.filters import NeuralFilter
from torchda.io.dataset import SUMMED_DIAGNOSTICS, diagnostic_names
from torchda.migrations import FORMAT
from torchda.models.model import Model
from torchda.observations.aside import EVERY_RUN, listed_aside
from torchda.run.loop import Loop
from torchda.run.recorder import DIAGNOSTIC
from torchda.run.scores import over_runs
from torchda.solve.integrator import Forecaster
from torchda.solve.simulation import KEPT_ERRORS

LISTED_REJECTIONS = 1000


class Tally:
    """What one batch adds to the summary, with its groups up to this loop's. The tensors hold its sound runs only."""

    def __init__(self, loop: Loop, earlier: "Tally | None" = None, last: bool = True) -> None:
        cycle, kept, health = loop.cycle, loop.recorder.joined(), loop.cycle.health
        first, self.runs, model = cycle.setup.first_run, cycle.setup.runs, cycle.setup.model
        self._sound = sound = torch.tensor([run not in health.lost for run in range(self.runs)], device="cpu")
        self.sound, self.complete = int(sound.sum()), last and loop.finished
        self.scores = {name: score[sound] for name, score in loop.recorder.scores.per_run().items()}
        self._series: dict[str, Tensor] = dict(earlier._series) if earlier else {}
        for name in diagnostic_names(kept):
            own = kept[f"{DIAGNOSTIC}{name}.value"].double()
            self._series[name] = torch.cat([self._series[name], own], 1) if name in self._series else own
        self.diagnostics = {
            name: (v.sum(1) if name in SUMMED_DIAGNOSTICS else v.nanmean(1))[sound] for name, v in self._series.items()
        }
        self.names = model.names[model.state_size :]
        self.parameters = torch.stack(cycle.belief.moments).cpu()[:, sound, model.state_size :].double()
        sampling, self.sampled = loop.sampling, list[dict[str, Any]]()
        if sampling is not None and (last or not sampling.finished):
            self.sampled = [sampling.figures(run) for run in range(len(sampling.sampled)) if sound[run]]
        self.sampler_warned = sampling is not None and sampling.doubted
        self.estimated = loop.has_estimate
        self.simulation = cycle.context.plan.simulation
        self.failures: list[dict[str, Any]] = [
            {"run": first + f["run"], "time": f["time"], "cause": f["cause"]} for f in health.failures
        ]
        self.warnings = {
            message: {"message": message, **details, "runs": [first + run for run in details["runs"]]}
            for message, details in health.warnings.items()
        }
        found = kept.get("rejections", torch.empty((3, 0), dtype=torch.long, device="cpu"))
        found, values = found[:, sound[found[0]]], loop.schedule.observations.values.expand(self.runs, -1, -1)
        self.rejected = found.shape[1]
        self.rejections = [
            {
                "run": first + run,
                "time": cycle.label(loop.schedule.times[row]),
                "column": cycle.context.sensors.columns[column],
                "value": float(values[run, row, column]),
            }
            for run, row, column in sorted(found.T.tolist())[:LISTED_REJECTIONS]
        ]
        self.aside: list[pd.DataFrame] = [*(earlier.aside if earlier else ()), *_aside(loop, found)]
        self.seconds = {"total": loop.seconds, "compile": loop.compile_seconds, **cycle.seconds}
        if earlier is not None:
            self.rejected += earlier.rejected
            self.rejections = (earlier.rejections + self.rejections)[:LISTED_REJECTIONS]
            self.seconds |= {name: self.seconds[name] + earlier.seconds[name] for name in ("total", "compile")}

    def take_parameters(self, grouped: xr.Dataset) -> None:
        """The shared ones and every group's own, from the dataset of all groups."""
        final = grouped.isel(variable=~grouped["is_state"].to_numpy())
        if final.sizes["time"]:
            self.names = final["variable"].to_numpy().tolist()
            moments = [torch.from_numpy(final[f"analysis_{name}"].to_numpy()[:, -1]) for name in ("mean", "std")]
            self.parameters = torch.stack(moments)[:, self._sound]


def _aside(loop: Loop, rejected: Tensor) -> list[pd.DataFrame]:
    """Of the rows that were reached. What every run sets aside is left to the first batch."""
    cycle, schedule, lists = loop.cycle, loop.schedule, []
    parts = [(cycle.context.sensors, schedule.observations, rejected)]
    if schedule.withheld is not None:
        parts.append((cycle.withheld_context.sensors, schedule.withheld, rejected[:, :0]))
    for sensors, given, gated in parts:
        if sensors.moving or sensors.unusable is not None or gated.numel():
            times = schedule.clock.moments(schedule.times[: min(cycle.rows, schedule.measured_rows)])
            own = listed_aside(sensors, times, given.values, given.tracks, given.names, gated, cycle.context.ids)
            own = own[own["run"] != EVERY_RUN] if cycle.setup.first_run else own
            lists.append(own if cycle.group is None else own.assign(group=cycle.group))
    return lists


def summarise(tallies: Sequence[Tally], last: Loop) -> dict[str, Any]:
    setup, runs = last.cycle.setup, sum(tally.runs for tally in tallies)
    forecaster = last.cycle.filter.forecaster(last.cycle.context)
    parameters = torch.cat([tally.parameters for tally in tallies], 1)
    failures = sorted((failure for tally in tallies for failure in tally.failures), key=lambda f: f["run"])
    warnings: dict[str, dict[str, Any]] = {}
    for tally in tallies:
        for message, warning in tally.warnings.items():
            earlier = warnings.get(message, {**warning, "runs": []})
            warnings[message] = {**earlier, "runs": earlier["runs"] + warning["runs"]}
    estimated = tallies[0].estimated
    estimates: dict[str, dict[str, float | None]] = {
        name: {"mean": mean, "std": std} if estimated and parameters.shape[1] else {"mean": None, "std": None}
        for name, mean, std in zip(tallies[0].names, *parameters.mean(1).tolist(), strict=True)
    }
    summary = {
        "format": FORMAT,
        "filter": type(setup.filter).__name__,
        "runs": runs,
        "runs_at_once": max(tally.runs for tally in tallies),
        "failed_runs": len(failures),
        "complete": runs == setup.all_runs and all(tally.complete for tally in tallies),
        "estimated": estimated,
        "exact": False,
        "seed": setup.seed,
        "device": description(setup.device),
        "burn_in": last.schedule.burn_in,
        "record_every": last.recorder.every,
        "scores": _pooled([tally.scores for tally in tallies], tallies),
        "parameters": estimates,
        "diagnostics": _pooled([tally.diagnostics for tally in tallies], tallies),
        "failures": failures,
        "warnings": list(warnings.values()),
        "forecast": {"path": _path(setup.model, forecaster), "reason": forecaster.reason},
        "cycle": {"path": last.backend.path, "reason": last.backend.reason},
    }
    if isinstance(setup.filter, NeuralFilter | NeuralPCE):
        path, reason = setup.filter.training_path(last.cycle.context)
        summary["training"] = {"path": path, "reason": reason}
    if estimated and (sampled := [figures for tally in tallies for figures in tally.sampled]):
        summary["sampler"] = sampler = _sampler_figures(sampled)
        summary["exact"] = sampler["exact"] and not any(tally.sampler_warned for tally in tallies)
        for name in sampled[0]["mc_error"].keys() & estimates.keys():
            estimates[name]["mc_error"] = _error_of_mean([figures["mc_error"][name] for figures in sampled])
    if simulations := [tally.simulation for tally in tallies if tally.simulation is not None]:
        summary["model_runs"] = sum(simulation.runs for simulation in simulations)
        summary["failed_model_runs"] = sum(simulation.failures for simulation in simulations)
        summary["simulator_errors"] = [error for simulation in simulations for error in simulation.errors][:KEPT_ERRORS]
    if setup.gate is not None:
        listed = [rejection for tally in tallies for rejection in tally.rejections][:LISTED_REJECTIONS]
        summary["rejected"] = {"count": sum(tally.rejected for tally in tallies), "values": listed}
    if last.schedule.observations.report is not None:
        summary["observations"] = asdict(last.schedule.observations.report)
    return summary | {"seconds": {name: sum(tally.seconds[name] for tally in tallies) for name in tallies[0].seconds}}


def _sampler_figures(runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Where runs chose different likelihoods, an approximate one is named."""
    named = max(runs, key=lambda run: (run["likelihood"] == "ensemble", run["inner_members"]))
    return {
        "likelihood": named["likelihood"],
        "exact": named["likelihood"] != "ensemble",
        "members": named["members"],
        "inner_members": named["inner_members"] or None,
        "stages": sum(run["stages"] for run in runs),
        "solves": sum(run["solves"] for run in runs),
        "failed_solves": sum(run["failed_solves"] for run in runs),
        "acceptance": min(run["acceptance"] for run in runs),
        "log_evidence_error": _error_of_mean([run["log_evidence_error"] for run in runs]),
    }


def _error_of_mean(errors: Sequence[float | None]) -> float | None:
    known = [error for error in errors if error is not None]
    return math.hypot(*known) / len(known) if len(known) == len(errors) else None


def _path(model: Model, forecaster: Forecaster) -> str:
    if forecaster.fused:
        return "fused"
    if model.continuous:
        return "torchdiffeq"
    return "torch" if model.simulator is None else "simulator"


def _pooled(figures: Sequence[dict[str, Tensor]], tallies: Sequence[Tally]) -> dict[str, Any]:
    def of(name: str) -> Tensor:
        # A batch in which a counted event never happened has no entry for it.
        none = [torch.zeros(t.sound * (name in SUMMED_DIAGNOSTICS), dtype=torch.float64, device="cpu") for t in tallies]
        return torch.cat([part.get(name, zeros) for part, zeros in zip(figures, none, strict=True)])

    return {name: over_runs(of(name)) for name in sorted(set().union(*figures))}
