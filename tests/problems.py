"""Problems with known answers, and the independent Kalman filter that gives them."""

import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy.linalg import expm
from torch.distributions import Normal

import torchda as da
from torchda.cli.build import Builder
from torchda.cli.config import CONF, register_resolvers
from torchda.filters.smc import FEWEST_MEMBERS

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
# Those that are ready to run: tests/learned has the one that is trained first.
FILTERS = sorted({path.stem for path in (ROOT / "conf" / "filter").glob("*.yaml")} - {"auto", "nn_learned"})
EACH_BELIEF = ["etkf", "particle", "ekf", "ukf", "daho", "pctu", "smc"]  # One for each way to hold and move a belief.
QUICK = da.Training(layers=(16,), steps=20, batch_size=128)
RK4 = da.Integrator("rk4", 0.1, fused=False)
EXACT = da.Integrator("dopri8", 2.0, rtol=1e-13, fused=False)

# A damped oscillator (a, b) that an unknown constant force k drives.
DRIFT = np.array([[-0.1, 1.0, 0.0], [-1.0, -0.2, 1.0], [0.0, 0.0, 0.0]])
PRIOR_MEAN, PRIOR_STD, NOISE = np.array([1.0, 0.0, 0.5]), np.array([1.0, 0.7, 0.8]), np.array([0.4, 0.6])
NAN = np.nan
# Irregular, with a row at the start, gaps, an empty row and two rows at one time.
TIMES = np.array([0.0, 0.3, 1.0, 1.1, 1.9, 1.9, 2.5, 3.6])
VALUES = np.array([[1.4, 0.2], [1.2, NAN], [NAN, NAN], [NAN, -0.4], [0.3, -0.5], [0.5, NAN], [0.4, 0.1], [0.7, 0.4]])


def slow_beyond_each_belief(names):
    """As parameters of a test that `make test` runs once for each kind of belief."""
    return [pytest.param(name, marks=() if name in EACH_BELIEF else pytest.mark.slow) for name in names]


def normal(loc, scale):
    return Normal(torch.as_tensor(loc, dtype=torch.float64), torch.as_tensor(scale, dtype=torch.float64))


def oscillator(units=(1.0, 1.0, 1.0), **options):
    ua, ub, uk = units

    def rhs(t, x, p):
        a, b, k = x.a / ua, x.b / ub, p.k / uk
        return {"a": ua * (-0.1 * a + b), "b": ub * (-a - 0.2 * b + k)}

    a, b, k = (normal(m * u, s * u) for m, s, u in zip(PRIOR_MEAN, PRIOR_STD, units, strict=True))
    return da.Model(rhs, {"a": a, "b": b}, {"k": k}, **options)


def sensors(units=(1.0, 1.0), noise=NOISE):
    return {name: da.Sensor(name, float(level * unit)) for name, level, unit in zip("ab", noise, units, strict=True)}


def table(times=TIMES, values=VALUES, units=(1.0, 1.0), noise=NOISE):
    frame = pd.DataFrame({"t": times, "a": values[:, 0] * units[0], "b": values[:, 1] * units[1]})
    return da.read_observations(frame, sensors(units, noise))


def kalman(times=TIMES, values=VALUES, noise=None, process=(0, 0, 0), mean=PRIOR_MEAN, covariance=None):
    """Filtered means and standard deviations at each distinct time, and the log-likelihood.

    `noise` is a covariance, or one for each row.
    """
    covariance = np.diag(PRIOR_STD**2) if covariance is None else covariance
    noise = np.broadcast_to(np.diag(NOISE**2) if noise is None else noise, (len(times), 2, 2))
    now, estimates, evidence = 0.0, {}, 0.0
    for time, row, errors in zip(times, values, noise, strict=True):
        block = expm(np.block([[-DRIFT, np.diag(np.square(process))], [np.zeros((3, 3)), DRIFT.T]]) * (time - now))
        flow = block[3:, 3:].T
        mean, covariance, now = flow @ mean, flow @ covariance @ flow.T + flow @ block[:3, 3:], time
        if (used := ~np.isnan(row)).any():
            pick = np.eye(3)[:2][used]
            total, error = pick @ covariance @ pick.T + errors[np.ix_(used, used)], row[used] - pick @ mean
            gain = np.linalg.solve(total, pick @ covariance).T
            evidence -= 0.5 * (error @ np.linalg.solve(total, error) + np.linalg.slogdet(2 * np.pi * total)[1])
            mean, covariance = mean + gain @ error, covariance - gain @ pick @ covariance
        estimates[time] = mean, np.sqrt(np.diag(covariance).clip(0))
    return *(np.array(part) for part in zip(*estimates.values(), strict=True)), evidence


def smoothed(times=TIMES, values=VALUES, mean=PRIOR_MEAN, covariance=None):
    """The exact posterior at each distinct time given all rows, by regression on the initial values."""
    precision = np.linalg.inv(np.diag(PRIOR_STD**2) if covariance is None else covariance)
    shift = precision @ mean
    for time, row in zip(times, values, strict=True):
        for column in np.flatnonzero(~np.isnan(row)):
            design = expm(DRIFT * time)[column] / NOISE[column]
            precision, shift = precision + np.outer(design, design), shift + design * row[column] / NOISE[column]
    flows = [expm(DRIFT * time) for time in np.unique(times)]
    means = [flow @ np.linalg.solve(precision, shift) for flow in flows]
    return np.array(means), np.sqrt([np.diag(flow @ np.linalg.solve(precision, flow.T)) for flow in flows])


def rauch_tung_striebel(process):
    """What that smoother must give: all times' variables as one Gaussian, conditioned on all rows at once."""
    times, source = np.unique(TIMES), np.diag(np.square(process))
    mean, covariance = PRIOR_MEAN, np.diag(PRIOR_STD**2)
    for span in np.diff(times):
        block = expm(np.block([[-DRIFT, source], [np.zeros((3, 3)), DRIFT.T]]) * span)
        flow = block[3:, 3:].T
        cross = flow @ covariance[-3:]
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -3:] @ flow.T + flow @ block[:3, 3:]]])
        mean = np.append(mean, flow @ mean[-3:])
    rows, columns = np.nonzero(~np.isnan(VALUES))
    seen = 3 * np.searchsorted(times, TIMES[rows]) + columns
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)] + np.diag(NOISE[columns] ** 2), covariance[seen]).T
    mean, covariance = mean + gain @ (VALUES[rows, columns] - mean[seen]), covariance - gain @ covariance[seen]
    return mean.reshape(-1, 3), np.sqrt(np.diag(covariance)).reshape(-1, 3)


def configured(name, members, model=None, **changes):
    """The filter that `filter=name` gives beside this `model` section: without inflation, and quick to prepare."""
    settings = yaml.safe_load((ROOT / "conf" / "filter" / f"{name}.yaml").read_text())
    kind = pkgutil.resolve_name(settings.pop("_target_"))
    members = max(members, FEWEST_MEMBERS) if name == "smc" else members
    short = {"members": members, "training": QUICK, "climate_rows": 2}
    short |= {"inflation": 1.0}  # The exact answers have none.
    settings |= {key: value for key, value in short.items() if key in settings}
    defaults = model or yaml.safe_load((ROOT / "conf" / "config.yaml").read_text())["model"]
    settings |= {key: defaults[text[8:-1]] for key, text in settings.items() if str(text).startswith("${model.")}
    return kind(**settings | changes)


def composed(*overrides):
    """What builds the objects of this command line."""
    register_resolvers()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return Builder(OmegaConf.to_container(compose("config", list(overrides)), resolve=True), ROOT)


def run(filter, model=None, observations=None, **options):
    options = {"integrator": RK4, **options}
    return da.assimilate(model or oscillator(), observations or table(), filter, **options).to_xarray()


COMMAND = [sys.executable, str(ROOT / "scripts" / "run.py")]


def program_after(change):
    """Like `COMMAND`, in a process that first runs this line of Python."""
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from torchda import cli; cli.loading.load_library()"
    return [sys.executable, "-c", f"{script}; {change}; cli.main()"]


WITHOUT_PLOTS = program_after("from torchda.io import plots; plots.figures = lambda *arguments: []")


def command(*arguments, cwd, program=COMMAND):
    return subprocess.run([*program, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, check=False)
