"""Lowers scalars to instructions, which one kernel interprets for every model. So a new model needs no compiling.

The LU factorisation of a sparse Jacobian, whose pivots are its diagonal, is planned here too.
"""

import heapq
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchda.models.laws import LAWS
from torchda.solve.kernels.graph import Scalar, ordered
from torchda.solve.kernels.operations import OPERATIONS

# A product that only a sum reads is one instruction with it. Both are rounded as they would be apart.
FUSED = {
    (product, total): f"{{2}} {sign} ({OPERATIONS[product].on_lanes})"
    for product in ("mul", "chain")
    for total, sign in (("add", "+"), ("sub", "-"))
}
ON_LANES = FUSED | {name: own.on_lanes for name, own in OPERATIONS.items() if own.on_lanes}
OPCODES = {name: code for code, name in enumerate({**ON_LANES, **OPERATIONS, **LAWS})}  # `play` takes no law.
COMMON = 1 + OPCODES["div"]  # So many of the first are most of any program.


@dataclass(frozen=True)
class Bytecode:
    """Routines on a workspace, whose rows are the leaves, the `numbers`, and then what is computed.

    Routine 0 computes once what changes with neither time nor state. The results of the others last until the next.
    """

    code: np.ndarray  # (instructions, 5): the opcode, the target's row, and three operands' rows
    marks: np.ndarray  # Where each routine starts, and the last ends.
    results: np.ndarray  # The rows of all routines' results, one after the other.
    numbers: np.ndarray
    rows: int


def assemble(leaves: Sequence[Scalar], routines: Sequence[Sequence[Scalar]]) -> Bytecode:
    wanted = [result for routine in routines for result in routine]
    needed = ordered(wanted)
    constants = [scalar for scalar in needed if scalar.number is not None]
    used = [*wanted, *(argument for scalar in needed if scalar.varies for argument in scalar.arguments)]
    steady = list(dict.fromkeys(scalar for scalar in used if scalar.arguments and not scalar.varies))
    lasting = {scalar: row for row, scalar in enumerate([*leaves, *constants])}
    code, places, rows = _routine(steady, lasting, len(lasting))
    lasting |= dict(zip(steady, places, strict=True))
    marks, results, first = [0, len(code)], list[int](), rows
    for routine in routines:
        lines, places, end = _routine(routine, lasting, first)
        code, results, rows = code + lines, results + places, max(rows, end)
        marks.append(len(code))
    numbers = np.array([scalar.number for scalar in constants], np.float64)
    return Bytecode(np.array(code, np.int32).reshape(-1, 5), np.array(marks), np.array(results), numbers, rows)


def _routine(
    results: Sequence[Scalar], lasting: dict[Scalar, int], first: int
) -> tuple[list[tuple[int, ...]], list[int], int]:
    """Its instructions, its results' rows, and the end of the rows that it uses from `first` on.

    A row is used again once its value is dead, which keeps the workspace in the processor's cache.
    """
    steps = _fused(ordered(results, given=lasting), results)
    last_reader = {argument: scalar for scalar, (_, arguments) in steps.items() for argument in arguments}
    for result in results:
        last_reader.pop(result, None)
    own: dict[Scalar, int] = {}
    code, free, end = [], list[int](), first
    for scalar, (opcode, arguments) in steps.items():
        operands = [own[argument] if argument in own else lasting[argument] for argument in arguments]
        free += [own.pop(each) for each in arguments if each in own and last_reader.get(each) is scalar]
        if not free:
            free, end = [end], end + 1
        own[scalar] = free.pop()
        code.append((opcode, own[scalar], *(operands * 3)[:3]))
    return code, [own[result] if result in own else lasting[result] for result in results], end


def _fused(steps: Sequence[Scalar], results: Sequence[Scalar]) -> dict[Scalar, tuple[int, tuple[Scalar, ...]]]:
    """The opcode and the operands of each step that needs an instruction."""
    readers, found = Counter([*results, *(argument for scalar in steps for argument in scalar.arguments)]), {}
    for scalar in steps:
        found[scalar] = OPCODES[scalar.operation], scalar.arguments
        orders = [scalar.arguments, scalar.arguments[::-1]] if scalar.operation == "add" else [scalar.arguments]
        for other, product in orders if scalar.operation in ("add", "sub") else ():
            if (kind := (product.operation, scalar.operation)) in FUSED and product in found and readers[product] == 1:
                found[scalar] = OPCODES[kind], (*found.pop(product)[1], other)
                break
    return found


def _dispatch(values: Sequence[str], first: int, last: int, depth: int) -> list[str]:
    """By halving. A processor foresees such branches, but in a virtual machine not the target of a jump table."""
    indent = "    " * depth
    if last - first == 1:
        return [f"{indent}work[target] = {values[first].format('work[a]', 'work[b]', 'work[c]')}"]
    middle = COMMON if first < COMMON < last else (first + last) // 2
    below, above = _dispatch(values, first, middle, depth + 1), _dispatch(values, middle, last, depth + 1)
    return [f"{indent}if opcode < {middle}:", *below, f"{indent}else:", *above]


def interpreter(further: Mapping[str, str] | None = None) -> str:
    """The source of `play`, which runs instructions on the first `width` lanes, or where that is no dearer on all.

    `further` has the code on lanes of operations that only this kernel can do so.
    """
    wide = [f"        if opcode < {len(ON_LANES)}:", *_dispatch(list(ON_LANES.values()), 0, len(ON_LANES), 3)]
    for name, code in (further or {}).items():
        wide += [f"        elif opcode == {OPCODES[name]}:", *_dispatch([code], 0, 1, 3)]
    narrow = list[str]()
    for name, operation in OPERATIONS.items():
        if not operation.on_lanes:
            narrow += [f"    if opcode == {OPCODES[name]}:", f"        return {operation.code.format(*'abc')}"]
    lines = [
        "@helper",
        "def on_one_lane(opcode, a, b, c):",
        *narrow,
        "    return math.nan",
        "@helper",
        "def play(code, first, last, work, width):",
        "    for line in range(first, last):",
        "        opcode, target = code[5 * line], code[5 * line + 1]",
        "        a, b, c = code[5 * line + 2], code[5 * line + 3], code[5 * line + 4]",
        *wide,
        "        else:",
        "            for lane in range(width):",
        "                work[target, lane] = on_one_lane(opcode, work[a, lane], work[b, lane], work[c, lane])",
    ]
    return "\n".join([*lines, "", ""])


@dataclass(frozen=True)
class Elimination:
    """The entries of both factors, row by row. Within a row they stand in the order of elimination."""

    order: np.ndarray  # The rows, as they are eliminated.
    spans: np.ndarray  # (rows, 3): each row's first entry, its diagonal, and its end.
    columns: np.ndarray  # Of each entry.


def with_couplings(pattern: Elimination, couplings: Sequence[Sequence[int]]) -> Elimination:
    """Appends rows that are not eliminated, with entries in these columns."""
    ends = len(pattern.columns) + np.cumsum([0, *map(len, couplings)])
    spans = np.concatenate([pattern.spans, np.stack([ends[:-1], ends[:-1], ends[1:]], 1)])
    columns = np.array([*pattern.columns, *(column for row in couplings for column in row)], np.int64)
    return Elimination(pattern.order, spans, columns)


def elimination(pattern: Sequence[set[int]]) -> Elimination:
    """From the columns of each row's entries. The next pivot is the one that can fill in the least (Markowitz).

    So a band stays a band, whatever the order of the states, and a state that touches all others comes last.
    """
    size = len(pattern)
    rights = [row - {index} for index, row in enumerate(pattern)]
    belows, lefts = [set[int]() for _ in range(size)], [list[int]() for _ in range(size)]
    for row in range(size):
        for column in rights[row]:
            belows[column].add(row)

    def cost(index: int) -> tuple[int, int]:
        return len(rights[index]) * len(belows[index]), index

    rank: dict[int, int] = {}
    queue = sorted(map(cost, range(size)))
    while queue:
        entry = heapq.heappop(queue)
        pivot = entry[1]
        if pivot in rank or entry != cost(pivot):
            continue
        rank[pivot] = len(rank)
        for row in belows[pivot]:
            lefts[row].append(pivot)
            rights[row] |= rights[pivot]
            rights[row] -= {row, pivot}
        for column in rights[pivot]:
            belows[column] |= belows[pivot]
            belows[column] -= {column, pivot}
        for touched in rights[pivot] | belows[pivot]:
            heapq.heappush(queue, cost(touched))
    columns, spans = list[int](), np.empty((size, 3), np.int64)
    for row in rank:
        first = len(columns)
        columns += [*lefts[row], row, *sorted(rights[row])]
        spans[row] = first, first + len(lefts[row]), len(columns)
    return Elimination(np.array(list(rank), np.int64), spans, np.array(columns, np.int64))
