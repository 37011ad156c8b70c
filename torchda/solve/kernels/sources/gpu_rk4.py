"""Equal steps in Triton. This text follows that of `gpu`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.gpu import *  # noqa: F403

# ruff: noqa: F405


@triton.jit
def rk4_step(begin: Block, end: Block, y: Vector, known: Vector) -> Vector:
    """The 3/8 rule, rounded exactly as torchdiffeq's is."""
    size = end - begin
    k1 = rates(begin, y, known)
    k2 = rates(begin + size * (1 / 3), [y[i] + size * k1[i] * (1 / 3) for i in tl.tuple(EACH)], known)
    k3 = rates(begin + size * (2 / 3), [y[i] + size * (k2[i] - k1[i] * (1 / 3)) for i in tl.tuple(EACH)], known)
    k4 = rates(end, [y[i] + size * (k1[i] - k2[i] + k3[i]) for i in tl.tuple(EACH)], known)
    return [y[i] + (k1[i] + 3 * (k2[i] + k3[i]) + k4[i]) * size * 0.125 for i in tl.tuple(EACH)]


@triton.jit(do_not_specialize=["members", "steps"])
def solve(values: Pointer, table: Pointer, trajectory: Pointer, members: int, steps: int) -> None:
    member, exists = own_members(members)
    own, times = values + member * VARIABLES, table + NUMBERS
    variables = read(own, VARIABLES)
    states, known = variables[:STATES], prepare(variables, table)
    for step in range(steps):
        begin, end = tl.load(times + step).broadcast_to(BLOCK), tl.load(times + step + 1).broadcast_to(BLOCK)
        states = clipped(rk4_step(begin, end, states, known), known)
        write(trajectory + tl.cast(members, tl.int64) * STATES * step + member, members, states, exists)
    write(own, 1, states, exists)
