"""The twins of `models/laws.py` for one draw, and a random map's steps. `play` and those constants come before it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray, uint64

if TYPE_CHECKING:
    from torchda.models.laws import INVERTED, NEGLIGIBLE, STIRLING
    from torchda.solve.kernels.sources.common import entry, helper, rule
    from torchda.solve.kernels.sources.elementary import logarithm, multiply_add
    from torchda.solve.kernels.sources.lanes import (
        Pointer,
        Rows,
        absolute,
        bits,
        first_lane,
        pointer,
        root,
        rows,
        spread,
        where,
    )
    from torchda.solve.kernels.sources.methods import LANES

# ruff: noqa: F821
play: Callable[[Pointer, int, int, Rows, int], None]
NEXT_KEY: uint64
NEXT_NUMBER: uint64
MIXER: tuple[tuple[uint64, uint64], ...]
OPCODES: tuple[int, ...]  # Those of the laws, in the order of `LAWS`.

# Wichura's (1988) ratios of polynomials for the normal quantile: by falling power, the terms above and below.
CENTRAL = 0.425  # The first holds so far from a half.
CENTRE = (
    (2509.0809287301227, 5226.495278852854),
    (33430.57558358813, 28729.085735721943),
    (67265.7709270087, 39307.89580009271),
    (45921.95393154987, 21213.794301586597),
    (13731.69376550946, 5394.196021424751),
    (1971.5909503065513, 687.1870074920579),
    (133.14166789178438, 42.31333070160091),
    (3.3871328727963665, 1.0),
)
TAIL = (
    (0.0007745450142783414, 1.0507500716444169e-09),
    (0.022723844989269184, 0.0005475938084995345),
    (0.2417807251774506, 0.015198666563616457),
    (1.2704582524523684, 0.14810397642748008),
    (3.6478483247632045, 0.6897673349851),
    (5.769497221460691, 1.6763848301838038),
    (4.630337846156546, 2.053191626637759),
    (1.4234371107496835, 1.0),
)
FAR_TAIL = (
    (2.0103343992922881e-07, 2.0442631033899397e-15),
    (2.7115555687434876e-05, 1.421511758316446e-07),
    (0.0012426609473880784, 1.8463183175100548e-05),
    (0.026532189526576124, 0.0007868691311456133),
    (0.29656057182850487, 0.014875361290850615),
    (1.7848265399172913, 0.1369298809227358),
    (5.463784911164114, 0.599832206555888),
    (6.657904643501103, 1.0),
)


@rule
def uniform(counter: uint64, number: int) -> float:
    mixed = counter + uint64(number) * NEXT_NUMBER
    for shift, factor in MIXER:
        mixed = (mixed ^ (mixed >> shift)) * factor
    return (float(np.int64((mixed ^ (mixed >> uint64(31))) >> uint64(12))) + 0.5) * 2.0**-52


@helper
def ratio(terms: tuple[tuple[float, float], ...], x: float) -> float:
    above, below = 0.0, 0.0
    for upper, lower in terms:
        above, below = above * x + upper, below * x + lower
    return above / below


@helper
def in_tail(off: float) -> float:
    """The normal quantile of a half plus `off`."""
    depth = math.sqrt(-math.log(0.5 - abs(off)))
    return math.copysign(ratio(TAIL, depth - 1.6) if depth <= 5 else ratio(FAR_TAIL, depth - 5), off)


@rule
def normal(counter: uint64, number: int) -> float:
    off = uniform(counter, number) - 0.5
    return in_tail(off) if abs(off) > CENTRAL else off * ratio(CENTRE, CENTRAL**2 - off * off)


@helper
def to_normal(work: Rows, row: int) -> None:
    """Turns a row of uniform numbers into their quantiles, all at once but for the few in the far tail."""
    off = work[row] - 0.5
    central, depth = absolute(off) <= CENTRAL, root(0.0 - logarithm(0.5 - absolute(off)))
    x, above, below = where(central, CENTRAL**2 - off * off, depth - 1.6), spread(0.0), spread(0.0)
    for power in range(len(CENTRE)):
        above = multiply_add(above, x, where(central, CENTRE[power][0], TAIL[power][0]))
        below = multiply_add(below, x, where(central, CENTRE[power][1], TAIL[power][1]))
    factor, far = where(central, off, where(off < 0, -1.0, 1.0)), bits(depth > 5)
    work[row] = where(depth > 5, off, factor * (above / below))
    while far:
        lane = first_lane(far)
        work[row, lane], far = in_tail(work[row, lane]), far & (far - 1)


@helper
def gamma(counter: uint64, shape: float) -> float:
    if not 0 <= shape < math.inf:
        return math.nan
    centre, number = shape + (shape < 1) - 1 / 3, 0
    while True:
        z = normal(counter, number)
        y = z / math.sqrt(9 * centre)
        if math.log(uniform(counter, number + 1)) < z * z / 2 + centre * (3 * math.log1p(y) - y * (3 + y * (3 + y))):
            draw = centre * (1 + y) * (1 + y) * (1 + y)
            return draw * math.exp(math.log(uniform(counter, -1)) / abs(shape)) if shape < 1 else draw
        number += 2


@helper
def log_poisson(count: float, mean: float) -> float:
    positive = max(count, 1.0)
    if count < STIRLING:
        rest = math.lgamma(positive + 1) - count * math.log(positive) + count
    else:
        rest = math.log(2 * math.pi * count) / 2 + (1 / 12 - 1 / (360 * count * count)) / count
    return count - mean - count * math.log1p((positive - mean) / mean) - rest


@rule
def log_binomial(count: float, size: float, chance: float) -> float:
    return log_poisson(count, size * chance) + log_poisson(size - count, size * (1 - chance))


@rule
def by_inversion(counter: uint64, chance: float, first: float, fall: float) -> float:
    left, count = uniform(counter, 0) - chance, 0.0
    while left > 0:
        chance = chance * (first - count * fall) / (count + 1)
        if chance <= NEGLIGIBLE:
            break
        left, count = left - chance, count + 1
    return count


@rule
def under_hat(
    counter: uint64, number: int, a: float, b: float, centre: float, area: float, squeeze: float
) -> tuple[float, float]:
    """The count and the height. That is zero within Hörmann's squeeze, where no probability need be computed."""
    u, v = uniform(counter, number) - 0.5, uniform(counter, number + 1)
    margin = 0.5 - abs(u)
    count = np.floor((2 * a / margin + b) * u + centre)
    return count, 0.0 if margin >= 0.07 and v <= squeeze else v * area / (a / (margin * margin) + b)


@helper
def poisson(counter: uint64, mean: float) -> float:
    if not 0 <= mean < math.inf:
        return math.nan
    if mean < INVERTED:
        return by_inversion(counter, math.exp(-mean), mean, 0.0)
    b, number = 0.931 + 2.53 * math.sqrt(mean), 0
    a, area = -0.059 + 0.02483 * b, 1.01 * (1.1239 + 1.1328 / (b - 3.4))
    squeeze = 0.98 * (0.9277 - 3.6224 / (b - 2))  # Lower than Hörmann's, to stay under the probabilities.
    while True:
        count, height = under_hat(counter, number, a, b, mean + 0.43, area, squeeze)
        if count >= 0 and (height == 0 or math.log(height) <= log_poisson(count, mean)):
            return count
        number += 2


@helper
def binomial(counter: uint64, size: float, chance: float) -> float:
    if not (0 <= size < math.inf and size == np.floor(size) and 0 <= chance <= 1):
        return math.nan
    rarer, count = min(chance, 1 - chance), 0.0
    mean = size * rarer
    if mean >= INVERTED:
        spread = math.sqrt(mean * (1 - rarer))
        b, number = 1.15 + 2.53 * spread, 0
        a, area, mode = -0.0873 + 0.0248 * b + 0.01 * rarer, (2.83 + 5.1 / b) * spread, np.floor((size + 1) * rarer)
        while True:
            count, height = under_hat(counter, number, a, b, mean + 0.5, area, 0.92 - 4.2 / b)
            if 0 <= count <= size and (
                height == 0 or math.log(height) <= log_binomial(count, size, rarer) - log_binomial(mode, size, rarer)
            ):
                break
            number += 2
    elif mean > 0:
        odds = rarer / (1 - rarer)
        count = min(by_inversion(counter, math.exp(size * math.log1p(-rarer)), size * odds, odds), size)
    return size - count if chance > 0.5 else count


@rule
def drawn(opcode: int, counter: uint64, first: float, second: float) -> float:
    if opcode == OPCODES[2]:
        return gamma(counter, first)
    return poisson(counter, first) if opcode == OPCODES[3] else binomial(counter, first, second)


@rule
def draw(code: Pointer, line: int, work: Rows, width: int, counters: Pointer, offsets: Pointer) -> None:
    """Does an instruction whose opcode is a law's."""
    opcode, target, offset = code[5 * line], code[5 * line + 1], offsets[code[5 * line + 2]]
    if opcode <= OPCODES[1]:  # A loop of its own runs as SIMD.
        for lane in range(LANES):
            work[target, lane] = uniform(counters[lane] + offset, 0)
    else:
        a, b = code[5 * line + 3], code[5 * line + 4]
        for lane in range(width):
            work[target, lane] = drawn(opcode, counters[lane] + offset, work[a, lane], work[b, lane])
    if opcode == OPCODES[1]:
        to_normal(work, target)


@rule
def one_step(
    code: Pointer,
    marks: Pointer,
    results: ndarray,
    work: Rows,
    spare: int,
    width: int,
    counters: Pointer,
    offsets: Pointer,
) -> None:
    """Of the states in `work`. A map's own kernel has another in its place."""
    played = marks[1]
    for line in range(marks[1], marks[2]):
        if code[5 * line] >= OPCODES[0]:
            play(code, played, line, work, width)
            draw(code, line, work, width, counters, offsets)
            played = line + 1
    play(code, played, marks[2], work, width)
    for row in range(len(results)):
        work[spare + row] = work[results[row]]
    for row in range(len(results)):  # Only now, since one state's result may be another state as it was.
        work[1 + row] = work[spare + row]


@entry
def take_steps(
    first: int,
    last: int,
    states: ndarray,  # (states, members), of which this call takes the blocks from `first` to `last`.
    parameters: ndarray,  # (parameters + 1, members), with the keys.
    times: ndarray,  # At which the steps begin.
    timed: ndarray,  # (values, steps): what changes with time alone.
    number: int,  # Of the first of those steps, within the forecast.
    offsets: ndarray,  # By the row of a draw's label: what its counter has beyond the key's.
    code: ndarray,
    marks: ndarray,
    results: ndarray,
    room: ndarray,  # The bytecode's workspace: the time, the states, the parameters, `timed`, more, and spare states.
    trajectory: ndarray,  # (steps, states, members), which may have room for the last steps only.
) -> None:
    work, lines, (size, members), keys = rows(room), pointer(code), states.shape, parameters[-1]
    counters, spare, unkept = np.zeros(LANES, np.uint64), len(room) - size, len(times) - len(trajectory)
    for block in range(first, last):
        begin = block * LANES
        width = min(members - begin, LANES)
        for lane in range(width):
            counters[lane] = uint64(np.int64(keys[begin + lane]) + number) * NEXT_KEY
        for row in range(size + len(parameters) - 1):
            given = states[row, begin:] if row < size else parameters[row - size, begin:]
            for lane in range(width):
                work[1 + row, lane] = given[lane]
        play(lines, marks[0], marks[1], work, width)
        for step in range(len(times)):
            work[0] = times[step]
            for row in range(len(timed)):
                work[size + len(parameters) + row] = timed[row, step]
            one_step(lines, pointer(marks), results, work, spare, width, pointer(counters), pointer(offsets))
            for lane in range(LANES):
                counters[lane] += NEXT_KEY
            if step >= unkept:
                for row in range(size):
                    stored = trajectory[step - unkept, row, begin:]
                    for lane in range(width):
                        stored[lane] = work[1 + row, lane]
