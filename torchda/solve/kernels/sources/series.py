"""The kernel that plays any polynomial tape, with an expansion in each lane. It follows `lanes` and `rk4`."""

from typing import TYPE_CHECKING

from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.compiled.rk4 import LANES
    from torchda.solve.kernels.sources.common import entry, helper
    from torchda.solve.kernels.sources.lanes import Pointer, Rows, pointer, rows, spread
    from torchda.solve.kernels.sources.rk4 import next_stage

ADD, SUB, MUL, SCALE, FILL, ACCUMULATE, KEEP = range(7)


@helper
def play(code: ndarray, numbers: ndarray, work: Rows, starts: ndarray, pairs: Pointer, weights: Pointer) -> None:
    """`work` has a row for each term of each of the tape's rows."""
    terms = len(starts) - 1
    for line in range(len(code)):
        operation, out, a, b = code[line, 0], terms * code[line, 1], terms * code[line, 2], terms * code[line, 3]
        number = numbers[code[line, 3]] if operation in (SCALE, FILL, KEEP) else 0.0
        for term in range(terms):
            value = spread(0.0)
            if operation == MUL:
                for at in range(starts[term], starts[term + 1]):
                    i, j = pairs[2 * at], pairs[2 * at + 1]
                    value = value + weights[at] * (work[a + i] * work[b + j] + work[a + j] * work[b + i])
            elif operation == ADD:
                value = work[a + term] + work[b + term]
            elif operation == SUB:
                value = work[a + term] - work[b + term]
            elif operation == SCALE:
                value = work[a + term] * number
            elif operation == ACCUMULATE:
                value = work[out + term] + work[a + term]
            elif operation == FILL and term == 0:
                value = spread(number)
            elif operation == KEEP and number != 0:
                value = work[a + term]
            work[out + term] = value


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
                known = numbers[(4 * step + stage) % len(numbers)]
                play(code, known, rows(work), starts, pointer(pairs), pointer(weights))
                for row in range(states):
                    source = outputs[row]
                    for i in range(size):
                        k[stage, row, i] = work[source, i]
                if len(sizes):
                    next_stage(stage, sizes[step], work, k, size)
            done = work if len(sizes) else k[0]
            for row in range(states):
                for term in range(terms):
                    for lane in range(width):
                        results[step, row * terms + term, begin + lane] = done[row, term * LANES + lane]
