"""Fields keep their shapes and coordinates: in a result, in its file and in its figures."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from matplotlib import dates
from matplotlib.backend_bases import MouseEvent
from matplotlib.figure import Figure
from problems import normal

import torchda as da
from torchda.io.plots import fields as field_plots
from torchda.io.plots import figures

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
X, Y = np.array([0.0, 1.0, 3.0, 7.0, 8.0]), np.array([14.0, 12.0, 10.0])
EAST, NORTH = np.meshgrid(X, Y)
CODES = np.arange(15.0).reshape(3, 5)
TIMES = [1.0, 2.0, 5.0]


def growing(start, positions=None, parameters=None, **options):
    """Each component of u is known to 0.001, and gains 100 in a unit of time."""
    states = {"lead": 0.0, "u": normal(start, 1e-3)}
    places = None if positions is None else {"u": positions}
    step = lambda t, x, p: {"lead": x.lead, "u": x.u + 100}  # noqa: E731
    return da.Model(step, states, parameters, positions=places, time_step=1.0, **options)


def estimated(model, measures="lead", **options):
    twin = da.simulate(model, {"s": da.Sensor(measures, 1e-3)}, TIMES, **options)
    return da.assimilate(model, twin, da.filters.EnKS(8), check=False)


def drawn(result, name="field_u"):
    return dict(field_plots.field_figures(result.to_xarray().isel(run=0), Figure))[name]


def shown_at(axes, x, y):
    """The value under a point, as matplotlib tells it to a pointer."""
    (picture,) = [*axes.images, *axes.collections]
    event = MouseEvent("motion_notify_event", axes.figure.canvas, *axes.transData.transform((x, y)))
    return np.ma.filled(np.ma.ravel(picture.get_cursor_data(event)).astype(float), np.nan)[0]


def row_of(figure, label):
    """The panels whose colour bar has this label."""
    bar = next(axes for axes in figure.axes if axes.get_ylabel().startswith(label))
    level = [axes for axes in figure.axes if axes is not bar]
    return [axes for axes in level if abs(axes.get_position().y0 - bar.get_position().y0) < 0.05]


@pytest.fixture(scope="module")
def mapped():
    model = growing(CODES, np.stack([EAST, NORTH], -1), {"k": normal(-CODES.T[:2], 1e-3), "c": normal(0.0, 1.0)})
    return estimated(model, "u[1,2:4]", runs=2)


@pytest.fixture(scope="module")
def grouped():
    parameters = {"own": normal(CODES[:2, :3], 1e-3), "common": normal(X, 1e-3), "c": normal(0.0, 1.0)}
    model = growing(CODES, np.stack([EAST, NORTH], -1), parameters, per_group=["own", "c"])
    return estimated(model, "u[0,0]", groups=["0", "1,1"], runs=2)


def test_every_quantity_has_the_fields_axes_and_coordinates(mapped):
    field, flat = mapped.field("u"), mapped.to_xarray()
    assert field.analysis_mean.dims == ("run", "time", "y", "x")
    np.testing.assert_array_equal(field.x, X)
    np.testing.assert_array_equal(field.y, Y)
    np.testing.assert_allclose(field.truth[1], CODES + 100 * np.array(TIMES)[:, None, None], atol=0.01)
    for name, array in flat.items():
        for axis in {"variable", "state"} & set(array.dims[-1:]):
            np.testing.assert_array_equal(field[name].sel(x=7.0, y=12.0), array.sel({axis: "u[1,3]"}))
    assert {"smoothed_std", "forecast_mean", "analysis_upper", "prior_mean", "posterior_samples"} <= set(field)
    parameter = mapped.field("k")
    np.testing.assert_allclose(parameter.prior_samples.mean(("run", "prior_sample")), -CODES.T[:2], atol=0.01)
    np.testing.assert_array_equal(parameter.x, [0, 1, 2])


@pytest.mark.parametrize(
    ("start", "positions", "axes", "coordinates"),
    [
        (CODES, None, ("y", "x"), {"y": np.arange(3), "x": np.arange(5)}),
        (CODES.T, np.stack([EAST.T, NORTH.T], -1), ("x", "y"), {"x": X, "y": Y}),
        (CODES, np.stack([EAST + NORTH, NORTH], -1), ("y", "axis_1"), {"x": EAST + NORTH, "y": Y}),
        (CODES.ravel(), np.c_[EAST.ravel(), NORTH.ravel()], ("point",), {"x": EAST.ravel(), "y": NORTH.ravel()}),
        (CODES, EAST, ("axis_0", "x"), {"x": X}),
        (X, np.c_[X, np.full(5, 2.0)], ("x",), {"x": X, "y": 2.0}),
    ],
)
def test_coordinates_follow_the_positions(start, positions, axes, coordinates):
    field = estimated(growing(start, positions)).field("u")
    assert field.prior_mean.dims == ("run", *axes)
    np.testing.assert_allclose(field.prior_mean[0], start, atol=0.01)
    for name, expected in coordinates.items():
        np.testing.assert_array_equal(field[name], expected)


def test_groups_are_an_axis_of_their_own_variables(grouped):
    flat, state, own = grouped.to_xarray(), grouped.field("u"), grouped.field("own")
    assert state.truth.dims == own.truth.dims == ("run", "time", "group", "y", "x")
    for group in ("0", "1,1"):
        np.testing.assert_array_equal(
            state.truth.sel(group=group, y=10, x=1), flat.truth.sel(variable=f"u[2,1][{group}]")
        )
        expected = flat.prior_samples.sel(parameter=f"own[1,0][{group}]")
        np.testing.assert_array_equal(own.prior_samples.sel(group=group, y=1, x=0), expected)
    np.testing.assert_allclose(grouped.field("common").analysis_mean[0, -1], X, atol=0.01)
    assert "group 0" in drawn(grouped).get_suptitle()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "names"), [("mapped", ["u", "k"]), ("grouped", ["u", "own", "common"])])
def test_the_file_shows_the_fields_to_plain_xarray(kind, names, request, tmp_path, monkeypatch):
    monkeypatch.setattr("torchda.io.plots.figures", lambda *given: ())
    result = request.getfixturevalue(kind)
    result.save(tmp_path)
    path = (tmp_path / "results.nc").rename(tmp_path / "moved.nc")
    for name in names:
        field, stored = result.field(name), xr.load_dataset(path, group=f"fields/{name}")
        xr.testing.assert_identical(da.load_result(path).field(name), field)
        for quantity, array in field.items():
            xr.testing.assert_identical(stored[quantity].transpose(*array.dims), array)


def test_the_views_take_no_room(tmp_path, monkeypatch):
    monkeypatch.setattr("torchda.io.plots.figures", lambda *given: ())
    result = estimated(growing(np.zeros((60, 70))))
    result.save(tmp_path)
    result.to_xarray().to_netcdf(tmp_path / "flat.nc", engine="h5netcdf")
    assert (tmp_path / "results.nc").stat().st_size < 1.05 * (tmp_path / "flat.nc").stat().st_size


def test_what_is_no_field_is_refused_with_a_way_out(mapped):
    with pytest.raises(da.InputError, match=r"Unknown field 'uu'.*\bu\b"):
        mapped.field("uu")
    with pytest.raises(da.InputError, match=r"'c' is no array.*sel\(variable"):
        mapped.field("c")


def test_maps_are_to_scale_and_show_each_value_in_its_place(mapped):
    figure, field = drawn(mapped), mapped.field("u").isel(run=0, time=-1)
    error = field.analysis_mean - field.truth
    for label, values in {"truth": field.truth, "error": error, "spread": field.analysis_std}.items():
        axes = row_of(figure, label)[-1]
        np.testing.assert_array_equal([[shown_at(axes, x, y) for x in X] for y in Y], values)
    assert np.ptp(np.diag(axes.transData.get_matrix())[:2]) < 1e-9
    assert (axes.get_xlabel(), row_of(figure, "spread")[0].get_ylabel()) == ("x", "y")
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [[3, 12], [7, 12]])
    assert sum(row_of(figure, "error")[0].images[0].get_clim()) == 0
    assert [axes.get_title() for axes in row_of(figure, "truth")] == ["time 1", "time 2", "time 5"]


@pytest.mark.parametrize("shape", [(3, 5), (15,)])
def test_curved_grids_and_scattered_points_are_drawn_where_they_lie(shape):
    radius, angle = np.meshgrid(np.linspace(4, 6, 5), [0.0, 0.2, 0.4])
    places = np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).reshape(-1, 2)
    axes = row_of(drawn(estimated(growing(CODES.reshape(shape), places))), "estimate")[0]
    np.testing.assert_allclose([shown_at(axes, *place) for place in places], 100 + CODES.ravel(), atol=0.01)


def test_a_bay_among_scattered_points_stays_empty():
    points = np.argwhere(np.ones((20, 20))).astype(float)
    points = points[abs(points - 9.5).max(1) > 4]
    axes = row_of(drawn(estimated(growing(points[:, 0], points))), "estimate")[0]
    assert np.isnan(shown_at(axes, 9.5, 9.5)) and shown_at(axes, 2.3, 9.5) == pytest.approx(102, abs=0.01)


def test_a_volume_is_cut_in_the_middle():
    volume = np.arange(45.0).reshape(3, 3, 5)
    figure = drawn(estimated(growing(volume), ["u[1,2,4]", "u[0,1,1]"]))
    assert "at z = 1" in figure.get_suptitle()
    assert shown_at(row_of(figure, "estimate")[0], 4, 2) == pytest.approx(100 + volume[1, 2, 4], abs=0.01)
    np.testing.assert_array_equal(row_of(figure, "spread")[0].lines[0].get_xydata(), [[4, 2]])


def test_a_line_with_real_data_shows_its_updates_at_their_dates():
    places = np.array([9.0, 0.0, 1.0, 2.0, 4.0, 5.0, 6.0, 7.0])
    model, sensors = growing(places, places), {"s": da.Sensor("u[0]", 1e-3)}
    days = pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-09"])
    observations = da.read_observations(pd.DataFrame({"t": days, "s": [9.001, np.nan, 808.999]}), sensors)
    result = da.assimilate(model, observations, da.filters.ETKF(8), check=False)
    figure, field = drawn(result), result.field("u").isel(run=0)
    (axes,) = row_of(figure, "update")
    found = [[shown_at(axes, day, place) for place in places] for day in dates.date2num(days)]
    np.testing.assert_array_equal(found, field.analysis_mean - field.forecast_mean)
    np.testing.assert_array_equal(row_of(figure, "spread")[0].lines[0].get_xdata(), dates.date2num(days[::2]))


def test_what_is_thinned_says_so(monkeypatch):
    monkeypatch.setattr(field_plots, "MOST_TIMES", 2)
    result = estimated(growing(torch.arange(1030.0)))
    assert "344 of 1,030 points, 2 of 3 times" in drawn(result).get_suptitle()
    (axes,) = row_of(drawn(result, "field_u-detail"), "estimate")
    assert shown_at(axes, 2.0, 600) == pytest.approx(800, abs=10)


@pytest.mark.parametrize("groups", [None, 2])
def test_a_track_on_a_sphere_is_kept_and_marked(groups):
    lon, lat = np.arange(0.0, 360.0, 72.0), np.array([50.0, 60.0, 70.0])
    model = growing(CODES, {"lat": lat, "lon": lon}, sphere=6371.0)
    sensors = {"pass": da.Sensor("u", 1e-3, track=lambda t, rng: [[-20.0 * t, 55.0]]), "s": da.Sensor("u[0,1]", 1e-3)}
    result = da.assimilate(model, da.simulate(model, sensors, TIMES, groups=groups), da.filters.ETKF(8), check=False)
    flat = result.to_xarray()
    np.testing.assert_array_equal(result.field("u").lat, lat)
    np.testing.assert_array_equal(flat.measured_position.sel(sensor="pass[0]", dimension="lon"), -20 * flat.row_time)
    every = dict(figures(flat, Figure))
    axes = row_of(every["field_u"], "spread")[-1]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [[260, 55], [72, 50]])
    assert axes.get_xlabel() == "lon (°)"
    np.testing.assert_array_equal(every["tracks"].axes[0].lines[0].get_ydata(), flat.measured[0, :, 0])
    assert not any("pass" in axes.get_ylabel() for axes in every["predictive"].axes)


def test_a_region_across_the_date_line_is_drawn_in_one_piece():
    model = growing(CODES, {"lat": Y, "lon": [160.0, 170.0, 180.0, -170.0, -160.0]}, sphere=1.0)
    axes = row_of(drawn(estimated(model)), "estimate")[0]
    assert axes.get_xlim() == (155, 205) and shown_at(axes, 190, 14) == pytest.approx(103, abs=0.01)
