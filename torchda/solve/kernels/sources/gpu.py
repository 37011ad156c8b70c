"""What the Triton kernels that take steps share. The code that `gpu_code` generates comes after their text.

A vector is a tuple with a block of members for each state, so it stays in registers. A kernel moves `values`
(members, variables) in place, and writes the `trajectory` (steps, states, members). In its `table`, the times follow
the `NUMBERS` that `prepare` reads. All are float64.

Each load and store of a block goes through a pointer that a loop carries. For any other, Triton's pass for coalescing
searches the whole kernel in a time that grows with the square of its size: minutes, for twenty states.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

Block: TypeAlias = tl.tensor
Pointer: TypeAlias = tl.tensor
Vector: TypeAlias = tl.tuple

# `gpu_launch` gives these, and the numbers in `methods`.
BLOCK: int
libdevice: Any
# These are generated. `EACH` lists the states, because a comprehension in Triton runs only over its own tuples.
STATES: int
VARIABLES: int
NUMBERS: int
EACH: tuple[int, ...]
prepare: Callable[[Vector, Pointer], Vector]
rates: Callable[[Block, Vector, Vector], Vector]
clipped: Callable[[Vector, Vector], Vector]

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
