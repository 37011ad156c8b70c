"""Delimited text: its forms, its numbers and its faults."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torchda.errors import InputError
from torchda.io.tables import read_table

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


@needs_data
def test_saved_forms_of_the_flu_table_equal_the_clean_one():
    clean = np.loadtxt(DATA / "school_flu.csv", dtype=str, delimiter=",", skiprows=1)
    forms = [path for path in (DATA / "forms").iterdir() if not path.name.startswith("refuse_")]
    assert forms
    for path in [DATA / "school_flu.csv", *forms]:
        table = read_table(path, ["in_bed"], time="date")
        assert_array_equal(table.times, clean[:, 0].astype("datetime64[us]"), path.name)
        assert_array_equal(table.values["in_bed"], clean[:, 1].astype(float), path.name)


@needs_data
@pytest.mark.parametrize(
    ("name", "message"),
    [("letter_in_number", "line 9, column 'in_bed': '23e'"), ("column_missing", "line 1: .*closest is 'inbed_total'")],
)
def test_faulty_forms_of_the_flu_table_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        read_table(DATA / "forms" / f"refuse_{name}.csv", ["in_bed"], time="date")


@needs_data
def test_lynx_and_hare():
    year, lynx, hare = np.loadtxt(DATA / "lynx_hare.csv", delimiter=",", skiprows=3, unpack=True)
    table = read_table(DATA / "lynx_hare.csv", ["hare", "lynx"], time="year")
    assert_array_equal([table.times, *table.values.values()], [year, hare, lynx])


@pytest.mark.parametrize(
    "content",
    [
        "t,x\r1,2.5\r2,-4",
        "sep=;\nt;x\n1;2,5\n2;-4\n",
        'A "title, with x and t\nDate,2024-01-01\n\nt,x\n1,2.5\n2,-4\n',
        "x against t\nt,x\n1,2.5\n2,-4\n",
        "# t,x\nt,x\n1,2.5\n#1.5,7\n# it's 5\" deep\n2,-4\n",
        "# t x\n  1   2.5\n  2\t-4\n",
        "t,x,\n1,2.5\n2,-4\n",
        "t,x\n1,2.5,\n2,-4,\n,,\n",
        "t,x\ns,m3/s\n1,2.5\nt,x\n2,-4\nTotal,-1.5\n",
        "```\n| t | x |\n|---|---|\n| 1 | 2.5 |\n| 2 | -4 |\n```\n",
        'note,t,x\n"two\nlines, quoted",1,2.5\n5" pipe,2,-4\n',
        "id,t,x\n#1,1,2.5\n#N/A,2,-4\n",
        "Time (s), X \n１,２.５\n2,−4\n",
        "t,x\n1,2.5\n2,-4\n".encode("utf-16-be"),
        "t,x\n1,2.5\n2,-4\n".encode("utf-32"),
        "t,x\n1,2.5\n2,-4\n\x1a",
        "t,x,note\n1,2.5,a\x07\n2,-4,\x1b[1mb\n",
    ],
)
def test_forms(read, content):
    table = read(content)
    assert_array_equal([table.times, table.values["x"]], [[1, 2], [2.5, -4]])


@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "cp1252"])
def test_a_few_letters_among_digits_are_read_right(read, encoding, rows):
    for name in "Höhe", "°C", "conc µg/L", "m³/s", "débit – cœur", "año ‰":
        assert list(read((f"t,{name}\n" + "1,2.5\n" * rows).encode(encoding), name).values) == [name]


@pytest.mark.parametrize(("name", "encoding"), [("уровень", "cp1251"), ("水位", "gbk"), ("水位", "shift_jis")])
def test_another_code_page_is_asked_for(read, name, encoding):
    content = f"t,x,{name}\n1,2,3\n".encode(encoding)
    assert read(content).values["x"] == [2]
    with pytest.raises(InputError, match="set encoding"):
        read(content, name)
    assert read(content, name, encoding=encoding).values[name] == [3]


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "2,5"], {}, [1.234, 2.5]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1,234", "1,234.5"], {}, [1234, 1234.5]),
        (["1.234", "1.234,5"], {}, [1234, 1234.5]),
        (["1\xa0234,5", "1'000"], {}, [1234.5, 1000]),
        (["1,234"], {"decimal": "point"}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["", "NA", "n/a", "NaN", "null", "#N/A"], {}, [np.nan] * 6),
        (["-999,0", "Off", "1,5"], {"missing": [-999, "off"]}, [np.nan, np.nan, 1.5]),
    ],
)
def test_numbers(read, cells, options, expected):
    content = "t;x\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells))
    assert_array_equal(read(content, **options).values["x"], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,x\n1,7\n2,"1,234"\n', "line 3, column 'x': '1,234' is ambiguous.*decimal=comma"),
        ("t;x\n1;987\n2;1.234\n", "line 3, column 'x': '1.234' is ambiguous"),
        ("t\tx\n1\t2,5\n2\t1.234\n", "line 3, column 'x': '1.234' is ambiguous"),
        ("t;x\n1;2,5\n2;2.5\n3;3,5\n", "line 3, column 'x': '2.5' does not use the table's decimal comma"),
        ('# note\nt,x,y\n\n1,2,"a\nb"\n2,oops,c\n', "line 6, column 'x': 'oops'"),
        ("t,x,y\n1,2,3\n2,4\n", "line 3: the row has 2 cells"),
        ("t,x\n1,2\n2,4,5\n", "line 3: the row has 3 cells"),
        ("t,x\n1,2,5\n2,4,5\n", "line 2: the row has 3 cells"),
        ("t,x,y\n1,2,\n2,4,5,\n", "line 3: the row has 4 cells"),
        ('t,x,y\n1,2,"open\n2,3,b\n3,4,c\n', "line 2: a quotation mark"),
        ("t,x\n1,2\n,3\n", "line 3, column 't'.*not a time"),
        ("t,x\n1,2\n2x,3\n3,4\n", "line 3, column 't': '2x'"),
        ("t,x\n", "no rows"),
        ("\n \n", "empty"),
        (bytes(range(256)), "not a text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls"),
        (b"PK\x03\x04 cut short", "xlsx"),
        (b"\x89HDF\r\n\x1a\n cut short", "NetCDF"),
        (b"CDF\x01 cut short", "NetCDF"),
        ("t,x\n1,2\n".encode("utf-16")[:-1], "not a text in UTF-16"),
    ],
)
def test_faults(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def long_file(cell, separator=","):
    """Enough regular rows for the pandas parser to be used, with `cell` on line 1202."""
    rows = [["t", "x", "y"], *([str(row), "0.5", "a"] for row in range(1200)), ["1200", cell, "a"], ["1201", "1", "a"]]
    return "\n".join(map(separator.join, rows))


@pytest.mark.parametrize(
    "cell", ["inf", "-Infinity", "1e999", "23e", "1e+", "1_0", "0x10", "True", "10²", "1\x002", "-"]
)
def test_bad_cell_is_refused_in_short_and_long_files(read, cell):
    with pytest.raises(InputError, match="line 2, column 'x'"):
        read(f"t,x\n1,{cell}\n")
    with pytest.raises(InputError, match="line 1202, column 'x'"):
        read(long_file(cell))


@pytest.mark.parametrize("separator", ",;\t| ")
def test_ragged_row_is_refused_in_a_long_file(read, separator):
    with pytest.raises(InputError, match=re.escape("line 1202: the row has 4 cells")):
        read(long_file(f"1{separator}5", separator))


def test_comments_and_blank_lines_in_a_long_file(read):
    table = read(long_file("7").replace("\n1200,", "\n#1200,").replace("\n0,", "\n\n \n0,") + "\n\n")
    assert table.times.tolist() == [*range(1200), 1201]
    assert [table.locate(row, "x") for row in (0, 1200)] == [f"table.csv, line {n}, column 'x'" for n in (4, 1205)]
    assert table.report.notes == ("Skipped a comment on line 1204.",)


def test_quoted_separator_does_not_hide_a_short_row_in_a_long_file(read):
    with pytest.raises(InputError, match="line 1202: the row has 2 cells"):
        read(long_file("7").replace("1200,7,a", '1200,"7,5"'))
