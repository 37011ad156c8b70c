"""Measles in Consett in 1948, by binomial steps: the likelihood against pomp's, its cost, and the posterior's."""

import argparse
import math
import time
from functools import partial

import consett_mcmc
import numpy as np
import torch
from common import header, row
from references import TABLES
from torch.distributions import Uniform

import torchda as da

TABLE = TABLES / "consett" / "data.csv"
PEOPLE, STEP = 38_000, 1 / 7
FIT, POMP = {"beta": 3.788053, "rho": 0.0578516, "eta": 0.5884615}, -104.27
RANGES, SEEDS = {"beta": (1.0, 30.0), "rho": (0.01, 1.0), "eta": (0.01, 1.0)}, 10


def measles(t, x, p, random):
    ill = random.binomial(x.S, -torch.expm1(-p.beta * x.I / PEOPLE * STEP))
    recovered = random.binomial(x.I, -math.expm1(-2 * STEP))
    return {"S": x.S - ill, "I": x.I + ill - recovered, "H": x.H + recovered}


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def against_mcmc(result: da.Result, cases: np.ndarray) -> None:
    found = result.to_xarray().posterior_samples
    reference = consett_mcmc.posterior(cases, np.array([*RANGES.values()]), np.array([*FIT.values()]))
    header("parameter", "torchda", "particle MCMC", "its error", "difference, in standard deviations")
    for name, mean, error, spread in zip(RANGES, *reference, strict=True):
        draws = found.sel(variable=name).to_numpy()
        cells = f"{draws.mean():.4g} ± {draws.std():.3g}", f"{mean:.4g} ± {spread:.3g}", f"{error:.2g}"
        row(name, *cells, f"{(draws.mean() - mean) / spread:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mcmc", action="store_true", help="also hold the posterior against a long particle MCMC")
    given = parser.parse_args()
    if not TABLE.exists():
        print(f"There is no {TABLE}.")
        return
    states = {"S": lambda p: (p.eta * PEOPLE).round(), "I": 1, "H": 0}
    priors = {name: Uniform(*ends) for name, ends in RANGES.items()}
    model = da.Model(measles, states, priors, time_step=STEP, counters=["H"])
    sensors = {"cases": da.Sensor(lambda t, x, p: p.rho * x.H, da.noise.NegativeBinomial(10))}
    observations = da.read_observations(TABLE, sensors, time="week")
    header("particles", "steps", "log likelihood", "less pomp's", "seconds")
    for particles, fused in ((2000, False), (2000, "auto"), (20_000, "auto")):
        options = {"parameters": FIT, "start": 0, "integrator": da.Integrator(fused=fused)}
        likelihood = partial(da.log_likelihood, model, observations, da.filters.ParticleFilter(particles), **options)
        values, seconds = zip(*(timed(partial(likelihood, seed=seed)) for seed in range(SEEDS)), strict=True)
        mean, error = float(torch.cat(values).logsumexp(0)) - math.log(SEEDS), torch.cat(values).std() / SEEDS**0.5
        cells = f"{mean:.2f} ± {error:.2f}", f"{mean - POMP:.2f}", f"{sorted(seconds)[SEEDS // 2]:.3f}"
        row(particles, "compiled" if fused else "in torch", *cells)
    for sets in (1, 10):
        many = options | {"parameters": FIT | {"beta": [FIT["beta"]] * sets}}
        likelihood = partial(da.log_likelihood, model, observations, da.filters.ParticleFilter(2000), **many)
        seconds = sorted(timed(likelihood)[1] for _ in range(SEEDS))[SEEDS // 2]
        print(f"{sets} set(s) of parameters with 2,000 particles take {seconds:.3f} seconds.")
    best, seconds = timed(partial(da.optimize, model, observations, start=0))
    print(f"{best}\nThe best fit took {seconds:.0f} seconds.")
    result, seconds = timed(partial(da.assimilate, model, observations, start=0))
    print(f"{result}\nThe posterior took {seconds:.0f} seconds.")
    if given.mcmc:
        against_mcmc(result, observations.values.flatten().numpy())


if __name__ == "__main__":
    main()
