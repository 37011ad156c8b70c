"""A result's table for notebooks."""

import json
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
import torch
from problems import ROOT
from torch.distributions import Normal

import torchda as da
from torchda.io.text import INCOMPLETE

ODD = '<b onclick="go()">R&D $x$'


def page(result):
    """Parsed strictly, so that a name that is not escaped would break it."""
    return ElementTree.fromstring(result._repr_html_())


def marked(result):
    return [line.text for line in page(result).iter("p") if "border-left" in line.get("style", "")]


@pytest.fixture(scope="module")
def result():
    parameters = {"level": Normal(0.0, 1.0), "idle": Normal(torch.zeros(24), 1.0)}
    model = da.Model(lambda t, x, p: {"q": x.q + p.level}, {"q": 0.0}, parameters, time_step=1.0, per_group=["level"])
    table = pd.DataFrame({"t": [1, 2], ODD: [1.0, 1e3], "who": [ODD, ODD]})
    observations = da.read_observations(table, {ODD: da.Sensor("q", 1.0)}, time="t", group="who")
    return da.assimilate(model, observations, da.filters.EnKF(4000), start=0, gate=5, check=False)


def changed(result, **changes):
    return da.Result(result.to_xarray(), result.summary() | changes)


def test_a_long_list_is_cut_and_what_the_run_left_out_is_said(result):
    rows = [[cell.text for cell in row] for row in page(result).find(".//tbody")]
    assert len(rows) == 21 and rows[-1] == ["and 5 more in summary()"]
    assert any(line.startswith("The data say little about idle[0]") for line in marked(result))
    text = " ".join(page(result).itertext())
    assert f"The gate rejected 1 value(s), first {ODD} = 1000" in text and "Check: skipped. The check is off." in text


def test_names_stay_text_and_the_theme_keeps_its_colours(result):
    name = f"level[{ODD}]"
    one = changed(result, parameters={name: result.summary()["parameters"][name]})
    shown, mean, std = (cell.text for cell in page(one).find(".//tbody/tr"))
    assert shown == name and (float(mean), float(std)) == pytest.approx((0.5, 0.5**0.5), abs=0.05)
    assert page(one).find(".//b") is None
    assert set(re.findall(r"(?:color|background)[^;\"]*", one._repr_html_())) == {"color:inherit"}


def test_failures_warnings_and_a_differing_check_are_marked_once(result):
    troubled = changed(
        result,
        complete=False,
        uninformed=[],
        check={"verdict": "differs", "reason": ODD},
        warnings=[{"message": ODD}, {"message": "Too few."}],
        failures=[{"run": run, "time": 1.0, "cause": ODD} for run in range(7)],
    )
    assert marked(troubled) == [
        f"{INCOMPLETE} The result is approximate. Check: differs. {ODD}",
        *(f"Run {run} failed at time 1.0: {ODD}" for run in range(5)),
        '2 more are in summary()["failures"].',
        "Warning: Too few.",
    ]


def test_a_released_result_has_a_table():
    folder = ROOT / "tests" / "released" / "format_1" / "result"
    names = {cell.text for cell in page(da.load_result(folder)).iter("td")}
    assert names >= set(json.loads((folder / "summary.json").read_text())["scores"])
