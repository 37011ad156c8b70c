"""What error each state of a block may have. This text follows that of `block`, and `methods` explains the rules."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.block import *  # noqa: F403
    from torchda.solve.kernels.sources.common import lean
    from torchda.solve.kernels.sources.lanes import *  # noqa: F403
    from torchda.solve.kernels.sources.methods import *  # noqa: F403

# ruff: noqa: F405


@lean
def find_tops(block: Block, groups: Pointer) -> None:
    """The largest size in each state's group, before the step or in `work`."""
    vectors, group = block.vectors, 0
    while groups[group] < block.states:
        top = spread(0.0)
        for state in range(groups[group], groups[group + 1]):
            top = larger(top, larger(absolute(vectors[state * SLOTS + STATE]), absolute(block.work[1 + state])))
        for state in range(groups[group], groups[group + 1]):
            vectors[state * SLOTS + TOP] = top
        group += 1


@lean
def set_tolerances(block: Block, groups: Pointer, span: float, newborn: Lanes) -> None:
    """By each state's magnitude. One at zero takes what its rate would bring, but no more than any other state has.

    The floor that the prior's scales set sinks when all states shrink together.
    """
    vectors, settings, least, activity = block.vectors, block.settings, spread(math.inf), spread(0.0)
    find_tops(block, groups)
    for state in range(block.states):
        at, scale = state * SLOTS, block.traits[state * TRAITS + SCALE]
        magnitude = larger(absolute(vectors[at + STATE]), VECTOR_SHARE * vectors[at + TOP])
        vectors[at + TOLERANCE], vectors[at + PEAK], vectors[at + NOISE] = magnitude, vectors[at + TOP], spread(0.0)
        least = smaller(least, where(magnitude, magnitude, math.inf))
        activity = larger(activity, where(scale, magnitude / scale, 0.0))
    least = where(least < math.inf, least, 1.0)
    for state in range(block.states):
        at = state * SLOTS
        magnitude, reach = vectors[at + TOLERANCE], span * absolute(vectors[at + RATE])
        magnitude = larger(where(magnitude, magnitude, smaller(least, where(reach, reach, math.inf))), TINIEST)
        floor = NOISE_SHARE * block.traits[state * TRAITS + SCALE] * smaller(activity, 1.0)
        tolerance = larger(ABSOLUTE_SHARE * settings[RTOL] * magnitude, floor)
        vectors[at + TOLERANCE] = vectors[at + ALLOWED] = where(settings[ATOL], settings[ATOL], tolerance)
        newborn = smaller(newborn, magnitude)
    for state in range(block.states):
        vectors[state * SLOTS + BIRTH] = where(vectors[state * SLOTS + TOP], 0.0, BIRTH_SHARE * newborn)


@lean
def find_noise(model: Model, block: Block) -> None:
    """How far each rate moves when the time and the states are changed by a few roundings."""
    vectors, record = block.vectors, block.record
    for state in range(block.states):
        block.work[1 + state] = vectors[state * SLOTS + STATE] * (1 + block.traits[state * TRAITS + JITTER])
    later = JITTERS / MARGIN_ROUNDINGS * block.settings[MARGIN]
    block.work[0] = smaller(moment(block, 0.0) + later, record[STOP] - block.settings[MARGIN])
    evaluate(model, block, NOISE)
    for state in range(block.states):
        at = state * SLOTS
        vectors[at + NOISE] = NOISY_ROUNDINGS / JITTERS * finite(absolute(vectors[at + NOISE] - vectors[at + RATE]))
        block.work[1 + state] = vectors[at + STATE]


@lean
def missed(block: Block, groups: Pointer, span: float, coarse: bool) -> Lanes:
    """The largest error of the step as a share of what is allowed."""
    vectors, rtol = block.vectors, block.settings[RTOL]
    miss = in_trough = spread(0.0)
    find_tops(block, groups)
    for state in range(block.states):
        if block.traits[state * TRAITS + REGROWS]:
            in_trough = in_trough | (vectors[state * SLOTS + TOP] < TROUGH * vectors[state * SLOTS + PEAK])
    for state in range(block.states):
        at, new = state * SLOTS, absolute(block.work[1 + state])
        size = larger(absolute(vectors[at + STATE]), new)
        foldings = -span * vectors[at + RATE] / vectors[at + STATE]
        matters = in_trough | block.traits[state * TRAITS + REGROWS]
        let_go = where(matters, foldings > SUDDEN, absolute(foldings) > FOLLOWED)
        depth = where(let_go, ABSOLUTE_SHARE, where(foldings > DOOMED, DEEPEST, 0.0))
        least = larger(larger(size, FIELD_SHARE * vectors[at + TOP]), depth * vectors[at + PEAK] + vectors[at + BIRTH])
        own = rtol * (least + TINIEST) + block.record[STEP] * vectors[at + NOISE]
        tolerance = vectors[at + TOLERANCE] if coarse else smaller(vectors[at + TOLERANCE], own)
        vectors[at + ALLOWED] = tolerance
        miss = larger(miss, (absolute(vectors[at + ERROR]) + (new - new)) / (tolerance + rtol * size))
    return miss


@lean
def follow_size(block: Block, state: int) -> None:
    """Once the step has been kept or dropped."""
    vectors, at = block.vectors, state * SLOTS
    value, top = vectors[at + STATE], where(block.record[TAKEN], vectors[at + TOP], 0.0)
    share = 0.0 if block.settings[ATOL] else ABSOLUTE_SHARE * block.settings[RTOL]
    vectors[at + TOLERANCE] = larger(vectors[at + TOLERANCE], share * absolute(value))
    vectors[at + PEAK] = peak = larger(vectors[at + PEAK], top)
    birth = where(top > vectors[at + BIRTH], 0.0, vectors[at + BIRTH])
    vectors[at + BIRTH] = where(value, birth, larger(birth, BIRTH_SHARE * peak))


@lean
def least_unresolved(block: Block) -> Lanes:
    """The least peak of the states that left zero but stayed below the size that they were granted, or infinity."""
    least = spread(math.inf)
    for state in range(0 if block.settings[ATOL] else block.states):
        peak = block.vectors[state * SLOTS + PEAK]
        least = where((peak > TINIEST) & (peak < block.vectors[state * SLOTS + BIRTH]), smaller(least, peak), least)
    return least
