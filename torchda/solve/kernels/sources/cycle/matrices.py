"""Linear algebra on matrices so small that calling a library would cost more than the work. Loops run along rows."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.cycle.memory import *  # noqa: F403

# ruff: noqa: F405

WITH_VECTORS, UPPER = ord("V"), ord("U")


@hot
def dot(left: ndarray, right: ndarray) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@hot
def add_multiple(target: ndarray, factor: float, source: ndarray) -> None:
    for index in range(len(source)):
        target[index] += factor * source[index]


@hot
def copy(target: ndarray, source: ndarray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@hot
def rescale(values: ndarray, factor: float, shift: float) -> None:
    for index in range(len(values)):
        values[index] = factor * values[index] + shift


@hot
def mean_of(values: ndarray) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total / len(values)


@hot
def variance_of(values: ndarray, mean: float) -> float:
    total = 0.0
    for index in range(len(values)):
        total += (values[index] - mean) * (values[index] - mean)
    return total / (len(values) - 1)


@hot
def transpose(target: ndarray, source: ndarray) -> None:
    """The inner loop is the longer one."""
    height, width = source.shape
    for row in range(height if height <= width else 0):
        for column in range(width):
            target[column, row] = source[row, column]
    for column in range(width if width < height else 0):
        for row in range(height):
            target[column, row] = source[row, column]


@helper
def transposed(room: ndarray, source: ndarray) -> ndarray:
    made = matrix(room, source.shape[1], source.shape[0])
    transpose(made, source)
    return made


@helper
def widened(room: ndarray, source: ndarray, width: int) -> ndarray:
    """A copy, with columns of zeros added."""
    made = carray(address_of(vector(room, len(source) * width)), (len(source), width), np.float64)
    for row in range(len(source)):
        copy(made[row], source[row])
    return made


@helper
def inner(room: ndarray, left: ndarray, right: ndarray) -> ndarray:
    """left · rightᵀ"""
    made = matrix(room, len(left), len(right))
    for row in range(len(left)):
        for column in range(len(right)):
            made[row, column] = dot(left[row], right[column])
    return made


@helper
def gram(room: ndarray, source: ndarray, shift: float) -> ndarray:
    """source · sourceᵀ + shift · I"""
    made = matrix(room, len(source), len(source))
    for row in range(len(source)):
        for column in range(row + 1):
            made[row, column] = made[column, row] = dot(source[row], source[column])
        made[row, row] += shift
    return made


@helper
def add_product(target: ndarray, sign: float, left: ndarray, right: ndarray) -> None:
    """Adds ± leftᵀ · right."""
    for row in range(len(target)):
        for term in range(len(left)):
            add_multiple(target[row], sign * left[term, row], right[term])


@helper
def cholesky(square: ndarray) -> bool:
    """Puts the factor into the lower triangle, and says whether there is one."""
    for row in range(len(square)):
        for column in range(row + 1):
            rest = square[row, column] - dot(square[row, :column], square[column])
            square[row, column] = rest / square[column, column] if column < row else math.sqrt(rest)
        if not 0 < square[row, row] < math.inf:
            return False
    return True


@helper
def solve_lower(lower: ndarray, right: ndarray) -> None:
    """In place."""
    for row in range(len(lower)):
        for earlier in range(row):
            add_multiple(right[row], -lower[row, earlier], right[earlier])
        rescale(right[row], 1 / lower[row, row], 0.0)


@helper
def solve_upper(lower: ndarray, right: ndarray) -> None:
    """In place, by the transpose of `lower`."""
    for row in range(len(lower) - 1, -1, -1):
        rescale(right[row], 1 / lower[row, row], 0.0)
        for earlier in range(row):
            add_multiple(right[earlier], -lower[row, earlier], right[row])


@helper
def triangular(room: ndarray, wide: ndarray) -> ndarray:
    """The lower triangular root of the same covariance as the root `wide`, which is used up. Its signs are LAPACK's."""
    made = matrix(room, len(wide), len(wide))
    for row in range(len(wide)):
        head, tail = wide[row, row], wide[row, row + 1 :]
        rest = dot(tail, tail)
        if rest > 0:
            diagonal = -math.copysign(math.sqrt(head * head + rest), head)
            wide[row, row] = head - diagonal
            for later in range(row + 1, len(wide)):
                along = dot(wide[row, row:], wide[later, row:]) / (diagonal * (head - diagonal))
                add_multiple(wide[later, row:], along, wide[row, row:])
            wide[row, row] = diagonal
        for column in range(len(wide)):
            made[row, column] = wide[row, column] if column <= row else 0.0
    return made


@helper
def orthonormalise(vectors: ndarray) -> None:
    """In place, by the modified Gram-Schmidt process."""
    for row in range(len(vectors)):
        for earlier in range(row):
            add_multiple(vectors[row], -dot(vectors[row], vectors[earlier]), vectors[earlier])
        rescale(vectors[row], 1 / math.sqrt(dot(vectors[row], vectors[row])), 0.0)


@helper
def eigenvalues(room: ndarray, square: ndarray, dsyev: int) -> ndarray:
    """Of a Gram matrix, whose rows become the eigenvectors. They are never negative, and NaN after a failure."""
    values, work = vector(room, len(square)), vector(room, 8 * len(square))
    letters, integers = carray(reserve(room, 2), (2,), np.uint8), carray(reserve(room, 3), (3,), np.int32)
    letters[0], letters[1], integers[0], integers[1] = WITH_VECTORS, UPPER, len(square), len(work)
    job, triangle, size = address_of(letters), address_of(letters[1:]), address_of(integers)
    results = address_of(values), address_of(work), address_of(integers[1:]), address_of(integers[2:])
    call_fortran(dsyev, (job, triangle, size, address_of(square), size, *results))
    for index in range(len(values)):
        values[index] = math.nan if integers[2] else max(values[index], 0.0)
    return values
