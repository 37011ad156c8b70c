import numpy as np
import pandas as pd
from problems import DRIFT, EXACT, NOISE, VALUES, kalman, normal, run, table
from scipy import stats
from scipy.linalg import expm
from torch.distributions import LogNormal

import torchda as da


def test_a_row_is_predicted_from_the_rows_before_it():
    times = np.arange(len(VALUES)) / 2
    data = run(da.filters.EKF(), observations=table(times), integrator=EXACT).isel(run=0)
    unseen = np.where(np.arange(len(times))[:, None] < 6, VALUES, np.nan)
    means, stds, _ = kalman(times, unseen)
    law = stats.norm((expm(DRIFT / 2) @ means[5])[:2], np.hypot(stds[6, :2], NOISE))
    for name, level in (("lower", 0.05), ("mean", 0.5), ("upper", 0.95)):
        np.testing.assert_allclose(data[f"predicted_{name}"][6], law.ppf(level), atol=1e-3)
    assert data.predicted_mean.notnull().all()


def test_predictions_are_in_the_measurements_own_units():
    states = {"x": LogNormal(2.0, 0.3), "n": normal(0.5, 0.01)}
    model = da.Model(lambda t, x, p: {"x": 0.0, "n": 0.0}, states)
    sensors = {
        "double": da.Sensor(lambda t, x, p: 2 * x.x, da.noise.LogNormal(0.4)),
        "n": da.Sensor("n", da.noise.Poisson()),
    }
    observations = da.read_observations(pd.DataFrame({"t": [1.0], "double": [9.0], "n": [1]}), sensors)
    data = run(da.filters.EnKF(4000), model, observations).isel(run=0, row=0)
    found = [data[f"predicted_{name}"].sel(sensor="double") for name in ("lower", "mean", "upper")]
    np.testing.assert_allclose(found, stats.lognorm(0.5, scale=2 * np.exp(2)).ppf([0.05, 0.5, 0.95]), rtol=0.03)
    assert data.predicted_lower.sel(sensor="n") == 0
