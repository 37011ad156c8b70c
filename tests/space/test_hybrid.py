"""A hybrid of static and ensemble covariance, against plain NumPy."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from second_device import DEVICE, second_device
from torch.distributions import Normal

import torchda as da
from torchda.filters import hybrid

SHAPE, NOISE, RADIUS, MEMBERS = (7, 9), 0.3, 1.5, 10
CELLS = np.indices(SHAPE).reshape(2, -1).T.astype(float)
DISTANCES = np.linalg.norm(CELLS[:, None] - CELLS, axis=-1)
BELL = 0.8**2 * np.exp(-(DISTANCES**2) / (2 * 2.0**2))
BY_LENGTH = {"h": da.Covariance(std=0.8, length=2.0)}
RNG = np.random.default_rng(0)
SAMPLES = RNG.multivariate_normal(np.full(63, 5.0), BELL, 50, method="eigh")
REPORTS = pd.DataFrame({"time": 0.0, "y": RNG.uniform(0, 6, 12), "x": RNG.uniform(0, 8, 12), "z": RNG.normal(size=12)})
H = np.prod((1 - abs(REPORTS[["y", "x"]].to_numpy()[:, None] - CELLS)).clip(0), -1)


def tapered(distances, radius=RADIUS):
    r = np.maximum(distances / (1.7385885412543753 * radius), 1e-30)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r <= 1, near, np.where(r < 2, far, 0))


def still(**options):
    return da.Model(lambda t, x, p: {"h": x.h}, {"h": Normal(torch.zeros(SHAPE).double(), 1.0)}, time_step=1, **options)


def analysed(filter, table=REPORTS, sensor=None, **options):
    """The members before and after one analysis."""
    observations = da.read_observations(table, {"z": sensor or da.Sensor("h", NOISE, track=["y", "x"])})
    return [
        da.assimilate(still(), observations, own, check=False, **options).to_xarray()["posterior_samples"][0].to_numpy()
        for own in (da.filters.FreeRun(MEMBERS), filter)
    ]


def kalman(prior, covariance, operator=H, values=None, predicted=None):
    values = REPORTS["z"].to_numpy() if values is None else values
    gain = np.linalg.solve(operator @ covariance @ operator.T + NOISE**2 * np.eye(len(values)), operator @ covariance).T
    innovation = values - (operator @ prior.mean(0) if predicted is None else predicted)
    return prior.mean(0) + gain @ innovation, np.diag(covariance - gain @ operator @ covariance)


def assert_moments(members, mean, variance, tolerance=1e-9):
    np.testing.assert_allclose(members.mean(0), mean, atol=tolerance)
    np.testing.assert_allclose(members.var(0, ddof=1), variance, atol=tolerance)


@pytest.mark.parametrize("weight", [0.3, 1.0])
@pytest.mark.parametrize("sampled", [False, True])
def test_each_cell_gets_the_kalman_moments_of_the_blended_covariance(weight, sampled):
    static = {"h": da.Covariance(samples=SAMPLES.reshape(-1, *SHAPE))} if sampled else BY_LENGTH
    nodes = np.unique(H.argmax(1)) if weight < 1 else None  # The members' taper goes by the reports' own positions.
    table = REPORTS if nodes is None else REPORTS[: len(nodes)].assign(y=CELLS[nodes, 0], x=CELLS[nodes, 1])
    prior, found = analysed(da.filters.LETKF(MEMBERS, radius=RADIUS, hybrid=weight, static=static), table)
    blend = (1 - weight) * tapered(DISTANCES) * np.cov(prior.T) + weight * (np.cov(SAMPLES.T) if sampled else BELL)
    assert_moments(found, *kalman(prior, blend, H if nodes is None else np.eye(63)[nodes], table["z"].to_numpy()))


def test_weight_zero_is_the_plain_letkf():
    prior, found = analysed(da.filters.LETKF(MEMBERS, radius=RADIUS, hybrid=0, static=BY_LENGTH))
    anomalies, innovation = prior - prior.mean(0), REPORTS["z"].to_numpy() - H @ prior.mean(0)
    for cell, position in enumerate(CELLS):
        weighted = anomalies @ H.T * tapered(np.linalg.norm(REPORTS[["y", "x"]] - position, axis=1)) / NOISE**2
        values, vectors = np.linalg.eigh((MEMBERS - 1) * np.eye(MEMBERS) + weighted @ H @ anomalies.T)
        weights = (vectors * np.sqrt((MEMBERS - 1) / values)) @ vectors.T + (
            vectors / values
        ) @ vectors.T @ weighted @ innovation
        np.testing.assert_allclose(found[:, cell], prior[:, cell].mean() + weights @ anomalies[:, cell], atol=1e-8)


@pytest.mark.parametrize("kind", [da.filters.EAKF, da.filters.RHF, da.filters.LNETF])
def test_weight_one_is_static_interpolation_in_every_local_filter(kind):
    prior, found = analysed(kind(MEMBERS, inflation=1.0, hybrid=1, static=BY_LENGTH, static_scale=2.0))
    assert_moments(found, *kalman(prior, 2 * BELL))


def test_few_samples_are_tapered():
    prior, found = analysed(
        da.filters.LETKF(MEMBERS, radius=RADIUS, hybrid=1, static=da.Covariance(samples=SAMPLES[:8]))
    )
    assert_moments(found, *kalman(prior, tapered(DISTANCES) * np.cov(SAMPLES[:8].T)))


def test_tiles_of_the_nearest_reports_give_nearly_the_whole_solve(monkeypatch):
    monkeypatch.setattr(hybrid, "ALL_AT_ONCE", 10)
    monkeypatch.setattr(hybrid, "NEAREST", 40)
    table = pd.DataFrame({"time": 0.0, "y": CELLS[:, 0], "x": CELLS[:, 1], "z": SAMPLES[0] - 5})
    prior, found = analysed(da.filters.LETKF(MEMBERS, hybrid=1, static=da.Covariance(std=0.8, length=1.0)), table)
    static = 0.64 * np.exp(-(DISTANCES**2) / 2)
    assert_moments(found, *kalman(prior, static, np.eye(63), table["z"].to_numpy()), tolerance=0.02)


def test_functions_and_stations_are_seen_through_their_slopes():
    filter, table = da.filters.LETKF(MEMBERS, hybrid=1, static=BY_LENGTH), {"time": [0.0], "z": [0.7]}
    difference, between = np.eye(63)[[10]] - 2 * np.eye(63)[[12]], (np.eye(63)[[10]] + np.eye(63)[[11]]) / 2
    for operator, sensor in (
        (difference, da.Sensor(lambda t, x, p: x.h[1, 1] - 2 * x.h[1, 3], NOISE, position=[1, 2])),
        (between, da.Sensor("h", NOISE, position=[1, 1.5])),
    ):
        prior, found = analysed(filter, table, sensor)
        assert_moments(found, *kalman(prior, BELL, operator, np.array([0.7])))
    prior, found = analysed(filter, sensor=da.Sensor(lambda t, x, p: 3 * x.h + 1, NOISE, track=["y", "x"]))
    assert_moments(found, *kalman(prior, BELL, 3 * H, predicted=3 * H @ prior.mean(0) + 1))


def test_the_gate_judges_by_the_hybrid_spread():
    model = da.Model(lambda t, x, p: {"h": x.h}, {"h": torch.zeros(SHAPE)}, time_step=1)
    live = da.Assimilator(model, {"z": da.Sensor("h[2,2]", 0.01)}, da.filters.LETKF(hybrid=1, static=BY_LENGTH), gate=3)
    estimate = live.step(1, {"z": 1.0})
    assert not estimate.rejected and float(estimate["h[2,2]"][0]) == pytest.approx(0.64 / 0.6401)


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter",
    [
        da.filters.LETKF(20, radius=3.0, hybrid=0.7),
        da.filters.LETKF(20, radius=3.0, hybrid=0.7, static={"h": da.Covariance(samples=10 * SAMPLES)}),
        da.filters.RHF(20, radius=3.0, static=BY_LENGTH, static_scale="adaptive"),
    ],
    ids=["default", "samples that are far too wide", "rhf"],
)
def test_it_makes_up_for_noise_that_the_model_lacks_with_an_honest_spread(filter):
    def model(**noise):
        prior = Normal(torch.zeros(SHAPE).double(), 1.0)
        return da.Model(lambda t, x, p: {"h": 0.7 * x.h}, {"h": prior}, time_step=1, **noise)

    twin = da.simulate(model(process_noise=BY_LENGTH), {"z": da.Sensor("h[::3,1::3]", NOISE)}, np.arange(1.0, 121))
    with warnings.catch_warnings(action="ignore", category=da.AssimilationWarning):
        pure, mixed = (
            da.assimilate(model(), twin, own, burn_in=40, check=False).summary()["scores"]
            for own in (da.filters.LETKF(20, radius=3.0), filter)
        )
    assert mixed["rmse_analysis"]["mean"] < 0.65 * pure["rmse_analysis"]["mean"]
    assert 0.84 < mixed["coverage_90"]["mean"] < 0.96


def test_a_withheld_sensor_sees_the_static_part_once():
    sensors = {"z": da.Sensor("h[2,2]", NOISE), "w": da.Sensor("h[2,3]", NOISE, assimilate=False)}
    live = da.Assimilator(still(), sensors, da.filters.LETKF(MEMBERS, hybrid=1, static=BY_LENGTH))
    for time in (1, 2):
        found = live.step(time, {"z": 0.2, "w": 0.0}).withheld.filter(like="spread").to_numpy()[0]
        variances = np.array([0.64, 0.64 - BELL[0, 1] ** 2 / (0.64 + NOISE**2)])
        np.testing.assert_allclose(found, np.sqrt(variances + NOISE**2))


def test_a_second_device_gives_the_same_moments():
    filter = da.filters.LETKF(MEMBERS, hybrid=1, static=BY_LENGTH)
    with second_device():
        prior, found = analysed(filter, device=DEVICE)
    assert_moments(found, *kalman(prior, BELL))


def test_a_likelihood_has_its_gradient():
    prior = Normal(torch.zeros(SHAPE).double(), 1.0)
    model = da.Model(lambda t, x, p: {"h": p.a * x.h}, {"h": prior}, {"a": 0.7}, time_step=1)
    observations = da.read_observations(
        REPORTS.assign(time=np.arange(12) % 3 + 1), {"z": da.Sensor("h", NOISE, track=["y", "x"])}
    )

    def likelihood(a):
        return da.log_likelihood(
            model, observations, da.filters.LETKF(MEMBERS, hybrid=0.5), parameters={"a": a}, start=0
        )

    likelihood(a := torch.tensor(0.7, dtype=torch.float64, requires_grad=True)).backward()
    assert float(a.grad) == pytest.approx(float(likelihood(0.70001) - likelihood(0.69999)) / 2e-5, rel=1e-4)


def test_a_saved_state_goes_on_alike_and_knows_its_static_covariance(tmp_path):
    def live(samples):
        filter = da.filters.LETKF(MEMBERS, static={"h": da.Covariance(samples=samples)})
        return da.Assimilator(still(), {"z": da.Sensor("h[2,2]", NOISE)}, filter)

    first = live(SAMPLES)
    first.step(1, {"z": 3.0})
    first.save(path := tmp_path / "state.npz")
    assert torch.equal(live(SAMPLES).load(path).step(2, {"z": 2.9}).std, first.step(2, {"z": 2.9}).std)
    with pytest.raises(da.StorageError, match="static"):
        live(2 * SAMPLES).load(path)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hybrid": 1.5}, "filter.hybrid.*at most 1"),
        ({"static": {"g": BY_LENGTH["h"]}}, "filter.static.*'g'"),
        ({"static": {"h": 0.5}}, "da.Covariance"),
        ({"hybrid": 1, "static_scale": "auto"}, "adaptive"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(da.InputError, match=message):
        analysed(da.filters.LETKF(MEMBERS, **settings))
