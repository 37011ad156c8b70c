"""Cells such as <2."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.io.tables import censored_cell, read_table

SPELLINGS = {
    "<2": (2, -1),
    "< 2": (2, -1),
    "<=2": (2, -2),
    "≤2": (2, -2),
    "＜２": (2, -1),
    "<-2.5": (-2.5, -1),
    "<0,5": (0.5, -1),
    ">100": (100, 1),
    ">= 100": (100, 2),
    "≥ 1e3": (1000, 2),
    "＞ 7": (7, 1),
}


@pytest.mark.parametrize("separator", [";", "\t", "|", " "])
@pytest.mark.parametrize("cell", SPELLINGS)
def test_spellings(read, cell, separator):
    table = read(f"t;x;y\n1;{cell};5\n0;3;4\n".replace(";", separator), "x", "y", censorable=["x", "y"])
    limit, side = SPELLINGS[cell]
    assert censored_cell(cell) == (limit, side)
    assert table.values["x"].tolist() == [3, limit]
    assert table.values["y"].tolist() == [4, 5]
    assert {name: sides.tolist() for name, sides in table.censored.items()} == {"x": [0, side]}
    assert table.censored["x"].dtype == np.int8


@pytest.mark.parametrize("text", ["2", "", "<", "<LOD", "<NA>", "<nan", "<<2", "<1e999", "<2 mg", "<1,234", "2<"])
def test_other_text_is_no_censored_cell(text):
    assert censored_cell(text) is None


@pytest.mark.parametrize("long", [False, True])
def test_every_source_and_layout(save, long):
    frame = pd.DataFrame({"t": [2, 0, 1], "x[0]": ["<2", "8.4", None], "x[1]": ["1", "2", ">9"], "u": ["1", "2", "3"]})
    table = read_table(save(frame.melt("t") if long else frame), ["x", "u"], censorable=["x"])
    assert_array_equal(list(table.values.values()), [[8.4, np.nan, 2], [2, 9, 1], [2, 3, 1]])
    assert {name: sides.tolist() for name, sides in table.censored.items()} == {"x[0]": [0, 0, -1], "x[1]": [0, 1, 0]}
    assert "Censored cells: 2 (1 below a limit, 1 above)." in table.report.notes
    assert table.report.missing == 1


@pytest.mark.parametrize(("header", "row"), [("t,x", "0,{}"), ("t,name,value", "0,x,{}")])
def test_the_order_in_the_file_does_not_matter(read, header, row):
    for cells in permutations(["<2", "2", ">2", ">1"]):
        table = read("\n".join([header, *map(row.format, cells)]), censorable=["x"])
        assert table.values["x"].tolist() == [1, 2, 2, 2]
        assert table.censored["x"].tolist() == [1, -1, 0, 1]


def test_a_limit_settles_the_decimal_mark(read):
    assert read("t;x\n0;1,234\n1;<0,5\n", censorable=["x"]).values["x"].tolist() == [1.234, 0.5]


def test_a_listed_cell_stays_missing_and_settles_nothing(read):
    table = read("t;x\n0;1.5\n1;<0,5\n2;<0,5\n3;ND\n4;<2\n;<0,5\n", censorable=["x"], missing=["<0,5", "ND", 2])
    assert_array_equal(table.values["x"], [1.5, np.nan, np.nan, np.nan, 2])
    assert table.censored["x"].tolist() == [0, 0, 0, 0, -1]


def test_censored_rows_show_which_line_is_the_header(read):
    table = read("date x\n\n\n\n\n\ndate x lab\n2024-01-01 < 2 a\n", censorable=["x"])
    assert (table.values["x"], table.report.ignored) == ([2], ("lab",))


def test_a_sign_in_a_column_of_its_own_stays_there(read):
    table = read("t sign x\n0 < 2\n1 = 3\n", censorable=["x"])
    assert (table.values["x"].tolist(), table.censored) == ([2, 3], {})


@pytest.mark.parametrize("row", [3, 1400])
def test_a_long_file(read, row):
    table = read("t,x\n" + "".join(f"{i},{'<' * (i == row)}{i}.5\n" for i in range(1500)), censorable=["x"])
    assert_array_equal(table.values["x"], np.arange(1500) + 0.5)
    assert np.flatnonzero(table.censored["x"]).tolist() == [row]
    assert table.locate(row, "x") == f"table.csv, line {row + 2}, column 'x'"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x,u\n0,1,<2\n", "line 2, column 'u': '<2' is censored. Only a sensor's"),
        ("t,name,value\n0,x,<1\n0,u,<2\n", "line 3, column 'value': '<2' is censored"),
        ("t,x,u\n<1,1,2\n", "line 2, column 't': '<1' is censored"),
        ("t;x;u\n0;<1,234;2\n", "is ambiguous"),
        ("t;x;u\n0;1.5;2.5\n1;<0,5;2\n", "line 3.*does not use the table's decimal point"),
    ],
)
def test_faults(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "x", "u", censorable=["x"])


@pytest.mark.parametrize("cell", ["<LOD", "< LOQ", ">ULOQ", "BLQ", "BQL", "bdl", "ND", "n.d.", "not detected", "<"])
def test_a_limit_must_be_written_out(read, cell):
    with pytest.raises(InputError, match=r"line 3, column 'x'.*Write the limit, as in <2") as caught:
        read(f"t,x\n0,1\n1,{cell}\n", censorable=["x"])
    assert "missing" not in str(caught.value)


def test_a_row_of_limits_without_a_time_is_skipped_with_a_note(read):
    table = read("t,x,u\nlimit,<2,\n0,1,2\n", "x", "u", censorable=["x"])
    assert table.values["x"].tolist() == [1] and "line 2" in table.report.notes[0]
