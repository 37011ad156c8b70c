"""The exponential and the logarithm on lanes, to within two roundings. The library's take one lane at a time."""

import math
from typing import TYPE_CHECKING

from llvmlite import ir

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import rule
    from torchda.solve.kernels.sources.lanes import VECTOR, Lanes, larger, lifted, of_llvm, smaller, spread
    from torchda.solve.kernels.sources.methods import LANES

PATTERNS = ir.VectorType(ir.IntType(64), LANES)
FRACTION, BIAS = 52, 1023  # Of a float64: the bits after the point, and what its exponent is stored with.
WHOLE = 1.5 * 2.0**FRACTION  # A number that is added to this is rounded, and then stands in the lowest bits.
LOG_TWO, LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10  # A whole multiple of the first is exact.
OF_EXP = tuple(1 / math.factorial(power) for power in range(13, -1, -1))  # Taylor's coefficients, by falling power.
OF_ATANH = tuple(2 / power for power in range(21, 0, -2))


def _power_of_two(builder: ir.IRBuilder, exponent: ir.Value) -> ir.Value:
    stored = builder.bitcast(builder.fadd(exponent, VECTOR([WHOLE + BIAS] * LANES)), PATTERNS)
    return builder.bitcast(builder.shl(stored, PATTERNS([FRACTION] * LANES)), VECTOR)


def _exponent(builder: ir.IRBuilder, positive: ir.Value) -> ir.Value:
    stored = builder.lshr(builder.bitcast(positive, PATTERNS), PATTERNS([FRACTION] * LANES))
    whole = builder.bitcast(builder.or_(stored, builder.bitcast(VECTOR([WHOLE] * LANES), PATTERNS)), VECTOR)
    return builder.fsub(whole, VECTOR([WHOLE + BIAS] * LANES))


power_of_two, exponent_of, multiply_add = lifted(_power_of_two), lifted(_exponent), lifted(of_llvm("fmuladd", 3))


@rule
def polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    total = spread(coefficients[0])
    for place in range(1, len(coefficients)):
        total = multiply_add(total, x, coefficients[place])
    return total


@rule
def exponential(x: Lanes) -> Lanes:
    x = smaller(larger(x, -750.0), 710.0)
    doublings = (x * (1 / math.log(2)) + WHOLE) - WHOLE
    half = (0.5 * doublings + WHOLE) - WHOLE  # In two factors, so that the result can underflow and overflow.
    rest = polynomial(OF_EXP, x - doublings * LOG_TWO - doublings * LOG_TWO_REST)
    return rest * power_of_two(half) * power_of_two(doublings - half)


@rule
def logarithm(x: Lanes) -> Lanes:
    """Of numbers between 1e-300 and 1e300 alone."""
    doublings = exponent_of(math.sqrt(2) * x)
    near_one = x * power_of_two(0.0 - doublings)
    s = (near_one - 1) / (near_one + 1)
    return multiply_add(doublings, math.log(2), s * polynomial(OF_ATANH, s * s))
