"""The warnings that innovations earn: none for a correct model, a misfit for a wrong one, and a lost truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchda as da
from torchda.run.health import LOST_TRUTH, MISFIT, watched

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")

RUNS = 400
LAWS = {  # Standardised as the filters do it.
    "normal": lambda rng, shape: rng.normal(size=shape),
    "laplace": lambda rng, shape: rng.laplace(size=shape) / np.sqrt(2),
    "t3": lambda rng, shape: rng.standard_t(3, shape) / np.sqrt(3),
    "t2": lambda rng, shape: rng.standard_t(2, shape) / 3,
    "rare counts": lambda rng, shape: (rng.poisson(0.2, shape) - 0.2) / np.sqrt(0.2),
    "all sensors alike": lambda rng, shape: rng.normal(size=(*shape[:2], 1)) * np.ones(shape),
}


def shares_warned(innovations, rejected=None):
    """From (rows, runs, columns), the shares of the runs that are told of a misfit, and of a lost truth."""
    innovations, sounds = np.swapaxes(innovations, 0, 1).astype(float), []
    state, rejected = np.zeros((len(innovations), 3)), None if rejected is None else rejected.numpy()[:, None]
    for rows in np.split(innovations, [1, 2, 4], 1):  # As single rows, and as stretches.
        if rows.size:
            state, own = watched(state, rows, rejected)
            sounds.append([own.get(message, np.zeros((len(rows), 1), bool)).any(1) for message in (MISFIT, LOST_TRUTH)])
    return tuple(np.any(sounds, 0).mean(1).tolist())


def one_run(*values):
    return np.reshape(values, (-1, 1, 1))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("rows", "columns"), [(5, 1), (1000, 1), (30, 40)])
def test_a_correct_model_hardly_ever_warns(law, rows, columns):
    misfit, lost = shares_warned(LAWS[law](np.random.default_rng(0), (rows, RUNS, columns)))
    assert misfit <= 0.03
    assert lost == 0


@pytest.mark.parametrize(("rows", "columns"), [(40, 1), (14, 5), (8, 40)])
def test_a_sustained_chi2_of_4_6_is_a_misfit_and_no_lost_truth(rows, columns):
    misfit, lost = shares_warned(np.sqrt(4.6) * np.random.default_rng(0).normal(size=(rows, RUNS, columns)))
    assert misfit > 0.97
    assert lost < 0.02


def test_a_few_large_residuals_are_no_lost_truth():
    assert shares_warned(one_run(0.5, -1, 0.3, 8, 0.2, 1, -0.4, -9, 0.1, 1, 0.6, 7, -0.5, 1)) == (0, 0)
    assert shares_warned(one_run(0.5, -1, 0.3, 0.2, 1, 8, 9, 7, 0.1, 1, 0.6))[1] == 0


def test_one_wild_value_in_a_short_record_is_a_misfit_unless_the_gate_caught_it():
    assert shares_warned(one_run(0.5, 50.0)) == (1, 0)
    assert shares_warned(one_run(50.0), rejected=torch.tensor([[True]])) == (0, 0)


@pytest.mark.parametrize("good_rows", [0, 2000])
def test_a_lost_truth_is_told_within_five_rows_whatever_went_before(good_rows):
    assert shares_warned(one_run(*[1.0] * good_rows, *[6.0] * 5))[1] == 1


def test_rows_without_a_value_neither_raise_nor_calm_the_alarm():
    assert shares_warned(one_run(*[np.nan] * 50)) == (0, 0)
    assert shares_warned(one_run(*([6.0] + [np.nan] * 20) * 4))[1] == 1


def level(noise, **options):
    """A constant, measured 40 times with noise of 1, by a sensor that claims `noise`."""
    table = pd.DataFrame({"t": np.arange(40.0), "v": np.random.default_rng(1).normal(size=40)})
    model = da.Model(lambda t, x, p: {"v": 0 * x.v}, {"v": Normal(0.0, 1.0)})
    observations = da.read_observations(table, {"v": da.Sensor("v", noise)})
    return da.assimilate(model, observations, da.filters.EKF(), **options).summary()


def test_the_exact_filter_with_too_small_a_noise_level_is_told_so():
    assert level(1.0)["warnings"] == []
    summary = level(0.43)
    assert 4 < summary["scores"]["innovation_chi2"]["mean"] < 5.5
    assert [warning["message"] for warning in summary["warnings"]] == [MISFIT]


def test_a_saved_live_filter_remembers_its_alarm(tmp_path):
    def live():
        model = da.Model(lambda t, x, p: {"v": 0 * x.v}, {"v": Normal(0.0, 0.01)})
        return da.Assimilator(model, {"v": da.Sensor("v", 1.0)}, da.filters.EKF())

    first = live()
    for time in range(3):
        first.step(time, {"v": 6.0})
    first.save(tmp_path / "live.npz")
    with pytest.warns(da.AssimilationWarning, match="lost the truth"):
        live().load(tmp_path / "live.npz").step(3, {"v": 6.0})
