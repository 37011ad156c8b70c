"""The notebooks, run in a real kernel outside the checkout. Cells are added to try what only a kernel can show."""

import os
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import ROOT

import torchda as da

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

PLOTS = {
    "small": "steady = da.Model(lambda t, x, p: {'q': x.q}, {'q': Uniform(0.0, 1.0)}, time_step=1.0)\n"
    "small = da.assimilate(steady, da.simulate(steady, {'q': da.Sensor('q', 1.0)}, [1, 2]), da.filters.EnKF())",
    "last-line": "small.plot()",
    "assigned": "figures = small.plot()\nprint(type(figures).__name__, len(figures))",
    "picked": "from matplotlib import pyplot\npyplot.figure().gca()\nfigures = small.plot()\nfigures['states']",
}
TRAINING = {
    "training": "walk = da.Model(lambda t, x, p: {'q': 0.9 * x.q}, {'q': Normal(0.0, 1.0)}, time_step=1.0)\n"
    "trained = da.train_filter(walk, {'q': da.Sensor('q', 1.0)}, interval=1.0, steps=2, cycles=6, progress=True)",
    "redraws": """
from unittest import mock
from torchda.io.terminal import training_bar

with mock.patch("time.monotonic", return_value=0.0), mock.patch("IPython.display.DisplayHandle.update") as update:
    with training_bar() as show:
        for step in range(1000):
            show(step / 999, "")
print(update.call_count)""",
}


def executed(name, added, folder):
    """Each code cell's outputs, by its id."""
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells), "clear the outputs"
    notebook.cells += [nbformat.v4.new_code_cell(source, id=key) for key, source in added.items()]
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    environment |= {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(folder / "ipython")}
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=folder, env=environment)
    outputs = {cell.id: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}
    assert not [output for own in outputs.values() for output in own if output.get("name") == "stderr"]
    return outputs


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if output.get("data", {}).get(kind)]


def images(cells):
    return {key: count for key, outputs in cells.items() if (count := len(shown(outputs, "image/png")))}


def rows(html):
    cells = (re.findall(r"<td[^>]*>(.*?)</td>", row) for row in html.split("<tr>"))
    return {name: [float(value) for value in values if value] for name, *values in filter(None, cells)}


def yeast_posterior(table):
    """Means and standard deviations by quadrature, from the logistic curve's closed form."""
    axes = [np.geomspace(0.03, 0.09, 30), np.linspace(0.27, 0.43, 30), np.linspace(0.9, 1.6, 30)]
    start, rate, capacity, scatter = np.meshgrid(*axes, np.geomspace(0.03, 0.25, 30), sparse=True)
    squares = sum(
        np.log(value * (1 + (capacity / start - 1) * np.exp(-rate * hour)) / capacity) ** 2 for hour, value in table
    )
    weights = np.exp(-squares / (2 * scatter**2)) / scatter ** len(table)
    weights /= weights.sum()
    moments = {}
    for name, values in {"rate": rate, "capacity": capacity, "scatter": scatter}.items():
        mean = (weights * values).sum()
        moments[name] = mean, np.sqrt((weights * (values - mean) ** 2).sum())
    return moments


@pytest.mark.slow
def test_from_a_table_to_a_checked_posterior(tmp_path):
    cells = executed("table_to_posterior", PLOTS, tmp_path)
    bar, sampled = shown(cells["fit"], "text/html")
    assert '<progress value="1.000"' in bar and "Why SMC" in sampled
    bar, filtered = shown(cells["check"], "text/html")
    assert "17/17" in bar and "Check: agrees" in filtered
    assert len(cells["check"]) == 3, "the check's bar was shown, and then emptied"
    exact = yeast_posterior(pd.read_csv(tmp_path / "yeast.csv").dropna().to_numpy())
    for name, true in {"rate": 0.35, "capacity": 1.2, "scatter": 0.08}.items():
        mean, std = rows(sampled)[name]
        assert abs(mean - true) < std
        assert (mean, std) == pytest.approx(exact[name], abs=0.2 * std)
        assert rows(filtered)[name][0] == pytest.approx(mean, abs=std)
    _, _, low, high = map(float, re.findall(r"[\d.]+", cells["draws"][0].text))
    assert low < np.log(2) / 0.35 < high < 1.2 * low
    assert da.load_result(tmp_path / "yeast_result")._repr_html_() == sampled

    assert cells["assigned"][0].text == "dict 4\n"
    # The user's own figure is the second of "picked".
    assert images(cells) == {"posterior": 1, "predictive": 1, "last-line": 4, "assigned": 4, "picked": 2}


@pytest.mark.slow
def test_the_neural_filter_and_its_training_curves(tmp_path):
    added = TRAINING | {"losses": "curves.to_csv('losses.csv')"}
    cells = executed("neural_filter", added, tmp_path)
    assert images(cells) == {"states": 1, "curves": 1}
    bar, table = shown(cells["fit"], "text/html")
    assert "10/10" in bar
    for name, true in {"sigma": 10, "rho": 28, "beta": 8 / 3}.items():
        mean, std = rows(table)[name]
        assert abs(mean - true) < 2 * std < 0.5 * true
    linear, neural = map(float, re.findall(r": (\S+) ±", cells["compare"][0].text))
    assert neural < 0.85 * linear and linear == pytest.approx(3.53, abs=0.7)  # The paper's.

    updates = pd.read_csv(tmp_path / "losses.csv").groupby("time")
    assert updates["step"].apply(list).to_dict() == {time: list(range(10, 201, 10)) for time in range(1, 11)}
    first, last = updates.first(), updates.last()
    assert (last["training_loss"] < first["training_loss"]).all()
    assert (last["held_out_loss"] < last["linear_map_loss"]).all()
    # The targets are what the linear map leaves over, standardised.
    assert last["linear_map_loss"].to_numpy() == pytest.approx(1, abs=0.15)

    (bar,) = shown(cells["training"], "text/html")
    assert '<progress value="1.000"' in bar and "linear filter" in bar
    assert cells["redraws"][-1].text == "1\n", "while no time passes, only the last state is drawn"


@pytest.mark.slow
def test_from_gridded_data_to_a_verified_analysis(tmp_path):
    data = pytest.importorskip("iris_sample_data")
    cells = executed("gridded_data", {}, tmp_path)
    assert images(cells) == dict.fromkeys(["field", "departures", "ranks", "leads"], 1)
    result = da.load_result(tmp_path / "pacific")
    with xr.open_dataset(f"{data.path}/ostia_monthly.nc", decode_times=False) as file:
        sea = file["surface_temperature"].sel(longitude=slice(110, 285))[40:].load()
    errors = sea.copy(data=result.field("T").analysis_mean[0].values - sea.values)
    assert (errors.isnull() == sea.isnull()).all()
    rmse = float((errors**2).weighted(np.cos(np.radians(sea.latitude))).mean()) ** 0.5
    scores = result.scores()
    assert scores.loc[("truth", "T", "analysis"), "rmse"] == pytest.approx(rmse, rel=1e-4)
    assert rmse < 0.7 * float(re.findall(r"[\d.]+", cells["leads"][0].text)[0])
    assert 0.85 < scores.loc[("withheld", "spare", "analysis"), "coverage_90"] < 0.95
