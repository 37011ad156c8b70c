"""What a moving sensor reads, against scipy's interpolators and closed forms."""

import numpy as np
import pytest
import torch
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import torchda as da
from torchda.observations.moving import OUTSIDE, Field

RANDOM = np.random.default_rng


def read(field, points, measures="h", **options):
    model = da.Model(lambda t, x, p: {"a": 0.0, "h": 0 * x.h}, {"a": 7.0, "h": np.zeros(field.shape)}, **options)
    stencil = Field(model, measures, "s").at(torch.tensor(np.array(points, float)))
    return (
        stencil.fields(torch.from_numpy(np.append(7.0, field)))[0]
        .masked_fill(stencil.reasons == OUTSIDE, np.nan)
        .numpy()
    )


def directions(points):
    lon, lat = np.radians(points).T
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_a_rectilinear_grid_is_read_as_scipy_reads_it_and_exactly_at_its_nodes(dimensions):
    rng = RANDOM(dimensions)
    axes = dict(
        zip("xyz", [np.array([0, 1, 1.5, 4]), np.array([3.0, 2, -1]), np.arange(5.0)][:dimensions], strict=False)
    )
    field = rng.normal(size=[len(axis) for axis in axes.values()])
    points = np.stack([rng.uniform(axis.min(), axis.max(), 50) for axis in axes.values()], 1)
    expected = RegularGridInterpolator(list(axes.values()), field)(points)
    np.testing.assert_allclose(read(field, points, positions={"h": axes}), expected, atol=1e-13)
    nodes = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, dimensions)
    assert np.array_equal(read(field, nodes, positions={"h": axes}), field.ravel())
    order = rng.permutation(len(nodes))  # The same grid as a list of points.
    np.testing.assert_allclose(read(field.ravel()[order], points, positions={"h": nodes[order]}), expected, atol=1e-13)


def test_a_channel_wraps_along_its_length_and_ends_at_its_walls():
    field, points = RANDOM(0).normal(size=(6, 4)), RANDOM(1).uniform([-13, 0], [13, 3], (60, 2))
    reference = RegularGridInterpolator([np.arange(7), np.arange(4)], np.vstack([field, field[:1]]))
    np.testing.assert_allclose(read(field, points, period=[6, None]), reference(points % [6, 99]), atol=1e-13)
    assert np.isnan(read(field, [[1, 1], [2, 3.01]], period=[6, None])).tolist() == [False, True]


def test_one_layer_of_a_field_is_read_at_its_own_height():
    field = RANDOM(0).normal(size=(2, 5))
    assert read(field, [[1, 2.5]], "h[1,:]") == pytest.approx(field[1, 2:4].mean())
    assert np.isnan(read(field, [[0.5, 2.5]], "h[1,:]")).all()


def test_a_global_grid_is_read_across_the_date_line_and_the_poles():
    lat, lon = np.arange(-75, 90, 30.0), np.arange(-180, 180, 45.0)
    field, options = RANDOM(0).normal(size=(6, 8)), {"positions": {"h": {"lat": lat, "lon": lon}}, "sphere": 1.0}
    opposite = np.roll(field, 4, 1)
    extended = np.vstack([opposite[:1], field, opposite[-1:]])
    axes = [np.arange(-105, 106, 30), np.append(lon, 180)]
    reference = RegularGridInterpolator(axes, np.hstack([extended, extended[:, :1]]))
    points = np.vstack([RANDOM(1).uniform([-180, -90], [180, 90], (200, 2)), [[180, 90], [170, -90]]])
    for turns in (0, 1, -2):
        found = read(field, points + np.array([360 * turns, 0]), **options)
        np.testing.assert_allclose(found, reference(points[:, ::-1]), atol=1e-12)
    assert np.isnan(read(field, [[0, 91]], **options)).all()


@pytest.mark.parametrize("lon", [[160, 170, 180, -170], [-20, -10, 0, 10], [340, 350, 0, 10]])
def test_a_regional_grid_has_edges_wherever_its_longitudes_jump(lon):
    field, options = np.tile(np.arange(4.0), (2, 1)), {"positions": {"h": {"lat": [0, 9], "lon": lon}}, "sphere": 1.0}
    along = np.array([0, 5, 19, 26, 30])
    assert read(field, np.stack([lon[0] + along, 0 * along + 3], 1), **options) == pytest.approx(along / 10)
    for point in ([lon[0] - 1, 3], [lon[0] + 31, 3], [lon[0] + 190, 3], [lon[0], 10]):
        assert np.isnan(read(field, [point], **options)).all()


def test_scattered_points_are_read_on_their_triangles():
    nodes, field = RANDOM(0).uniform(0, 1, (60, 2)), RANDOM(1).normal(size=60)
    points = np.vstack([RANDOM(2).uniform(0.25, 0.75, (40, 2)), nodes])
    expected = np.append(LinearNDInterpolator(nodes, field)(points[:40]), field)
    np.testing.assert_allclose(read(field, points, positions={"h": nodes}), expected, atol=1e-10)
    assert np.isnan(read(field, [[1.01, 0.5]], positions={"h": nodes})).all()
    # With a period, it matters not where the seam is.
    seam, options = np.array([[0.999, 0.5], [-0.02, 0.4]]), {"period": [1.0, None]}
    shifted = LinearNDInterpolator((nodes + [0.5, 0]) % 1, field)(seam % 1 - [0.5, 0])
    np.testing.assert_allclose(read(field, seam, positions={"h": nodes}, **options), shifted, atol=1e-10)


def test_scattered_points_on_a_sphere_give_a_smooth_field_to_second_order():
    def spiral(count):
        return np.stack([137.508 * np.arange(count) % 360, np.degrees(np.arcsin(np.linspace(-1, 1, count)))], 1)

    points, slope, errors = RANDOM(0).uniform([-180, -90], [180, 90], (300, 2)), np.array([0.3, -0.8, 0.5]), []
    for nodes in (spiral(200), spiral(3200)):
        field, options = directions(nodes) @ slope, {"positions": {"h": nodes}, "sphere": 6371.0}
        errors.append(abs(read(field, points, **options) - directions(points) @ slope).mean())
        np.testing.assert_allclose(read(field, nodes[::7], **options), field[::7], atol=1e-10)
    assert errors[1] < errors[0] / 12 < 0.002
    north = nodes[:, 1] > 30
    options = {"positions": {"h": nodes[north]}, "sphere": 6371.0}
    assert read(field[north], [[180, 60]], **options) == pytest.approx(directions([[180, 60]]) @ slope, abs=2e-3)
    for point in ([0, 20], [0, -60]):
        assert np.isnan(read(field[north], [point], **options)).all()


@pytest.mark.parametrize(
    ("nodes", "message"),
    [([[0, 0], [1, 1], [2, 2]], "on a line"), ([[0, 0], [0, 0], [1, 2]], "several components at one position")],
)
def test_nodes_that_span_no_domain_are_refused(nodes, message):
    with pytest.raises(da.InputError, match=message):
        read(np.zeros(3), [[0, 0]], positions={"h": nodes})
