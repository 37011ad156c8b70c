"""What verification found: the measurements' ranks, the scores by lead, and where the measurements depart."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binom

from torchda.io.fields import Field, fields_in
from torchda.io.plots.canvas import Canvas, canvas_of
from torchda.io.plots.fields import (
    MARKS,
    MOST_FIELDS,
    Layer,
    as_map,
    axis_label,
    limits_of,
    on_canvas,
    panel_size,
    positions_of,
)
from torchda.io.plots.layout import ESTIMATE, MEASURED, SMOOTHED, TRUTH, NewFigure, finish, new_panels
from torchda.io.text import plot_label, tags
from torchda.io.verification import ALL, main_sources
from torchda.run.scores import STAGES

MOST_PANELS, MOST_PLACES, BOXES = 12, 3000, 60
VALUES_IN_A_BIN = 10  # Bins are joined until they hold about so many.


def figures(dataset: xr.Dataset, run: xr.Dataset, new: NewFigure) -> Iterator[tuple[str, Figure]]:
    if "verified" not in dataset or run["failed"]:
        return
    found = dataset[["verified", "verified_ranks"]].isel(
        run=~dataset["failed"].to_numpy(), against=main_sources(dataset)
    )
    if found["verified_ranks"].any():
        yield "measurement_ranks", _ranks(found["verified_ranks"], new)
    if found["verified"].sel(score="count")[:, len(STAGES) :].any():
        yield "leads", _leads(found["verified"].mean("run", skipna=False), new)
    fields = {own.name: own for own in sorted(fields_in(run), key=lambda own: -own.size) if own.grid.columns}
    quantities = pd.unique(run["quantity"].to_numpy()).tolist() if fields else []
    # Sensors that are functions may be as many as there are stations, and one alone makes no map.
    mapped = [(name, own) for name in quantities if len(own := _departures(run, name)) > 1][:MOST_FIELDS]
    for tag, (name, table) in zip(tags([name for name, _ in mapped]), mapped, strict=True):
        field = fields.get(name, next(iter(fields.values())))
        canvas = canvas_of(field)
        if set(canvas.names) <= set(field.grid.columns) and len(places := _by_place(table, run, field, canvas)) > 1:
            yield f"departures_{tag}", _departure_figure(places, name, field, canvas, new)


def _title(source: xr.DataArray) -> str:
    name, kind = source["against_name"].item(), source["against_kind"].item()
    return (
        f"all {kind}"
        if name == ALL
        else f"true {plot_label(name)}"
        if kind == "truth"
        else f"{plot_label(name)}, {kind}"
    )


def _ranks(ranks: xr.DataArray, new: NewFigure) -> Figure:
    """An analysis has used the assimilated values, so their ranks in it say nothing."""
    sources = [own for own in ranks.transpose("against", ...) if own.any()]
    cells = [(own, stage) for own in sources for stage in STAGES[: 1 + (own["against_kind"].item() == "withheld")]]
    figure, panels = new_panels(new, min(len(cells), MOST_PANELS), 2 if len(cells) == 4 else 3, (3.8, 2.6))
    for axes, (source, stage) in zip(panels, cells, strict=False):
        counts = source.sel(stage=stage).mean("run").to_numpy()  # Runs may share their measurements.
        total = max(1, round(counts.sum()))
        bins = next((own for own in (20, 10, 5) if total >= VALUES_IN_A_BIN * own), 4)
        heights = counts.reshape(bins, -1).sum(1) * bins / total
        axes.stairs(heights, np.linspace(0, 1, bins + 1), fill=True, color=ESTIMATE, alpha=0.5, label="observed")
        axes.axhline(1, ls="--", color=TRUTH, lw=1, label="calibrated")
        low, high = binom.ppf([0.05, 0.95], total, 1 / bins) * bins / total
        axes.axhspan(low, high, color=TRUTH, alpha=0.1, lw=0, label="90% range of independent values")
        axes.set_title(f"{_title(source)}: {stage}\n{total:,} values", fontsize=10)
        axes.set(xlabel="share of the prediction below the value", xlim=(0, 1))
    panels[0].set_ylabel("relative frequency")
    return finish(figure, "Ranks of the measurements, noise included (a U is too narrow, a slope is bias)")


def _leads(scores: xr.DataArray, new: NewFigure) -> Figure:
    """Lead zero is the analysis, except for values that it has used."""
    sources = [own for own in scores.transpose("against", ...) if own.sel(score="count")[len(STAGES) :].any()][:4]
    figure, panels = new_panels(new, 2 * len(sources), len(sources), (3.8, 2.4), sharex=True)
    for errors, coverage, source in zip(panels, panels[len(sources) :], sources, strict=False):
        own = source[1 + (source["against_kind"].item() == "assimilated") :]
        for name, colour in (("rmse", TRUTH), ("spread", ESTIMATE), ("crps", SMOOTHED), ("bias", MEASURED)):
            errors.plot(own["lead"], own.sel(score=name), ".-", color=colour, label=name)
        errors.axhline(0, color=TRUTH, lw=0.5)
        errors.set_title(_title(source), fontsize=10)
        coverage.plot(own["lead"], own.sel(score="coverage_90"), ".-", color=ESTIMATE)
        coverage.axhline(0.9, ls="--", color=TRUTH, lw=1)
        coverage.set(xlabel="lead", ylabel="inside the 90% interval", ylim=(0, 1.03))
    return finish(figure, "Forecasts from the analyses")


def _departures(run: xr.Dataset, quantity: str) -> pd.DataFrame:
    """A line for each value of it that the gate let pass."""
    columns = np.flatnonzero(run.variables["quantity"].values == quantity)
    tables = {stage: run.variables[f"minus_{stage}"].values[:, columns] for stage in STAGES}
    known = np.isfinite(tables["forecast"]) & np.isfinite(tables["analysis"])
    for name in {"rejected", "censored"}.intersection(run):
        known &= run.variables[name].values[:, columns] == 0
    row, column = known.nonzero()
    return pd.DataFrame({"row": row, "sensor": columns[column]} | {name: own[known] for name, own in tables.items()})


def _by_place(table: pd.DataFrame, run: xr.Dataset, field: Field, canvas: Canvas) -> pd.DataFrame:
    """The means and root mean squares at each place, or in boxes if there are too many places."""
    sensors, axes = table["sensor"].to_numpy(), list(range(len(canvas.names)))
    places = on_canvas(field, canvas, positions_of(run, table["row"].to_numpy(), sensors))
    if len(np.unique(places[np.isfinite(places).all(1)], axis=0)) > MOST_PLACES:
        sizes = np.array([np.ptp(edges) for edges in canvas.edges]) / BOXES
        places = (np.floor(places / sizes) + 0.5) * sizes
    values = table[list(STAGES)].assign(**{f"{stage} rms": table[stage] ** 2 for stage in STAGES})
    means = values.groupby([run.variables["assimilated"].values[sensors], *places.T]).mean()
    means[[f"{stage} rms" for stage in STAGES]] **= 0.5
    return means.reset_index(names=["assimilated", *axes])


def _departure_figure(places: pd.DataFrame, name: str, field: Field, canvas: Canvas, new: NewFigure) -> Figure:
    """A column for each stage. A second row has the root mean squares, unless each place has only one value."""
    repeated = not np.allclose(places["forecast rms"], places["forecast"].abs())
    kinds = {"": "mean", " rms": "root mean square"} if repeated else {"": "departure"}
    width, height = np.multiply(panel_size(field, canvas), 1.6) if len(canvas.names) == 2 else (4.4, 2.4)
    figure = new(figsize=(max(7.0, 2 * width + 2), len(kinds) * height + 1.6), layout="constrained")
    panels = figure.subplots(len(kinds), 2, squeeze=False, sharex=True, sharey="row")
    for row, (ending, label) in zip(panels, kinds.items(), strict=True):
        largest = limits_of(places[[stage + ending for stage in STAGES]].abs().to_numpy(), 0.0)[1]
        layer = Layer(label, np.empty(0), *(("YlOrBr", (0.0, largest)) if ending else ("RdBu_r", (-largest, largest))))
        for axes, stage in zip(row, STAGES, strict=True):
            if len(canvas.names) == 2:
                _background(axes, field, canvas)
                as_map(axes, field, canvas, left=axes is row[0], bottom=axes in panels[-1])
            else:
                axes.axhline(0, color=TRUTH, lw=0.5)
                axes.set(xlabel=axis_label(field, canvas.names[0]), ylabel=label)
            _dots(axes, places, stage + ending, layer)
            axes.set_title(f"measurement − {stage}" * (axes in panels[0]), fontsize=10)
        if len(canvas.names) == 2:
            figure.colorbar(row[-1].collections[-1], ax=row, label=label, aspect=25)
    levels = f", all levels of {', '.join(map(plot_label, canvas.slices))}" * bool(canvas.slices)
    return finish(figure, f"Departures of {plot_label(name)}{levels} (run {field.dataset['run'].item()})")


def _background(axes: Axes, field: Field, canvas: Canvas) -> None:
    """White where the field has values."""
    known = np.isfinite(field.dataset["prior_mean"].to_numpy()[field.columns[0][canvas.components]])
    Layer("", known, "binary", (0.0, 1.0)).draw(
        axes, canvas.edges, np.where(known & (canvas.components >= 0), 0.0, np.nan)
    )


def _dots(axes: Axes, places: pd.DataFrame, column: str, layer: Layer) -> None:
    size = float(np.clip(6000 / len(places), 9, 60))
    for assimilated, own in places.groupby("assimilated"):
        marker, label = MARKS[bool(assimilated)][0], "assimilated" if assimilated else "withheld"
        style: dict[str, Any] = {"marker": marker, "edgecolors": TRUTH}
        axes.scatter([], [], 30, "white", label=label, linewidths=0.6, **style)
        heights = own[1] if 1 in own else own[column]
        axes.scatter(own[0], heights, size, own[column], cmap=layer.colours, clim=layer.limits, lw=size / 150, **style)
