"""Short ways to pose the small problems of this folder, and exact answers on a grid."""

import numpy as np
import pandas as pd
import torch
from torch.distributions import Uniform

import torchda as da


def uniform(low, high):
    return Uniform(*torch.tensor([low, high], dtype=torch.float64))


def readings(times, noise, **columns):
    return da.read_observations(pd.DataFrame({"t": times, **columns}), {n: da.Sensor(n, noise) for n in columns})


def course(model, end, filter=None, **options):
    """The last mean and spread by variable, of a forecast from time 0 that no reading informs."""
    name = model.names[0]
    silent = da.read_observations({"t": [end], "nothing": [np.nan]}, {"nothing": da.Sensor(name, 1.0)})
    last = da.assimilate(model, silent, filter or da.filters.FreeRun(8), start=0, **options).to_xarray()
    return [last[f"analysis_{own}"][0, -1].to_pandas() for own in ("mean", "std")]


def estimate(result, name):
    own = result.summary()["parameters"][name]
    return own["mean"], own["std"]


def on_a_grid(grid, log_density):
    """The mean and the standard deviation."""
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def require_posterior(found, exact, shift=0.15, ratio=0.1):
    assert abs(found[0] - exact[0]) < shift * exact[1] and abs(found[1] / exact[1] - 1) < ratio, (found, exact)
