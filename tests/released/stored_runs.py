"""The runs whose checkpoints and live states are stored: one for each kind of belief, by the public surface alone."""

import pandas as pd
import torch
from torch.distributions import LogNormal, Normal, Uniform

import torchda as da
from torchda import filters

RK4 = da.Integrator("rk4", 0.1, fused=False)
WARM = da.Training(layers=(4,), steps=4, batch_size=32, warm_start=True)
SENSORS = {"a": da.Sensor("a", 0.4), "sum": da.Sensor(lambda t, x, p: x.a + x.b, 0.6)}
INPUTS = {"push": "linear"}
TABLE = pd.DataFrame(
    {
        "time": [0.0, 0.3, 0.8, 1.1, 1.6],
        "a": [1.4, 1.2, None, 0.9, 0.5],
        "sum": [1.6, None, 0.7, 0.4, 0.1],
        "push": [0.0, 0.2, 0.1, 0.4, 0.3],
    }
)
ROWS_STORED = 3

FILTERS = {
    "ensemble": filters.EnKF(16),
    "ensemble_noisy": filters.ETKF(16),
    "ensemble_scaled": filters.ETKF(16),
    "weighted": filters.ParticleFilter(48),
    "lagged": filters.EnKS(16, lag=2),
    "iterated": filters.IEnKS(16, lag=2, tolerance=1e-8),
    "passes": filters.ESMDA(16, max_iterations=2),
    "network": filters.NeuralEnKF(48, training=WARM),
    "gaussian": filters.EKF(smooth=True),
    "gaussian_noisy": filters.UKF(smooth=True),
    "gaussian_scaled": filters.UKF(),
    "taylor_noisy": filters.HOPUF(samples=100),
    "chaos": filters.GNPCTU(degree=2),
    "chaos_noisy": filters.PCTU(degree=2),
    "chaos_scaled": filters.PCTU(degree=2, smoother=False),
    "chaos_network": filters.NeuralPCE(degree=2, members=48, training=WARM),
    "pseudo_times": filters.BGNMK(members=16),
    "pseudo_times_chaos": filters.BGNMK(belief="chaos", degree=2),
    "coefficients": filters.GPCParticleFilter(members=8, degree=2),
    "coefficients_free": filters.FreeRun(degree=2),
}
LIVE = [name for name in FILTERS if not name.startswith(("passes", "coefficients"))]


def oscillator(t, x, p):
    return {"a": -0.1 * x.a + x.b, "b": -x.a - 0.2 * x.b + p.k + p.push}


def scaled(t, x, p):
    return {"a": -0.1 * x.a + x.b, "b": -x.a - p.friction * x.b + p.k + p.push}


def model(name):
    """Linear, so that mending a nonlinear method moves no number. `_scaled` adds a log scale and a bounded prior."""
    if name.startswith("coefficients"):
        return da.Model(lambda t, x, p: {"a": -p.k * x.a}, {"a": 1.0}, {"k": Uniform(0.5, 1.5)})
    states = {"a": Normal(1.0, 1.0), "b": Normal(0.0, 0.75)}
    if name.endswith("_scaled"):
        wide = Uniform(torch.tensor(-8.0), torch.tensor(8.0))
        return da.Model(scaled, states, {"k": wide, "friction": LogNormal(-1.5, 0.25)})
    noise = {"b": 0.25} if name.endswith("_noisy") else {}
    return da.Model(oscillator, states, {"k": Normal(0.5, 0.75)}, process_noise=noise)


def observations(name):
    if not name.startswith("coefficients"):
        return da.read_observations(TABLE, SENSORS, inputs=INPUTS)
    # Rational numbers, so that every machine has the same bits.
    lines = [(time, k / 8, 1 / (1 + time * k / 8)) for time in TABLE.time[1:] for k in range(5, 12)]
    table = pd.DataFrame(lines, columns=["time", "k", "a"])
    return da.read_observations(table, {"a": da.Sensor("a", 0.01)}, random_inputs={"k": "k"})


def assimilate(name, **options):
    return da.assimilate(model(name), observations(name), FILTERS[name], start=0.0, runs=2, integrator=RK4, **options)


def assimilator(name):
    return da.Assimilator(model(name), SENSORS, FILTERS[name], runs=2, integrator=RK4, inputs=INPUTS)


def step_through(live, rows):
    """The last estimate."""
    return [live.step(row.pop("time"), row) for row in TABLE.iloc[rows].to_dict("records")][-1]


TWINS = {
    "default": (lambda t, x, p: {"a": -p.k * x.a}, {}, None),
    "named_default": (lambda t, x, p: {"a": -p.k * x.a}, {}, da.Integrator()),
    "noisy": (lambda t, x, p: {"a": -p.k * x.a}, {"a": 0.25}, None),
    "switching": (lambda t, x, p: {"a": torch.where(t < 0.75, 1.0, 0.0) - p.k * x.a}, {}, None),
}


def assimilate_twin(name, **options):
    """With the default integrator, for truth and filter."""
    rhs, noise, integrator = TWINS[name]
    decay = da.Model(rhs, {"a": Normal(2.0, 0.5)}, {"k": Normal(1.0, 0.25)}, process_noise=noise)
    twin = da.simulate(decay, {"a": da.Sensor("a", 0.25)}, [0.5, 1.0, 1.5, 2.0], integrator=integrator)
    return da.assimilate(decay, twin, filters.UKF(), **options)


# What follows came after c0e1a0f.
KINDS = {  # Of FILTERS, one for each kind of state.
    *("ensemble_noisy", "weighted", "lagged", "iterated", "passes", "network", "gaussian_noisy", "chaos"),
    *("pseudo_times", "coefficients"),
}
GROUPS = pd.concat([TABLE.assign(who=who, time=TABLE.time * (1 + n / 4)) for n, who in enumerate("ABC")])
GROUPED = da.Model(
    lambda t, x, p: {"a": -0.1 * x.a + x.b + p.own, "b": -x.a - 0.2 * x.b + p.k + p.push},
    {"a": Normal(1.0, 1.0), "b": 0.0},
    {"k": Normal(0.5, 0.75), "own": Normal(0.0, 0.25)},
    per_group=["own"],
)
RING = da.Model(
    lambda t, x, p: {"u": x.u.roll(1, -1) - x.u},
    {"u": Normal(torch.zeros(2, 4), 1.0)},
    positions={"u": {"y": [0.0, 1.0], "x": [0.0, 1.0, 2.0, 3.0]}},
)


def _table(**options):
    return da.read_observations(GROUPS if options else TABLE, SENSORS, inputs=INPUTS, **options)


def _ring():
    lines = {f"probe[{row}]": TABLE["sum"].fillna(1.0) * (1 - row) for row in (0, 1)}
    return da.read_observations(TABLE[["time"]].assign(**lines), {"probe": da.Sensor("u[:,0]", 0.5)})


def problem(name):
    """The model, the observations and the filter."""
    return {
        "sampler": lambda: (model("plain"), _table(), filters.SMC(128)),
        "sampler_recording": lambda: (model("_noisy"), _table(), filters.SMC(128)),
        "sampler_groups": lambda: (GROUPED, _table(group="who"), filters.SMC(128)),
        "groups": lambda: (GROUPED, _table(group="who"), filters.UKF()),
        "field": lambda: (RING, _ring(), filters.LETKF(12, radius=2.0, inflation="adaptive")),
        "variational": lambda: (model("plain"), _table(), filters.Var4D(lag=2)),
    }[name]()


def assimilate_problem(name, **options):
    return da.assimilate(*problem(name), start=0.0, integrator=RK4, check=False, **options)


def grouped_assimilator():
    return da.Assimilator(GROUPED, SENSORS, filters.UKF(), integrator=RK4, inputs=INPUTS)


def step_through_groups(live, rows):
    """The last estimate."""
    lines = GROUPS.sort_values("time", kind="stable").iloc[rows].to_dict("records")
    return [live.step(row.pop("time"), row, group=row.pop("who")) for row in lines][-1]


DECAY = da.Model(lambda t, x, p: {"a": p.k - x.a}, {"a": Normal(1.0, 1.0)}, {"k": Normal(0.5, 0.75)})
LEARNT = {"a": da.Sensor("a", 0.4)}


def train(steps, **options):
    return da.train_filter(DECAY, LEARNT, interval=0.5, members=4, steps=steps, cycles=3, integrator=RK4, **options)


def assimilate_learnt(filter, **options):
    table = da.read_observations(TABLE[["a"]].assign(time=[0.5, 1.0, 1.5, 2.0, 2.5]), LEARNT, "time")
    return da.assimilate(DECAY, table, filter, start=0.0, integrator=RK4, check=False, **options)


def _carried(t, x, p):
    return {"h": p.k + torch.roll(x.h, 1, -1) - 1.2 * x.h}


# For learned filters on a grid: the field's shape, its period, and where it is measured.
GRIDS = {"ring": ((20,), 20, "h[::3]"), "channel": ((4, 6), [None, 6], "h[::2,::2]")}


def on_grid(name):
    """The model, which has a parameter without a place, and its sensors, of which one has none."""
    shape, period, measured = GRIDS[name]
    model = da.Model(_carried, {"h": Normal(torch.zeros(shape), 1.0)}, {"k": Normal(0.5, 0.75)}, period=period)
    return model, {"h": da.Sensor(measured, 0.4), "k": da.Sensor("k", 2.0)}


def assimilate_on_grid(name, filter):
    model, sensors = on_grid(name)
    twin = da.simulate(model, sensors, [0.5, 1.0, 2.0], integrator=RK4)
    return da.assimilate(model, twin, filter, integrator=RK4, check=False)
