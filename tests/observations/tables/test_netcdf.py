"""NetCDF's conventions for gaps and dates. The files are written without xarray, as other programs write them."""

from datetime import datetime, timedelta

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from torchda.errors import InputError
from torchda.io.tables import read_table

NAN = np.nan
PACKED = {"scale_factor": 0.01, "add_offset": 280.0}
PACKED_32 = {key: np.float32(value) for key, value in PACKED.items()}


def written(path, classic=False, **variables):
    """Each variable is its cells as stored, and its attributes."""
    with netcdf_file(path, "w") if classic else h5netcdf.File(path, "w") as file:
        for name, (cells, attributes) in variables.items():
            dimensions = ("time", "site")[: cells.ndim]
            for dimension, size in zip(dimensions, cells.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size) if classic else file.dimensions.update({dimension: size})
            create = file.createVariable if classic else lambda n, t, d: file.create_variable(n, d, t)
            variable = create(name, cells.dtype, dimensions)
            variable[:] = cells
            (variable._attributes if classic else variable.attrs).update(attributes)
    return path


GAPS = [
    ("i2", [7, -32767, -32768], {}, [7, NAN, -32768]),
    ("i4", [7, -2147483647, -32767], {}, [7, NAN, -32767]),
    ("i8", [7, -9223372036854775806, 0], {}, [7, NAN, 0]),
    ("u2", [7, 65535, 65534], {}, [7, NAN, 65534]),
    ("u4", [7, 4294967295, 65535], {}, [7, NAN, 65535]),
    ("u1", [7, 255, 0], {}, [7, 255, 0]),
    ("f4", [7, 9.96921e36, 0], {}, [7, NAN, 0]),
    ("f4", [7, 9.96921e36, 0], PACKED, [280.07, NAN, 280]),
    ("i2", [7, -32767, -32766], PACKED, [280.07, NAN, -47.66]),
    ("i2", [7, -32767, -32766], PACKED_32, [280.07, NAN, -47.66]),
    ("i4", [7, -2147483647, 0], PACKED_32, [280.07, NAN, 280]),
    ("i2", [7, -32767, -9], {"_FillValue": np.int16(-9)}, [7, -32767, NAN]),
    ("i2", [7, -32767, -9], {"missing_value": np.int16(-9)}, [7, NAN, NAN]),
    ("f8", [0, -99, 50], {"valid_range": np.array([0.0, 50.0])}, [0, NAN, 50]),
    ("i2", [0, -99, 51], {"valid_range": np.int32([0, 50])}, [0, NAN, NAN]),
    ("i2", [0, -99, 51], {"valid_min": np.float64(-0.5)}, [0, NAN, 51]),
    ("f4", [0.1, -99, 0.2], {"valid_max": np.float64(0.1)}, [0.1, -99, NAN]),
    ("i2", [0, 51, 50], {**PACKED_32, "valid_range": np.int16([0, 50])}, [280, NAN, 280.5]),
    ("i2", [0, 51, 50], {**PACKED_32, "valid_range": np.float32([280, 280.5])}, [280, NAN, 280.5]),
    ("i2", [0, 51, -7], {"scale_factor": -2.0, "valid_max": np.int16(50)}, [0, NAN, 14]),
    ("i1", [7, -1, -6], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [7, NAN, 250]),
]


@pytest.mark.parametrize(("kind", "stored", "attributes", "expected"), GAPS)
def test_gaps_are_missing(tmp_path, kind, stored, attributes, expected):
    variables = {"time": (np.arange(3.0), {}), "x": (np.array(stored, kind), attributes)}
    path = written(tmp_path / "new.nc", **variables)
    sources = [path, *(xr.load_dataset(path, engine="h5netcdf", mask_and_scale=on) for on in (True, False))]
    if kind[0] != "u" and kind != "i8":
        sources.append(written(tmp_path / "classic.nc", classic=True, **variables))
    for source in sources:
        table = read_table(source, ["x"], missing=[])
        assert_allclose(table.values["x"], expected, rtol=1e-6)
        assert table.report.missing == np.isnan(expected).sum()


def test_gaps_in_components_and_in_the_times(tmp_path):
    time = np.int32([0, 1, -2147483647]), {"units": "days since 2020-01-01"}
    x = np.int16([[1, 99], [-32767, 2], [-32767, -32767]]), {"valid_max": np.int16(50)}
    table = read_table(written(tmp_path / "table.nc", time=time, x=x), ["x"])
    assert table.times.tolist() == [datetime(2020, 1, 1), datetime(2020, 1, 2)]
    assert_array_equal(list(table.values.values()), [[1, NAN], [NAN, 2]])
    assert table.report.notes == ("Values outside the valid range of 'x': 1. Read as missing.",)


def test_a_range_that_cannot_be_trusted_is_reported_and_not_applied(tmp_path):
    celsius = xr.DataArray([7.0], {"time": [0]}, attrs={"valid_range": [200.0, 330.0]})
    garbled = written(tmp_path / "table.nc", time=(np.zeros(1), {}), x=(np.array([7.0]), {"valid_range": "0 to 5"}))
    for source in celsius, garbled:
        table = read_table(source, ["x"])
        assert table.values["x"] == [7]
        assert "valid range of 'x'" in str(table.report)


MOMENT = datetime(2020, 3, 1, 6)


@pytest.mark.parametrize(
    ("attributes", "count", "expected"),
    [
        ({"units": "days since 1601-01-01"}, (MOMENT - datetime(1601, 1, 1)) / timedelta(1), MOMENT),
        ({"units": "seconds since 1582-10-15"}, (MOMENT - datetime(1582, 10, 15)) // timedelta(seconds=1), MOMENT),
        ({"units": "days since 0001-01-01", "calendar": "proleptic_gregorian"}, MOMENT.toordinal() - 0.75, MOMENT),
        # The standard calendar is Julian before 1582, and its year 1 starts two days earlier.
        ({"units": "hours since 1-1-1 00:00:0.0"}, 24 * (MOMENT.toordinal() + 1) + 6, MOMENT),
        ({"units": "days since 1601-01-01"}, 31, datetime(1601, 2, 1)),
        ({"units": "days since 2300-01-01"}, 0.5, datetime(2300, 1, 1, 12)),
        ({"units": "nanoseconds since 2020-03-01"}, 6 * 3600 * 10**9, MOMENT),
    ],
)
def test_any_origin_gives_dates(tmp_path, attributes, count, expected):
    path = written(tmp_path / "table.nc", time=(np.array([count]), attributes), x=(np.ones(1), {}))
    assert read_table(path, ["x"]).times.tolist() == [expected]


def test_a_fraction_of_a_day_long_after_the_origin(tmp_path):
    days = (MOMENT - datetime(1601, 1, 1)) / timedelta(1) + np.arange(3) / 7
    path = written(tmp_path / "table.nc", time=(days, {"units": "days since 1601-01-01"}), x=(np.ones(3), {}))
    seconds = (read_table(path, ["x"]).times - np.datetime64(MOMENT)) / np.timedelta64(1, "s")
    assert_allclose(seconds, np.arange(3) * 86400 / 7, rtol=0, atol=1e-5)


def test_months_have_no_length(tmp_path):
    path = written(tmp_path / "table.nc", time=(np.ones(1), {"units": "months since 2000-01-01"}), x=(np.ones(1), {}))
    with pytest.raises(InputError, match="time_format=number"):
        read_table(path, ["x"])
    assert read_table(path, ["x"], time_format="number").times == [1]
