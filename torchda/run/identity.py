"""A problem written down as plain data, by which a checkpoint tells its own from one that was edited.

A description maps what a message calls each part to text, to a list of numbers, or to a further description.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchda.core.context import Context
from torchda.errors import InputError
from torchda.filters.neural.network import OwnNetwork
from torchda.models.fingerprint import GOLDEN, ingredients
from torchda.models.functions import MemberFunction
from torchda.models.layout import Computed, Dependent, Variable
from torchda.models.model import Model
from torchda.models.priors import Climate
from torchda.noise import NoiseLaw, Sampled
from torchda.observations.sensors import SensorSet
from torchda.randomness import Stream, generator
from torchda.solve.interval import Interval

Description = dict[str, Any]
MOST_NUMBERS = 512  # A longer array is described by so many weighted sums.
FEW = 16  # Numbers that were typed, and not computed.
DOUBLE, SINGLE = 1e-9, 1e-6  # What is computed rounds differently by machine.
SOLVER_SETTINGS = ("name", "step", "rtol", "atol", "max_step", "max_steps")
TRIAL_READINGS = (0.5, 3.0, 40.0)
TRIAL_INPUTS = 3


def trial_points(model: Model) -> Tensor:
    """Where a description evaluates what it cannot read: (2, variables). They are stored with it."""
    return model.sample(2, generator(0, Stream.PROBE)).detach()


@torch.no_grad()
def described(
    context: Context, functions: Mapping[str, MemberFunction], points: Tensor, now: float, whole: bool
) -> Description:
    """The model, the sensors and the integrator.

    Args:
        now: How far the run has come. What a function does only later changes nothing so far.
        whole: Whether the record is fixed. In live use the model's tables may grow, so only their effect counts.
    """
    model, plan, parts = context.model, context.plan, Description()
    for name, variable in model.variables.items():
        label = "start or prior" if variable.place.start < model.state_size else "prior"
        parts[f"{label} of '{name}'"] = _prior(model, variable, points)
    per_component = {"lower bound": model.lower, "upper bound": model.upper, "process noise": model.process_noise}
    for label, values in (per_component | {"positions": model.positions}).items():
        parts |= {f"{label} of '{name}'": numbers(values[own.place]) for name, own in model.variables.items()}
    correlated = [f"{', '.join(part.names)} (correlated)" for part in model.correlated]
    parts |= {f"correlation of '{', '.join(part.names)}'": numbers(part.stated) for part in model.correlated}
    logarithmic = set(model.logarithmic)
    parts |= {
        "varying process noise": str(sorted(model.varying_noise) + correlated),
        "log_scale": str([name for name, own in model.variables.items() if own.place.start in logarithmic]),
        "period": str(model.geometry.periods),
        "sphere": str(model.geometry.radius),
        "breakpoints": numbers(model.breakpoints[model.breakpoints < now]),
        "integrator": {name: setting(getattr(plan.integrator, name)) for name in SOLVER_SETTINGS},
    }
    parts |= {f"sensor '{name}'": _sensor(context.sensors, name) for name in context.sensors.sensors}
    if whole:
        parts |= {f"known parameter '{name}'": numbers(value) for name, value in model.constants.items()}
    for name, function in functions.items():
        if (found := ingredients(function, points[0], plan.start, now)) is not None:
            own = parts[f"function {name}"] = {"switching times": found.switches}
            if whole:
                own["numbers"] = numbers(found.numbers)
                own["captured arrays"] = [number for array in found.arrays for number in numbers(array)]
    return parts


def _prior(model: Model, variable: Variable, points: Tensor) -> Description:
    prior = variable.prior
    if isinstance(prior, Tensor):
        return {"kind": "known", "value": numbers(prior)}
    if isinstance(prior, Computed):
        return {"kind": "a function", "value": numbers(model.started(points)[:, variable.place])}
    if isinstance(prior, Dependent):
        law = model.conditional(variable, {name: points[:, own.place] for name, own in model.variables.items()})
        density = numbers(law.log_density(points[:, variable.place]).float())
        return {"parameters": str(sorted(prior.reads)), **_attributes(law.law), "density": density} | {
            "kind": f"a function that gives a {type(law.law).__name__}"
        }
    if isinstance(prior, Climate):
        return {"kind": "a climate", "mean": numbers(prior.mean)}
    own = _attributes(prior)
    with suppress(Exception):  # It may have no density, or none at these points.
        own["density"] = numbers(prior.log_prob(points[:, variable.place].reshape(-1, *variable.shape)).float())
    return own


def _attributes(law: Distribution | NoiseLaw) -> Description:
    own: Description = {"kind": type(law).__name__}
    for name, value in vars(law).items():
        if not name.startswith("_") and isinstance(value, Distribution):
            own[name] = _attributes(value)
        elif not name.startswith("_") and isinstance(value, Tensor | int | float):
            own[name] = numbers(value)
    return own


def _sensor(sensors: SensorSet, name: str) -> Description:
    sensor, pointwise = sensors.sensors[name], name in sensors.moving and sensors.moving[name].pointwise
    own = pointwise and pointwise.function
    return ({"function": numbers(own.at(own.trial, own.time, [1.0] * len(own.inputs)).float())} if own else {}) | {
        "measures": "a function" if callable(sensor.measures) else str(np.ravel(sensor.measures).tolist()),
        "noise": _noise(sensor.law, sensors.places[name]) | {"from a column": str(sensor.std_column is not None)},
        "position": setting(sensor.position),
    }


def _noise(law: NoiseLaw, place: slice) -> Description:
    """A user's own law is known by its draws and its density."""
    if type(law).__module__.startswith("torchda.") and not isinstance(law, Sampled):
        return _attributes(law)
    own: Description = {"kind": type(law).__name__}
    readings = torch.tensor(TRIAL_READINGS, dtype=torch.float64, device="cpu")
    readings = readings[None, :, None].repeat(1, 1, place.stop - place.start)
    with suppress(Exception):  # It may not be defined at these readings.
        if (density := law.log_density(readings.flip(1), readings)) is not None:
            own["density"] = numbers(density.float())
        first, second = (law.sample(readings, generator(0, Stream.PROBE)) for _ in range(2))
        if torch.equal(first, second):
            own["draws"] = numbers((first - readings).float())
    return own


@torch.no_grad()
def network(make: Callable[[int, int], nn.Module]) -> Description:
    """A user's own network is known by what a small one gives with fixed weights."""
    with suppress(InputError):  # It may suit only its own problem's sizes.
        own = OwnNetwork(make, TRIAL_INPUTS, 2, generator(0, Stream.PROBE))
        scattered = torch.arange(1, own.size + 4 * TRIAL_INPUTS + 1, dtype=torch.float64, device="cpu") * GOLDEN % 1
        weights, inputs = scattered.tensor_split([own.size])
        outputs = own.evaluate(weights[None] / own.widest, inputs.reshape(1, 4, TRIAL_INPUTS) - 0.5)
        return {"number of weights": numbers(own.size), "result on trial inputs": numbers(outputs)}
    return {}


def simulated(context: Context, point: Tensor, interval: Interval, times: int) -> Tensor | None:
    """Where a simulator takes one member (variables,). None if it fails, or does not give the same so many times."""
    simulation = context.plan.simulation
    assert simulation is not None
    counts, seeds = simulation.state() | {"errors": list(simulation.errors)}, simulation.seeds_from
    simulation.seeds_from = [generator(0, Stream.PROBE) for _ in range(times)]
    states, parameters = point[:, None].repeat(1, times).tensor_split([context.model.state_size])
    try:
        span, inputs = point.new_tensor([interval.start, interval.end]), point.new_tensor(interval.inputs)
        ends = simulation(span, states, parameters, inputs)
    except InputError:
        return None
    finally:
        simulation.restore(counts)
        simulation.seeds_from = seeds
    return ends[:, 0] if (ends == ends[:, :1]).all() else None


def setting(value: Any) -> str | list[float]:
    return str(value) if value is None or isinstance(value, str) else numbers(value)


def numbers(values: Any) -> list[float]:
    """One if all are the same."""
    flat = np.ravel(values.detach().cpu().resolve_conj().numpy() if isinstance(values, Tensor) else values)
    flat = (np.append(flat.real, flat.imag) if np.iscomplexobj(flat) else flat).astype(float)
    if len(flat) <= 1 or np.array_equal(flat[1:], flat[:-1], equal_nan=True):
        return flat[:1].tolist()
    if len(flat) <= MOST_NUMBERS:
        return flat.tolist()
    weighted = np.nan_to_num(flat, nan=math.e, posinf=math.pi, neginf=-math.pi) * (
        1 + np.arange(len(flat)) * GOLDEN % 1
    )
    sums = np.add.reduceat(weighted, np.arange(MOST_NUMBERS) * len(flat) // MOST_NUMBERS)
    return (sums.astype(np.float32) if _is_single(flat) else sums).tolist()


def first_change(saved: Mapping[str, Any], now: Mapping[str, Any], within: str = "") -> str | None:
    """In words. A part that only one of them has says nothing, such as a tensor that a prior makes when asked."""
    for name, before in saved.items():
        after, label = now.get(name, before), f"{within}: {name}" if within else name
        if isinstance(before, dict) and isinstance(after, dict):
            if change := first_change(before, after, label):
                return change
        elif before != after and not _agree(before, after):
            if any(isinstance(side, list) and len(side) > FEW for side in (before, after)):
                return f"its {label} has other values"
            return f"its {label} is {_shown(before)}, not {_shown(after)}"
    return None


def _agree(before: Any, after: Any) -> bool:
    if not (isinstance(before, list) and isinstance(after, list) and len(before) == len(after)):
        return False
    both = np.array([before, after])
    share = SINGLE if _is_single(both) else DOUBLE
    floor = share * np.median(abs(np.nan_to_num(both, posinf=0, neginf=0))) if len(before) > FEW else 0.0
    return bool(np.allclose(both[0], both[1], share, floor, equal_nan=True))


def _is_single(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values, values.astype(np.float32), equal_nan=True)


def _shown(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    digits = 7 if _is_single(np.array(value)) else 12
    text = ", ".join(f"{number:.{digits}g}" for number in value)
    return text if len(value) == 1 else f"[{text}]"
