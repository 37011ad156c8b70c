"""How well a filter's final draws fit the whole record, when they are run again from the start."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
import xarray as xr
from torch import Tensor
from torch.distributions import Distribution

from torchda.core.context import Context
from torchda.errors import InputError
from torchda.infer.sampler.likelihood import Record, Replay, fixed_noise, log_density
from torchda.randomness import normal
from torchda.run.schedule import Schedule

DRAWS, SIMULATOR_DRAWS = 64, 8


def refit(context: Context, schedules: Sequence[Schedule], run: xr.Dataset) -> dict[str, Any]:
    """The mean squared residual, in noise standard deviations, of the median draw and the best. It should be near 1.

    `shortfall` is how far the median draw's log-likelihood lies below the best one's. Infinite figures are None.

    A filter does not learn an uncertain start from later rows. So it is held at the best estimate that the run has,
    and the scatter that its uncertainty would cause counts as noise.
    """
    model, samples = context.model, run["posterior_samples"]
    count = min(samples.sizes["sample"], DRAWS if model.simulator is None else SIMULATOR_DRAWS)
    replay, squares, fits = Replay(context, count), [], []
    known_start = not any(isinstance(state.prior, Distribution) for state in model.states)
    chosen = torch.randperm(samples.sizes["sample"], generator=context.rng, device=context.device)[:count].cpu()
    for schedule in schedules:
        names, record = model.names_in(schedule.observations.group), Record.of(schedule.rows, context)
        members = torch.from_numpy(samples.sel(variable=names).to_numpy())[chosen].to(context.empty())
        start, spread = (_start(run, schedule, names[: model.state_size], own).to(members) for own in ("mean", "std"))
        members[:, : model.state_size] = start
        courses = scattered = replay.courses(model.started(members), record, context.rng)
        if not known_start:
            members[:, : model.state_size] += spread * normal((count, model.state_size), members, context.rng)
            scattered = replay.courses(model.started(model.clip(members)), record, context.rng)
        squares.append(_squared_residuals(courses, scattered, record, context))
        fits.append(_log_likelihood(courses, record))
    chi2, fit = torch.cat(squares, 1).nanmean(1).double(), torch.stack(fits).sum(0)
    figures = {"median_chi2": chi2.median(), "best_chi2": chi2.min(), "shortfall": fit.max() - fit.median()}
    return {name: float(figure) if math.isfinite(figure) else None for name, figure in figures.items()} | {
        "draws": count,
        "known_start": known_start,
        "values": sum(int((~own[0].isnan()).sum()) for own in squares),
        "parameters": int((~run["is_state"]).sum()),
    }


def _start(run: xr.Dataset, schedule: Schedule, states: list[str], moment: str) -> Tensor:
    start = run[f"prior_{moment}"].sel(variable=states)
    at_start = run["time"] == schedule.clock.moments(schedule.times[:1])[0]
    if schedule.times[0] == schedule.start and at_start.any():
        estimates = run[f"{'smoothed' if 'smoothed_mean' in run else 'analysis'}_{moment}"].sel(variable=states)
        start = estimates.isel(time=int(at_start.to_numpy().argmax())).fillna(start)
    return torch.from_numpy(start.to_numpy())


def _squared_residuals(courses: Tensor, scattered: Tensor, record: Record, context: Context) -> Tensor:
    """(draws, values), with NaN where nothing was measured, and ∞ for a draw that failed."""
    squares = []
    for values, others, row in zip(courses.split(1, 1), scattered.split(1, 1), record.measurements, strict=True):
        measurement = row.for_runs(len(courses))
        predicted = measurement.predict(values)
        scatter = torch.zeros_like(predicted)
        if scattered is not courses:
            scatter += (measurement.predict(others) - predicted).square().nanmean(0).sqrt().nan_to_num(0.0)
        noise = measurement.noise(predicted, context.rng, None, measurement.noise_arguments(values))
        residuals = measurement.innovation(predicted, scatter, noise)
        squares.append(residuals.square().nan_to_num(math.inf, math.inf).where(measurement.used[:, 0], math.nan))
    return torch.cat(squares, 1)


def _log_likelihood(courses: Tensor, record: Record) -> Tensor:
    """(draws,). It is zero for a noise without a density."""
    total = courses.new_zeros(len(courses), dtype=torch.float64)
    with suppress(InputError):
        for values, row in zip(courses.unbind(1), record.measurements, strict=True):
            total = total + log_density(row, fixed_noise(row), values[None])[0]
    return total
