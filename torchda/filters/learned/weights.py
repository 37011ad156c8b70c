"""What training leaves, and its file: the network, the problem that it is for, and what the data were like."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from textwrap import shorten
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.core.context import Context, user_functions
from torchda.devices import sent
from torchda.errors import InputError
from torchda.filters.learned.network import UpdateNetwork
from torchda.filters.learned.sites import Sites
from torchda.migrations import FORMAT
from torchda.models.fingerprint import edited, fingerprint
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet
from torchda.randomness import Stream, generator
from torchda.solve.random_map import NOT_FOLLOWED
from torchda.storage import Archive, PathLike, prefixed, section

JITTER = 0.01  # Of the interval: how far a row may lie from its regular time.
PRIOR_DRAWS = 4096
PRIOR_TOLERANCE = 0.12  # Of a prior's central 80%: four standard errors of the quantiles, if it is heavy-tailed.
UNSIMULATED = "nn_learned trains on simulated records, and cannot simulate"
INSTEAD = "Use nn_transport, or letkf for a large model."
RETRAIN = "Train a filter for this problem, or use one that needs no training, such as letkf or nn_transport."

WINDOW = 500  # Rows. Long enough to show a bias of a tenth of a standard deviation in ten columns.
LARGEST = 3.0  # An innovation counts for no more, so that one outlier is no evidence.
THRESHOLD = 5.0  # In standard deviations of a sum. Their tails are heavier than normal, and a record has many.
UNLIKE = (
    "The measurements are unlike those that this filter was trained on. Its innovations are {how} than in training, "
    "so its estimates and their spread may be off. Check the model and the noise levels, or train with process noise "
    "or uncertain parameters that cover the difference."
)
OUTSIDE = (
    "The estimate lies far outside the values that this filter was trained on. Train it from a prior that covers them, "
    "and with as many cycles as the record has rows."
)
MARGIN = 0.5  # Of the range that a variable took in training, on each side of it.
ROUNDING = 1e-5  # Of a variable that never changed.

WEIGHTS = Archive("file of weights", FORMAT, "Restore a copy, or train the filter again.")
# Both lie beyond what chance does to the validation of a filter that is as good as the linear one.
LEAST_COVERAGE, WORSE = 0.8, 1.1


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
    if context.model.draws:
        raise InputError(f"nn_learned is trained on models that can be run again alike, so it {NOT_FOLLOWED}")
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
        "process noise": by_variable(model.process_noise)
        | {f"correlation of {', '.join(own.names)}": _numbers(own.stated.abs().mean()) for own in model.correlated},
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


def statistics(innovation: Tensor, sensors: SensorSet) -> tuple[Tensor, Tensor]:
    """Sums (runs, 2, sensors) and counts (runs, 1, sensors) of innovations (runs, columns), NaN where missing."""
    limited = innovation.detach().clamp(-LARGEST, LARGEST)
    each = torch.stack([limited, limited.abs(), ~limited.isnan()], 1).nan_to_num(0.0)
    sums = torch.stack([each[..., place].sum(-1) for place in sensors.places.values()], -1)
    return sums[:, :2], sums[:, 2:]


@dataclass(frozen=True)
class Familiar:
    """What the simulated records were like, by which it tells whether the data are like them.

    For each sensor it follows two statistics of the standardised innovations: their sign and size. Each is summed over
    a fading window, and compared with how such sums scattered on simulated data. The estimate itself must also stay
    near the values that the simulated truths took.

    Args:
        mean: Of each statistic (2, sensors), for one value.
        variance: What each value adds to the variance of a statistic's sum.
        limits: (2, variables), on the update scale.
    """

    mean: Tensor
    variance: Tensor
    limits: Tensor

    @classmethod
    def of(cls, sums: Tensor, counts: Tensor, extremes: Tensor) -> "Familiar":
        """From the `statistics` of simulated runs with a leading axis of rows, and the truths' extremes (2, variables).

        The variance is the largest at any length of record, which covers a start-up and correlated innovations.
        """
        mean = sums.sum((0, 1)) / counts.sum((0, 1)).clamp_min(1)
        scatter = (sums - mean * counts).cumsum(0).square().sum(1) / counts.cumsum(0).sum(1).clamp_min(1)
        scatter = scatter * (1 + 2 * WINDOW / counts.shape[:2].numel())  # The mean has its own error.
        lowest, highest = extremes
        margin = MARGIN * (highest - lowest) + ROUNDING * highest.abs()
        return cls(mean.cpu(), scatter.amax(0).cpu(), torch.stack([lowest - margin, highest + margin]).cpu())

    def outside(self, mean: Tensor) -> Tensor:
        """For which runs a mean (runs, 1, variables) lies beyond the limits."""
        lowest, highest = sent(self.limits, mean)
        return ((mean < lowest) | (mean > highest)).flatten(1).any(1)

    def watched(self, drift: Tensor, sums: Tensor, counts: Tensor, leeway: float) -> tuple[Tensor, dict[str, Tensor]]:
        """Gives the next drift, and the warning.

        Args:
            drift: (runs, 4, sensors): the two fading sums, and the sums of their values' weights and squared weights.
            leeway: How far the mean size may lie from that in training for a known reason.
        """
        fading = 1 - 1 / WINDOW
        totals = fading * drift[:, :2] + sums - sent(self.mean, sums) * counts
        weights, squares = fading * drift[:, 2:3] + counts, fading**2 * drift[:, 3:] + counts
        allowed = THRESHOLD * (sent(self.variance, sums) * squares).sqrt()
        allowed[:, 1:] += leeway * weights
        beyond = totals.abs() > allowed
        warnings = {}
        if beyond.any():
            how = "more one-sided" if beyond[:, 0].any() else "larger" if totals[beyond][0] > 0 else "smaller"
            warnings[UNLIKE.format(how=how)] = beyond.flatten(1).any(1)
        return torch.cat([totals, weights, squares], 1), warnings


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
        network, (header, tensors) = self.network, self.problem.stored()
        header |= {"members": members, "width": network.width, "blocks": len(network.blocks), "report": self.report}
        tensors |= prefixed("network", network.state_dict()) | prefixed("familiar", vars(self.familiar))
        WEIGHTS.write(path, header, tensors)

    @classmethod
    def load(cls, path: PathLike) -> tuple["Weights", int]:
        """Also gives the number of members that was saved with them."""
        header, tensors = WEIGHTS.read(path)
        with WEIGHTS.reading(path):
            stored = section("network", tensors)
            sites = Sites(**section("sites", stored))
            network = UpdateNetwork(sites, stored["climate"], header["width"], header["blocks"])
            network.load_state_dict(stored)
            problem, familiar = Problem.restored(header, tensors), Familiar(**section("familiar", tensors))
            return cls(network.requires_grad_(False), problem, familiar, header["report"]), header["members"]
