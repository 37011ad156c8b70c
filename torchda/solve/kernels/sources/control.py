"""Takes each member of a block through an interval by steps of its own. This text follows `tolerance`."""

import math
from typing import TYPE_CHECKING, NamedTuple

from numba.cpython.unsafe.numbers import trailing_zeros
from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.block import *  # noqa: F403
    from torchda.solve.kernels.sources.common import lean, lean_entry
    from torchda.solve.kernels.sources.lanes import *  # noqa: F403
    from torchda.solve.kernels.sources.methods import *  # noqa: F403
    from torchda.solve.kernels.sources.tolerance import *  # noqa: F403

# ruff: noqa: F405


class Course(NamedTuple):
    """The way that all members go, and where their states are written."""

    times: Pointer
    outputs: int  # The times after the first.
    span: float
    stops: Pointer  # The times that no step may cross. The last is the end.
    trajectory: Pointer  # (outputs, states, all members)
    members: int


@lean
def find_stops(model: Model, block: Block, course: Course) -> None:
    """Gives each member that has just landed its next stop: the next of the course's, or a switch before that."""
    record, margin, end = block.record, block.settings[MARGIN], course.times[course.outputs]
    block.work[0] = earliest = record[BEGIN] + margin
    play(model.code, model.marks[LOOK_AHEAD], model.marks[LOOK_AHEAD + 1], block.work, block.width)
    for lane in range(block.width):
        index = int(record[NEXT_STOP, lane])
        while (course.stops[index] <= block.work[0, lane]) & (course.stops[index] < end):
            index += 1
        record[NEXT_STOP, lane], record[GIVEN_STOP, lane] = index, course.stops[index]
    switch = earliest + block.work[model.results[block.states]]
    record[STOP] = where(
        record[LANDS], where(switch < record[GIVEN_STOP] - margin, switch, record[GIVEN_STOP]), record[STOP]
    )


@lean
def choose_step(block: Block) -> None:
    """Two equal steps reach a stop more accurately than a long one and a short one."""
    record = block.record
    left, wish = record[STOP] - record[BEGIN] - record[ELAPSED], smaller(record[WISH], block.settings[MAX_STEP])
    record[LANDS] = left <= wish
    record[STEP] = where(record[LANDS], left, smaller(wish, 0.5 * left))


@lean
def judge(block: Block, miss: Lanes, stiff: bool, span: float) -> None:
    """Decides which members take their step, how long the next one is, and which have blown up."""
    record, vectors, step = block.record, block.vectors, block.record[STEP]
    size = speed = spread(0.0)
    for state in range(block.states):
        at = state * SLOTS
        size, speed = size + absolute(vectors[at + STATE]), speed + absolute(vectors[at + RATE])
    shortest, sound = RESOLUTION * record[ELAPSED] + SHORTEST * span, miss < math.inf
    cornered = record[RUNNING] & (step <= shortest)
    # A jump that time cannot resolve is crossed as it is.
    taken = record[RUNNING] & ((miss <= 1) | (cornered & sound & (step * speed <= POLE * size)))
    # The exponent is 1/4 for Rodas, and otherwise 3/16 in place of 1/5, because roots are far cheaper than a power.
    quarter = root(root(miss + TINIEST))
    factor = SAFETY / quarter if stiff else SAFETY * root(root(quarter)) / quarter
    factor = where(sound, smaller(larger(factor, LEAST_FACTOR), where(record[TAKEN], MOST_FACTOR, 1.0)), LEAST_FACTOR)
    record[TAKEN], record[LANDS] = taken, taken & record[LANDS]
    # A step that was cut short by a stop says nothing against the longer one that was wished for.
    record[WISH] = larger(step * factor, where(record[LANDS], record[WISH], shortest))
    record[STATUS] = where(cornered & negated(taken), BLOWN_UP, record[STATUS])


@lean
def write(block: Block, course: Course, chosen: Pointer, due: int) -> None:
    """Copies the `OUTPUT` slots of the lanes whose bits are set into those members' next outputs."""
    record = block.record
    while due:
        lane, due = trailing_zeros(due), due & (due - 1)
        output = int(record[NEXT_OUTPUT, lane])
        for state in range(block.states):
            place = (output * block.states + state) * course.members + chosen[lane]
            course.trajectory[place] = block.vectors[state * SLOTS + OUTPUT, lane]
        record[NEXT_OUTPUT, lane] = output + 1
        record[OUTPUT_TIME, lane] = course.times[output + 2] if output + 1 < course.outputs else math.inf


@lean
def write_outputs(block: Block, course: Course, chosen: Pointer) -> None:
    """The states at each of the course's times that a member's step has passed."""
    record, margin = block.record, block.settings[MARGIN]
    while True:
        time = record[OUTPUT_TIME]
        share = (time - record[BEGIN] - record[ELAPSED]) / record[STEP]
        at_stop = record[LANDS] & (absolute(time - record[STOP]) <= margin)
        due = bits(at_stop | (record[TAKEN] & (share <= 1) & (time < record[STOP] - margin)))
        if not due:
            return
        for state in range(block.states):
            value = where(at_stop, block.work[1 + state], interpolated(block, state, share))
            block.vectors[state * SLOTS + OUTPUT] = clipped(block, state, value)
        write(block, course, chosen, due)


@lean
def commit(block: Block, outputs: int) -> None:
    """Keeps the steps that were taken, and puts the states back into `work`."""
    record, vectors, taken = block.record, block.vectors, block.record[TAKEN]
    for state in range(block.states):
        at, new = state * SLOTS, clipped(block, state, block.work[1 + state])
        block.work[1 + state] = vectors[at + STATE] = where(taken, new, vectors[at + STATE])
        follow_size(block, state)
        vectors[at + RATE] = where(taken, vectors[at + LAST_STAGE], vectors[at + RATE])  # If the step was explicit.
    record[BEGIN] = where(record[LANDS], record[STOP], record[BEGIN])
    record[ELAPSED] = where(record[LANDS], 0.0, where(taken, record[ELAPSED] + record[STEP], record[ELAPSED]))
    record[ACCEPTED] = record[ACCEPTED] + taken
    record[STATUS] = where(record[NEXT_OUTPUT] >= outputs, DONE, record[STATUS])


@lean
def watch_stiffness(record: Rows, end: float) -> None:
    sign = where(record[STIFFNESS] > STIFF_STEP * STIFF_STEP, 1.0, -FORGETTING)
    record[SIGNS] = larger(record[SIGNS] + record[TAKEN] * sign, 0.0)
    far = end - record[BEGIN] - record[ELAPSED] > STIFF_STEPS_LEFT * record[STEP]
    record[STATUS] = where(record[TAKEN] & far & (record[SIGNS] >= STIFF_SIGNS), HANDED_OVER, record[STATUS])


@lean
def watch_progress(block: Block, stiff: bool, course: Course) -> None:
    """A member that crawls may be chattering at a jump. It goes to the stiff method, which spreads the jump out."""
    record, vectors, span = block.record, block.vectors, course.span
    now = record[BEGIN] - course.times[0] + record[ELAPSED]
    covered, record[CHECKPOINT] = now - record[CHECKPOINT], now
    crawls = record[RUNNING] & (covered < CRAWL * (span - now))
    record[STATUS] = where(crawls & block.settings[HANDS_OVER], HANDED_OVER, record[STATUS])
    share = larger(RAMP * block.settings[RTOL], NARROWEST_RAMP)
    for state in range(block.states if stiff else 0):
        at, ramp = state * SLOTS, 1 + block.states + state
        value, speed = vectors[at + STATE], absolute(vectors[at + RATE])
        chatters = speed * covered > CHATTER * absolute(value - vectors[at + ANCHOR])
        size = larger(absolute(value), where(chatters, CHATTER_SHARE * span * speed, 0.0))
        block.work[ramp] = where(crawls, larger(block.work[ramp], share * size), block.work[ramp])
        vectors[at + ANCHOR] = value


@lean
def put_off_stragglers(record: Rows, course: Course) -> None:
    """They would keep all lanes busy for nothing. Solving them again later changes none of their steps."""
    running, count = bits(record[RUNNING]), 0
    while running:
        running, count = running & (running - 1), count + 1
    behind = record[BEGIN] - course.times[0] + record[ELAPSED] < 0.5 * course.span
    record[STATUS] = where(record[RUNNING] & behind & int(count <= STRAGGLERS), PUT_OFF, record[STATUS])


@lean
def reset(block: Block, course: Course) -> None:
    record = block.record
    for row in range(RECORD):
        record[row] = 0.0
    for lane in range(block.width):
        record[RUNNING, lane] = record[LANDS, lane] = record[TAKEN, lane] = 1.0
    record[BEGIN], record[OUTPUT_TIME], record[WISH] = course.times[0], course.times[1], FIRST_STEP * course.span
    for state in range(block.states):
        block.vectors[state * SLOTS + STATE] = block.vectors[state * SLOTS + ANCHOR] = block.work[1 + state]
        block.work[1 + block.states + state] = 0.0


@lean
def load(block: Block, values: Pointer, variables: int, chosen: Pointer) -> None:
    """Lanes that are not in use repeat the last member."""
    for lane in range(LANES):
        member = chosen[lane if lane < block.width else block.width - 1]
        for row in range(variables):
            block.work[1 + row + block.states * (row >= block.states), lane] = values[member * variables + row]


@lean_entry
def solve(
    first: int,
    last: int,
    method: int,
    members: ndarray,  # Those to solve, of which this call takes the blocks from `first` to `last`.
    values: ndarray,  # (all members, variables)
    times: ndarray,
    stops: ndarray,
    settings: ndarray,
    groups: ndarray,  # Where each group of states starts, and the last ends.
    traits: ndarray,
    code: ndarray,
    marks: ndarray,
    results: ndarray,
    order: ndarray,
    spans: ndarray,
    columns: ndarray,
    work: ndarray,
    vectors: ndarray,
    lu: ndarray,
    records: ndarray,
    trajectory: ndarray,
    report: ndarray,  # (all members, 2): the status, and the accepted steps
) -> None:
    """The loop stands here and not in a helper, because numba optimises a function again in each that calls it."""
    model = Model(pointer(code), pointer(marks), pointer(results), pointer(order), pointer(spans), pointer(columns))
    (outputs, states, count), record, given = trajectory.shape, rows(records), pointer(settings)
    start, end, stiff = pointer(times)[0], pointer(times)[outputs], method == STIFF
    course = Course(pointer(times), outputs, end - start, pointer(stops), pointer(trajectory), count)
    number, newborn = first, spread(math.inf)
    while number < last:
        chosen, width = pointer(members[number * LANES :]), min(members.size - number * LANES, LANES)
        block = Block(states, width, rows(work), rows(vectors), record, rows(lu), given, pointer(traits))
        load(block, pointer(values), values.shape[1], chosen)
        play(model.code, model.marks[PREPARE], model.marks[PREPARE + 1], block.work, block.width)
        reset(block, course)

        if method < EXPLICIT:
            for output in range(outputs):
                rk4_step(model, block, course.times[output], course.times[output + 1])
                for state in range(states):
                    value = block.work[1 + state] if method == RK4 else block.vectors[state * SLOTS + RATE]
                    block.vectors[state * SLOTS + OUTPUT] = value
                write(block, course, chosen, bits(record[RUNNING]))
            number += 1
            continue

        for attempt in range(int(given[MAX_STEPS])):
            landed = bits(record[LANDS]) > 0
            if landed:
                find_stops(model, block, course)
            if landed | stiff:
                # An explicit step leaves the next one's rate, but that belongs to the other side of a stop.
                block.work[0] = moment(block, 0.0)
                evaluate(model, block, STAGE)
                for state in range(states):
                    at, stale = state * SLOTS, record[LANDS] | int(stiff)
                    block.vectors[at + RATE] = where(stale, block.vectors[at + STAGE], block.vectors[at + RATE])
            if attempt == 0:
                set_tolerances(block, pointer(groups), course.span, newborn)
            if attempt % NOISE_CHECK == NOISE_CHECK // 2:
                find_noise(model, block)
            choose_step(block)
            if stiff:
                stiff_step(model, block)
            else:
                explicit_step(model, block)
            coarse = (given[ATOL] > 0) | (attempt > STRICT_STEPS * given[MAX_STEPS])
            judge(block, missed(block, pointer(groups), course.span, coarse), stiff, course.span)
            write_outputs(block, course, chosen)
            if (given[JUMPS] > 0) & (attempt % WINDOW == WINDOW - 1):
                watch_progress(block, stiff, course)
            if (block.width == LANES) & (attempt % ROLL_CALL == ROLL_CALL - 1):
                put_off_stragglers(record, course)
            if given[HANDS_OVER]:
                watch_stiffness(record, end)
            commit(block, outputs)
            record[RUNNING] = record[RUNNING] & negated(record[STATUS])
            record[LANDS] = record[LANDS] & record[RUNNING]
            if not bits(record[RUNNING]):
                break

        # The block starts again if a member needs it. The others then repeat their very steps.
        least = where(absolute(record[STATUS] - DONE), math.inf, least_unresolved(block))
        if bits(least < newborn):
            newborn = smaller(least, newborn)
            continue
        for lane in range(block.width):
            pointer(report)[2 * chosen[lane]] = int(record[STATUS, lane])
            pointer(report)[2 * chosen[lane] + 1] = int(record[ACCEPTED, lane])
        number, newborn = number + 1, spread(math.inf)
