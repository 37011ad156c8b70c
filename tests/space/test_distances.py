"""Grids, periods and spheres, against distances found the slow way."""

import numpy as np
import pytest
import torch

import torchda as da
from torchda.filters.learned.sites import Sites
from torchda.models.geometry import grid_spacing
from torchda.observations import neighbourhoods
from torchda.observations.neighbourhoods import Neighbourhoods, gaspari_cohn, within_reach
from torchda.observations.sensors import SensorSet

EARTH = 6371.0


def still(shape, **options):
    return da.Model(lambda t, x, p: {"h": 0 * x.h}, {"h": np.zeros(shape)}, **options)


def globe(lat=None, lon=None):
    lat, lon = np.linspace(90, -90, 19) if lat is None else lat, np.arange(-180, 180, 15) if lon is None else lon
    return still((len(lat), len(lon)), positions={"h": {"lat": lat, "lon": lon}}, sphere=EARTH)


def haversine(first, second):
    (lon, lat), (other_lon, other_lat) = np.radians(first[:, :2].T)[..., None], np.radians(second[:, :2].T)
    half = np.sin((lat - other_lat) / 2) ** 2 + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * EARTH * np.arcsin(np.sqrt(half.clip(0, 1)))


def assert_tapers(model, points, radius, distances):
    found, taper = within_reach(model, model.positions, torch.from_numpy(points), radius)
    table = torch.zeros(len(found), len(points) + 1, dtype=torch.float64).scatter_add(1, found, taper)
    np.testing.assert_allclose(table[:, :-1], gaspari_cohn(torch.from_numpy(distances), radius), atol=1e-7)
    assert not table[:, -1].any()


@pytest.mark.parametrize("radius", [500.0, 3000.0, 9000.0])
def test_distances_on_a_sphere_are_the_haversines(radius, monkeypatch):
    monkeypatch.setattr(neighbourhoods, "SEARCH_VALUES", 500)
    special = [[0, 90], [77, -90], [180, 0], [-180, 5], [179.9, 40], [359, -20], [540, 10]]
    points = np.vstack([np.random.default_rng(0).uniform([-180, -90], [180, 90], (40, 2)), special])
    model = globe()
    assert_tapers(model, points, radius, haversine(model.positions.numpy(), points))


def test_a_height_adds_to_the_distance_along_a_sphere_at_right_angles():
    axes = {"z": [0, 400, 900], "Latitude": [-10, 0, 10], "Longitude": [170, 180, 190, 200]}
    model, points = still((3, 3, 4), positions={"h": axes}, sphere=EARTH), np.array([[-175, 3, 100.0], [171, -8, 800]])
    nodes = model.positions.numpy()
    assert nodes[1].tolist() == [180, -10, 0]
    assert_tapers(model, points, 700.0, np.hypot(haversine(nodes, points), nodes[:, 2:] - points[:, 2]))


@pytest.mark.parametrize("period", [None, 6.0, [6.0, None], [None, 9.0], [6.0, 9.0]])
def test_each_axis_has_its_own_period(period):
    model = still((12, 4), positions={"h": {"x": {"start": -3, "step": 0.5}, "y": [0, 1, 3, 5]}}, period=period)
    assert model.positions[5].tolist() == [-2.5, 1]
    points = np.random.default_rng(1).uniform(-7, 7, (30, 2))
    offsets = abs(model.positions.numpy()[:, None] - points)
    for axis, length in enumerate(period if isinstance(period, list) else [period] * 2):
        if length:
            offsets[..., axis] = np.minimum(offsets[..., axis] % length, -offsets[..., axis] % length)
    assert_tapers(model, points, 0.7, np.hypot(*offsets.T).T)


def test_a_share_of_the_variables_has_their_rows_of_the_neighbourhoods():
    sensors, like = SensorSet(globe(), {"h": da.Sensor("h[::3,::4]", 1.0)}, 0.0), torch.empty(0, dtype=torch.float32)
    whole, part = Neighbourhoods.of(sensors, 900.0, like), Neighbourhoods.of(sensors, 900.0, like, range(200, 230))
    part = part.widened(whole.taper.shape[1])
    assert part.taper.dtype == torch.float32 and torch.equal(part.taper, whole.taper[200:230])


def test_the_spacing_on_a_sphere_is_in_the_unit_of_its_radius():
    model = globe(np.linspace(-90, 90, 33), np.arange(64) * 360 / 64)
    equator = 2 * np.pi * EARTH / 64
    assert 0.4 * equator < grid_spacing(model.positions, model.geometry) <= equator


@pytest.mark.parametrize("model", [still((5, 6), period=[None, 6]), globe([-20, -10, 0, 10, 20], np.arange(6) * 60)])
def test_a_learned_filters_stencil_wraps_only_the_periodic_axis(model):
    sites = Sites.of(SensorSet(model, {"h": da.Sensor("h[0,0]", 1.0)}, 0.0))
    assert (sites.shape, sites.wraps) == ((5, 6), (False, True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": [4.0]}, "period has 1 entries"),
        ({"period": [4.0, -1]}, "period must be"),
        ({"sphere": 1.0}, "needs positions"),
        ({"sphere": 1.0, "positions": {"h": {"x": [0, 1], "y": [0, 1, 2]}}}, "named lon and lat"),
        ({"sphere": 1.0, "positions": {"h": {"lat": [0, 100], "lon": [0, 1, 2]}}}, r"'h\[1,0\]' has the latitude 100"),
        ({"sphere": 1.0, "period": 360, "positions": {"h": {"lat": [0, 1], "lon": [0, 1, 2]}}}, "Leave period out"),
        ({"positions": {"h": {"x": [0, 1, 2], "y": [0, 1]}}}, "Axis 'x' .* needs 2 coordinates"),
        ({"positions": {"h": {"x": [0, 1]}}}, "name 1 axes"),
        ({"positions": {"h": {"x": [0, 1], "y": {"stop": 3}}}}, "a start and a step"),
        ({"positions": {"h": {"x": [0, 0], "y": {"step": 3}}}}, "repeats a coordinate"),
    ],
)
def test_a_geometry_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(da.InputError, match=message):
        still((2, 3), **options)
