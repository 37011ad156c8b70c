"""Dormand-Prince steps in Triton, each member's own, by the rules of `control` and `tolerance`. This follows `gpu`.

In the table, the times are followed by the settings and then by the stops, of which the last is the end.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.gpu import *  # noqa: F403
    from torchda.solve.kernels.sources.methods import *  # noqa: F403

# ruff: noqa: F405, F821
until_switch: Callable[[Block, Block, Vector], Block]
tolerances: Callable[[Vector, Vector, Block, Vector], Vector]
births: Callable[[Vector, Vector, Vector], Vector]
tops: Callable[[Vector, Vector], Vector]
jittered: Callable[[Vector, Vector], Vector]
mattering: Callable[[Vector, Vector, Vector], Vector]

INFINITY = tl.constexpr(float("inf"))
RUNNING = EXHAUSTED  # The status of a member that is still on its way when the steps run out.


@triton.jit
def anyone(condition: Block) -> Block:
    return tl.max(condition.to(tl.int32), 0) > 0


@triton.jit
def chosen(condition: Block, yes: Vector, no: Vector) -> Vector:
    return [tl.where(condition, yes[i], no[i]) for i in tl.tuple(EACH)]


@triton.jit
def all_finite(vector: Vector) -> Block:
    finite = tl.abs(vector[0]) < INFINITY
    for i in tl.static_range(1, len(vector)):
        finite &= tl.abs(vector[i]) < INFINITY
    return finite


@triton.jit
def next_stop(earliest: Block, stops: Pointer, count: int, horizon: Block, margin: Block, known: Vector) -> Block:
    """The next of the given stops, or a switch before that."""
    stop = tl.load(stops + count - 1).broadcast_to(BLOCK)
    for index in range(count - 1):
        given = tl.load(stops + index).broadcast_to(BLOCK)
        stop = tl.where((given > earliest) & (given < stop), given, stop)
    switch = earliest + until_switch(earliest, horizon, known)
    return tl.where(switch < stop - margin, switch, stop)


@triton.jit
def moment(begin: Block, elapsed: Block, stop: Block, margin: Block) -> Block:
    """It keeps clear of both stops, so that a switch there has one side only."""
    return tl.minimum(tl.maximum(begin + elapsed, begin + margin), stop - margin)


@triton.jit
def first_tolerances(states: Vector, rate: Vector, span: Block, rtol: Block, atol: Block, known: Vector) -> tl.tuple:
    """The coarsest tolerances, and the sizes that states count as while they leave zero."""
    reach = [span * tl.abs(rate[i]) for i in tl.tuple(EACH)]
    own = tolerances(states, reach, rtol, known)
    return [tl.where(atol > 0, atol, own[i]) for i in tl.tuple(EACH)], births(states, reach, known)


@triton.jit
def grown(tolerance: Vector, states: Vector, share: Block) -> Vector:
    return [tl.maximum(tolerance[i], share * tl.abs(states[i])) for i in tl.tuple(EACH)]


@triton.jit
def noise_of(time: Block, states: Vector, rate: Vector, known: Vector) -> Vector:
    moved = rates(time, jittered(states, known), known)
    change = [tl.abs(moved[i] - rate[i]) for i in tl.tuple(EACH)]
    return [tl.where(change[i] < INFINITY, change[i] * (NOISY_ROUNDINGS / JITTERS), 0.0) for i in tl.tuple(EACH)]


@triton.jit
def least_size(size: Block, top: Block, foldings: Block, matters: Block, peak: Block, birth: Block) -> Block:
    let_go = tl.where(matters != 0, foldings > SUDDEN, tl.abs(foldings) > FOLLOWED)
    floor = tl.where(let_go, peak * ABSOLUTE_SHARE, tl.where(foldings > DOOMED, peak * DEEPEST, 0.0)) + birth
    return tl.maximum(tl.maximum(size, top * FIELD_SHARE), floor) + TINIEST


@triton.jit
def least_sizes(
    states: Vector, new: Vector, rate: Vector, peak: Vector, birth: Vector, span: Block, known: Vector
) -> Vector:
    """Those that the states count as in a step."""
    size = [tl.maximum(tl.abs(states[i]), tl.abs(new[i])) for i in tl.tuple(EACH)]
    top, foldings = tops(size, known), [-span * rate[i] / states[i] for i in tl.tuple(EACH)]
    matters = mattering(top, peak, known)
    return [least_size(size[i], top[i], foldings[i], matters[i], peak[i], birth[i]) for i in tl.tuple(EACH)]


@triton.jit
def followed(states: Vector, peak: Vector, birth: Vector, known: Vector) -> tl.tuple:
    top = tops([tl.abs(states[i]) for i in tl.tuple(EACH)], known)
    higher = [tl.maximum(peak[i], top[i]) for i in tl.tuple(EACH)]
    left = [tl.where(top[i] > birth[i], 0.0, birth[i]) for i in tl.tuple(EACH)]
    again = [tl.where(states[i] == 0, higher[i] * BIRTH_SHARE, 0.0) for i in tl.tuple(EACH)]
    return higher, [tl.maximum(left[i], again[i]) for i in tl.tuple(EACH)]


@triton.jit
def unresolved(peak: Vector, birth: Vector) -> Block:
    """Whether a state left zero but stayed below the size that it was granted."""
    found = (peak[0] > TINIEST) & (peak[0] < birth[0])
    for i in tl.static_range(1, STATES):
        found |= (peak[i] > TINIEST) & (peak[i] < birth[i])
    return found


@triton.jit
def mixed(stages: tl.tuple, row: tl.constexpr, step: Block) -> Vector:
    """The change that this row of the tableau makes of the stages so far."""
    total = [stages[0][i] * DOPRI[row][0] for i in tl.tuple(EACH)]
    for stage in tl.static_range(1, len(stages)):
        if DOPRI[row][stage] != 0:
            total = [total[i] + stages[stage][i] * DOPRI[row][stage] for i in tl.tuple(EACH)]
    return [step * total[i] for i in tl.tuple(EACH)]


@triton.jit
def explicit_step(
    states: Vector, rate: Vector, step: Block, begin: Block, elapsed: Block, stop: Block, margin: Block, known: Vector
) -> tl.tuple:
    """The seven stages, the argument of the sixth, and that of the last, which is the new states."""
    stages: tl.tuple = (rate,)
    new = states
    for stage in tl.static_range(1, 7):
        before, change = new, mixed(stages, stage, step)
        new = [states[i] + change[i] for i in tl.tuple(EACH)]
        time = moment(begin, elapsed + step * DOPRI_TIMES[stage], stop, margin)
        stages = stages + (rates(time, new, known),)
    return stages, before, new


@triton.jit
def missed(states: Vector, new: Vector, error: Vector, tolerance: Vector, rtol: Block) -> Block:
    """The largest error as a share of what is allowed, or infinity if anything is not finite."""
    miss = tl.full([BLOCK], 0.0, tl.float64)
    for i in tl.static_range(STATES):
        size = tl.abs(new[i])
        share = tl.abs(error[i]) / (tolerance[i] + rtol * tl.maximum(tl.abs(states[i]), size))
        miss = tl.maximum(miss, tl.where((share < INFINITY) & (size < INFINITY), share, INFINITY))
    return miss


@triton.jit
def length(vector: Vector) -> Block:
    total = tl.abs(vector[0])
    for i in tl.static_range(1, STATES):
        total += tl.abs(vector[i])
    return total


@triton.jit
def looks_stiff(stages: tl.tuple, before: Vector, new: Vector, tolerance: Vector, step: Block) -> Block:
    """The last two stages are at the same time, so their difference is a power iteration on the Jacobian."""
    response, nudge = tl.full([BLOCK], 0.0, tl.float64), tl.full([BLOCK], 0.0, tl.float64)
    for i in tl.static_range(STATES):
        weight = 1.0 / (tl.abs(new[i]) + tolerance[i])
        answer, moved = weight * step * (stages[6][i] - stages[5][i]), weight * (new[i] - before[i])
        response, nudge = response + answer * answer, nudge + moved * moved
    return response / nudge > STIFF_STEP * STIFF_STEP


@triton.jit
def interpolated(states: Vector, new: Vector, stages: tl.tuple, step: Block, share: Block) -> Vector:
    """The states this far through the step, to fourth order."""
    bend, change = mixed(stages, DOPRI_DENSE, step), [new[i] - states[i] for i in tl.tuple(EACH)]
    early = [step * stages[0][i] - change[i] for i in tl.tuple(EACH)]
    late = [change[i] - step * stages[6][i] - early[i] + (1 - share) * bend[i] for i in tl.tuple(EACH)]
    return [states[i] + share * (change[i] + (1 - share) * (early[i] + share * late[i])) for i in tl.tuple(EACH)]


@triton.jit
def write_nan(first: Pointer, stride: int, count: int, mask: Block) -> None:
    for _ in range(count):
        tl.store(first, float("nan"), mask)
        first += stride


@triton.jit(do_not_specialize=["members", "outputs", "stop_count"])
def solve(
    values: Pointer, table: Pointer, trajectory: Pointer, members: int, outputs: int, stop_count: int, report: Pointer
) -> None:
    """`report` (2, members) gets the status and the accepted steps.

    A member that is not done keeps its values if torch may try it again, and otherwise becomes NaN.
    """
    member, exists = own_members(members)
    own, times = values + member * VARIABLES, table + NUMBERS
    settings = times + outputs + 1
    stops = settings + HANDS_OVER + 1
    rtol, atol = tl.load(settings + RTOL).broadcast_to(BLOCK), tl.load(settings + ATOL).broadcast_to(BLOCK)
    margin, longest = tl.load(settings + MARGIN).broadcast_to(BLOCK), tl.load(settings + MAX_STEP)
    patience = tl.load(settings + HANDS_OVER).broadcast_to(BLOCK)
    attempts = tl.load(settings + MAX_STEPS).broadcast_to(BLOCK)
    begin, end = tl.load(times).broadcast_to(BLOCK), tl.load(times + outputs).broadcast_to(BLOCK)
    span, zero = end - begin, tl.full([BLOCK], 0.0, tl.float64)

    variables = read(own, VARIABLES)
    states, known = variables[:STATES], prepare(variables, table)
    stop = next_stop(begin + margin, stops, stop_count, span * HORIZON, margin, known)
    rate = rates(moment(begin, zero, stop, margin), states, known)
    tolerance, birth = first_tolerances(states, rate, span, rtol, atol, known)
    peak, noise = tops([tl.abs(states[i]) for i in tl.tuple(EACH)], known), [zero for _ in tl.tuple(EACH)]
    attempt = tl.full([BLOCK], 0, tl.int32)
    growth = tl.where(atol > 0, 0.0, rtol * ABSOLUTE_SHARE)
    # Time counts from the last stop, so that a step there can be as short as a fast transient needs.
    elapsed, wish, signs, taken = zero, span * FIRST_STEP, zero, exists
    output, accepted = tl.full([BLOCK], 0, tl.int64), tl.full([BLOCK], 0, tl.int32)
    upcoming = times + 1 + output
    status = tl.where(exists & all_finite(variables), RUNNING, BLOWN_UP)

    while anyone((status == RUNNING) & (attempt < attempts)):
        if anyone(attempt % NOISE_CHECK == NOISE_CHECK // 2):
            later = moment(begin, elapsed + margin * (JITTERS / MARGIN_ROUNDINGS), stop, margin)
            noise = noise_of(later, states, rate, known)
        # Two equal steps reach a stop more accurately than a long one and a short one.
        running, left, wanted = status == RUNNING, stop - begin - elapsed, tl.minimum(wish, longest)
        lands = left <= wanted
        step = tl.where(lands, left, tl.minimum(wanted, 0.5 * left))
        stages, before, new = explicit_step(states, rate, step, begin, elapsed, stop, margin, known)

        least = least_sizes(states, new, rate, peak, birth, span, known)
        own_tolerance = [tl.minimum(tolerance[i], rtol * least[i] + step * noise[i]) for i in tl.tuple(EACH)]
        allowed = chosen((atol > 0) | (attempt > attempts * STRICT_STEPS), tolerance, own_tolerance)
        miss = missed(states, new, mixed(stages, DOPRI_ERROR, step), allowed, rtol)
        shortest = elapsed * RESOLUTION + span * SHORTEST
        cornered = running & (step <= shortest)
        # A jump that time cannot resolve is crossed as it is.
        crosses = cornered & (miss < INFINITY) & (step * length(rate) <= length(states) * POLE)
        most = tl.where(taken, MOST_FACTOR, 1.0)
        taken = running & ((miss <= 1) | crosses)
        lands &= taken
        quarter = tl.sqrt(tl.sqrt(miss + TINIEST))
        factor = tl.sqrt(tl.sqrt(quarter)) * SAFETY / quarter
        factor = tl.where(factor > LEAST_FACTOR, tl.minimum(factor, most), LEAST_FACTOR)
        # A step that was cut short by a stop says nothing against the longer one that was wished for.
        wish = tl.maximum(step * factor, tl.where(lands, wish, shortest))

        due = taken
        while anyone(due):
            time = tl.load(upcoming)
            share, at_stop = (time - begin - elapsed) / step, lands & (tl.abs(time - stop) <= margin)
            due &= (output < outputs) & (at_stop | ((share <= 1) & (time < stop - margin)))
            if anyone(due):
                passed = clipped(chosen(at_stop, new, interpolated(states, new, stages, step, share)), known)
                write(trajectory + output * STATES * members + member, members, passed, due)
            output += due.to(tl.int64)
            upcoming = times + 1 + output

        sign = tl.where(looks_stiff(stages, before, new, allowed, step), 1.0, -FORGETTING)
        signs = tl.where(taken, tl.maximum(signs + sign, 0.0), signs)
        stiff = taken & (signs >= STIFF_SIGNS) & (end - begin - elapsed > patience * step)
        status = tl.where(stiff, HANDED_OVER, status)
        # A stiff state that starts near zero can look like one that runs away, so stiff steps have the last word.
        status = tl.where(cornered & ~taken, tl.where(patience < INFINITY, HANDED_OVER, BLOWN_UP), status)
        status = tl.where(output >= outputs, DONE, status)

        states, rate = chosen(taken, clipped(new, known), states), chosen(taken, stages[6], rate)
        tolerance = grown(tolerance, states, growth)
        peak, birth = followed(states, peak, birth, known)
        begin, elapsed = tl.where(lands, stop, begin), tl.where(lands, 0.0, tl.where(taken, elapsed + step, elapsed))
        accepted += taken.to(tl.int32)
        attempt += 1
        if anyone(lands & (status == RUNNING)):
            # The last stage is the next step's rate, but here it belongs to the other side of the stop.
            stop = tl.where(lands, next_stop(begin + margin, stops, stop_count, span * HORIZON, margin, known), stop)
            rate = chosen(lands, rates(moment(begin, zero, stop, margin), states, known), rate)

    status = tl.where((status == DONE) & (atol == 0) & unresolved(peak, birth), UNRESOLVED, status)
    write(own, 1, states, status == DONE)
    lost = exists & (status == BLOWN_UP)
    if anyone(lost):
        write_nan(own, 1, STATES, lost)
        write_nan(trajectory + member, members, outputs * STATES, lost)
    write(report + member, members, (status, accepted), exists)
