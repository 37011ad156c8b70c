"""What training leaves, and its file: the network, the problem that it is for, and what the data were like."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from textwrap import shorten
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context, user_functions
from torchda.errors import InputError
from torchda.filters.learned.familiar import Familiar
from torchda.filters.learned.network import Design, MakeNetwork, UpdateNetwork
from torchda.filters.learned.sites import Sites
from torchda.migrations import FORMAT
from torchda.models.fingerprint import edited, fingerprint
from torchda.models.model import Model
from torchda.randomness import Stream, generator
from torchda.storage import Archive, PathLike, prefixed, section

JITTER = 0.01  # Of the interval: how far a row may lie from its regular time.
PRIOR_DRAWS = 4096
PRIOR_TOLERANCE = 0.12  # Of a prior's central 80%: four standard errors of the quantiles, if it is heavy-tailed.
RETRAIN = "Train a filter for this problem, or use one that needs no training, such as letkf or nn_transport."

WEIGHTS = Archive("file of weights", FORMAT, "Restore a copy, or train the filter again.")
# Both lie beyond what chance does to the validation of a filter that is as good as the linear one.
LEAST_COVERAGE, WORSE = 0.8, 1.1


@dataclass(frozen=True)
class Problem:
    """The states' priors are left out, so that a trained filter may start elsewhere.

    Args:
        interval: The usual time between rows.
        regular: Whether all rows were whole intervals apart.
        settings: Of the model and the sensors, as JSON gives them back.
        functions: The fingerprint of the user's functions.
        priors: Quantiles (3, parameters) of the estimated parameters' priors.
    """

    interval: float
    regular: bool
    settings: Mapping[str, Any]
    functions: Mapping[str, Tensor]
    priors: Tensor

    @classmethod
    def of(cls, context: Context, interval: float, regular: bool, cycles: int, typical: Tensor) -> "Problem":
        """`typical` (1, variables) is a value that the model reaches."""
        start = context.plan.start
        probed = fingerprint(user_functions(context), typical.cpu().double(), start, start + cycles * interval)
        return cls(interval, regular, _settings(context), probed, _prior_quantiles(context.model))

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As plain JSON data and tensors."""
        header = {"interval": self.interval, "regular": self.regular, "settings": self.settings}
        return header, prefixed("functions", self.functions) | {"priors": self.priors}

    @classmethod
    def restored(cls, header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "Problem":
        functions = section("functions", tensors)
        return cls(header["interval"], header["regular"], header["settings"], functions, tensors["priors"])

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
        for gap in irregular(gaps, self.interval)[:1] if self.regular else ():
            self.refuse_interval(gap)

    def refuse_interval(self, gap: float) -> None:
        raise InputError(
            f"This filter was trained for measurements at an interval of {self.interval:g}, not {gap:g}. {RETRAIN}"
        )


def irregular(gaps: np.ndarray, interval: float) -> np.ndarray:
    """Those of the gaps that are no whole number of intervals. A longer one stands for rows that were left out."""
    rows = gaps / interval
    return gaps[abs(rows - np.maximum(rows.round(), 1)) > JITTER]


def _settings(context: Context) -> dict[str, Any]:
    model, sensors = context.model, context.sensors

    def by_variable(values: Tensor) -> dict[str, str]:
        return {name: _numbers(values[variable.place]) for name, variable in model.variables.items()}

    settings = {
        "variables": {
            name: f"number {n} with the shape {v.shape}" for n, (name, v) in enumerate(model.variables.items())
        },
        "known parameters": {name: _numbers(value) for name, value in model.constants.items()},
        "process noise": by_variable(model.process_noise)
        | {f"correlation of {', '.join(own.names)}": _numbers(own.stated.abs().mean()) for own in model.correlated},
        "lower bounds": by_variable(model.lower),
        "upper bounds": by_variable(model.upper),
        "positions": by_variable(model.positions),
        "masks": {} if model.masked is None else by_variable(model.masked),
        "inputs": {name: f"number {number}" for number, name in enumerate(context.plan.inputs)},
        "model settings": {
            "time_step": model.time_step,
            "period": model.geometry.periods if isinstance(model.period, list | tuple | np.ndarray) else model.period,
            **({} if model.sphere is None else {"sphere": model.sphere}),
            "counters": dict(model.counters),
            "log_scale": [name for name, own in model.variables.items() if own.place.start in model.logarithmic],
        },
        "sensors": {
            name: f"moving over {', '.join(field.name for field in sensors.moving[name].fields)}"
            if name in sensors.moving
            else [model.names[index] if index >= 0 else "a function" for index in sensors.variables[place]]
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


@dataclass(frozen=True, eq=False)
class Weights:
    """While the network is being trained, nothing is `familiar` yet and the `report` is empty."""

    network: UpdateNetwork
    problem: Problem
    familiar: Familiar | None
    report: Mapping[str, Any]

    @cached_property
    def doubt(self) -> str | None:
        """What the validation has to say against them, if anything."""
        if not self.report:
            return None
        learned, linear = self.report["learned"], self.report["linear"]
        if learned["coverage_90"] < LEAST_COVERAGE:
            fault = f"its 90% intervals cover only {learned['coverage_90']:.0%}"
        elif not learned["relative_error"] <= WORSE * linear["relative_error"]:
            fault = (
                f"its error is {learned['relative_error'] / linear['relative_error']:.2f} times that of a linear filter"
            )
        else:
            return None
        way_out = f"Train it for longer, or use {linear['filter']}."
        return f"The filter is poorly trained. On simulated records {fault}. {way_out}"

    def digest(self) -> str:
        stored = (weight.detach().cpu().numpy().tobytes() for weight in self.network.parameters())
        return hashlib.sha256(b"".join(stored)).hexdigest()[:16]

    def save(self, path: PathLike, members: int) -> None:
        assert self.familiar is not None
        header, tensors = self.stored()
        header |= {"members": members, "report": self.report}
        WEIGHTS.write(path, header, tensors | prefixed("familiar", vars(self.familiar)))

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The problem and the network, as plain JSON data and tensors."""
        network, (header, tensors) = self.network, self.problem.stored()
        header |= {"design": asdict(network.design), "sites": network.sites.settings}
        return header, tensors | prefixed("network", network.state_dict())

    @classmethod
    def load(cls, path: PathLike, make: MakeNetwork | None) -> tuple["Weights", int]:
        """Also gives the number of members that was saved with them."""
        header, tensors = WEIGHTS.read(path)
        network = stored_network(WEIGHTS, path, header, tensors, make).requires_grad_(False)
        with WEIGHTS.reading(path):
            problem, familiar = Problem.restored(header, tensors), Familiar(**section("familiar", tensors))
            return cls(network, problem, familiar, header["report"]), header["members"]


def stored_network(
    archive: Archive, path: PathLike, header: Mapping[str, Any], tensors: Mapping[str, Tensor], make: MakeNetwork | None
) -> UpdateNetwork:
    """From what `Weights.stored` gave. A file holds no code, so the user's own network must be given again."""
    with archive.reading(path):
        stored, design = section("network", tensors), Design(**header["design"])
        sites, climate = Sites(stored["sites.variables"], stored["sites.entries"], **header["sites"]), stored["climate"]
    if (make is None) != any(design.depths):
        kind = "a network of your own. Give the function that made it as" if make is None else "no other. Leave out"
        raise InputError(f"{path} was trained with {kind} network (filter.network in a config).")
    with torch.random.fork_rng([]):
        network = UpdateNetwork(sites, climate, design, make)
    if network.own is not None:
        shapes = [{name: own.shape for name, own in side.items()} for side in (network.state_dict(), stored)]
        if shapes[0] != shapes[1]:
            raise InputError(f"{path} was trained with another network than this one. Give the one that it had.")
    with archive.reading(path):
        network.load_state_dict(stored)
    return network.eval()
