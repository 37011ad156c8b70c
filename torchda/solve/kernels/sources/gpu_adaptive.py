"""Dormand-Prince steps in Triton, each member's own, by the `rules`. This text follows `gpu`.

In the table, the times are followed by the settings and then by the stops, of which the last is the end.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.gpu import *  # noqa: F403
    from torchda.solve.kernels.sources.rules import *  # noqa: F403

# ruff: noqa: F405, F821
until_switch: Callable[[Block, Block, Vector], Block]
tops: Callable[[Vector, Vector], Vector]
scales: Callable[[Vector], Vector]
jitters: Callable[[Vector], Vector]
regrowing: Callable[[Vector], Vector]

RUNNING = EXHAUSTED  # The status of a member that is still on its way when the steps run out.


@triton.jit
def anyone(condition: Block) -> Block:
    return tl.max(condition.to(tl.int32), 0) > 0


@triton.jit
def chosen(condition: Block, yes: Vector, no: Vector) -> Vector:
    return [tl.where(condition, yes[i], no[i]) for i in tl.tuple(EACH)]


@triton.jit
def length(vector: Vector) -> Block:
    total = tl.abs(vector[0])
    for i in tl.static_range(1, len(vector)):
        total += tl.abs(vector[i])
    return total


@triton.jit
def smallest(vector: Vector) -> Block:
    found = vector[0]
    for i in tl.static_range(1, STATES):
        found = tl.minimum(found, vector[i])
    return found


@triton.jit
def largest(vector: Vector) -> Block:
    found = vector[0]
    for i in tl.static_range(1, STATES):
        found = tl.maximum(found, vector[i])
    return found


@triton.jit
def next_stop(earliest: Block, stops: Pointer, count: int, horizon: Block, margin: Block, known: Vector) -> Block:
    """The next of the given stops, or a switch before that."""
    stop = tl.load(stops + count - 1).broadcast_to(BLOCK)
    for index in range(count - 1):
        given = tl.load(stops + index).broadcast_to(BLOCK)
        stop = tl.where((given > earliest) & (given < stop), given, stop)
    return nearer_stop(stop, earliest + until_switch(earliest, horizon, known), margin)


@triton.jit
def first_tolerances(states: Vector, rate: Vector, top: Vector, span: Block, rtol: Block, known: Vector) -> tl.tuple:
    """The coarsest tolerances, and the sizes that states count as while they leave zero."""
    own, scale = [magnitude_of(states[i], top[i]) for i in tl.tuple(EACH)], scales(known)
    least = smallest([tl.where(own[i] > 0, own[i], INFINITY) for i in tl.tuple(EACH)])
    activity = largest([tl.where(scale[i] > 0, own[i] / scale[i], 0.0) for i in tl.tuple(EACH)])
    magnitude = [guessed_magnitude(own[i], least, span * tl.abs(rate[i])) for i in tl.tuple(EACH)]
    tolerance = [coarsest_tolerance(magnitude[i], scale[i], activity, rtol) for i in tl.tuple(EACH)]
    newborn = smallest(magnitude)
    return tolerance, [first_birth(top[i], newborn) for i in tl.tuple(EACH)]


@triton.jit
def noise_of(time: Block, states: Vector, rate: Vector, known: Vector) -> Vector:
    jitter = jitters(known)
    moved = rates(time, [states[i] * (1 + jitter[i]) for i in tl.tuple(EACH)], known)
    return [rate_noise(rate[i], moved[i]) for i in tl.tuple(EACH)]


@triton.jit
def least_sizes(
    states: Vector, new: Vector, rate: Vector, peak: Vector, birth: Vector, span: Block, known: Vector
) -> Vector:
    size = [tl.maximum(tl.abs(states[i]), tl.abs(new[i])) for i in tl.tuple(EACH)]
    top, regrows = tops(size, known), regrowing(known)
    in_trough = largest([tl.where(top[i] < peak[i] * TROUGH, regrows[i], 0.0) for i in tl.tuple(EACH)])
    return [
        least_size(size[i], top[i], peak[i], birth[i], -span * rate[i] / states[i], regrows[i] + in_trough > 0)
        for i in tl.tuple(EACH)
    ]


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
        time = time_between(begin, elapsed + step * DOPRI_TIMES[stage], stop, margin)
        stages = stages + (rates(time, new, known),)
    return stages, before, new


@triton.jit
def stiffness_of(stages: tl.tuple, before: Vector, new: Vector, tolerance: Vector, step: Block) -> Block:
    response, nudge = tl.full([BLOCK], 0.0, tl.float64), tl.full([BLOCK], 0.0, tl.float64)
    for i in tl.static_range(STATES):
        terms = stiffness_terms(new[i], new[i] - before[i], step * (stages[6][i] - stages[5][i]), tolerance[i])
        response, nudge = response + terms[0], nudge + terms[1]
    return response / nudge


@triton.jit
def interpolated(states: Vector, new: Vector, stages: tl.tuple, step: Block, share: Block) -> Vector:
    first, last, bend = stages[0], stages[6], mixed(stages, DOPRI_DENSE, step)
    return [dense_output(states[i], new[i], step * first[i], step * last[i], bend[i], share) for i in tl.tuple(EACH)]


@triton.jit
def write_nan(first: Pointer, stride: int, count: int, mask: Block) -> None:
    for _ in range(count):
        tl.store(first, float("nan"), mask)
        first += stride


@triton.jit(do_not_specialize=["members", "outputs", "stop_count"])
def adaptive_steps(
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
    rate = rates(time_between(begin, zero, stop, margin), states, known)
    peak, noise = tops([tl.abs(states[i]) for i in tl.tuple(EACH)], known), [zero for _ in tl.tuple(EACH)]
    coarsest, birth = first_tolerances(states, rate, peak, span, rtol, known)
    tolerance = [tl.where(atol > 0, atol, coarsest[i]) for i in tl.tuple(EACH)]
    attempt = tl.full([BLOCK], 0, tl.int32)
    growth = tl.where(atol > 0, 0.0, rtol * ABSOLUTE_SHARE)
    elapsed, wish, signs, taken = zero, span * FIRST_STEP, zero, exists
    output, accepted = tl.full([BLOCK], 0, tl.int64), tl.full([BLOCK], 0, tl.int32)
    upcoming = times + 1 + output
    status = tl.where(exists & (length(variables) < INFINITY), RUNNING, BLOWN_UP)

    while anyone((status == RUNNING) & (attempt < attempts)):
        if anyone(attempt % NOISE_CHECK == NOISE_CHECK // 2):
            later = time_between(begin, elapsed + margin * NOISE_DELAY, stop, margin)
            noise = noise_of(later, states, rate, known)
        running = status == RUNNING
        step, lands = chosen_step(stop - begin - elapsed, tl.minimum(wish, longest))
        stages, before, new = explicit_step(states, rate, step, begin, elapsed, stop, margin, known)

        least = least_sizes(states, new, rate, peak, birth, span, known)
        own_tolerance = [tl.minimum(tolerance[i], rtol * least[i] + step * noise[i]) for i in tl.tuple(EACH)]
        allowed = chosen((atol > 0) | (attempt > attempts * STRICT_STEPS), tolerance, own_tolerance)
        error = mixed(stages, DOPRI_ERROR, step)
        miss = largest([miss_of(error[i], states[i], new[i], allowed[i], rtol) for i in tl.tuple(EACH)])
        shortest = shortest_step(elapsed, span)
        good, blown_up = verdict(miss, step, shortest, length(states), length(rate))
        lands &= running & good
        wish = next_wish(wish, step, explicit_factor(miss), shortest, taken, lands)
        taken = running & good

        due = taken
        while anyone(due):
            time = tl.load(upcoming)
            share = (time - begin - elapsed) / step
            reached, at_stop = output_due(time, share, stop, margin, taken, lands)
            due &= (output < outputs) & reached
            if anyone(due):
                passed = clipped(chosen(at_stop, new, interpolated(states, new, stages, step, share)), known)
                write(trajectory + output * STATES * members + member, members, passed, due)
            output += due.to(tl.int64)
            upcoming = times + 1 + output

        far = end - begin - elapsed > patience * step
        signs, stiff = stiff_signs(signs, stiffness_of(stages, before, new, allowed, step), taken, far)
        status = tl.where(stiff, HANDED_OVER, status)
        # A stiff state that starts near zero can look like one that runs away, so stiff steps have the last word.
        status = tl.where(running & blown_up, tl.where(patience < INFINITY, HANDED_OVER, BLOWN_UP), status)
        status = tl.where(output >= outputs, DONE, status)

        states, rate = chosen(taken, clipped(new, known), states), chosen(taken, stages[6], rate)
        tolerance = [tl.maximum(tolerance[i], growth * tl.abs(states[i])) for i in tl.tuple(EACH)]
        top = tops([tl.abs(states[i]) for i in tl.tuple(EACH)], known)
        peak = [tl.maximum(peak[i], top[i]) for i in tl.tuple(EACH)]
        birth = [birth_after(birth[i], states[i], top[i], peak[i]) for i in tl.tuple(EACH)]
        begin, elapsed = tl.where(lands, stop, begin), elapsed_after(elapsed, step, taken, lands)
        accepted += taken.to(tl.int32)
        attempt += 1
        if anyone(lands & (status == RUNNING)):
            # The last stage is the next step's rate, but here it belongs to the other side of the stop.
            stop = tl.where(lands, next_stop(begin + margin, stops, stop_count, span * HORIZON, margin, known), stop)
            rate = chosen(lands, rates(time_between(begin, zero, stop, margin), states, known), rate)

    unresolved = smallest([unresolved_peak(peak[i], birth[i]) for i in tl.tuple(EACH)])
    status = tl.where((status == DONE) & (atol == 0) & (unresolved < INFINITY), UNRESOLVED, status)
    write(own, 1, states, status == DONE)
    lost = exists & (status == BLOWN_UP)
    if anyone(lost):
        write_nan(own, 1, STATES, lost)
        write_nan(trajectory + member, members, outputs * STATES, lost)
    write(report + member, members, (status, accepted), exists)
