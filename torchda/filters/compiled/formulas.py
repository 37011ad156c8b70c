"""The model, sensors and noise levels as the compiled cycle calls them: as bytecode, or by a kernel's address."""

import math

import numpy as np

from torchda.core.context import Context
from torchda.models.functions import MemberFunction
from torchda.noise import Gaussian, LogNormal
from torchda.solve.compiled import interpreted, rk4
from torchda.solve.compiled.interpreted import AdaptiveKernel, Interpreted, InterpretedRK4, control_settings
from torchda.solve.compiled.rk4 import RK4Kernel
from torchda.solve.jumps import Jumping, Stopping
from torchda.solve.kernels.bytecode import assemble
from torchda.solve.kernels.cache import address_of, remembered
from torchda.solve.kernels.equations import Equations, leaves_of, results_of
from torchda.solve.kernels.graph import Scalar, ordered
from torchda.solve.kernels.loops import straight
from torchda.solve.kernels.program import digest
from torchda.solve.kernels.sources import methods
from torchda.solve.kernels.sources.cycle.layout import (
    BY_FORMULA,
    BY_INTERPRETER,
    BY_OWN_KERNEL,
    Formula,
    Mover,
    Sensors,
)
from torchda.solve.kernels.tape import Player
from torchda.solve.kernels.trace import trace
from torchda.solve.propagator import Solvers
from torchda.solve.solver import NoKernel, Solver
from torchda.solve.steppers.fixed import RK4
from torchda.solve.system import System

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


# One member in the interpreter leaves most lanes idle. From so many steps on, equations of up to so many operations
# repay a kernel of their own.
MANY_STEPS, FEW_OPERATIONS = 10_000, 400
BLOCK = 64  # Members at once, where a model's own kernel leaves that open.

_NUMBERS = np.zeros(0)
NO_MOVER = Mover(
    kind=BY_FORMULA,
    states=0,
    formula=NO_FORMULA,
    address=0,
    method=0,
    settings=_NUMBERS,
    groups=np.zeros(0, np.int64),
    traits=_NUMBERS,
    indices=np.zeros(0, np.uint64),
    numbers=_NUMBERS,
    marks=np.zeros((0, 0), np.int64),
    work_rows=0,
    block=0,
)


def mover_of(solvers: Solvers, points: int) -> Mover:
    """For so many points at a time."""
    if not solvers.plan.model.continuous:
        equations = solvers.system.equations
        return NO_MOVER._replace(states=len(equations.states), formula=formula_of(equations))
    kernel = _kernel(solvers, points)
    if isinstance(kernel, RK4Kernel):
        indices, numbers, marks = kernel.tables
        own = NO_MOVER._replace(
            kind=BY_OWN_KERNEL, states=kernel.states, address=address_of(kernel.advance, rk4.SIGNATURE)
        )
        block = kernel.block or min(points, BLOCK)
        return own._replace(indices=indices, numbers=numbers, marks=marks, work_rows=kernel.rows, block=block)
    if not isinstance(kernel, Interpreted):
        raise NoKernel(f"its forecasts have no kernel: {solvers.reason}")
    if isinstance(kernel, AdaptiveKernel) and kernel.always_stiff:
        raise NoKernel("it takes stiff steps")
    return NO_MOVER._replace(
        kind=BY_INTERPRETER,
        states=kernel.states,
        formula=Formula(**vars(kernel.plain.bytecode)),
        address=address_of(kernel.kernel, interpreted.SIGNATURE),
        method=methods.EXPLICIT if isinstance(kernel, AdaptiveKernel) else methods.RK4,
        settings=_settings(kernel),
        groups=kernel.groups,
        traits=kernel.traits,
    )


def room_for(mover: Mover, steps: int, points: int) -> int:
    """The numbers that a forecast may need at once."""
    lanes = methods.LANES * (mover.formula.rows + methods.SLOTS * mover.states + methods.RECORD)
    return lanes + mover.block * (mover.work_rows + 5 * mover.states) + (steps + 2) * mover.states * points


def _kernel(solvers: Solvers, points: int) -> Solver | None:
    kernel, plan = solvers.kernel, solvers.plan
    while isinstance(kernel, Jumping | Stopping):
        kernel = kernel.solver
    if plan.integrator.kind is not RK4 or isinstance(kernel, RK4Kernel) or solvers.system.derive is None:
        return kernel
    long = points == 1 and plan.steps >= MANY_STEPS
    if long and solvers.system.holding is None and (own := _straight_kernel(solvers.system)):
        return own
    return kernel if isinstance(kernel, Interpreted) else InterpretedRK4(solvers.system, plan.integrator)


def _straight_kernel(system: System) -> RK4Kernel | None:
    """For tangent or Lyapunov equations. Writing them out takes as long as hundreds of rows."""

    def written() -> RK4Kernel | None:
        equations = system.equations
        small = len(ordered(equations.rates)) <= FEW_OPERATIONS
        return RK4Kernel(straight(equations), len(equations.states)) if small else None

    rhs = system.rhs
    assert rhs is not None
    # A tape is itself remembered, and so is the same object for as long as the function is the same.
    source = (
        system.rates if isinstance(system.rates, Player) else digest(trace(rhs)),
        len(rhs.inputs),
        rhs.model.process_noise.tolist(),
    )
    return remembered(rhs.model, (straight, system.terms), source, written)


def _settings(kernel: Interpreted) -> np.ndarray:
    """Those that are the same for every interval. A member that turns out stiff ends the stretch of rows."""
    settings = control_settings(kernel.integrator)
    settings[methods.MAX_STEPS] = kernel.integrator.max_steps
    settings[methods.HANDS_OVER], settings[methods.JUMPS] = True, isinstance(kernel, AdaptiveKernel) and kernel.jumps
    return settings
