"""A field's estimate, error and spread: over space and time if it is a line, and otherwise as maps at a few times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.io.fields import Field, fields_in
from torchda.io.plots.canvas import Canvas, canvas_of, edges_around, has_one_unit, period_of
from torchda.io.plots.layout import TRUTH, NewFigure, evenly, time_axis
from torchda.io.text import plot_label

FEWEST_COMPONENTS, MOST_FIELDS = 7, 8  # Fewer components all fit in the figures of single variables.
MOST_TIMES, DETAILED_TIMES, MAPS, MOST_MARKS = 1000, 200, 4, 4000
TAIL = 0.01  # The share of values at either end that may lie beyond the colour bar, as first errors often do.
MISSING = "#cccccc"


@dataclass(frozen=True)
class Layer:
    """One quantity, and how it is coloured."""

    label: str
    values: np.ndarray  # (times, *cells)
    colours: str
    limits: tuple[float, float]

    def draw(self, axes: Axes, edges: list[np.ndarray], values: np.ndarray) -> Any:
        colours = colormaps[self.colours].with_extremes(bad=MISSING)
        low, high = self.limits
        return axes.pcolorfast(*edges, np.ma.masked_invalid(values), cmap=colours, vmin=low, vmax=high)

    def explain(self, figure: Figure, picture: Any, bar: Axes) -> None:
        below, above = bool((self.values < self.limits[0]).any()), bool((self.values > self.limits[1]).any())
        extend = ("neither", "min", "max", "both")[below + 2 * above]
        figure.colorbar(picture, bar, label=self.label, extend=extend)
        bar.ticklabel_format(axis="y", scilimits=(-3, 4))


def field_figures(run: xr.Dataset, new: NewFigure) -> Iterator[tuple[str, Figure]]:
    """Of the largest fields, and with groups of the first group's."""
    fields = sorted((own for own in fields_in(run) if own.size >= FEWEST_COMPONENTS), key=lambda own: -own.size)
    for field in fields[:MOST_FIELDS]:
        # Other groups' times, and those after the run was lost, hold no estimate.
        times = np.flatnonzero(np.isfinite(run["analysis_mean"].to_numpy()[:, field.first]))
        if not len(times):
            continue
        canvas, name = canvas_of(field), f"field_{field.tag}"
        if len(canvas.names) == 2:
            yield name, _maps(field, canvas, times[evenly(len(times), MAPS)], new)
        elif len(times) <= MOST_TIMES:
            yield name, _diagram(field, canvas, times, [], new)
        else:
            note = f"{MOST_TIMES:,} of {len(times):,} times"
            yield name, _diagram(field, canvas, times[evenly(len(times), MOST_TIMES)], [note], new)
            yield f"{name}-detail", _diagram(field, canvas, times[-DETAILED_TIMES:], ["the last times"], new)


def _diagram(field: Field, canvas: Canvas, times: np.ndarray, notes: list[str], new: NewFigure) -> Figure:
    layers, moments = _layers(field, canvas, times), field.dataset["time"].to_numpy()[times]
    dated = moments.dtype.kind == "M"
    numbers = dates.date2num(moments) if dated else moments
    figure = new(figsize=(9.5, 0.9 + 1.9 * len(layers)), layout="constrained")
    panels = figure.subplots(len(layers), 2, width_ratios=[1, 0.02])
    for layer, (axes, bar) in zip(layers, panels, strict=True):
        layer.explain(figure, layer.draw(axes, [edges_around(numbers), *canvas.edges], layer.values.T), bar)
        axes.set_ylabel(_label(field, canvas.names[0]))
        if dated:
            axes.xaxis_date()
        if layer is layers[-1]:
            time_axis(axes, moments)
        else:
            axes.tick_params(labelbottom=False)
            axes.sharex(panels[-1, 0])
    if len(times) <= DETAILED_TIMES:
        places = [_measured_at(field, canvas, moment)[:, 0] for moment in moments]
        if sum(map(len, places)) <= MOST_MARKS:
            _mark(panels[-1, 0], np.repeat(numbers, list(map(len, places))), np.concatenate(places))
    return _finish(figure, field, canvas.notes + notes)


def _maps(field: Field, canvas: Canvas, times: np.ndarray, new: NewFigure) -> Figure:
    """A row for each quantity, and a column for each time.

    The panels are placed by hand: matplotlib's layouts take seconds over sixteen of them, and leave gaps around maps
    that are drawn to scale.
    """
    layers, moments = _layers(field, canvas, times), field.dataset["time"].to_numpy()[times]
    width, height = _panel_size(field, canvas)
    gap, right, top, bottom = 0.25, 1.35, 0.9, 0.95  # In inches, as are the panels' sizes.
    row_width = len(times) * (width + gap)
    left = max(0.9, (7.0 - row_width) / 2)
    size = np.array([left + row_width + max(right, left), top + len(layers) * (height + gap) - gap + bottom])
    figure = new(figsize=size)

    def panel(row: int, column: int, wide: float) -> Axes:
        corner = np.array([left + column * (width + gap), bottom + (len(layers) - 1 - row) * (height + gap)])
        return figure.add_axes((*corner / size, wide / size[0], height / size[1]))

    for row, layer in enumerate(layers):
        for column, moment in enumerate(moments):
            axes, last = panel(row, column, width), layer is layers[-1]
            picture = layer.draw(axes, canvas.edges, layer.values[column])
            axes.set(xlim=_range(canvas.edges[0]), ylim=_range(canvas.edges[1]), facecolor=MISSING)
            axes.locator_params(nbins=4)
            axes.tick_params(labelbottom=last, labelleft=not column, labelsize=8)
            if not row:
                title = _time_label(moment, moments)
                axes.set_title(title if len(title) < 11 * width else title.replace(" ", "\n"), fontsize=10)
            if not column:
                axes.set_ylabel(_label(field, canvas.names[1]))
            if last:
                axes.set_xlabel(_label(field, canvas.names[0]))
                places = _measured_at(field, canvas, moment)
                _mark(axes, *places[evenly(len(places), MOST_MARKS)].T)
        layer.explain(figure, picture, panel(row, len(times), 0.14))
    return _finish(figure, field, canvas.notes, y=1 - 0.15 / size[1])


def _layers(field: Field, canvas: Canvas, times: np.ndarray) -> list[Layer]:
    run = field.dataset

    def cells(name: str) -> np.ndarray:
        table = np.broadcast_to(run[name].to_numpy(), run["analysis_mean"].shape)
        values = table[times[:, None], field.columns[0][canvas.components.ravel()]]
        return np.where(canvas.components < 0, math.nan, values.reshape(-1, *canvas.components.shape))

    mean, spread = cells("analysis_mean"), cells("analysis_std")
    truth = cells("truth") if "truth" in run else np.full_like(mean, math.nan)
    limits = _limits(np.stack([mean, truth]))
    layers = [Layer("estimate", mean, "viridis", limits)]
    if np.isfinite(truth).any():
        layers.insert(0, Layer("truth", truth, "viridis", limits))
        label, difference = "error\n(estimate − truth)", mean - truth
    else:
        label, difference = "update\n(estimate − forecast)", mean - cells("forecast_mean")
        if not field.is_state or not (abs(difference) > 0).any():
            label, difference = "change\n(estimate − prior)", mean - cells("prior_mean")
    largest = _limits(abs(difference), 0.0)[1]
    layers.append(Layer(label, difference, "RdBu_r", (-largest, largest)))
    return [*layers, Layer("spread (std)", spread, "YlOrBr", _limits(spread, 0.0))]


def _limits(values: np.ndarray, least: float | None = None) -> tuple[float, float]:
    """The whole range, unless a few values would take half of the colours."""
    if not len(values := values[np.isfinite(values)]):
        return 0.0, 1.0
    ends = np.quantile(values, [0, TAIL, 1 - TAIL, 1])
    if least is not None:
        ends[:2] = least
    lowest, low, high, highest = ends.tolist()
    if 0 < 2 * (high - low) < highest - lowest:
        return low, high
    return lowest, highest if highest > lowest else lowest + (abs(lowest) or 1.0)


def _measured_at(field: Field, canvas: Canvas, moment: Any) -> np.ndarray:
    """Where values were measured at that time: (values, canvas's coordinates). Empty if nearly everywhere."""
    run, columns = field.dataset, field.grid.columns
    nowhere = np.empty((0, len(canvas.names)))
    if not set(canvas.names) <= set(columns):
        return nowhere
    rows = run.variables["row_time"].values == moment
    if field.groups:
        rows &= run.variables["row_group"].values == run.variables["group"].values[0]
    rows = np.flatnonzero(rows)
    row, sensor = np.nonzero(np.isfinite(run.variables["measured"].values[rows]))
    places = run.variables["sensor_position"].values[sensor]
    if "measured_position" in run:
        places = np.where(np.isnan(places), run.variables["measured_position"].values[rows[row], sensor], places)
    for name in canvas.slices.keys() & columns.keys():
        low, high = canvas.slices[name]
        places = places[(low <= places[:, columns[name]]) & (places[:, columns[name]] <= high)]
    places = places[:, [columns[name] for name in canvas.names]]
    for own, name, edges in zip(places.T, canvas.names, canvas.edges, strict=True):
        if (period := period_of(field, name)) is not None:
            own[:] = edges.min() + (own - edges.min()) % period
    places = places[np.isfinite(places).all(1)]
    return nowhere if len(places) > 0.75 * min(field.size, canvas.components.size) else places


def _mark(axes: Axes, across: np.ndarray, up: np.ndarray) -> None:
    if len(across):
        size = 4.0 if len(across) < 100 else 2.0
        style: dict[str, Any] = {"color": TRUTH, "ms": size, "mec": "white", "mew": size / 10, "label": "measured here"}
        axes.plot(across, up, "o", scalex=False, scaley=False, **style)


def _panel_size(field: Field, canvas: Canvas) -> tuple[float, float]:
    """In inches. On a sphere, the map is to scale at its middle latitude."""
    width, height = (float(np.ptp(edges)) for edges in canvas.edges)
    if _is_angle(field, canvas.names[0]) and _is_angle(field, canvas.names[1]):
        width *= math.cos(math.radians(np.mean(_range(canvas.edges[1]))))
    ratio = height / width if has_one_unit(width, height) else 0.7
    # A panel's title and a colour bar's label need some room.
    side = max(2.4, 1.7 / min(ratio, 1 / ratio) ** 0.6)
    return (side, side * ratio) if ratio <= 1 else (side / ratio, side)


def _is_angle(field: Field, name: str) -> bool:
    return "sphere" in field.dataset.attrs and field.grid.columns.get(name) in (0, 1)


def _label(field: Field, name: str) -> str:
    if _is_angle(field, name):
        return f"{plot_label(name)} (°)"
    own = field.grid.coordinates.get(name)
    return plot_label(name) + " (index)" * (own is not None and np.array_equal(own, np.arange(own.size)))


def _range(edges: np.ndarray) -> tuple[float, float]:
    return float(edges.min()), float(edges.max())


def _time_label(moment: Any, moments: np.ndarray) -> str:
    """With as many digits as tell the moments apart."""
    if moments.dtype.kind == "M":
        unit: Any = next((own for own in ("D", "m", "s") if (moments.astype(f"M8[{own}]") == moments).all()), "us")
        return str(np.datetime_as_string(moment, unit)).replace("T", " ")
    digits = next((n for n in range(6, 17) if len({f"{own:.{n}g}" for own in moments}) == len(moments)), 17)
    return f"time {moment:.{digits}g}"


def _finish(figure: Figure, field: Field, notes: list[str], **placing: float) -> Figure:
    run = field.dataset
    if marks := [line for axes in figure.axes for line in axes.lines if line.get_label() == "measured here"]:
        figure.legend(handles=marks[:1], loc="lower center" if placing else "outside lower center", frameon=False)
    group = [f"group {plot_label(run['group'].to_numpy()[0])}"] if field.groups else []
    title = ", ".join([plot_label(field.name), *group, *(note.replace("$", r"\$") for note in notes)])
    figure.suptitle(f"{title} (run {run['run'].item()})", **placing)
    return figure
