"""Groups, and the columns that could have been the group."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.io.tables import read_table

WEIGHTS = pd.DataFrame(
    {
        "Rat": list("AAABBBCCC"),
        "t": [0, 1, 2, 1, 2, 3, 2, 3, 4],
        "x": [9.1, 9.4, 10.1, 10.6, 10.9, 11.6, 12.1, 12.4, 13.0],
        "y": range(9),
    }
)
GRID = xr.Dataset({"x": (("rat", "time"), [[1.0, 2, 3], [4, 5, 6]])}, {"rat": ["B", "A"], "time": [0, 1, 2]})


def rows(table):
    return list(zip(table.times, table.groups, *table.values.values(), strict=True))


@pytest.mark.parametrize("long", [False, True])
def test_every_source_and_layout(save, long):
    frame = WEIGHTS.melt(["Rat", "t"]) if long else WEIGHTS
    table = read_table(save(frame.sample(frac=1, random_state=0)), ["x", "y"], group="rat")
    assert rows(table) == sorted(WEIGHTS[["t", "Rat", "x", "y"]].itertuples(index=False, name=None))
    assert (table.report.used, table.report.ignored, table.separating) == (("x", "y", "rat"), (), ())
    assert "Groups in 'Rat': 3." in table.report.notes
    assert "same time" not in str(table.report)


@pytest.mark.parametrize("times", [2, 200])  # the longer file takes the fast route
def test_labels_in_text_stay_as_written(read, times):
    labels = ["01", "1", "1.1", "1.10", "NA", "None", "nan"]
    table = read("id,t,x\n" + "".join(f" {label} ,{t},0\n" for label in labels for t in range(times)), group="id")
    assert table.groups.dtype == object
    assert table.groups.tolist() == labels * times


def test_typed_labels_become_text(tmp_path):
    frame = pd.DataFrame({"id": [1, 1.0, "1", 2.5, pd.Timestamp("2024-03-01")], "t": range(5), "x": 0})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    for source in frame, tmp_path / "book.xlsx":
        assert read_table(source, ["x"], group="id").groups.tolist() == ["1", "1", "1", "2.5", "2024-03-01"]
    single = frame[:2].assign(id=np.float32([1, 1.1]))
    assert read_table(single, ["x"], group="id").groups.tolist() == ["1", "1.1"]


def test_an_index_level():
    expected = rows(read_table(WEIGHTS, ["x"], group="Rat"))
    assert rows(read_table(WEIGHTS.set_index(["Rat", "t"])["x"], ["x"], group="Rat")) == expected
    assert rows(read_table(WEIGHTS.set_index("Rat").rename_axis(None), ["x"], group="index")) == expected


@pytest.mark.parametrize(("header", "name"), [("id,t,x", ""), ("id,t,name,value", "x,")])
def test_repeats_count_within_a_group(read, header, name):
    for lines in permutations([f"B,0,{name}1", f"A,0,{name}3", f"A,0,{name}<2"]):
        table = read("\n".join([header, *lines]), group="id", censorable=["x"])
        assert rows(table) == [(0, "A", 2), (0, "A", 3), (0, "B", 1)]
        assert table.censored["x"].tolist() == [-1, 0, 0]
        assert "earlier one of their group: 1." in str(table.report)


def test_rows_that_are_no_measurements(read):
    table = read("id,t,x\n,h,kg\n#1,0,1\n,1,\nid,t,x\n# 3,0,1\n#2,0,2\nTotal,,3\n", group="id")
    assert rows(table) == [(0, "#1", 1), (0, "#2", 2)]


def test_dates_start_again_in_a_group_with_the_name_of_a_time(read):
    content = "week,date,x\nb,13/03/2024,1\nb,01/04/2024,2\na,02/03/2024,3\n"
    table = read(content, group="week", timezone="Europe/Berlin")
    assert_array_equal(table.times, np.array(["2024-03-01T23", "2024-03-12T23", "2024-03-31T22"], "M8[us]"))
    assert table.groups.tolist() == ["a", "b", "b"]


@pytest.mark.parametrize("other", ["A", "#a"])
def test_labels_that_are_nearly_alike_get_a_note(read, other):
    assert f"'{other}' and 'a' as two groups" in str(read(f"id,t,x\n{other},0,1\na,1,1\n", group="id").report)


@pytest.mark.parametrize(
    ("content", "group", "message"),
    [
        ("id,t,x\nA,0,1\n ,1,2\n", "id", "line 3, column 'id': '' is not a label"),
        ("id,t,x\n" + "A,0,1\n" * 1200 + ",1,2\n", "id", "line 1202, column 'id'"),
        ("id,t,name,value\n,0,y,1\n,0,x,1\n", "id", "line 3, column 'id'"),
        ("id,t,x\n,0,\n", "id", "no other row has one"),
        ("ids,t,x\nA,0,1\n", "id", "no column 'id'.*closest is 'ids'"),
        ("t,x\n0,1\n", "x", "'x' cannot be the group"),
        ("t,x\n0,1\n", "t", "'t' cannot be the group"),
        ("t,x\n0,1\n", ["a", "b"], "name of one column"),
    ],
    ids=range(8),
)
def test_faults(read, content, group, message):
    with pytest.raises(InputError, match=message):
        read(content, group=group)


def test_a_dimension_of_groups(tmp_path):
    GRID.assign(u=("time", [7, 8, 9])).to_netcdf(tmp_path / "grid.nc", engine="scipy")
    table = read_table(tmp_path / "grid.nc", ["x", "u"], group="rat")
    assert rows(table) == [(t, rat, GRID.x.sel(time=t, rat=rat), 7 + t) for t in range(3) for rat in "AB"]
    assert table.locate(4, "x") == "grid.nc, position (2, 1), column 'x'"
    assert "'u' has no dimension of groups" in str(table.report)
    assert read_table(GRID.drop_vars("rat"), ["x"], group="rat").groups.tolist() == ["0", "1"] * 3


def test_some_variable_must_run_over_the_groups():
    with pytest.raises(InputError, match="all groups would be the same"):
        read_table(GRID.assign(u=("time", [7, 8, 9])), ["u"], group="rat")


def test_groups_with_their_own_times_and_components():
    cells = np.array([[[1, 2], [3, 4]], [[5, 6], [np.nan, np.nan]]])
    data = xr.Dataset({"x": (("rat", "visit", "z"), cells), "time": (("rat", "visit"), [[0, 2], [1, np.nan]])})
    assert rows(read_table(data, ["x"], group="rat")) == [(0, "0", 1, 2), (1, "1", 5, 6), (2, "0", 3, 4)]


def test_labels_along_the_time_axis():
    assert rows(read_table(WEIGHTS.to_xarray(), ["x"], group="rat")) == rows(read_table(WEIGHTS, ["x"], group="rat"))


@pytest.mark.parametrize("long", [False, True])
def test_only_labels_separate(save, long):
    frame = WEIGHTS.assign(
        row=range(9),
        cage=[1, 1, 1, 2, 2, 2, 3, 3, 3],
        birth_weight=np.repeat([1.5, 1.7, 1.2], 3),
        sex=list("fffmmmfff"),
        seen=["", "", "thin", "", "", "", "ill", "thin", "ill"],
    )
    frame = frame.melt([name for name in frame if name not in "xy"]) if long else frame
    assert read_table(save(frame), ["x"]).separating == ("Rat", "cage")


@pytest.mark.parametrize("seed", range(5))
def test_counts_and_rounded_values_do_not_separate(seed):
    rng = np.random.default_rng(seed)
    others = {
        "count": rng.poisson(30, 1200),
        "level": rng.normal(size=1200).round(1),
        "die": rng.integers(6, size=1200),
    }
    twice = pd.DataFrame({"t": np.arange(1200) // 2, "x": 0, "tank": [7, 9] * 600, **others})
    assert read_table(twice, ["x"]).separating == ("tank",)
    one_repeat = pd.DataFrame({"t": [0, *range(1199)], "x": 0, **others})
    assert read_table(one_repeat, ["x"]).separating == ()


def test_a_stray_repeat_within_a_label_is_allowed(read):
    content = "who,t,x\n" + "".join(f"{who},{t},1\n" for who in "AB" for t in range(600)) + "# end\nA,3,2\n"
    assert read(content).separating == ("who",)


def test_ignored_columns_are_left_alone_unless_times_repeat(monkeypatch):
    monkeypatch.setattr("torchda.io.tables.reader.find_separating", None)
    assert read_table(WEIGHTS.assign(t=range(9)), ["x"]).separating == ()


def test_ignored_columns_may_hold_anything(tmp_path):
    assert read_table(WEIGHTS.assign(lists=[[1]] * 9, span=pd.Timedelta(1)), ["x"]).separating == ("Rat",)
    WEIGHTS.assign(formula="=1+1").to_excel(tmp_path / "book.xlsx", index=False)
    assert read_table(tmp_path / "book.xlsx", ["x"]).separating == ("Rat",)
    data = WEIGHTS.to_xarray().assign(image=(("index", "z"), np.zeros((9, 2))))
    assert read_table(data, ["x"]).separating == ("Rat",)
