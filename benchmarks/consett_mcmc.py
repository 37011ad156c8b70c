"""Consett's posterior by particle MCMC (Andrieu, Doucet and Holenstein, 2010), which shares no code with torchda."""

import math

import numba
import numpy as np

PARTICLES, STEPS, LEARNING, BATCHES = 400, 40_000, 2000, 20


@numba.njit
def log_likelihood(beta, rho, eta, cases, rng):
    """A bootstrap filter with NumPy's own binomial draws. The weights leave out what depends on the data alone."""
    susceptible, ill, total = np.full(PARTICLES, round(eta * 38_000)), np.ones(PARTICLES, np.int64), 0.0
    for seen in cases:
        recovered = np.zeros(PARTICLES)
        for particle in range(PARTICLES):
            for _ in range(7):
                if ill[particle]:
                    new = rng.binomial(susceptible[particle], -math.expm1(-beta * ill[particle] / 38_000 / 7))
                    gone = rng.binomial(ill[particle], -math.expm1(-2 / 7))
                    susceptible[particle] -= new
                    ill[particle] += new - gone
                    recovered[particle] += gone
        if math.isnan(seen):
            continue
        share = rho * recovered / (10 + rho * recovered)
        weights = np.cumsum((1 - share) ** 10 * share**seen)
        if not weights[-1] > 0:
            return -math.inf
        total += math.log(weights[-1] / PARTICLES)
        chosen = np.searchsorted(weights, (np.arange(PARTICLES) + rng.random()) / PARTICLES * weights[-1])
        susceptible, ill = susceptible[chosen], ill[chosen]
    return total


def posterior(cases: np.ndarray, ranges: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means of beta, rho and eta under uniform priors (3, 2), their errors by batches, and the spreads.

    A random walk moves their logarithms. Its covariance is learnt in the first steps, which are dropped.
    """
    rng, point, height, chain = np.random.default_rng(0), np.log(start), -math.inf, []
    root = 0.03 * np.eye(3)
    for step in range(LEARNING + STEPS):
        if 200 <= step <= LEARNING and step % 200 == 0:
            root = 1.3 * np.linalg.cholesky(np.cov(np.transpose(chain)) + 1e-5 * np.eye(3))
        values = np.exp(proposed := point + root @ rng.normal(size=3))
        if ((ranges[:, 0] < values) & (values < ranges[:, 1])).all():
            found = log_likelihood(*values, cases, rng) + proposed.sum()
            if math.log(rng.random()) < found - height:
                point, height = proposed, found
        chain.append(point)
    draws = np.exp(chain[LEARNING:])
    return draws.mean(0), draws.reshape(BATCHES, -1, 3).mean(1).std(0, ddof=1) / BATCHES**0.5, draws.std(0)
