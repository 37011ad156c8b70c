"""The LETKF's analyses of many sites side by side. The last axis of each array is that of the sites."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import entry, helper

SITES = 64  # At once, so that their matrices stay in the processor's cache.


@helper
def reflector(gram: ndarray, row: int, normal: ndarray, beside: ndarray) -> None:
    """I − n nᵀ leaves of a row's entries before the diagonal only the last, which becomes `beside`."""
    first, factor = row * (row + 1) // 2, np.zeros(SITES)
    for i in range(row):
        for site in range(SITES):
            normal[i, site] = gram[first + i, site]
            factor[site] += gram[first + i, site] ** 2
    for site in range(SITES):
        length, last = math.sqrt(factor[site]), normal[row - 1, site]
        beside[site] = -math.copysign(length, last)
        normal[row - 1, site] = last - beside[site]
        factor[site] = 0.0 if length < 1e-100 else 1 / math.sqrt(length * (length + abs(last)))
    for i in range(row):
        for site in range(SITES):
            normal[i, site] *= factor[site]


@helper
def reflect(vector: ndarray, size: int, normal: ndarray) -> None:
    along = np.zeros(SITES)
    for i in range(size):
        for site in range(SITES):
            along[site] += normal[i, site] * vector[i, site]
    for i in range(size):
        for site in range(SITES):
            vector[i, site] -= along[site] * normal[i, site]


@helper
def reflect_both_sides(gram: ndarray, size: int, normal: ndarray) -> None:
    image, along = np.zeros((size, SITES)), np.zeros(SITES)
    for i in range(size):
        first, total = i * (i + 1) // 2, np.zeros(SITES)
        for j in range(i):
            for site in range(SITES):
                total[site] += gram[first + j, site] * normal[j, site]
                image[j, site] += gram[first + j, site] * normal[i, site]
        for site in range(SITES):
            image[i, site] = total[site] + gram[first + i, site] * normal[i, site]
    for i in range(size):
        for site in range(SITES):
            along[site] += image[i, site] * normal[i, site] / 2
    for i in range(size):
        first = i * (i + 1) // 2
        for site in range(SITES):
            image[i, site] -= along[site] * normal[i, site]
        for j in range(i + 1):
            for site in range(SITES):
                gram[first + j, site] -= normal[i, site] * image[j, site] + image[i, site] * normal[j, site]


@helper
def solve_shifted(gram: ndarray, beside: ndarray, shift: float, vector: ndarray, solved: ndarray) -> None:
    """With the tridiagonal matrix of `gram`'s diagonal plus the shift. `beside[i]` joins the rows i − 1 and i."""
    size = len(vector)
    ratio = np.empty((size, SITES))
    for site in range(SITES):
        ratio[0, site] = beside[1, site] / (gram[0, site] + shift)
        solved[0, site] = vector[0, site] / (gram[0, site] + shift)
    for i in range(1, size):
        for site in range(SITES):
            inverse = 1 / (gram[i * (i + 3) // 2, site] + shift - beside[i, site] * ratio[i - 1, site])
            ratio[i, site] = beside[i + 1, site] * inverse
            solved[i, site] = (vector[i, site] - beside[i, site] * solved[i - 1, site]) * inverse
    for i in range(size - 2, -1, -1):
        for site in range(SITES):
            solved[i, site] -= ratio[i, site] * solved[i + 1, site]


@helper
def copy_sites(source: ndarray, start: int, target: ndarray, place: int, count: int) -> None:
    for i in range(min(len(source), len(target))):
        for site in range(count):
            target[i, place + site] = source[i, start + site]


@entry
def analyse(sums: ndarray, anomalies: ndarray, shifts: ndarray, weights: ndarray) -> None:
    """Replaces each x in `anomalies` (variables, members, sites) by (I + G)^(−1/2) x + bᵀ (I + G)⁻¹ x.

    `sums` has the lower triangle of G, row by row, and then b. Householder's reflections make G tridiagonal, and the
    root is the sum of weight / (G + shift).
    """
    _, size, sites = anomalies.shape
    entries = size * (size + 1) // 2
    gram, normals, beside = np.zeros((entries, SITES)), np.zeros((size, size, SITES)), np.zeros((size + 1, SITES))
    pull, vector, solved = np.zeros((size, SITES)), np.zeros((size, SITES)), np.zeros((size, SITES))
    for start in range(0, sites, SITES):
        count = min(SITES, sites - start)
        copy_sites(sums, start, gram, 0, count)
        copy_sites(sums[entries:], start, pull, 0, count)
        for row in range(size - 1, 0, -1):
            reflector(gram, row, normals[row], beside[row])
            reflect_both_sides(gram, row, normals[row])
            reflect(pull, row, normals[row])
        for variable in range(len(anomalies)):
            copy_sites(anomalies[variable], start, vector, 0, count)
            for row in range(size - 1, 0, -1):
                reflect(vector, row, normals[row])
            found, moved = np.zeros((size, SITES)), np.zeros(SITES)
            for term in range(len(shifts)):
                solve_shifted(gram, beside, shifts[term], vector, solved)
                for i in range(size):
                    for site in range(SITES):
                        found[i, site] += weights[term] * solved[i, site]
            for row in range(1, size):
                reflect(found, row, normals[row])
            solve_shifted(gram, beside, 1.0, vector, solved)
            for i in range(size):
                for site in range(SITES):
                    moved[site] += pull[i, site] * solved[i, site]
            for i in range(size):
                for site in range(count):
                    anomalies[variable, i, start + site] = found[i, site] + moved[site]
