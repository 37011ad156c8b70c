"""The kernel that plays any polynomial tape. Its text follows that of `rk4`."""

from typing import TYPE_CHECKING, Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import entry, helper
    from torchda.solve.kernels.sources.rk4 import after_0, after_1, after_2, after_3

LANES = 8  # Expansions are advanced this many at a time, side by side in memory.
ADD, SUB, MUL, SCALE, FILL, ACCUMULATE, KEEP = range(7)


@intrinsic
def product_term(
    typing: Any, work: Any, out: Any, a: Any, b: Any, pairs: Any, weights: Any, first: Any, end: Any
) -> Any:
    """work[out] = Σ weights[e] · (work[a + i] · work[b + j] + work[a + j] · work[b + i]), with (i, j) = pairs[e].

    It is written with vector types, because numba's loops cannot keep the sum of all lanes in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(index: int) -> Any:
            return context.make_array(signature.args[index])(context, builder, arguments[index]).data

        vector, fused = ir.VectorType(ir.DoubleType(), LANES), ("contract",)
        cells, indices, factors = builder.bitcast(data(0), vector.as_pointer()), data(4), data(5)
        total = cgutils.alloca_once(builder, vector)
        builder.store(vector([0.0] * LANES), total)
        with cgutils.for_range(builder, arguments[7], start=arguments[6]) as loop:
            pair = builder.gep(indices, [builder.add(loop.index, loop.index)])
            i, j = (builder.sext(builder.load(builder.gep(pair, [cgutils.intp_t(n)])), cgutils.intp_t) for n in (0, 1))
            ai, bj, aj, bi = (
                builder.load(builder.gep(cells, [builder.add(arguments[row], term)]), align=8)
                for row, term in ((2, i), (3, j), (2, j), (3, i))
            )
            both = builder.fadd(builder.fmul(ai, bj, flags=fused), builder.fmul(aj, bi, flags=fused), flags=fused)
            weight, spread = builder.load(builder.gep(factors, [loop.index])), vector(ir.Undefined)
            for lane in range(LANES):
                spread = builder.insert_element(spread, weight, cgutils.int32_t(lane))
            builder.store(
                builder.fadd(builder.load(total), builder.fmul(spread, both, flags=fused), flags=fused), total
            )
        builder.store(builder.load(total), builder.gep(cells, [arguments[1]]), align=8)

    return numba.void(work, out, a, b, pairs, weights, first, end), generate


@helper
def play(code: ndarray, numbers: ndarray, work: ndarray, starts: ndarray, pairs: ndarray, weights: ndarray) -> None:
    terms, size = len(starts) - 1, work.shape[1]
    for line in range(len(code)):
        operation, out, a, b = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if operation == MUL:
            for k in range(terms):
                product_term(work, out * terms + k, a * terms, b * terms, pairs, weights, starts[k], starts[k + 1])
        elif operation == SCALE:
            factor = numbers[b]
            for i in range(size):
                work[out, i] = work[a, i] * factor
        elif operation == KEEP:
            for i in range(size):
                work[out, i] = work[a, i] if numbers[b] != 0 else 0.0
        elif operation == FILL:
            for i in range(size):
                work[out, i] = 0.0
            for i in range(LANES):
                work[out, i] = numbers[b]
        elif operation == ACCUMULATE:
            for i in range(size):
                work[out, i] += work[a, i]
        else:
            sign = 1.0 if operation == ADD else -1.0
            for i in range(size):
                work[out, i] = work[a, i] + sign * work[b, i]


@entry
def advance_series(
    first: int,
    last: int,
    values: ndarray,  # (variables · terms, batch)
    sizes: ndarray,  # Of the steps. Without any, the rates are wanted.
    numbers: ndarray,  # (4 · steps or 1, numbers)
    code: ndarray,  # (lines, 4): operation, target and operands
    outputs: ndarray,
    starts: ndarray,  # Where each term's entries start in `pairs` and `weights`.
    pairs: ndarray,
    weights: ndarray,
    work: ndarray,  # (rows, terms · LANES)
    k: ndarray,  # (5, states, terms · LANES): the four rates, and the state
    results: ndarray,  # (steps or 1, states · terms, batch)
) -> None:
    """Does the blocks of lanes from `first` to `last`."""
    terms, states, size = len(starts) - 1, len(outputs), work.shape[1]
    for block in range(first, last):
        begin = block * LANES
        width = min(LANES, values.shape[1] - begin)
        for row in range(len(values) // terms):
            for term in range(terms):
                for lane in range(LANES):
                    work[row, term * LANES + lane] = values[row * terms + term, begin + min(lane, width - 1)]
        for step in range(len(results)):
            for stage in range(4 if len(sizes) else 1):
                play(code, numbers[(4 * step + stage) % len(numbers)], work, starts, pairs, weights)
                for row in range(states):
                    source = outputs[row]
                    for i in range(size):
                        k[stage, row, i] = work[source, i]
                for row in range(states if len(sizes) else 0):
                    h = sizes[step]
                    if stage == 0:
                        for i in range(size):
                            k[4, row, i] = work[row, i]
                        for i in range(size):
                            work[row, i] = after_0(k[4, row, i], h, k[0, row, i])
                    elif stage == 1:
                        for i in range(size):
                            work[row, i] = after_1(k[4, row, i], h, k[0, row, i], k[1, row, i])
                    elif stage == 2:
                        for i in range(size):
                            work[row, i] = after_2(k[4, row, i], h, k[0, row, i], k[1, row, i], k[2, row, i])
                    else:
                        for i in range(size):
                            work[row, i] = after_3(
                                k[4, row, i], h, k[0, row, i], k[1, row, i], k[2, row, i], k[3, row, i]
                            )
            done = work if len(sizes) else k[0]
            for row in range(states):
                for term in range(terms):
                    for lane in range(width):
                        results[step, row * terms + term, begin + lane] = done[row, term * LANES + lane]
