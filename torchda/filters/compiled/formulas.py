"""The sensors and the noise levels, as bytecode for the compiled cycle."""

import math

import numpy as np

from torchda.core.context import Context
from torchda.models.functions import MemberFunction
from torchda.noise import Gaussian, LogNormal
from torchda.solve.kernels.bytecode import assemble
from torchda.solve.kernels.equations import Equations, leaves_of, results_of
from torchda.solve.kernels.graph import Scalar
from torchda.solve.kernels.sources.cycle.layout import Formula, Sensors
from torchda.solve.kernels.trace import trace
from torchda.solve.solver import NoKernel

_INTEGERS = np.zeros(0, np.int64)
NO_FORMULA = Formula(np.zeros((0, 5), np.int32), _INTEGERS, _INTEGERS, np.zeros(0), 0)


def formula_of(equations: Equations) -> Formula:
    return Formula(**vars(assemble(equations.leaves, [equations.rates])))


def process_levels(context: Context, varying: MemberFunction | None) -> Formula:
    if not context.model.noisy:
        return NO_FORMULA
    leaves = leaves_of(context.model, len(context.plan.inputs))
    if varying is None:
        leaves.rates.extend(map(leaves.graph.constant, context.model.process_noise.tolist()))
    else:
        leaves.rates.extend(results_of(trace(varying), leaves))
    return formula_of(leaves)


def require_normal_noise(context: Context) -> None:
    for name, sensor in context.sensors.sensors.items():
        if type(law := sensor.law) not in (Gaussian, LogNormal):
            raise NoKernel(f"sensor '{name}' has {type(law).__name__} noise")


def readings(context: Context, with_levels: bool) -> Equations:
    """In place of rates: each column on the scale of its noise, and then if wanted each one's noise level."""
    sensors, leaves = context.sensors, leaves_of(context.model, len(context.plan.inputs))
    variables, levels = leaves.states + leaves.parameters, list[Scalar]()
    for name, place in sensors.places.items():
        own = [variables[index] for index in sensors.variables[place]]
        if name in sensors.functions:
            own = results_of(trace(sensors.functions[name]), leaves)
        if sensors.sensors[name].law.logarithmic:
            own = [reading.apply("maximum", 0.0).apply("log") for reading in own]
        leaves.rates.extend(own)
        if (varying := sensors.arguments.functions.get((name, "std"))) is not None:
            level = [each.apply("maximum", 0.0) for each in results_of(trace(varying), leaves)]
        else:
            level = [leaves.graph.constant(each) for each in _levels(context, name).tolist()]
        levels += level * (len(own) // len(level))
    leaves.rates.extend(levels if with_levels else ())
    return leaves


def sensors_of(context: Context, formula: Formula) -> Sensors:
    sensors = context.sensors
    logarithmic = np.zeros(len(sensors.columns), bool)
    for place in sensors.logarithmic:
        logarithmic[place] = True
    variance = np.square(np.concatenate([_levels(context, name) for name in sensors.places]))
    return Sensors(
        formula, sensors.linear, np.array(sensors.variables), logarithmic, variance, float(context.gate or math.inf)
    )


def _levels(context: Context, sensor: str) -> np.ndarray:
    """One for each of its columns; NaN if they vary."""
    law, place = context.sensors.sensors[sensor].law, context.sensors.places[sensor]
    assert isinstance(law, Gaussian)
    return np.broadcast_to(law.std.detach().cpu().numpy(), place.stop - place.start)
