"""Where a right-hand side jumps, has a kink or a brief pulse: at which times, and on which surfaces of the states."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import Scalar, Varies, ordered
from torchda.solve.kernels.operations import OPERATIONS, Evaluation, slopes

# Each is exact where its arguments are equal, so a state that rests on a threshold is on the right side of it.
SOFTENED: dict[str, Callable[..., Scalar]] = {
    "gt": lambda ramp, a, b: ramp(a - b),
    "lt": lambda ramp, a, b: ramp(b - a),
    "ge": lambda ramp, a, b: 1 - ramp(b - a),
    "le": lambda ramp, a, b: 1 - ramp(a - b),
    "sign": lambda ramp, a: ramp(a) - ramp(-a),
}
# The same logic on truth values that may lie between 0 and 1.
BLENDED: dict[str, Callable[..., Scalar]] = {
    "where": lambda test, yes, no: test.apply("chain", yes) + (1 - test).apply("chain", no),
    "logical_and": lambda a, b: a.apply("minimum", b),
    "logical_or": lambda a, b: a.apply("maximum", b),
    "logical_not": lambda a: 1 - a,
}

# These can make something brief of something slow, as a division can. The first do it where their argument is zero.
STEPS = {"sigmoid", "tanh", "erf", "erfc", "atan", "cosh"}
STEEP = {*STEPS, "exp", "expm1", "pow", "reciprocal", "rsqrt"}
BENDS = {"square", "cube", "hypot"}
WAVES = {"sin", "cos"}
QUARTER = math.pi / 2


def until_switch(equations: Equations, horizon: Scalar) -> Scalar:
    """The time from now to the next switch that depends on no state, or the middle of a smooth pulse. Or infinity.

    Each edge is followed along its tangent, which is exact for one that is linear up to the next switch, as that of
    `t % 24 < 0.5` is. For a curved one it is a step of Newton's method, no longer than `horizon`, and shortened by
    twice its error so that the stops close in on the switch from before it.
    """
    graph, time, waits = equations.graph, equations.time, []
    pulses, switches = centres(_forcing(equations.rates), time), edges_in_time(equations.rates)
    for edge, switching in (dict.fromkeys(pulses, False) | dict.fromkeys(switches, True)).items():
        if (speed := slopes(edge, Varies.TIME).get(time)) is None:
            continue
        wait = -edge / speed
        if (bend := slopes(speed, Varies.TIME).get(time)) is not None:
            wait = wait * (1 + 2 * (wait * bend / speed).apply("abs")).apply("rsqrt")
            if switching:
                waits.append(graph.apply("where", speed.apply("ne", 0.0), horizon, math.inf))
        waits.append(graph.apply("where", wait.apply("gt", 0.0), wait, math.inf))
    return reduce(lambda a, b: a.apply("minimum", b), waits, graph.constant(math.inf))


def edges_in_time(rates: Sequence[Scalar]) -> list[Scalar]:
    """The functions of the time at whose zeros the rates jump or have a kink."""
    return [edge for own in _forcing(rates) for edge in OPERATIONS[own.operation].edges(own, *own.arguments)]


def switches_move(equations: Equations) -> bool:
    """Whether the time of a switch depends on a parameter."""
    return bool(replace(equations, rates=edges_in_time(equations.rates)).read)


def _forcing(rates: Sequence[Scalar]) -> list[Scalar]:
    return [own for own in ordered(rates, Varies.TIME) if own.varies == Varies.TIME and own.arguments]


def jumps_with_states(equations: Equations) -> bool:
    return any(scalar.operation in SOFTENED for scalar in ordered(equations.rates, Varies.STATE))


def softened(equations: Equations, widths: list[Scalar]) -> list[Scalar]:
    """The rates with each jump on the states spread over a ramp, of these widths in each state. Zero leaves a jump.

    A state that is pushed onto a threshold from both sides, as a full tank's level is, makes every solver chatter. On
    a ramp it comes to rest where the two pushes balance, which is Filippov's solution, and the problem is just stiff.
    """
    graph, width_of = equations.graph, dict(zip(equations.states, widths, strict=True))

    def ramp(edge: Scalar) -> Scalar:
        reach = (slope.apply("abs") * width_of.get(leaf, 0.0) for leaf, slope in slopes(edge, Varies.STATE).items())
        return graph.apply("where", edge.apply("gt", 0.0), (edge / graph.total(reach)).apply("minimum", 1.0), 0.0)

    new: dict[Scalar, Scalar] = {}
    soft: set[Scalar] = set()
    for scalar in ordered(equations.rates, Varies.STATE):
        name, arguments = scalar.operation, [new.get(argument, argument) for argument in scalar.arguments]
        if name in SOFTENED:
            new[scalar] = SOFTENED[name](ramp, *arguments)
        elif name in BLENDED and soft.intersection(scalar.arguments[:1] if name == "where" else scalar.arguments):
            new[scalar] = BLENDED[name](*arguments)
        else:
            new[scalar] = graph.apply(name, *arguments) if arguments else scalar
            continue
        if name not in ("sign", "where"):
            soft.add(scalar)
    return [new.get(rate, rate) for rate in equations.rates]


class Ramps:
    """The softened rates in torch. Each argument's first axis runs over its leaves, and the others broadcast."""

    def __init__(self, equations: Equations, held: Callable[[list[Scalar]], list[Scalar]]) -> None:
        widths = [equations.graph.leaf(Varies.RAMP) for _ in equations.states]
        self.leaves = [equations.time, *equations.states, *widths, *equations.parameters, *equations.shared]
        self.evaluation = Evaluation(held(softened(equations, widths)))

    def __call__(self, time: Tensor, states: Tensor, widths: Tensor, parameters: Tensor, shared: Tensor) -> Tensor:
        values = [time, *states, *widths, *parameters, *shared]
        return torch.stack(self.evaluation(dict(zip(self.leaves, values, strict=True)), states[0]))


def centres(forcing: Sequence[Scalar], time: Scalar) -> list[Scalar]:
    """Functions at whose zeros a pulse may stand. `forcing` holds all operations that vary with the time alone.

    All the stages of a step may fall beside one. A step that ends in it shows it to the error control.
    They are what changes its sign inside a steep function, such as the `t − 13` of `exp(−((t − 13) / 0.1)²)`, and the
    distances to the zeros, crests and troughs of the waves in there.
    """
    steep = [own for own in forcing if own.operation in STEEP]
    steep += [own.arguments[1] for own in forcing if own.operation == "div"]
    found = []
    for scalar in ordered(steep, Varies.TIME):
        if scalar.operation in WAVES:
            phase = scalar.arguments[0].apply("remainder", QUARTER)
            found += [phase, phase - QUARTER]
        elif scalar.operation in STEEP | BENDS or (scalar.operation == "mul" and _all_vary(scalar)):
            found += [edge for argument in scalar.arguments for edge in _crossings(argument)]
        if scalar.operation == "exp" and _is_parabola(scalar.arguments[0], time):
            found.append(slopes(scalar.arguments[0], Varies.TIME)[time])
    return found


def _all_vary(scalar: Scalar) -> bool:
    return all(argument.varies for argument in scalar.arguments)


def _crossings(scalar: Scalar) -> Iterator[Scalar]:
    """The part that may pass through zero, if it is a logarithm or is shifted by a steady amount."""
    while scalar.operation in ("mul", "div", "neg", "positive") and scalar.varies:
        varying = [argument for argument in scalar.arguments if argument.varies]
        if len(varying) > 1:
            return
        (scalar,) = varying
    shifted = scalar.operation in ("add", "sub") and not _all_vary(scalar)
    if scalar.varies and (shifted or scalar.operation in ("log", "log2", "log10") or _is_sawtooth(scalar)):
        yield scalar


def _is_sawtooth(scalar: Scalar) -> bool:
    """As `t − 24 floor(t / 24 + 0.5)` is."""
    steps = any(own.operation in ("floor", "ceil", "round") for own in ordered([scalar], Varies.TIME))
    return steps and scalar.operation in ("add", "sub")


def _is_parabola(scalar: Scalar, time: Scalar) -> bool:
    for _ in range(2):
        if (slope := slopes(scalar, Varies.TIME).get(time)) is None:
            return False
        scalar = slope
    return not scalar.varies
