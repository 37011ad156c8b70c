"""Profiles of a likelihood that is only estimated, with a cut-off that allows for the Monte Carlo error.

The method is that of Ionides, Bretó, Park, Smith and King (2017).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Generator, Tensor

from torchda.errors import TorchdaError
from torchda.infer.optimiser.iterated import IteratedSearch
from torchda.infer.optimiser.objective import Fit

REACHES = 0.02 * 4.0 ** np.arange(6)  # From the best fit, in the prior's widths: where the profile's extent is sought.
BEYOND = 2.0  # The profile is followed until it lies so far under the plain cut-off.
POINTS, SPAN, FINE = 20, 0.75, 400  # `SPAN` is the share of the points that each local parabola is fitted to.
SCATTER, MOST_REPEATS = 0.4, 8  # Of the heights: what the cut-off allows for, and how often each may be estimated.
ATTEMPTS, FEWEST = 3, 10  # The points are drawn closer together until so many are near the top.


class NoisyProfile(NamedTuple):
    places: np.ndarray  # Ascending values of the coordinate,
    heights: np.ndarray  # and the estimates there.
    ends: tuple[float, float]  # Of the interval; infinite where it is open.
    threshold: float


def noisy_profile(fit: Fit, best: Tensor, top: float, coordinate: int, depth: float, rng: Generator) -> NoisyProfile:
    """From the best point (coordinates,) and its height. `depth` is the normal quantile of the interval's level."""
    lower, upper, fall = float(fit.lower[coordinate]), float(fit.upper[coordinate]), depth**2 / 2 + BEYOND
    search, centre = IteratedSearch(fit, 1, rng, best[None]), float(best[coordinate])
    reaches = float(search.prior_widths[coordinate]) * REACHES
    places = np.unique(np.clip(centre + np.append(-reaches, reaches), lower, upper))
    heights = search.held(best, coordinate, places)
    for _ in range(ATTEMPTS):
        at = np.searchsorted(places, centre)
        places = np.linspace(*_extent(np.insert(places, at, centre), np.insert(heights, at, top), fall), POINTS)
        heights = search.held(best, coordinate, places)
        if np.isfinite(heights.max()) and (heights > heights.max() - 2 * fall).sum() >= FEWEST:
            return _sharpened(partial(search.held, best, coordinate), places, heights, depth, 2 * fall)
    raise TorchdaError(
        "The likelihood's estimates are too rough for a profile. Narrow the priors, or use assimilate for intervals."
    )


def _sharpened(
    heights_at: Callable[[np.ndarray], np.ndarray], places: np.ndarray, heights: np.ndarray, depth: float, lowest: float
) -> NoisyProfile:
    """Estimates the heights again while they scatter widely, since the cut-off allows only for a moderate scatter."""
    estimates = [np.maximum(heights, heights.max() - lowest)]
    while len(estimates) < MOST_REPEATS and _scatter(places, np.mean(estimates, 0), lowest) > SCATTER:
        estimates.append(np.maximum(heights_at(places), heights.max() - lowest))
    return adjusted(places, np.mean(estimates, 0) if estimates[1:] else heights, depth, lowest)


def _scatter(places: np.ndarray, heights: np.ndarray, lowest: float) -> float:
    """About the smoothed profile, among the heights in its upper half."""
    smooth = np.array([_parabola(places, heights, place)[0][0] for place in places])
    return float(np.sqrt(np.mean(np.square(heights - smooth)[smooth > smooth.max() - lowest / 2])))


def _extent(places: np.ndarray, heights: np.ndarray, fall: float) -> tuple[float, float]:
    """Where the heights have last fallen so far, if they fall like a parabola between the places."""
    roots = np.sqrt(np.minimum(heights.max() - heights, 100 * fall))
    near = np.flatnonzero(roots < math.sqrt(fall))
    pairs = [near[0], max(near[0] - 1, 0)], [near[-1], min(near[-1] + 1, len(places) - 1)]
    low, high = (float(np.interp(math.sqrt(fall), roots[pair], places[pair])) for pair in pairs)
    return low, high


def adjusted(places: np.ndarray, heights: np.ndarray, depth: float, lowest: float = math.inf) -> NoisyProfile:
    """Smooths the heights, of which none counts as further than `lowest` under the highest, and finds the interval."""
    grid, floored = np.linspace(places[0], places[-1], FINE), np.maximum(heights, heights.max() - lowest)
    smooth = np.array([_parabola(places, floored, place)[0][0] for place in grid])
    (_, slope, bend), covariance = _parabola(places, floored, grid[smooth.argmax()])
    if 0 < smooth.argmax() < FINE - 1 and bend < 0:
        sensitivity = np.array([0.0, 1.0, -slope / bend]) / (2 * bend)  # Of the vertex to the coefficients.
        fall = depth**2 * (0.5 - bend * sensitivity @ covariance @ sensitivity)
    else:  # Without a vertex, the error of the highest value takes its place.
        fall = depth**2 / 2 + depth * math.sqrt(covariance[0, 0])
    inside = np.flatnonzero(smooth >= smooth.max() - fall)
    ends = grid[inside[0]] if inside[0] else -math.inf, grid[inside[-1]] if inside[-1] < FINE - 1 else math.inf
    return NoisyProfile(places, heights, ends, float(smooth.max() - fall))


def _parabola(places: np.ndarray, heights: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (3,) by rising power of a fit with tricube weights around the centre, and their covariance."""
    offsets = (places - centre) / np.quantile(abs(places - centre), SPAN)
    weights, powers = np.clip(1 - abs(offsets) ** 3, 0, None) ** 3, offsets[:, None] ** np.arange(3)
    influence = np.linalg.solve(powers.T * weights @ powers, powers.T * weights)
    coefficients = influence @ heights
    freedom = weights @ np.square(np.eye(len(places)) - powers @ influence).sum(1)
    variance = weights @ np.square(heights - powers @ coefficients) / freedom
    return coefficients, variance * influence @ influence.T
