"""One run, from its config to its folder."""

import sys
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

import torchda as da
from torchda.cli.build import Builder
from torchda.cli.config import with_paths_from
from torchda.cli.folders import CHECKPOINT, clear_error, remove_partial_files
from torchda.cli.keys import default_members, settings_of
from torchda.cli.learned import LearnedKeys
from torchda.cli.messages import as_typed, shown
from torchda.cli.optimize import optimize_job
from torchda.cli.predict import wanted_prediction
from torchda.cli.processes import distributed
from torchda.cli.train import trained
from torchda.cli.trial import refuse_before_spin_up
from torchda.devices import description
from torchda.errors import InputError, require_choice, require_integer
from torchda.io.members import require_elsewhere
from torchda.io.saving import why_no_table
from torchda.io.terminal import print_summary
from torchda.io.text import say
from torchda.observations.tracks import at_one_time
from torchda.run.auto import LOCAL_MEMBERS, LOCALISED, LOCALISED_FILTERS
from torchda.run.processes.crew import Crew
from torchda.run.setup import device_named, dtype_named

MANY_MEMBERS = 256  # More than any built-in field has.
PASSED_ON = (
    "start",
    "seed",
    "runs",
    "runs_at_once",
    "burn_in",
    "gate",
    "check",
    "forecast_to",
    "leads",
    "verify",
    "record_every",
    "checkpoint_seconds",
)


def _inherited_members(composed: DictConfig, filter: object) -> int:
    """Those of a localised filter whose size was left to `model.members`, and otherwise 0."""
    if isinstance(filter, LOCALISED_FILTERS) and OmegaConf.is_interpolation(composed.filter, "members"):
        return filter.members
    return 0


def _given_members(composed: DictConfig, model: da.Model) -> dict[str, int]:
    """The filter takes as many members as the states were given, unless a key says otherwise."""
    inherits = "members" in composed.filter and OmegaConf.is_interpolation(composed.filter, "members")
    counts = [model.given[state.name].count for state in model.states if state.name in model.given]
    return {"members": counts[0]} if counts and inherits and composed.filter.members == default_members() else {}


def _members_folder(build: Builder, model: da.Model, folder: Path) -> Path | None:
    """Where the last members go, if anywhere."""
    files = [file for own in model.given.values() if own.grid for file in own.grid.files]
    if (wanted := build.config["save_members"]) is None and not files or wanted is False:
        return None
    place = folder / "members" if wanted is None or wanted is True else build.home / Path(str(wanted)).expanduser()
    require_elsewhere(place, files)
    return place


def run_job(composed: DictConfig, folder: Path, home: Path, crew: Crew | None = None) -> None:
    """With a `crew`, this process leads the others through the run."""
    config = settings_of(composed)
    remove_partial_files(folder)
    require_choice("task", config["task"], ["assimilate", "optimize", "train"])
    if config["task"] != "assimilate" and crew is not None:
        raise InputError(f"task={config['task']} runs in one process, on all of its cores. Leave out --processes.")
    if config["task"] == "optimize":
        optimize_job(config, folder, home)
        return
    build = Builder(config, home)
    # Cheap checks come before the table is read or the truth simulated.
    require_integer("runs", config["runs"], 1)
    # What `auto` takes depends on the job, so `assimilate` decides, and says it.
    device = "auto" if config["device"] == "auto" and crew is None else device_named(config["device"])
    dtype = dtype_named(config["dtype"])
    model, integrator = build.model(), build.integrator()
    given = _given_members(composed, model)
    filter = build.filter(**given)
    members, members_folder = (
        0 if given else _inherited_members(composed, filter),
        _members_folder(build, model, folder),
    )
    if crew is not None:
        filter = distributed(crew, filter, build)
        crew.lifeline.last_words += f" Go on with resume={as_typed(folder)}"
    refuse_before_spin_up(build, model)
    observations = build.observations(model)
    say(str(observations := at_one_time(observations) if model.static else observations))
    if not isinstance(device, str):
        say(f"Device: {description(device)}" + (f", in {crew.team.size} processes" if crew else ""))
    wanted = wanted_prediction(config, build)
    if members > MANY_MEMBERS and model.size > LOCALISED:
        say(
            f"The filter takes {members:,} members from model.members, which is slow on {model.size:,} variables. A "
            f"localised filter needs far fewer: try filter.members={LOCAL_MEMBERS} filter.inflation=adaptive."
        )
    if config["task"] == "train":
        options = {"integrator": integrator, "device": device, "dtype": dtype}
        model, filter = trained(model, observations, filter, config, folder, **options)
    if isinstance(filter, LearnedKeys):
        filter = filter.trained(build, model, observations, folder)
    stopped_by = None
    try:
        result = da.assimilate(
            model,
            observations,
            filter,
            integrator=integrator,
            device=device,
            dtype=dtype,
            truth=with_paths_from(home, config["truth"]),
            progress=True,
            tensorboard=folder / "tensorboard",
            checkpoint=folder / CHECKPOINT,
            **{key: config[key] for key in PASSED_ON},
        )
    except da.Interrupted as stop:
        result, stopped_by = stop.result, stop.signal_number
    result.save(folder)
    summary = result.summary()
    if summary["failed_runs"] < summary["runs"]:
        clear_error(folder)
    print_summary(summary)
    if reason := why_no_table(result.to_xarray()):
        say(reason)
    say(f"Files: {shown(folder)}\nInspect: tensorboard --logdir {as_typed(folder / 'tensorboard')}")
    if stopped_by is not None:
        print(f"Interrupted. What was done is saved; go on with resume={as_typed(folder)}", file=sys.stderr)
        sys.exit(128 + stopped_by)
    if summary["failed_runs"] == summary["runs"]:
        sys.exit(f"error: every run was lost: {summary['failures'][0]['cause']}")
    if members_folder is not None:
        say(f"Members: {len(result.save_members(members_folder)):,} files in {shown(members_folder)}")
    if wanted is not None:
        wanted.save(result, folder)
