"""Process noise that is correlated, against Kalman filters and covariances in NumPy."""

import numpy as np
import pytest
import torch
import xarray as xr
from problems import FILTERS, configured
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal
from torch.distributions import LogNormal, Normal

import torchda as da
from torchda.models import correlation

SIZE, ROWS, NOISE = 5, 6, 0.3
RNG = np.random.default_rng(0)
FACTOR = 0.3 * RNG.normal(size=(3, SIZE)) + 0.3
Q = FACTOR.T @ FACTOR
DRIFT = -0.6 * np.eye(SIZE) + 0.4 * np.eye(SIZE, k=1)
READINGS = RNG.normal(size=(ROWS, 1))


def linear(noise, continuous=False, parameters=None):
    matrix = torch.tensor(DRIFT if continuous else expm(DRIFT))
    return da.Model(
        lambda t, x, p: {"x": matrix @ x.x},
        {"x": Normal(torch.zeros(SIZE), 1.0)},
        parameters,
        process_noise={"x": noise},
        time_step=None if continuous else 1.0,
    )


def record():
    """Only the first cell is read, so what is learnt of the others comes from the correlation."""
    return da.Observations(
        {"y": da.Sensor("x[0]", NOISE)}, np.arange(1.0, ROWS + 1), ["y"], torch.tensor(READINGS)[None]
    )


def kalman(noise, continuous=False):
    """The last mean and spread, and the log likelihood."""
    move, mean, covariance, total = expm(DRIFT), np.zeros(SIZE), np.eye(SIZE), 0.0
    if continuous:
        steady = solve_continuous_lyapunov(DRIFT, -noise)
        noise = steady - move @ steady @ move.T
    for (value,) in READINGS:
        mean, covariance = move @ mean, move @ covariance @ move.T + noise
        variance = covariance[0, 0] + NOISE**2
        total += multivariate_normal(mean[0], variance).logpdf(value)
        gain = covariance[0] / variance
        mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0])
    return mean, np.sqrt(covariance.diagonal()), total


def last(model, filter, **settings):
    live = da.Assimilator(model, record().sensors, filter, start=0.0, **settings)
    for time, (value,) in enumerate(READINGS, 1):
        estimate = live.step(float(time), {"y": value})
    return estimate.mean[0].numpy(), estimate.std[0].numpy()


def covariance_of(model):
    (part,) = model.correlated
    return (part.std.outer(part.std) * part.matrix()).numpy()


def test_the_forms_state_the_same_covariance():
    samples = RNG.normal(size=(30, SIZE)) @ Q + 7
    distances = np.subtract.outer(np.arange(SIZE), np.arange(SIZE))
    for given, expected in [
        (da.Covariance(Q), Q),
        (da.Covariance(factor=FACTOR), Q),
        ({"factor": FACTOR.tolist()}, Q),
        (da.Covariance(samples=samples), np.cov(samples.T)),
        (da.Samples(samples), np.cov(samples.T)),
        (da.Covariance(samples=samples[:3]), np.cov(samples[:3].T)),
        (da.Covariance(samples=samples, std=2.0), 4 * np.corrcoef(samples.T)),
        (da.Covariance(std=0.5, length=2.0), 0.25 * np.exp(-(distances**2) / 8)),
    ]:
        model = linear(given)
        np.testing.assert_allclose(covariance_of(model), expected, atol=1e-12)
        rows = model.correlated[0].mix(torch.eye(model.correlated[0].rank).double()) * model.process_noise
        np.testing.assert_allclose(rows.T @ rows, expected, atol=1e-12)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("filter", "tolerance"),
    [
        (da.filters.EKF(), 1e-4),
        (da.filters.UKF(), 1e-4),
        (da.filters.ETKF(2000), 0.06),
        (da.filters.ParticleFilter(20000), 0.06),
    ],
    ids=["ekf", "ukf", "etkf", "particle"],
)
def test_filters_agree_with_the_kalman_filter(filter, tolerance, continuous):
    settings = {"integrator": da.Integrator("rk4", step=0.1, fused=False)} if continuous else {}
    mean, std = last(linear(da.Covariance(Q), continuous), filter, **settings)
    expected, independent = kalman(Q, continuous), kalman(np.diag(Q.diagonal()), continuous)
    assert abs(independent[0] - expected[0]).max() > 2 * tolerance
    np.testing.assert_allclose(mean, expected[0], atol=tolerance)
    np.testing.assert_allclose(std, expected[1], atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_the_level_of_correlated_noise_is_estimated(continuous):
    spread = np.sqrt(Q.diagonal())
    shape = Q / np.outer(spread, spread)
    model = linear(da.Covariance(Q, std="q"), continuous, {"q": LogNormal(0.0, 1.0)})
    best = da.optimize(model, record(), start=0, seed=0)
    level = float(best.values["q"])
    around = [kalman((share * level) ** 2 * shape, continuous)[2] for share in (0.98, 1, 1.02)]
    assert best.log_likelihood == pytest.approx(around[1], abs=1e-4)
    assert np.argmax(around) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
@pytest.mark.parametrize("name", [name for name in FILTERS if name != "free"])
def test_every_filter_learns_of_an_unread_state_through_the_noise_or_refuses(name):
    """Nothing else links the two, so with independent noise the second would stay at zero."""
    noise = {"x": da.Covariance([[1.0, 0.9], [0.9, 1.0]])}
    model = da.Model(
        lambda t, x, p: {"x": 0.1 * x.x}, {"x": Normal(torch.zeros(2), 0.1)}, process_noise=noise, time_step=1
    )
    observations = da.Observations({"y": da.Sensor("x[0]", 0.7)}, np.ones(1), ["y"], torch.ones(1, 1, 1).double())
    try:
        result = da.assimilate(model, observations, configured(name, 256), start=0, check=False)
    except da.InputError as refusal:
        assert name in ("ienks", "esmda", "var4d", "bgnmk", "gpc_particle"), refusal
    else:
        assert result.to_xarray()["analysis_mean"][0, -1, 1] == pytest.approx(0.9 / 1.49, abs=0.25)


def test_the_likelihood_has_a_gradient_for_a_factor():
    factor = torch.tensor(FACTOR, requires_grad=True)
    total = da.log_likelihood(linear(da.Covariance(factor=factor)), record(), da.filters.UKF(), start=0)
    total.backward()
    nudge = 1e-5 * RNG.normal(size=FACTOR.shape)
    ahead, behind = (kalman(own.T @ own)[2] for own in (FACTOR + nudge, FACTOR - nudge))
    assert total.item() == pytest.approx(kalman(Q)[2], abs=1e-6)
    assert (factor.grad.numpy() * nudge).sum() == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_two_fields_share_their_noise_beside_one_that_does_not():
    samples = {"a": RNG.normal(size=(9, 2)), "c": RNG.normal(size=9)}
    model = da.Model(
        lambda t, x, p: {"a": x.a, "b": x.b, "c": x.c},
        {"a": np.zeros(2), "b": 0.0, "c": 0.0},
        process_noise={("c", "a"): da.Covariance(samples=samples), "b": 0.5},
        time_step=1.0,
    )
    expected = np.cov(np.column_stack([samples["a"], np.zeros(9), samples["c"]]).T) + np.diag([0, 0, 0.25, 0])
    twin = da.simulate(model, {"y": da.Sensor("b", 1.0)}, np.arange(1.0, 3001), start=0)
    np.testing.assert_allclose(np.cov(np.diff(twin.truth.values[0].numpy(), axis=0).T), expected, atol=0.12)


def field(shape, noise, **space):
    return da.Model(
        lambda t, x, p: {"T": x.T}, {"T": np.zeros(shape)}, process_noise={"T": noise}, time_step=1, **space
    )


def test_coordinates_decide_which_cell_is_which(tmp_path):
    lat, lon, values = [10.0, 20, 30], [-20.0, 0, 20], RNG.normal(size=(8, 3, 3))
    values[:, 0, 1] = np.nan
    data = xr.DataArray(values, {"latitude": lat, "longitude": np.mod(lon, 360)}, ("year", "latitude", "longitude"))
    data.transpose("longitude", "year", "latitude").isel(latitude=slice(None, None, -1)).to_netcdf(tmp_path / "r.nc")
    space = {"positions": {"T": {"lat": lat, "lon": lon}}, "sphere": 6371.0}
    model = field((3, 3), da.Covariance(samples=tmp_path / "r.nc"), **space)
    np.testing.assert_allclose(covariance_of(model), np.cov(np.nan_to_num(values).reshape(8, 9).T), atol=1e-12)
    flipped = da.Samples(data.isel(latitude=slice(None, None, -1)))
    np.testing.assert_allclose(covariance_of(field((3, 3), flipped, **space)), covariance_of(model), atol=1e-12)
    with pytest.raises(da.InputError, match="cell at latitude = 10"):
        field((3, 3), da.Covariance(samples=data.assign_coords(latitude=[11.0, 20, 30])), **space)


GLOBE = {"positions": {"T": {"lat": np.linspace(-90, 90, 19), "lon": np.arange(24) * 15.0}}, "sphere": 6371.0}


@pytest.mark.parametrize(
    ("shape", "length", "space"),
    [
        ((19, 24), 1500.0, GLOBE),
        ((19, 24), 9000.0, GLOBE),
        ((20, 22), [3.0, 1.0], {"period": [20, None]}),
        ((20, 22), 6.0, {"period": [20, 22]}),
        ((300,), 0.6, {}),
    ],
)
def test_the_lattice_of_large_grids_has_the_stated_correlation(shape, length, space, monkeypatch):
    monkeypatch.setattr(correlation, "MOST_DENSE", 100)
    model = field(shape, da.Covariance(std=1.0, length=length), **space)
    (part,), at = model.correlated, model.positions.numpy()
    if "sphere" in space:
        lon, lat = np.radians(at.T)
        at = 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    expected, periods = 1.0, space.get("period", [None] * at.shape[1])
    for along, own, period in zip(at.T, np.broadcast_to(length, at.shape[1]), periods, strict=True):
        shifts = [0] if period is None else period * np.arange(-4, 5)
        bell = sum(np.exp(-((np.subtract.outer(along, along) + shift) ** 2) / (2 * own**2)) for shift in shifts)
        expected = expected * bell / bell[0, 0]
    rows = part.mix(torch.eye(part.rank).double())
    np.testing.assert_allclose(part.matrix(), expected, atol=1e-10)
    np.testing.assert_allclose(rows.T @ rows, expected, atol=0.02)


def test_a_checkpoint_tells_another_correlation(tmp_path):
    def run(noise):
        return da.assimilate(linear(noise), record(), da.filters.ETKF(8), start=0, checkpoint=tmp_path / "run.npz")

    run(da.Covariance(std=0.5, length=2.0))
    with pytest.raises(da.StorageError, match="correlation of 'x' is 2, not 3"):
        run(da.Covariance(std=0.5, length=3.0))
    with pytest.raises(da.StorageError, match="correlated"):
        run(0.5)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: Q, "Say what it is"),
        (lambda: da.Covariance(FACTOR), r"shape \(3, 5\)"),
        (lambda: da.Covariance(np.linalg.cholesky(Q + np.eye(SIZE))), "factor=L.T"),
        (lambda: da.Covariance(2 * np.eye(SIZE) - 0.9), "negative eigenvalue"),
        (lambda: da.Covariance(factor=FACTOR.T), r"shape \(rows, 5\)"),
        (lambda: da.Covariance(samples=FACTOR[:1]), "at least two"),
        (lambda: da.Covariance(samples=np.where(np.arange(15).reshape(3, 5) == 7, np.nan, FACTOR)), "Row 1 .* cell 2"),
        (lambda: da.Covariance(samples="missing.nc"), "Cannot read 'missing.nc'"),
        (lambda: da.Covariance(length=2.0), "needs std"),
        (lambda: da.Covariance(std=1.0, length=0), "above 0"),
        (lambda: da.Covariance(Q, length=2.0), "has matrix and length"),
        (lambda: {"std": 1.0, "lenght": 2.0}, "Did you mean 'length'"),
    ],
)
def test_what_is_no_covariance_is_refused(noise, message):
    with pytest.raises(da.InputError, match=message):
        linear(noise())


def test_a_length_in_the_wrong_unit_is_refused_on_a_large_grid():
    space = {"positions": {"T": {"lat": np.arange(50.0), "lon": np.arange(50.0)}}, "sphere": 6371.0}
    with pytest.raises(da.InputError, match="units of the positions"):
        field((50, 50), da.Covariance(std=1.0, length=5.0), **space)
