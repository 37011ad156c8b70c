import base64
import json
import re
import shutil
import sys
import warnings
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import yaml
from problems import RK4, TIMES, VALUES, oscillator, sensors, table
from scipy import stats

import torchda as da
from torchda import cli
from torchda.cli.compare import main
from torchda.io.comparison import charts, sameness
from torchda.io.comparison.folders import find
from torchda.io.comparison.ranking import compare, difference

STEPS = 0.1 * np.arange(1, 9)


@pytest.fixture(autouse=True)
def without_plots_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("torchda.io.plots.figures", lambda *_: [])
    monkeypatch.setattr("torchda.io.saving.CSV_LINES", 0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_charts(monkeypatch):
    """Drawing is most of the command's time."""
    for name in ("differences", "calibration", "cost"):
        monkeypatch.setattr(charts, name, lambda comparison: None)


@cache
def usual():
    return result()


def result(filter=None, runs=4, times=STEPS, data_seed=0, data=None, **options):
    data = data or da.simulate(oscillator(), sensors(), times, runs=runs, seed=data_seed, integrator=RK4)
    return da.assimilate(oscillator(), data, filter or da.filters.EnKF(12), integrator=RK4, runs=runs, **options)


def saved(folder, given, config=None, overrides=()):
    given.save(folder)
    if config is not None:
        (folder / ".hydra").mkdir()
        record = {"hydra": {"runtime": {"choices": {"filter": "enkf"}}}}
        for name, content in {"config": config, "hydra": record, "overrides": list(overrides)}.items():
            (folder / ".hydra" / f"{name}.yaml").write_text(yaml.safe_dump(content))
    return folder


def lines(folder, score="rmse_analysis"):
    frame = pd.read_csv(folder / "comparison.csv")
    return frame[(frame.score == score) | frame.score.isna()].set_index("entry")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.slow
def test_a_real_sweep_is_labelled_paired_and_counted(tmp_path, capsys, monkeypatch, without_charts):
    small = "runs=3", "observations.count=2", "observations.interval=0.05", "burn_in=0", "integrator.fused=false"
    arguments = "-m", "filter=enkf", "model.members=8,16", *small, "hydra.sweep.dir=sweep"
    monkeypatch.setattr(sys, "argv", ["torchda", *arguments])
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with warnings.catch_warnings():
        cli.main()
    main(["sweep"])
    rows = lines(tmp_path / "sweep")
    assert list(rows.label) == ["enkf model.members=8", "enkf model.members=16"]
    assert rows.pairs[2] == 3
    for row in rows.itertuples():
        summary = json.loads((tmp_path / row.folder / "summary.json").read_text())
        assert {"mean": row.mean, "stderr": row.stderr} == pytest.approx(summary["scores"]["rmse_analysis"])
    assert "enkf model.members=16" in Page(tmp_path / "sweep" / "comparison.html").text


def test_differences_are_those_of_a_paired_t_test_on_the_shared_sound_runs(tmp_path, capsys, without_charts):
    first, second = result(runs=6), result(da.filters.ETKF(5), runs=9)
    data, summary = second.to_xarray(), second.summary()
    data["failed"][2] = True
    summary |= {"failed_runs": 1, "failures": [{"run": 2, "time": 0.4, "cause": "it blew up"}]}
    saved(tmp_path / "a", first), saved(tmp_path / "b", da.Result(data, summary))
    main(["b", "a", "--baseline", "EnKF"])
    kept = [0, 1, 3, 4, 5]
    expected = stats.ttest_rel(data.rmse_analysis.values[kept], first.to_xarray().rmse_analysis.values[kept])
    row = lines(tmp_path).loc[1]
    assert (row.label, row.baseline, row.pairs, row.failed_runs) == ("ETKF runs=9", 2, 5, 1)
    assert row.difference / row.difference_stderr == pytest.approx(expected.statistic)
    assert (row.difference_lower, row.difference_upper) == pytest.approx(tuple(expected.confidence_interval()))
    assert re.search("5 of 6.*1 of 9 runs failed.*it blew up", capsys.readouterr().out, re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({}, {"dtype": "float32", "seed": 5}, None),
        ({}, {"record_every": 5, "forecast_to": 1.0}, None),
        ({"record_every": 2}, {"record_every": 3}, None),
        ({}, {"data_seed": 1}, "same data .* the measurements differ"),
        ({}, {"times": STEPS[1:]}, "same data .* the times differ"),
        ({"record_every": 2}, {"times": STEPS[:-1], "record_every": 3}, "same data .* the times differ"),
        ({}, {"times": STEPS[:-1], "record_every": 3}, "same data .* the times differ"),
        ({}, {"burn_in": 0.5}, "not scored in the same way .* the burn-in is 0.5 against 0"),
    ],
)
def test_only_like_data_are_paired(tmp_path, first, second, reason):
    comparison = compare(
        find([saved(tmp_path / "a", result(**first) if first else usual()), saved(tmp_path / "b", result(**second))])
    )
    assert [entry.data for entry in comparison.entries] == ["A", "B" if reason else "A"]
    assert [bool(re.search(reason, warning)) for warning in comparison.warnings] == [True] * bool(reason)


def test_one_changed_value_is_found_in_the_last_block(tmp_path, monkeypatch):
    monkeypatch.setattr(sameness, "BLOCK_VALUES", 50)
    given = usual()
    data = given.to_xarray().copy(deep=True)
    data["truth"][-1, -1, 0] += 1e-3
    comparison = compare(find([saved(tmp_path / "a", given), saved(tmp_path / "b", da.Result(data, given.summary()))]))
    assert "the truths differ" in comparison.warnings[0]


def test_real_data_pair_across_seeds_but_not_across_values(tmp_path):
    for name, values, seed in (("a", VALUES, 0), ("b", VALUES, 1), ("c", VALUES + 1e-3 * (TIMES == 2.5)[:, None], 0)):
        saved(tmp_path / "all" / name, result(data=table(values=values), seed=seed))
    comparison = compare(find([tmp_path / "all"]))
    assert [(entry.label, entry.data) for entry in comparison.entries] == [
        ("EnKF seed=0 (a)", "A"),
        ("EnKF seed=1", "A"),
        ("EnKF seed=0 (c)", "B"),
    ]
    assert comparison.score == "innovation_chi2"
    assert difference(*comparison.pairs[0], comparison.score).pairs == 4


def test_dates_are_compared_as_dates(tmp_path):
    for name, first in (("a", "2020-01-01"), ("b", "2020-01-01"), ("c", "2020-01-02")):
        frame = pd.DataFrame({"date": pd.date_range(first, periods=2, freq="h"), "a": [1.0, 0.5], "b": [0.1, 0.2]})
        data = da.read_observations(frame, sensors(), time="date")
        saved(tmp_path / "all" / name, result(data=data, runs=1, record_every=2 if name == "b" else 1))
    comparison = compare(find([tmp_path / "all"]))
    assert [entry.data for entry in comparison.entries] == ["A", "A", "B"]
    assert difference(*comparison.pairs[0], comparison.score).verdict == "too few runs"


def test_every_flawed_folder_keeps_its_row(tmp_path, capsys, without_charts):
    sweep, given = tmp_path / "sweep", usual()
    saved(sweep / "0", given)
    for name in ("1", "2", "0/earlier_1"):
        shutil.copytree(sweep / "0", sweep / name)
    (sweep / "multirun.yaml").write_text("[")
    (sweep / "1" / "summary.json").write_text("{")
    (sweep / "2" / "results.nc").write_bytes((sweep / "2" / "results.nc").read_bytes()[:3000])
    saved(sweep / "3", da.Result(given.to_xarray(), given.summary() | {"complete": False}))
    saved(sweep / "4", da.Result(given.to_xarray().drop_vars("measured"), given.summary()))
    saved(sweep / "5", da.Result(given.to_xarray(), {"format": 99}))
    for name in ("6/.hydra", "7/.hydra", "10", ".submitit/0"):
        (sweep / name).mkdir(parents=True)
    (sweep / "6" / "error.txt").write_text("out of memory")
    main(["sweep", "absent", "sweep/0"])
    rows, output = lines(tmp_path), capsys.readouterr().out
    expected = "complete complete damaged interrupted damaged damaged failed unfinished missing missing"
    assert " ".join(rows.status) == expected
    assert list(rows.pairs.dropna().index) == [2]
    assert rows["mean"][3] == pytest.approx(rows["mean"][1])
    page = " ".join(Page(tmp_path / "comparison.html").text)
    for text in ("out of memory", "format 99", "Left out 1 replaced run"):
        assert text in output and text in page
    assert [entry.status for entry in compare(find([sweep / "0" / "earlier_1"])).entries] == ["complete"]


def test_names_and_values_stay_text_and_the_page_needs_nothing_else(tmp_path, capsys):
    value, given = "</td><script>a&b</script>$\\no{$ [/b]\x1b[2J 名", usual()
    saved(tmp_path / "=1+1", given)
    for name, note in (("<i>", value), ("plain", "x")):
        saved(tmp_path / name, given, {"note": note}, ["+note=..."])
    main(["=1+1", "<i>", "plain"])
    page, shown, output = Page(tmp_path / "comparison.html"), value.replace("\x1b", " "), capsys.readouterr().out
    assert f"enkf note={shown}" in page.text
    assert not page.tags & {"script", "i", "link"}
    assert shown in output and "\x1b" not in output
    assert lines(tmp_path).folder[1] == "'=1+1"
    assert {"Scores", "Paired differences", "Calibration", "Error against time spent"} <= set(page.text)
    assert len(page.sources) == 4
    for source in page.sources:
        drawing = ElementTree.fromstring(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))
        assert "note=</td>" in "".join(drawing.itertext())
        assert not drawing.findall(".//{*}script")


def test_bad_requests_are_refused_and_other_files_kept(tmp_path):
    saved(tmp_path / "a", usual())
    (tmp_path / "a" / "comparison.html").write_text("mine")
    for arguments, message in [
        (["a"], "comparison.html exists .* --output"),
        (["a", "--score", "rmse_analysys"], "Did you mean 'rmse_analysis'"),
        (["a", "--baseline", "7"], "baseline '7'.*EnKF"),
        (["absent"], "No folder holds a score"),
    ]:
        with pytest.raises(SystemExit, match=message):
            main(arguments)
    assert [path.read_text() for path in tmp_path.rglob("comparison.*")] == ["mine"]
