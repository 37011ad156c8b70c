"""Names, layouts, options, limits and the report."""

import dataclasses
import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.io.tables import options, read_table


def test_names_match_loosely_but_an_exact_one_wins(read):
    table = read("time,s,S,De\u0301bit  total\n0,1,2,3\n", "débit_total", "S", "s")
    assert [(name, *values) for name, values in table.values.items()] == [("débit_total", 3), ("S", 2), ("s", 1)]


def test_components_are_in_the_order_of_their_indices(read):
    header = ",".join(f"X[{index}]" for index in reversed(range(11)))
    table = read(f"t,{header}\n0,10,9,8,7,6,5,4,3,2,1,0\n")
    assert [(name, *values) for name, values in table.values.items()] == [(f"x[{i}]", i) for i in range(11)]


def test_a_wanted_column_is_not_taken_for_the_time(read):
    assert read("T,time\n300,1\n", "T").times == [1]


@pytest.mark.parametrize(
    ("content", "columns", "options", "message"),
    [
        ("Title\n\nt,levl\n1,2\n", ["level"], {}, "line 3: there is no column 'level'.*closest is 'levl'"),
        ("t,x,x\n1,2,3\n", ["x"], {}, "matches 2 columns"),
        ("t,x\n1,2\n", ["x", "X"], {}, "both match"),
        ("t,x\n1,2\n", ["T"], {"time": "t"}, "only the time column"),
        ("t,x[0],x[2]\n1,2,3\n", ["x"], {}, r"no column 'x\[1\]'"),
        ("step,x\n1,2\n", ["x"], {}, "Set time to one of 'step'"),
        ("date,time,x\n1,2,3\n", ["x"], {}, "Set time to one of 'date', 'time'"),
        ("t,what,a,b\n1,x,2,3\n", ["x"], {}, "Set value_column"),
        ("t,name,value\n1,x,2\n", ["x", "y"], {}, "column 'name': there is no name 'y'"),
        ("t,name,value\n1,x,2\n2,,3\n", ["x"], {}, "line 3, column 'name'.*not a name"),
        ("t,x\n1,2\n", ["x"], {"seperator": ";"}, "Did you mean 'separator'"),
        *(
            ("t,x\n1,2\n", ["x"], {option: value}, option)
            for option, value in [
                ("encoding", "hex"),
                ("separator", ";;"),
                ("decimal", ";"),
                ("date_order", "dym"),
                ("time_format", "dd.mm.yyyy"),
                ("timezone", "Mars/Olympus"),
                ("sheet", 0),
                ("missing", [None]),
                ("name_column", 3),
                ("time", 3),
            ]
        ),
    ],
)
def test_faults(read, content, columns, options, message):
    with pytest.raises(InputError, match=message):
        read(content, *columns, **options)


def test_unusable_sources(tmp_path):
    for source, message in (tmp_path / "absent.csv", "does not exist"), (tmp_path, "ordinary file"), ([1], "not list"):
        with pytest.raises(InputError, match=message):
            read_table(source, ["x"])


def test_long_layout(read):
    content = "t,what,mean,sd\n2,x,7,0\n1,y,5,0\n2,X,6,0\n3,status,broken,0\n2,y,8,0\n"
    table = read(content, "x", "y", value_column="mean")
    nan = np.nan
    assert_array_equal([table.times, *table.values.values()], [[1, 2, 2, 3], [nan, 6, 7, nan], [5, 8, nan, nan]])
    assert table.locate(1, "x") == "table.csv, line 4, column 'mean'"
    assert table.locate(1, "y") == "table.csv, line 6, column 'mean'"
    assert table.report.ignored == ("sd", "status")


def test_report_and_locations_follow_the_sorted_rows(read):
    table = read("Title\ndate,X,site\n1978-01-23,,a\n\n1978-01-22,4,b\n")
    assert table.locate(0, "x") == "table.csv, line 5, column 'X'"
    assert json.loads(json.dumps(dataclasses.asdict(table.report), allow_nan=False)) == {
        "source": "table.csv",
        "rows": 2,
        "first": "1978-01-22",
        "last": "1978-01-23",
        "time_column": "date",
        "used": ["x"],
        "ignored": ["site"],
        "missing": 1,
        "notes": [],
    }
    assert "2 rows from table.csv" in str(table.report)


def test_skipped_text_is_reported(read):
    assert "line 2, 4." in str(read("t,x\ns,m\n1,2\nTotal,2\n").report)


@pytest.mark.parametrize(("limit", "size"), [("FILE_BYTES", 16), ("ROWS", 3), ("CELLS", 6)])
def test_limits(read, monkeypatch, limit, size):
    content = "t,x\n1,2\n2,3\n3,4\n"
    monkeypatch.setattr(options, limit, size)
    assert read(content).report.rows == 3
    monkeypatch.setattr(options, limit, size - 1)
    with pytest.raises(InputError, match=f"the limit is {size - 1}"):
        read(content)
