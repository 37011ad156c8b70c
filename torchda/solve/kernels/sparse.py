"""Plans the LU factorisation of a sparse matrix whose pivots are its diagonal."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Elimination:
    """The entries of both factors, row by row. Within a row they stand in the order of elimination."""

    order: np.ndarray  # The rows, as they are eliminated.
    spans: np.ndarray  # (rows, 3): each row's first entry, its diagonal, and its end.
    columns: np.ndarray  # Of each entry.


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
