"""From a result's dataset to the draws that predictions start from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from torchda.errors import InputError, require_integer
from torchda.io.groups import columns_of
from torchda.models.layout import Computed
from torchda.models.model import Model, moving_variables
from torchda.observations.clock import Clock, same_instant
from torchda.observations.observations import Observations
from torchda.run.fitted import Fitted, Group, known_starts
from torchda.run.sampling import Sampling
from torchda.run.schedule import Schedule
from torchda.run.setup import device_named
from torchda.solve.integrator import Integrator


class Posed(NamedTuple):
    """What a result's files do not hold of its problem."""

    model: Model | None = None
    observations: Observations | None = None
    integrator: Integrator | None = None
    device: torch.device | None = None

    def given(self, **settings: Any) -> "Posed":
        """With those that the user gave in their place."""
        return self._replace(**{name: value for name, value in settings.items() if value is not None})


def with_starts(dataset: xr.Dataset, schedules: Sequence[Schedule], sampling: Sampling | None) -> xr.Dataset:
    """One batch's dataset with when each group starts, and the sampler's draws there if they say more than the last."""
    observations = schedules[0].observations
    dataset = dataset.assign_attrs(time_unit=observations.time_unit, inputs="\n".join(observations.inputs))
    if "group" in dataset.coords:
        starts = [own.clock.moments(np.array([own.start]))[0] for own in schedules[: dataset.sizes["group"]]]
        dataset = dataset.assign_coords(group_start=("group", np.array(starts)))
    if sampling is None or not sampling.finished or len(schedules) > dataset.sizes.get("group", 1):
        return dataset
    model, table = sampling.context.model, np.empty(dataset["posterior_samples"].shape)
    if all(isinstance(own.prior, Tensor | Computed) for own in moving_variables(model)):
        return dataset
    for run, done in enumerate(sampling.sampled):
        first = sampling.starts(run)[: table.shape[1]].cpu().double().clone()
        for variable in sampling.likelihoods.made(done.choice)[1].left_out:
            first[..., variable.place] = torch.nan
        table[run][:, columns_in(model, dataset)] = first.numpy()
    table[dataset["failed"].to_numpy()] = np.nan
    return dataset.assign(start_samples=(dataset["posterior_samples"].dims, table))


def columns_in(model: Model, dataset: xr.Dataset) -> np.ndarray:
    """Where each group's variables (groups, variables) lie in the dataset."""
    return columns_of(model, dataset.sizes["group"]) if "group" in dataset.coords else np.arange(model.size)[None]


def chains_of(dataset: xr.Dataset, run: int | None) -> list[int]:
    """The runs that draw from one posterior: those that did not fail, or the first if data or priors differ."""
    sound = np.flatnonzero(~dataset["failed"].to_numpy()).tolist()
    if not sound:
        raise InputError("Every run failed, so there is no posterior. summary()['failures'] gives the causes.")
    if run is not None:
        require_integer("run", run, 0)
        if run not in sound:
            raise InputError(f"Run {run} failed, or is not among the {dataset.sizes['run']}. Take run={sound[0]}.")
        return [run]
    given = [dataset[name].to_numpy() for name in ("measured", "censored", "prior_samples") if name in dataset]
    alike = all(np.array_equal(own[sound[0]], own[other], equal_nan=True) for own in given for other in sound)
    return sound if alike else sound[:1]


def fitted_of(dataset: xr.Dataset, summary: Mapping[str, Any], posed: Posed, runs: Sequence[int]) -> Fitted:
    """With the draws of all these runs, which share their data and prior."""
    model, observations = posed.model, posed.observations
    if not isinstance(model, Model):
        raise InputError("A loaded result holds no model. Give the one that was fitted, as model=.")
    if not summary["complete"]:
        raise InputError("The run was interrupted, so its draws are not those of the whole record. Resume it first.")
    if "analysis_quantiles" in dataset:
        raise InputError("A distribution that was corrected by realisations has no posterior to predict from.")
    names = dataset["group"].to_numpy().tolist() if "group" in dataset.coords else [None]
    columns = columns_in(model, dataset)
    _require_same_variables(dataset["variable"].to_numpy().tolist(), model, names, columns)

    def draws(name: str) -> Tensor:
        values = torch.from_numpy(np.concatenate(dataset[name].to_numpy()[list(runs)])[:, columns])
        return values if (masked := model.masked) is None else values.masked_fill(masked, 0.0)

    last, sampler = draws("posterior_samples"), summary.get("sampler", {})
    fitted = Fitted(
        model=model,
        integrator=posed.integrator or Integrator(),
        device=device_named(posed.device, model),
        groups=_groups(dataset.isel(run=runs[0]), names, columns[:, model.scored][:, 0], observations),
        first=draws("start_samples") if "start_samples" in dataset else known_starts(model, last),
        last=last,
        inputs=dataset.attrs.get("inputs", "").splitlines(),
        particles=sampler["inner_members"] if sampler.get("likelihood") == "particle" else 0,
        offsets=model.offsets(summary["seed"], range(runs[0], runs[0] + 1))[0, 0],
    )
    if observations is None:
        return fitted
    _require_fitted(observations, fitted)
    return replace(
        fitted, observations=observations.for_runs(slice(runs[0], runs[0] + 1)), inputs=[*observations.inputs]
    )


def _require_same_variables(stored: list[str], model: Model, groups: Sequence[str | None], columns: np.ndarray) -> None:
    names = np.empty(columns.max() + 1, object)
    for group, own in zip(groups, columns, strict=True):
        names[own] = model.names_in(group)
    if names.tolist() != stored:
        odd = sorted(set(stored) ^ set(names))
        difference = f"only one of them has '{odd[0]}'" if odd else "their variables come in another order"
        raise InputError(f"This model is not the one that was fitted: {difference}.")


def _groups(
    run: xr.Dataset, names: Sequence[str | None], states: np.ndarray, observations: Observations | None
) -> list[Group]:
    """`states` has the place of one state of each group."""
    unit, zone = run.attrs.get("time_unit"), None if observations is None else observations.timezone
    starts = (
        run["group_start"].to_numpy() if "group_start" in run.coords else run["start"].to_numpy().repeat(len(names))
    )
    times, row_times, groups = run["time"].to_numpy(), run["row_time"].to_numpy(), []
    labels, present = run["row_group"].to_numpy() if names[0] is not None else None, run["analysis_mean"].to_numpy()
    if unit is None and (times.dtype.kind == "M" or names[0] is not None):
        raise InputError("This result is from a release that kept too little of its times to predict. Fit it again.")
    for name, start, state in zip(names, starts, states, strict=True):
        clock = Clock(start.astype("datetime64[us]"), str(unit), zone) if times.dtype.kind == "M" else Clock()
        rows, own = row_times if labels is None else row_times[labels == name], times[~np.isnan(present[:, state])]
        moments = np.array([start, rows.max() if len(rows) else start, own.max()], times.dtype)
        groups.append(Group(name, clock, *clock.times(moments).tolist()))
    return groups


def _require_fitted(observations: Observations, fitted: Fitted) -> None:
    if not isinstance(observations, Observations):
        raise InputError(f"fitted takes the observations that were fitted, not a {type(observations).__name__}.")
    tables = observations.by_group()
    if [table.group for table in tables] != [group.name for group in fitted.groups]:
        raise InputError("These are not the observations that were fitted: they have other groups.")
    for table, group in zip(tables, fitted.groups, strict=True):
        end, slack = group.clock.times(table.times)[-1], (fitted.model.time_step or 0.0) / 2
        if not (group.end - slack <= end <= group.reached + slack or same_instant(end, group.end, group.start)):
            raise InputError(f"These are not the observations that were fitted: they end at {group.clock.label(end)}.")
