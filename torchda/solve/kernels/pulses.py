"""Where a smooth function of time may have a pulse so brief that all the stages of a step fall beside it.

A step that ends in the pulse shows it to the error control, which does the rest.
"""

import math
from collections.abc import Iterator, Sequence

from torchda.solve.kernels.graph import Scalar, Varies, ordered, slopes

# These can make something brief of something slow, as a division can. The first do it where their argument is zero.
STEPS = {"sigmoid", "tanh", "erf", "erfc", "atan", "cosh"}
STEEP = {*STEPS, "exp", "expm1", "pow", "reciprocal", "rsqrt"}
BENDS = {"square", "cube", "hypot"}
WAVES = {"sin", "cos"}
QUARTER = math.pi / 2


def centres(forcing: Sequence[Scalar], time: Scalar) -> list[Scalar]:
    """Functions at whose zeros a pulse may stand. `forcing` holds all operations that vary with the time alone.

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
    steps = any(own.operation in ("floor", "ceil") for own in ordered([scalar], Varies.TIME))
    return steps and scalar.operation in ("add", "sub")


def _is_parabola(scalar: Scalar, time: Scalar) -> bool:
    for _ in range(2):
        if (slope := slopes(scalar, Varies.TIME).get(time)) is None:
            return False
        scalar = slope
    return not scalar.varies
