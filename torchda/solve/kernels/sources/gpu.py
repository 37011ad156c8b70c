"""RK4 steps and a trajectory's moments in Triton, and what adaptive steps share. `gpu_code` adds the rest.

A vector is a tuple with a block of members for each state, so it stays in registers. A kernel moves `values`
(members, variables) in place, and writes the `trajectory` (steps, states, members). In its `table`, the times follow
the `NUMBERS` that `prepare` reads. All are float64.

Each load and store of a block goes through a pointer that a loop carries. For any other, Triton's pass for coalescing
searches the whole kernel in a time that grows with the square of its size: minutes, for twenty states.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import triton
import triton.language as tl
from triton.language.extra import libdevice

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.rules import after_0, after_1, after_2, after_3, rk4_time

Block: TypeAlias = tl.tensor
Values: TypeAlias = tl.tensor  # Of the `rules`.
Pointer: TypeAlias = tl.tensor
Vector: TypeAlias = tl.tuple

# These are generated. `EACH` lists the states, because a comprehension in Triton runs only over its own tuples.
BLOCK: int
STATES: int
VARIABLES: int
NUMBERS: int
EACH: tuple[int, ...]
prepare: Callable[[Vector, Pointer], Vector]
rates: Callable[[Block, Vector, Vector], Vector]
clipped: Callable[[Vector, Vector], Vector]

WIDTH = tl.constexpr(1024)  # The members that `moments` adds at once.

# ruff: noqa: F821


@triton.jit
def own_members(members: int) -> Vector:
    """This program's members, and which of them exist. The others repeat the last, and write nothing."""
    member = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return tl.minimum(member, members - 1), member < members


@triton.jit
def read(first: Pointer, count: tl.constexpr) -> Vector:
    vector = (tl.full([BLOCK], 0.0, tl.float64),) * count
    for _ in range(count):
        vector = vector[1:] + (tl.load(first),)
        first += 1
    return vector


@triton.jit
def write(first: Pointer, stride: int, vector: Vector, mask: Block) -> None:
    for _ in range(len(vector)):
        tl.store(first, vector[0], mask)
        vector = vector[1:] + vector[:1]
        first += stride


@triton.jit
def remainder(a: Block, b: Block) -> Block:
    """It has the sign of `b`, as torch's has. Triton's `%` has that of `a`."""
    rest = libdevice.fmod(a, b)
    return tl.where((rest != 0) & ((rest < 0) != (b < 0)), rest + b, rest)


@triton.jit
def rk4_step(begin: Block, end: Block, y: Vector, known: Vector) -> Vector:
    size = end - begin
    k0 = rates(begin, y, known)
    k1 = rates(rk4_time(1, begin, end), [after_0(y[i], size, k0[i]) for i in tl.tuple(EACH)], known)
    k2 = rates(rk4_time(2, begin, end), [after_1(y[i], size, k0[i], k1[i]) for i in tl.tuple(EACH)], known)
    k3 = rates(end, [after_2(y[i], size, k0[i], k1[i], k2[i]) for i in tl.tuple(EACH)], known)
    return [after_3(y[i], size, k0[i], k1[i], k2[i], k3[i]) for i in tl.tuple(EACH)]


@triton.jit(do_not_specialize=["members", "steps"])
def equal_steps(values: Pointer, table: Pointer, trajectory: Pointer, members: int, steps: int) -> None:
    member, exists = own_members(members)
    own, times = values + member * VARIABLES, table + NUMBERS
    variables = read(own, VARIABLES)
    states, known = variables[:STATES], prepare(variables, table)
    for step in range(steps):
        begin, end = tl.load(times + step).broadcast_to(BLOCK), tl.load(times + step + 1).broadcast_to(BLOCK)
        states = clipped(rk4_step(begin, end, states, known), known)
        write(trajectory + tl.cast(members, tl.int64) * STATES * step + member, members, states, exists)
    write(own, 1, states, exists)


@triton.jit
def weighed(row: tl.tensor, weights: tl.tensor, first: int, members: int, weighted: int) -> tl.tuple:
    """The next members' values and weights. One of weight zero is left out, even if it is NaN."""
    member = first + tl.arange(0, WIDTH)
    exists = member < members
    given = tl.load(weights + member, exists & (tl.broadcast_to(weighted, WIDTH) != 0), other=1.0)
    weight = given * exists.to(tl.float64)
    return tl.load(row + member, weight > 0, other=0.0), weight


@triton.jit(do_not_specialize=["weights", "runs", "members", "weighted"])
def moments(
    trajectory: tl.tensor, weights: tl.tensor, found: tl.tensor, runs: int, members: int, weighted: int
) -> None:
    """From (rows, runs, members) and weights (runs, members) to (2, runs, rows). A program takes one row of one run."""
    program, programs = tl.program_id(0).to(tl.int64), tl.num_programs(0)
    run, count = program % runs, tl.cast(members, tl.float64)
    row, own_weights = trajectory + program * members, weights + run * members
    total = tl.where(weighted != 0, 1.0, count)

    sums = tl.full([WIDTH], 0.0, tl.float64)
    for first in range(0, members, WIDTH):
        value, weight = weighed(row, own_weights, first, members, weighted)
        sums += weight * value
    mean = tl.sum(sums, 0) / total

    squares = tl.full([WIDTH], 0.0, tl.float64)
    for first in range(0, members, WIDTH):
        value, weight = weighed(row, own_weights, first, members, weighted)
        squares += weight * (value - mean) * (value - mean)
    variance = tl.sum(squares, 0) / total * (count / tl.maximum(count - 1, 1.0))

    place = found + run * (programs // runs) + program // runs
    tl.store(place, mean)
    tl.store(place + programs, tl.sqrt(variance))
