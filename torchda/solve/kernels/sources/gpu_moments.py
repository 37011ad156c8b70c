"""The mean and spread of a trajectory in Triton, as `beliefs.ensemble.moments` has them. This text stands alone."""

import triton
import triton.language as tl

WIDTH = tl.constexpr(1024)


@triton.jit
def weighed(row: tl.tensor, weights: tl.tensor, first: int, members: int, weighted: int) -> tl.tuple:
    """The next members' values and weights. One of weight zero is left out, even if it is NaN."""
    member = first + tl.arange(0, WIDTH)
    exists = member < members
    weight = tl.load(weights + member, exists & (tl.broadcast_to(weighted, WIDTH) != 0), other=1.0) * exists.to(
        tl.float64
    )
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
