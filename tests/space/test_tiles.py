"""A large analysis goes tile by tile, and must equal the one that keeps each site's neighbours in tables."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchda as da
from torchda.filters import localisation, tiles

GLOBE = {"depth": [0.0, 50.0], "lat": np.linspace(-80, 80, 9), "lon": np.arange(0.0, 360, 30)}
SPACES = {
    "sphere": ({"positions": {"h": GLOBE}, "sphere": 6371.0}, {"horizontal": 1500, "depth": 30}),
    "channel": ({"positions": {"h": GLOBE}, "period": [None, None, 360]}, [None, 15, 30]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "members", "noise", "dtype"),
    [
        ("sphere", 12, 0.5, "float64"),
        ("sphere", 12, 0.002, "float64"),
        ("sphere", 2, 0.5, "float64"),
        ("sphere", 12, 0.0, "float64"),
        ("sphere", 150, 0.5, "float64"),
        ("channel", 12, 0.5, "float32"),
    ],
)
def test_tiles_equal_tables(monkeypatch, space, members, noise, dtype):
    options, radius = SPACES[space]
    prior = Normal(torch.zeros(2, 9, 12).double(), 1.0)
    model = da.Model(lambda t, x, p: {"h": x.h + p.a}, {"h": prior}, {"a": Normal(0.0, 1.0)}, time_step=1, **options)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform([0, -80, 0, -1], [200, 30, 50, 1], (80, 4)), columns=["lon", "lat", "depth", "z"])
    table = table.assign(time=1.0, a=[0.3] + [np.nan] * 79)
    sensors = {"z": da.Sensor("h", noise, track=model.geometry.names), "a": da.Sensor("a", 1.0)}
    observations = da.read_observations(table, sensors)

    def found():
        filter = da.filters.LETKF(members, radius=radius, inflation="adaptive")
        return da.assimilate(model, observations, filter, start=0, runs=2, dtype=dtype, check=False).to_xarray()

    expected = found()
    for module, name in ((localisation, "FEWEST_SITES"), (tiles, "FEWEST_SITES"), (tiles, "FEWEST_PAIRS")):
        monkeypatch.setattr(module, name, 1)
    monkeypatch.setattr(tiles, "TILE_SITES", 120 if noise == 0.5 else 20)
    monkeypatch.setattr(localisation, "Neighbourhoods", None)
    tolerance = 1e-8 if noise and dtype == "float64" else 1e-3  # Exact sensors leave a condition of 1e12.
    np.testing.assert_allclose(found()["posterior_samples"], expected["posterior_samples"], atol=tolerance)
