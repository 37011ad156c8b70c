"""Tables are generated, written in some form, read back, and compared with what was generated."""

import csv
import io
import math
from datetime import datetime

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
values = st.floats(allow_infinity=False)
tables = st.lists(st.tuples(st.integers(-3, 8), values, values), min_size=1, max_size=12)


def assert_holds(table, rows):
    ordered = sorted(rows, key=lambda row: [math.inf if math.isnan(cell) else cell for cell in row])
    assert_array_equal(np.column_stack([table.times, *table.values.values()]), ordered)


@seeded
@given(
    rows=tables,
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "Run 7, by the weir\n\n", "# t, x and y\n"]),
    junk=st.text("aé1.,;|\t\"'# ", max_size=6),
    copies=st.sampled_from([1, 1, 150]),
)
def test_text_round_trip(read, rows, separator, decimal, encoding, newline, quoting, title, junk, copies):
    rows = rows * copies
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerow(["Y", "junk", "t", " x "])
    for time, *cells in rows:
        x, y = (f"{cell:.17e}".replace(".", decimal) for cell in cells)
        writer.writerow([y, junk, time, x])
    assert_holds(read((title + text.getvalue()).encode(encoding), "x", "y", missing=[]), rows)


def test_long_files_are_parsed_to_the_last_bit(read):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=3000) * 10.0 ** rng.integers(-30, 30, 3000)
    text = "t;x\n" + "".join(f"{row};{number!r}\n" for row, number in enumerate(numbers.tolist()))
    for content in text, text.replace(".", ","), text.replace("\n", "\n\n"):
        assert_array_equal(read(content).values["x"], numbers)


@seeded
@given(rows=tables, random=st.randoms(use_true_random=False))
def test_long_layout_in_any_order_equals_wide(read, rows, random):
    rows = list({row[0]: row for row in rows}.values())
    lines = [f"{name},{cell!r},{time}\n" for time, *cells in rows for name, cell in zip("xy", cells, strict=True)]
    random.shuffle(lines)
    assert_holds(read("species,count,t\n" + "".join(lines), "x", "y", missing=[]), rows)


@seeded
@given(
    moments=st.lists(st.datetimes(datetime(1500, 1, 1), datetime(2500, 1, 1)), max_size=8),
    day=st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%a, %B %d, %Y"]),
    clock=st.sampled_from([" %H:%M:%S.%f", "T%H:%M", " %I:%M:%S %p", ""]),
)
def test_dates_agree_with_strptime(read, moments, day, clock):
    cells = [moment.strftime(day + clock) for moment in [*moments, datetime(2000, 1, 31)]]
    table = read("time;x\n" + "".join(f"{cell};1\n" for cell in cells))
    assert table.times.tolist() == sorted(datetime.strptime(cell, day + clock) for cell in cells)
