"""`task=train`: trains the model on the record, before the run filters the record with it."""

import sys
from pathlib import Path
from typing import Any

import torchda as da
from torchda.api.train_model import usual_filter
from torchda.cli.folders import MODEL, MODEL_TRAINING
from torchda.cli.messages import as_typed
from torchda.filters.ensemble import EnsembleFilter
from torchda.io.text import say

MOST_SHOWN = 20  # Components of a parameter.


def trained(
    model: da.Model, observations: da.Observations, filter: Any, config: dict[str, Any], folder: Path, **options: Any
) -> tuple[da.Model, EnsembleFilter]:
    """The model, and the filter that it was trained with. `options` are passed on to `train_model`."""
    filter = usual_filter(model) if filter is None else filter
    if (folder / MODEL).exists():  # The run is resumed.
        return da.TrainedModel.load(folder / MODEL, model, observations.sensors), filter
    if options["integrator"].method == "auto":  # Adaptive steps would take many times as long.
        options["integrator"] = None
    options |= config["train"] | {"start": config["start"], "seed": config["seed"], "progress": True}
    try:
        found = da.train_model(
            model,
            observations,
            filter,
            tensorboard=folder / "tensorboard",
            checkpoint=folder / MODEL_TRAINING,
            **options,
        )
    except (KeyboardInterrupt, SystemExit):
        if (folder / MODEL_TRAINING).exists():
            print(f"The training is saved; go on with resume={as_typed(folder)}", file=sys.stderr)
        raise
    found.save(folder / MODEL)
    (folder / MODEL_TRAINING).unlink(missing_ok=True)
    report, curve = found.report, found.report["log_likelihood"]
    if curve:
        held_out = "" if (own := report["held_out_log_likelihood"]) is None else f", and is {own:.4g} on held-out rows"
        change = f"from {curve[0]:.4g} to {curve[-1]:.4g}"
        say(f"In {report['steps']} steps the log likelihood of a value went {change}{held_out}.")
    for name, value in found.values.items():
        numbers = " ".join(f"{number:.4g}" for number in value.flatten()[:MOST_SHOWN].tolist())
        say(f"{name}: {numbers}{' ...' if value.numel() > MOST_SHOWN else ''}")
    say(f"To use it again without training, add task=assimilate model.trained={as_typed(folder / MODEL)}")
    return found, filter
