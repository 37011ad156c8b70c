"""Cholera in Dacca (King, Ionides, Pascual and Bouma, 2008): the likelihood and its cost, beside pypomp's.

The deaths and the census are read from pypomp's package.
"""

import argparse
import math
import subprocess
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from common import header, row
from random_maps import timed
from torch.distributions import LogNormal, Normal

import torchda as da

START, STEP, DYING, PUBLISHED_LIKELIHOOD, SEEDS = 1891.0, 1 / 240, 0.02, -3748.6, 5
RATES = {"recovery": 20.8, "waning": 19.1, "fatality": 0.06, "sigma": 3.13, "tau": 0.23}
LOGARITHMS = {
    "slope": torch.tensor(-0.00498),
    "contact": torch.tensor([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "reservoir": torch.tensor([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).log(),
}
SHARES = {"S": 0.621, "I": 0.378, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7}
PEAKS = torch.arange(6, dtype=torch.float64) + 0.5  # Of the seasons, in sixths of a year.
PYPOMP = """
import sys, time, jax, numpy, pypomp
model = pypomp.models.dacca()
for seed in range(-1, int(sys.argv[2])):  # The first call compiles.
    began = time.perf_counter()
    model.pfilter(J=int(sys.argv[1]), key=jax.random.key(seed + 1))
    value = numpy.asarray(model.results_history[-1].logLiks).item()
    print(value, time.perf_counter() - began)
"""


def seasons(t):
    """Six periodic cubic B-splines."""
    distance = ((6 * t - PEAKS + 3) % 6 - 3).abs()
    return ((2 - distance).clamp_min(0) ** 3 - 4 * (1 - distance).clamp_min(0) ** 3) / 6


def cholera(t, x, p, random):
    """An Euler step of the SIRS model with three stages of immunity, in which every infection is severe."""
    season = seasons(t)
    contact = torch.exp(p.slope * p.trend + season @ p.contact) + p.sigma * random.normal() / math.sqrt(STEP)
    infections = (torch.exp(season @ p.reservoir) + contact * x.I / p.pop) * x.S
    onward = 3 * p.waning
    rates = {
        "S": p.dpopdt + DYING * (p.pop - x.S) - infections + onward * x.R3,
        "I": infections - (p.fatality + DYING + p.recovery) * x.I,
        "R1": p.recovery * x.I - (onward + DYING) * x.R1,
        "R2": onward * x.R1 - (onward + DYING) * x.R2,
        "R3": onward * x.R2 - (onward + DYING) * x.R3,
    }
    new = {name: getattr(x, name) + STEP * rate for name, rate in rates.items()}
    valid = (new["S"] >= 0) & (new["I"] >= 0)  # As in pomp, a particle that turns negative explains nothing.
    return new | {"deaths": torch.where(valid, x.deaths + STEP * p.fatality * x.I, math.nan)}


def problem(folder: Path, parameters: dict) -> tuple[da.Model, da.Observations]:
    first = pd.read_csv(folder / "covars.csv", nrows=1).assign(time=START)
    table = pd.concat([first, pd.read_csv(folder / "dacca.csv")], ignore_index=True)
    people = first["pop"][0] / sum(SHARES.values())
    states = {name: share * people for name, share in SHARES.items()} | {"deaths": 0.0}
    sensors = {"cholera.deaths": da.Sensor("deaths", da.noise.Gaussian(lambda t, x, p: p.tau * x.deaths))}
    inputs = dict.fromkeys(["trend", "dpopdt", "pop"], "linear")
    observations = da.read_observations(table[["time", *sensors, *inputs]], sensors, inputs=inputs)
    return da.Model(cholera, states, parameters, time_step=STEP, counters=["deaths"]), observations


def likelihoods(python: str, folder: Path) -> None:
    model, observations = problem(folder, RATES | LOGARITHMS)
    header("package", "particles", "log likelihood", "less the published", "seconds")
    for particles in (2000, 20_000):
        likelihood = partial(da.log_likelihood, model, observations, da.filters.ParticleFilter(particles))
        ours = [timed(partial(likelihood, seed=seed)) for seed in range(SEEDS)]
        lines = subprocess.check_output([python, "-c", PYPOMP, str(particles), str(SEEDS)], text=True).splitlines()
        for name, found in (("torchda", ours), ("pypomp", [line.split() for line in lines[-SEEDS:]])):
            values, seconds = torch.tensor([[float(cell) for cell in own] for own in found], dtype=torch.float64).T
            mean = values.mean()
            cells = f"{mean:.1f} ± {values.std():.1f}", f"{mean - PUBLISHED_LIKELIHOOD:.1f}", f"{seconds.median():.2f}"
            row(name, particles, *cells)


def fit(folder: Path) -> None:
    """Every value starts a tenth too high or too low, in turn. The priors lie around those starts."""
    factors = 1 + 0.1 * (-1) ** torch.arange(6.0)
    guess = {name: value * float(factor) for (name, value), factor in zip(RATES.items(), factors, strict=False)}
    priors = {name: LogNormal(math.log(value), 0.5) for name, value in guess.items()}
    for name, value in LOGARITHMS.items():
        guess[name] = value * (factors if value.ndim else factors[-1])
        priors[name] = Normal(guess[name], 0.5 if value.ndim else 0.005)
    print(da.optimize(*problem(folder, priors), guess=guess))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pypomp", required=True, metavar="PYTHON", help="that of an environment with pypomp")
    parser.add_argument("--optimize", action="store_true", help="fit instead, from a tenth off the published values")
    given = parser.parse_args()
    where = "import importlib.util as u; print(u.find_spec('pypomp').submodule_search_locations[0])"
    folder = Path(subprocess.check_output([given.pypomp, "-c", where], text=True).strip()) / "data" / "dacca"
    if given.optimize:
        fit(folder)
    else:
        likelihoods(given.pypomp, folder)


if __name__ == "__main__":
    main()
