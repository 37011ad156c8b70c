"""Components of arrays with several axes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.io.tables import read_table

KEYS = ["x[0,0]", "x[0,1]", "x[0,2]", "x[1,0]", "x[1,1]", "x[1,2]"]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("spelling", ["x[{},{}]", "X[{}, {}]", '"x [ {} , {} ]"'])
def test_components_are_in_row_major_order(read, spelling, separator, long):
    cells = {spelling.format(i, j): str(3 * i + j) for j in (2, 0, 1) for i in (1, 0)}
    lines = [["t", *cells], ["0", *cells.values()]]
    if long:
        lines = [["t", "name", "value"], *(["0", *cell] for cell in cells.items())]
    table = read("\n".join(map(separator.join, lines)))
    assert [(name, *values) for name, values in table.values.items()] == list(zip(KEYS, range(6), strict=True))


def test_one_component_and_three_axes(read):
    content = "t;x[0,0,1];x[0, 0, 0]\n0;<1;2\n"
    assert list(read(content, censorable=["x"]).censored) == ["x[0,0,1]"]
    assert read(content, "x[0,0,0]").values == {"x[0,0,0]": [2]}


def test_a_vector_wins_over_a_matrix_of_its_name(read):
    assert list(read("t;x[0];x[0,0]\n0;1;2\n").values) == ["x[0]"]


def test_components_that_differ_in_case(read):
    assert read("t;s [0];S [0]\n0;1;2\n", "S", "s").values == {"S[0]": [2], "s[0]": [1]}


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x[0,0];x[1,1]", r"no column 'x\[0,1\]'"),
        ("x[0,0];x[999999999,999999999]", r"no column 'x\[0,1\]'"),
        ("x[0,0];x[0,0,0]", "number of indices"),
    ],
)
def test_faults(read, header, message):
    with pytest.raises(InputError, match=message):
        read(f"t;{header}\n0;1;2\n")


def test_a_variable_over_a_grid(tmp_path):
    cells = np.arange(24.0).reshape(2, 4, 3)
    data = xr.Dataset({"x": (("row", "time", "column"), cells)}, {"time": range(4)})
    data.expand_dims("level").to_netcdf(tmp_path / "grid.nc", engine="scipy")
    for source in data, tmp_path / "grid.nc":
        table = read_table(source, ["x"])
        assert list(table.values) == KEYS
        assert_array_equal(list(table.values.values()), [cells[i, :, j] for i in range(2) for j in range(3)])
