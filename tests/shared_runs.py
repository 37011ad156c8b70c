"""Runs each case on the processes that were started together, and on the first alone, and stores both outcomes."""

import math
import pickle
import shutil
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Dirichlet, LogNormal, Normal, Uniform

import torchda as da
from torchda.cli.processes import together
from torchda.filters import ETKF, LETKF, EnKF
from torchda.models.systems.lorenz63 import lorenz63
from torchda.models.systems.lorenz96 import lorenz96
from torchda.run import loop
from torchda.run.processes.filter import Distributed
from torchda.storage import CHECKPOINT

RK4 = da.Integrator("rk4", 0.025, fused=False)


def ring(size=50, forcing=8.0, **options):
    states = {"x": Normal(torch.full((size,), 2.3, dtype=torch.float64), 1.0)}
    return da.Model(lorenz96, states, {"forcing": forcing}, period=size, **options)


def butterfly():
    return da.Model(lorenz63, dict.fromkeys("xyz", Normal(5.0, 2.0)), {"sigma": 10.0, "rho": 28.0, "beta": 8 / 3})


def sources():
    """Bounded and logarithmic variables, and shares that sum to one where two processes' variables would meet."""

    def rates(t, x, p):
        return {"c": p.rate * (x.c.roll(1) - x.c) + p.shares}

    parameters = {"shares": Dirichlet(torch.ones(12)), "rate": Uniform(0.0, 1.0)}
    return da.Model(rates, {"c": LogNormal(torch.zeros(12), 0.5)}, parameters, bounds={"c": (0.0, None)}, period=12)


def fragile():
    """Members with a high `edge` blow up."""

    def rates(t, x, p):
        return {"x": (p.limit - p.edge).sqrt() - x.x}

    return da.Model(rates, {"x": Normal(torch.zeros(30), 1.0)}, {"edge": Normal(0.0, 1.0), "limit": 0.8})


def sea():
    grid = {"lat": {"start": -75, "step": 30}, "lon": {"start": 0, "step": 30}}
    states = {"h": Normal(torch.zeros(6, 12), 1.0)}
    return da.Model(lambda t, x, p: {"h": x.h.roll(1, 1) - x.h}, states, positions={"h": grid}, sphere=6371.0)


def orbit(t, rng):
    lat = torch.linspace(-70, 70, 9)
    return torch.stack([360 * torch.rand((), generator=rng) + lat / 2, lat], 1)


def flawed(twin):
    """With gaps, an empty row, an outlier and a censored value."""
    values, censored = twin.values.clone(), torch.zeros_like(twin.values, dtype=torch.int8)
    values[:, 0, ::3], values[:, 1], values[0, 2, 4], censored[:, 2, 7] = math.nan, math.nan, 60.0, -1
    return replace(twin, values=values, censored=censored)


def ruinous(twin):
    values = twin.values.clone()
    values[1, 1] = 1e200
    return replace(twin, values=values)


def case(make_model, sensors, filter, edit=lambda twin: twin, truth=None, rows=4, **options):
    return make_model, sensors, filter, edit, truth, rows, {"integrator": RK4, "check": False} | options


EVERY, THIRD = {"x": da.Sensor("x", 1.0)}, {"x": da.Sensor("x[::3]", 0.5)}
UNKNOWN_FORCING = partial(ring, forcing=Normal(8.0, 1.0))
NONLINEAR = {
    "square": da.Sensor(
        lambda t, x, p: x.x[::5] ** 2, lambda t, x, p: 1 + 0.1 * x.x[0].abs(), position=range(0, 50, 5)
    ),
    "heavy": da.Sensor("x[1::2]", da.noise.StudentT(0.5, 4.0)),
}
CORRELATED = {"x": da.Sensor("x[:20]", da.noise.Correlated(0.5 * torch.eye(20) + 0.5))}
CASES = {
    "letkf": case(UNKNOWN_FORCING, THIRD, LETKF(10, inflation="adaptive", rotate=True), runs=2),
    "adaptive inflation": case(ring, EVERY, ETKF(10, inflation="adaptive", relaxation=0.3)),
    "relaxation": case(ring, THIRD, EnKF(10, inflation=1.02, relaxation=0.5)),
    "etkf": case(UNKNOWN_FORCING, EVERY, ETKF(10, inflation=1.05, rotate=True), forecast_to=0.4),
    "enkf": case(ring, EVERY, EnKF(20), runs=3, runs_at_once=2),
    "few sensors": case(ring, {"x": da.Sensor("x[3]", 1.0)}, EnKF(7)),
    "fewer variables than processes and members": case(butterfly, {"x": da.Sensor("x", 1.0)}, LETKF(9, rotate=True)),
    "a process without variables": case(partial(ring, 24), THIRD, LETKF(10, rotate=True, inflation="adaptive")),
    "one member each": case(ring, EVERY, LETKF(3)),
    "members drawn singly": case(partial(ring, 33_000, process_noise={"x": 0.3}), EVERY, EnKF(32), rows=1),
    "process noise": case(partial(ring, process_noise={"x": 0.3}), THIRD, ETKF(10)),
    "adaptive steps": case(ring, THIRD, ETKF(10), integrator=da.Integrator(fused=False)),
    "kicks between adaptive steps": case(partial(ring, 20, process_noise={"x": 0.3}), THIRD, ETKF(9), integrator=None),
    "bounds": case(sources, {"c": da.Sensor("c", da.noise.LogNormal(0.2))}, EnKF(8, rotate=True)),
    "nonlinear sensors": case(ring, NONLINEAR, EnKF(10)),
    "local nonlinear sensors": case(ring, NONLINEAR, LETKF(10)),
    "correlated noise": case(ring, CORRELATED, ETKF(10)),
    "flawed rows": case(ring, THIRD, LETKF(10), flawed, runs=2, gate=5.0),
    "members blow up": case(fragile, THIRD, ETKF(10), truth={"edge": 0.0}, runs=2),
    "a lost run": case(ring, THIRD, ETKF(10), ruinous, runs=2),
    "moving sensors": case(sea, {"h": da.Sensor("h", 0.1, track=orbit)}, LETKF(8, radius=2000.0)),
    "float32": case(ring, EVERY, LETKF(10), dtype="float32"),
}
REFUSED = {
    "cannot be shared among 3": case(ring, EVERY, da.filters.DEnKF()),
    "need a member each": case(ring, EVERY, ETKF(2)),
    "wraps around": case(ring, {"x": da.Sensor("x", da.noise.Wrapped(1.0, period=360.0))}, ETKF(10)),
}


def run(crew, make_model, sensors, filter, edit, truth, rows, options):
    model, times = make_model(), 0.05 * np.arange(1, rows + 1)
    twin = edit(da.simulate(model, sensors, times, runs=options.get("runs", 1), truth=truth, integrator=RK4))
    if crew is not None:
        filter = Distributed(filter, crew)
        crew.brief("cpu", make_model)
    result = da.assimilate(model, twin, filter, **options)
    return result.to_xarray(), result.summary()


def resumed(first, second, folder):
    """The first case, from the checkpoint that a run leaves after its first row."""
    *problem, options = CASES["letkf"]
    early, save = folder / "early.npz", loop.write_checkpoint

    def keep_first(path, *parts):
        save(path, *parts)
        if not early.exists():
            shutil.copy(path, early)

    loop.write_checkpoint = keep_first
    run(first, *problem, options | {"checkpoint": folder / "whole.npz"})
    loop.write_checkpoint = save
    rows = CHECKPOINT.header(early)["cycle"]["rows"]
    return rows, run(second, *problem, options | {"checkpoint": early})


def lead(crew):
    folder, found = Path(sys.argv[1]), {}
    warnings.simplefilter("ignore", da.AssimilationWarning)
    for message, refused in REFUSED.items():
        try:
            run(crew, *refused)
        except da.InputError as error:
            found[message] = str(error)
    for name, given in CASES.items():
        found[name] = run(crew, *given), run(None, *given)
    for name, crews in {"to one": (crew, None), "to three": (None, crew)}.items():
        (folder / name).mkdir()
        found[name] = resumed(*crews, folder / name)
    (folder / "found.pickle").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    together(lead, debugging=True)
