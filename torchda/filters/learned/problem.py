"""What a filter was trained for, and the refusal of anything else."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from textwrap import shorten
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context, user_functions
from torchda.errors import InputError
from torchda.models.fingerprint import edited, fingerprint
from torchda.models.model import Model
from torchda.randomness import Stream, generator
from torchda.storage import prefixed, section

JITTER = 0.01  # Of the interval: how far a row may lie from its regular time.
PRIOR_DRAWS = 4096
PRIOR_TOLERANCE = 0.12  # Of a prior's central 80%: four standard errors of the quantiles, if it is heavy-tailed.
UNSIMULATED = "nn_learned trains on simulated records, and cannot simulate"
INSTEAD = "Use nn_transport, or letkf for a large model."
RETRAIN = "Train a filter for this problem, or use one that needs no training, such as letkf or nn_transport."


@dataclass(frozen=True)
class Problem:
    """The states' priors are left out, so that a trained filter may start elsewhere.

    Args:
        settings: Of the model and the sensors, as JSON gives them back.
        functions: The fingerprint of the user's functions.
        priors: Quantiles (3, parameters) of the estimated parameters' priors.
    """

    interval: float
    settings: Mapping[str, Any]
    functions: Mapping[str, Tensor]
    priors: Tensor

    @classmethod
    def of(cls, context: Context, interval: float, cycles: int, typical: Tensor) -> "Problem":
        """`typical` (1, variables) is a value that the model reaches."""
        start = context.plan.start
        probed = fingerprint(user_functions(context), typical.cpu().double(), start, start + cycles * interval)
        return cls(interval, _settings(context), probed, _prior_quantiles(context.model))

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain JSON data and tensors."""
        header = {"interval": self.interval, "settings": self.settings}
        return header, prefixed("functions", self.functions) | {"priors": self.priors}

    @classmethod
    def restored(cls, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "Problem":
        return cls(header["interval"], header["settings"], section("functions", tensors), tensors["priors"])

    def require_same(self, context: Context) -> None:
        for name, now in _settings(context).items():
            if (trained := self.settings.get(name, now)) != now:
                raise InputError(f"This filter was trained for other {name}: {_contrast(trained, now)}. {RETRAIN}")
        if function := edited(user_functions(context), self.functions):
            raise InputError(f"{function.label} gives other values than when this filter was trained. {RETRAIN}")
        model = context.model
        moved = (_prior_quantiles(model) - self.priors).abs() > PRIOR_TOLERANCE * (self.priors[-1] - self.priors[0])
        for place in moved.any(0).nonzero()[:1, 0].tolist():
            name = model.names[model.state_size + place]
            raise InputError(f"This filter was trained for another prior of '{name}', and has learnt it. {RETRAIN}")

    def require_regular(self, gaps: np.ndarray) -> None:
        for gap in irregular(gaps, self.interval)[:1]:
            self.refuse_interval(gap)

    def refuse_interval(self, gap: float) -> None:
        raise InputError(
            f"This filter was trained for measurements at an interval of {self.interval:g}, not {gap:g}. {RETRAIN}"
        )


def irregular(gaps: np.ndarray, interval: float) -> np.ndarray:
    """Those of the gaps that are no whole number of intervals. A longer one stands for rows that were left out."""
    rows = gaps / interval
    return gaps[abs(rows - np.maximum(rows.round(), 1)) > JITTER]


def require_simulable(context: Context) -> None:
    """Refuses what training cannot simulate."""
    require_simulable_record(bool(context.plan.inputs or context.plan.doses), context.grouped, context.realisations > 0)
    if context.model.simulator is not None:
        raise InputError(f"nn_learned trains on millions of runs of the model, too many for a Simulator. {INSTEAD}")
    for name, sensor in context.sensors.sensors.items():
        if sensor.track is not None:
            raise InputError(f"nn_learned learns where each column lies, and sensor '{name}' moves. {INSTEAD}")
        if sensor.std_column:
            raise InputError(f"{UNSIMULATED} the column of standard deviations of sensor '{name}'. {INSTEAD}")


def require_simulable_record(inputs: bool, groups: bool, realisations: bool) -> None:
    if realisations:
        raise InputError("nn_learned follows one trajectory, and these are many realisations. Use gpc_particle.")
    if inputs or groups:
        raise InputError(f"{UNSIMULATED} a table's {'inputs' if inputs else 'groups'}. {INSTEAD}")


def _settings(context: Context) -> dict[str, Any]:
    model, sensors = context.model, context.sensors

    def by_variable(values: Tensor) -> dict[str, str]:
        return {name: _numbers(values[variable.place]) for name, variable in model.variables.items()}

    settings = {
        "variables": {
            name: f"number {n} with the shape {v.shape}" for n, (name, v) in enumerate(model.variables.items())
        },
        "known parameters": {name: _numbers(value) for name, value in model.constants.items()},
        "process noise": by_variable(model.process_noise),
        "lower bounds": by_variable(model.lower),
        "upper bounds": by_variable(model.upper),
        "positions": by_variable(model.positions),
        "model settings": {
            "time_step": model.time_step,
            "period": model.geometry.periods if isinstance(model.period, list | tuple | np.ndarray) else model.period,
            **({} if model.sphere is None else {"sphere": model.sphere}),
            "counters": dict(model.counters),
            "log_scale": [name for name, own in model.variables.items() if own.place.start in model.logarithmic],
        },
        "sensors": {
            name: [model.names[index] if index >= 0 else "a function" for index in sensors.variables[place]]
            for name, place in sensors.places.items()
        },
        "sensor positions": {
            name: _numbers(own.position) for name, own in sensors.sensors.items() if own.position is not None
        },
        "sensor noise": {name: re.sub(r" at 0x\w+", "", repr(own.law)) for name, own in sensors.sensors.items()},
    }
    return json.loads(json.dumps(settings, default=float))


def _numbers(given: Any) -> str:
    """To six digits, so that rounding makes no difference."""
    values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    numbers = [f"{number:.6g}" for number in values.flatten().tolist()]
    return numbers[0] if len(set(numbers)) == 1 else " ".join(numbers)


def _contrast(trained: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    name = next(name for name in (*trained, *now) if trained.get(name) != now.get(name))
    before, after = (shorten(str(side.get(name, "absent")), 70, placeholder=" ...") for side in (trained, now))
    return f"'{name}' was {before}, and is now {after}"


def _prior_quantiles(model: Model) -> Tensor:
    rng, levels = generator(0, Stream.PROBE), torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64, device="cpu")
    draws = [
        model.sample_of(parameter, PRIOR_DRAWS, rng).detach().quantile(levels, 0) for parameter in model.parameters
    ]
    return torch.cat([levels.new_empty(3, 0), *draws], 1)
