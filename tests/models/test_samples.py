"""Priors from given members: how they are dealt out, masked and placed."""

from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from simulated_device import DEVICE, simulated
from torch.distributions import Normal

import torchda as da
from torchda.randomness import Stream, generator

DATA = Path(pytest.importorskip("iris_sample_data").path)


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def opened(name):
    return xr.load_dataset(DATA / name)


def paired_model(count=12):
    field = numbers(count, 3, 4)
    states = {"a": da.Samples(field), "b": da.Samples(torch.from_numpy(2 * field + 1)), "c": Normal(0.0, 1.0)}
    return da.Model(None, states, {"k": da.Samples(list(field[:, 0, 0] - 5))}), field


@pytest.mark.parametrize("count", [1, 5, 12, 13, 30, 500])
def test_fields_and_parameters_stay_paired_in_every_run(count):
    model, field = paired_model()
    for run in model.samples(count, [generator(0, Stream.PRIOR, run) for run in range(2)]).numpy():
        a, b, k = run[:, :12], run[:, 12:24], run[:, -1]
        np.testing.assert_allclose(b, 2 * a + 1, atol=1e-12)
        np.testing.assert_allclose(k, a[:, 0] - 5, atol=1e-12)
        assert len(np.unique(k.round(6))) == count
        if count == 12:
            np.testing.assert_array_equal(a, field.reshape(12, -1))
        elif count < 12:
            assert np.isin(a, field).all()
        else:
            np.testing.assert_allclose(a.mean(0), field.mean(0).ravel(), atol=1e-12)
            np.testing.assert_allclose(np.cov(a.T), np.cov(field.reshape(12, -1).T), atol=1e-12)


def test_a_gaussian_filter_starts_from_the_joint_mean_and_covariance():
    a = numbers(30, 2)
    k = a @ [1.0, -0.5] + 0.3 * numbers(30, seed=1)
    model = da.Model(lambda t, x, p: {"a": x.a}, {"a": da.Samples(a)}, {"k": da.Samples(k)}, time_step=1)
    plain = da.Integrator(fused=False)
    estimate = da.Assimilator(model, {"y": da.Sensor("a[0]", 0.5)}, da.filters.EKF(), integrator=plain).step(
        0, {"y": 1.0}
    )
    joint = np.column_stack([a, k])
    gain = np.cov(joint.T)[0] / (a[:, 0].var(ddof=1) + 0.25)
    np.testing.assert_allclose(estimate.mean[0], joint.mean(0) + gain * (1 - a[:, 0].mean()), atol=1e-10)


def coast(count=10):
    field = 280 + numbers(count, 5, 6)
    field[:, :, :2] = np.nan
    return field


def diffusion(t, x, p):
    padded = torch.nn.functional.pad(x.T[None], (1, 1, 1, 1), mode="replicate")[0]
    return {"T": 0.2 * (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * x.T)}


def sliced_diffusion(t, x, p):
    wide, tall = torch.cat([x.T[:, :1], x.T, x.T[:, -1:]], 1), torch.cat([x.T[:1], x.T, x.T[-1:]])
    return {"T": 0.2 * (tall[2:] + tall[:-2] + wide[:, 2:] + wide[:, :-2] - 4 * x.T)}


def simulated_diffusion(start, end, x, p):
    padded = np.pad(x.T, 1, mode="edge")
    moved = x.T + 0.2 * (padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * x.T)
    return {"T": moved}


@pytest.mark.parametrize(
    ("rhs", "options", "integrator"),
    [
        (diffusion, {}, da.Integrator("rk4", 0.25, fused=False)),
        pytest.param(sliced_diffusion, {}, da.Integrator("rk4", 0.25, fused=True), marks=pytest.mark.slow),
        (lambda t, x, p: {"T": x.T + diffusion(t, x, p)["T"]}, {"time_step": 1, "bounds": {"T": (270, None)}}, None),
        (da.Simulator(simulated_diffusion, workers=0), {}, None),
    ],
)
def test_diffusion_beside_land_equals_that_on_the_sea_alone(rhs, options, integrator):
    def estimate(field, sensor):
        model = da.Model(rhs, {"T": da.Samples(field)}, **options)
        live = da.Assimilator(model, {"y": da.Sensor(sensor, 0.5)}, da.filters.ETKF(10), integrator=integrator)
        return live.step(1, {"y": 281.0}).mean.reshape(5, -1)

    with_land, sea = estimate(coast(), "T[2,3]"), estimate(coast()[:, :, 2:], "T[2,1]")
    torch.testing.assert_close(with_land[:, 2:], sea, rtol=0, atol=1e-10)


def test_masked_members_on_another_device_give_the_same():
    def members(device):
        samples = da.Samples(torch.from_numpy(coast()).to(device))
        model = da.Model(lambda t, x, p: {"T": (x.T + x.T.roll(1, 1)) / 2}, {"T": samples}, time_step=1)
        observations = da.simulate(model, {"y": da.Sensor("T[::2,:]", 0.5)}, [1, 2])
        live = da.Assimilator(model, observations.sensors, da.filters.ETKF())
        assert live.step(1, {"y": observations.values[0, 0]}).mean.device.type == torch.device(device).type
        result = da.assimilate(model, observations, da.filters.ETKF())
        return live.members("T"), result.members("T"), result.summary()["scores"]["rmse_analysis"]["mean"]

    with simulated():
        found = members(DEVICE)
    for own, expected in zip(found, members("cpu"), strict=True):
        np.testing.assert_allclose(own, expected)


def test_a_function_sees_the_fill_and_settings_may_be_nan_on_land():
    field = coast()
    model = da.Model(
        lambda t, x, p: {"T": x.T.roll(1, 1)},
        {"T": da.Samples(field, fill=7.0)},
        time_step=1,
        process_noise={"T": 0 * field[0]},
        bounds={"T": (0 * field[0], None)},
    )
    mean = da.Assimilator(model, {"y": da.Sensor("T[0,5]", 1.0)}, da.filters.ETKF(10)).step(1).mean.reshape(5, 6)
    np.testing.assert_allclose(mean[:, 2:], np.column_stack([np.full(5, 7.0), field.mean(0)[:, 2:5]]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.Samples(np.where(np.arange(24).reshape(4, 2, 3) == 14, np.nan, 1)), r"Member 2 is NaN.*\[0, 2\]"),
        (lambda: da.Samples([[np.nan, 1], [1, 1]]), "Member 0 is NaN.*member 1 has"),
        (lambda: da.Samples([1.0, np.inf]), "Member 1 is infinite"),
        (lambda: da.Samples(np.full((3, 2), np.nan)), "nothing but NaN"),
        (lambda: da.Samples(np.ones((1, 4))), "two or more"),
        (lambda: da.Samples([[1, 2], [3]]), "one shape"),
        (lambda: da.Samples("/no/such/*.nc"), "No member file matches"),
        (lambda: da.Samples(DATA / "atlantic_profiles.nc"), "variable='salinity'"),
        (lambda: da.Samples(DATA / "atlantic_profiles.nc", "theta"), "seems to count members"),
        (lambda: da.Samples([DATA / "ostia_monthly.nc", DATA / "A1B_north_america.nc"]), "'time' has 54 entries"),
        (lambda: da.Samples([DATA / "orca2_votemper.nc"] * 2), "listed twice"),
        (lambda: da.Model(None, {"a": da.Samples([1, 2, 3])}, {"k": da.Samples([1, 2])}), "paired by member"),
        (lambda: da.Model(None, {"T": da.Samples(coast())}, bounds={"T": (-2, 40)}), "Check their units"),
    ],
)
def test_bad_members_are_refused(make, message):
    with pytest.raises(da.InputError, match=message):
        make()


def test_members_that_disagree_are_refused():
    field = opened("ostia_monthly.nc")["surface_temperature"][:3]
    with pytest.raises(da.InputError, match="Member 1 differs from member 0 in the coordinate 'latitude'"):
        da.Samples([field[0], field[1, ::-1]])
    with pytest.raises(da.InputError, match="units are 'degC'"):
        da.Samples([field[0], field[1].assign_attrs(units="degC")])
    labelled = xr.DataArray(numbers(3, 2), {"member": [1, 2, 3]}, ("member", "x"))
    with pytest.raises(da.InputError, match="different orders"):
        da.Model(None, {"a": da.Samples(labelled), "b": da.Samples(labelled[::-1])})


def test_any_order_of_axes_gives_each_cell_its_place():
    field = opened("A1B_north_america.nc")["air_temperature"][:4, ::-1].transpose("longitude", "time", "latitude")
    model = da.Model(None, {"T": da.Samples(field)})
    assert model.sphere == 6371.0 and model.variables["T"].shape == (49, 37)
    place = model.locate("T[3,1]")[0]
    assert model.positions[place].tolist() == [field.longitude[3], field.latitude[1]]
    np.testing.assert_array_equal(model.sample(4, generator(0, Stream.PRIOR))[:, place], field[3, :, 1])


def test_curvilinear_and_rotated_grids_and_depths():
    ocean = opened("orca2_votemper.nc")
    model = da.Model(
        None, {"T": da.Samples([ocean, ocean.assign(votemper=ocean.votemper.copy(data=ocean.votemper + 1))])}
    )
    np.testing.assert_array_equal(model.positions.T, [ocean.nav_lon.values.ravel(), ocean.nav_lat.values.ravel()])
    np.testing.assert_array_equal(model.masked, ocean.votemper.isnull().values.ravel())

    profiles = opened("atlantic_profiles.nc")
    model = da.Model(None, {name: da.Samples([profiles, profiles], name) for name in ("theta", "salinity")})
    assert model.geometry.names == ("lon", "lat", "depth")
    expected = [profiles.lon[3], profiles.lat[2], profiles.depth[7]]
    assert model.positions[model.locate("salinity[7,2,3]")[0]].tolist() == expected

    # The grid's origin lies a quarter turn from its pole, on the opposite meridian; and its north is towards the pole.
    rotated = opened("rotated_pole.nc").isel(grid_latitude=[0, 1], grid_longitude=[0, 1])
    rotated = rotated.assign_coords({n: rotated[n].copy(data=[0.0, 10.0]) for n in ("grid_latitude", "grid_longitude")})
    pole = rotated["rotated_latitude_longitude"].attrs
    lon, lat = pole["grid_north_pole_longitude"] - 180, 90 - pole["grid_north_pole_latitude"]
    positions = da.Model(None, {"p": da.Samples([rotated, rotated])}).positions
    np.testing.assert_allclose(positions[[0, 2]], [[lon, lat], [lon, lat + 10]], atol=1e-9)
    assert positions[1, 0] > lon + 10
    live = da.Assimilator(
        da.Model(None, {"p": da.Samples([rotated] * 3)}), {"y": da.Sensor("p[0,0]", 1.0)}, da.filters.ETKF()
    )
    np.testing.assert_array_equal(live.members("p")["lat"].values.ravel(), positions[:, 1])
    assert live.members("p").sizes["member"] == 3


def test_flat_coordinates_and_the_users_own_positions():
    field = xr.DataArray(numbers(3, 2, 4), {"y": [5.0, 1.0], "x": [0.0, 2, 4, 6]}, ("draw", "y", "x"))
    weights = xr.DataArray(numbers(3, 2), {"term": [0, 1]}, ("draw", "term"))
    model = da.Model(None, {"u": da.Samples(field)}, {"w": da.Samples(weights)}, period=[None, 8])
    assert model.geometry.names == ("y", "x") and model.sphere is None
    assert model.positions[5].tolist() == [1, 2] and model.positions[8:].isnan().all()
    own = da.Model(None, {"u": da.Samples(field)}, positions={"u": {"a": [0, 1], "b": [0, 1, 2, 3]}})
    assert own.positions[5].tolist() == [1, 1]
