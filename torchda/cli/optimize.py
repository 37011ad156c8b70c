"""`task=optimize`: the best fit, from its config to its folder."""

import signal
import sys
from pathlib import Path
from typing import Any

from torchda.api.optimize import optimised, problem_of
from torchda.cli.build import Builder
from torchda.cli.folders import clear_error
from torchda.cli.messages import shown
from torchda.cli.predict import wanted_prediction
from torchda.devices import description
from torchda.errors import InputError
from torchda.io.text import say
from torchda.run.optimising import places_to_profile
from torchda.run.setup import device_named

# Keys that only a filter reads, with their defaults. An experiment's `filter`, `burn_in` and `check` are left unused.
OF_FILTERS = {
    "save_members": None,
    "runs": 1,
    "gate": None,
    "forecast_to": None,
    "truth": None,
    "leads": None,
    "dtype": "float64",
}


def optimize_job(config: dict[str, Any], folder: Path, home: Path) -> None:
    for key, default in OF_FILTERS.items():
        if config[key] != default:
            raise InputError(f"task=optimize cannot use {key}={config[key]}. Give {key}={default or 'null'}.")
    build, settings, device = (
        Builder(config, home),
        config["optimize"],
        device_named("cpu" if config["device"] == "auto" else config["device"]),
    )
    model, integrator = build.model(), build.integrator()
    observations = build.observations(model)
    say(f"{observations}\nDevice: {description(device)}")
    prediction = wanted_prediction(config, build)
    problem = problem_of(model, observations, config["start"], config["seed"], settings["prior"], integrator, device)
    names = None if settings["profiles"] is True else settings["profiles"] or []
    wanted = places_to_profile(problem, names)  # A mistyped name is refused before the search.
    best, stopped_by = optimised(problem, settings["guess"], settings["agree"], settings["seconds"], progress=True)
    try:
        if wanted and stopped_by is None:
            say(f"Profiling {len(wanted)} unknown(s).")
            best.profiles(names)
    except KeyboardInterrupt:
        stopped_by = signal.SIGINT
    best.save(folder)
    clear_error(folder)
    say(f"\n{best}\n\nFiles: {shown(folder)}")
    if stopped_by is not None:
        print("Interrupted. The best fit so far is saved.", file=sys.stderr)
        sys.exit(128 + stopped_by)
    if prediction is not None:
        prediction.save(best, folder)
