"""A field's estimate, error and spread: over space and time if it is a line, and otherwise as maps at a few times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchda.io.fields import Field, fields_in
from torchda.io.plots.canvas import Canvas, canvas_of, edges_around, has_one_unit, period_of
from torchda.io.plots.layout import TRUTH, NewFigure, evenly, time_axis, unmasked
from torchda.io.text import plot_label

FEWEST_COMPONENTS, MOST_FIELDS = 7, 8  # Fewer components all fit in the figures of single variables.
MOST_TIMES, DETAILED_TIMES, MAPS, MOST_MARKS = 1000, 200, 4, 4000
TAIL = 0.01  # The share of values at either end that may lie beyond the colour bar, as first errors often do.
STRIP = 4.0  # A map on a sphere is at most so many times as long as it is wide.
ROW_WIDTH = 12.5  # In inches. Fewer maps than `MAPS` stand side by side if they would take more.
MISSING = "#cccccc"
MARKS = {True: ("o", TRUTH, "white", "measured here"), False: ("s", "white", TRUTH, "withheld here")}  # By assimilated.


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
        times = np.flatnonzero(np.isfinite(run["analysis_mean"].to_numpy()[:, unmasked(run, field.columns[0])[0]]))
        if not len(times):
            continue
        canvas, name = canvas_of(field), f"field_{field.tag}"
        if len(canvas.names) == 2:
            if "truth" in run:  # One that was supplied may be sparse.
                known = np.isfinite(run["truth"].to_numpy()[:, field.columns[0]]).any(1)[times]
                times = times[known] if known.any() else times
            count = int(np.clip(ROW_WIDTH // panel_size(field, canvas)[0], 2, MAPS))
            yield name, _maps(field, canvas, times[evenly(len(times), count)], new)
            if _is_plane_velocity(field, canvas):
                yield f"{name}-vorticity", _maps(field, canvas, times[evenly(len(times), count)], new, curl=True)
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
        axes.set_ylabel(axis_label(field, canvas.names[0]))
        if dated:
            axes.xaxis_date()
        if layer is layers[-1]:
            time_axis(axes, moments)
        else:
            axes.tick_params(labelbottom=False)
            axes.sharex(panels[-1, 0])
    if len(times) <= DETAILED_TIMES:
        for used in MARKS:
            places = [_measured_at(field, canvas, moment, used)[:, 0] for moment in moments]
            if sum(map(len, places)) <= MOST_MARKS:
                _mark(panels[-1, 0], used, np.repeat(numbers, list(map(len, places))), np.concatenate(places))
    return _finish(figure, field, canvas.notes + notes)


def _maps(field: Field, canvas: Canvas, times: np.ndarray, new: NewFigure, curl: bool = False) -> Figure:
    """A row for each quantity, and a column for each time.

    The panels are placed by hand: matplotlib's layouts take seconds over sixteen of them, and leave gaps around maps
    that are drawn to scale.
    """
    layers, moments = _layers(field, canvas, times, curl), field.dataset["time"].to_numpy()[times]
    width, height = panel_size(field, canvas)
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
            as_map(axes, field, canvas, left=not column, bottom=last)
            if not row:
                title = _time_label(moment, moments)
                axes.set_title(title if len(title) < 11 * width else title.replace(" ", "\n"), fontsize=10)
            for used in MARKS if last else ():
                places = _measured_at(field, canvas, moment, used)
                _mark(axes, used, *places[evenly(len(places), MOST_MARKS)].T)
        layer.explain(figure, picture, panel(row, len(times), 0.14))
    return _finish(figure, field, ["vorticity"] if curl else canvas.notes, y=1 - 0.15 / size[1])


def as_map(axes: Axes, field: Field, canvas: Canvas, left: bool, bottom: bool) -> None:
    """Its range, and on these sides its labels."""
    axes.set(xlim=_range(canvas.edges[0]), ylim=_range(canvas.edges[1]), facecolor=MISSING)
    axes.tick_params(labelbottom=bottom, labelleft=left, labelsize=8)
    for axis, name, shown in zip((axes.xaxis, axes.yaxis), canvas.names, (bottom, left), strict=True):
        angle = _is_angle(field, name)
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 1.5, 2, 3, 6, 9, 10] if angle else [1, 2, 2.5, 5, 10]))
        if angle:
            axis.set_major_formatter(partial(_degrees, field.grid.columns[name] == 0))
        axis.set_label_text(axis_label(field, name) * shown)


def _degrees(longitude: bool, value: float, place: int | None) -> str:
    value = (value + 180) % 360 - 180 if longitude else value
    side = ("WE" if longitude else "SN")[int(value > 0)] if 0 < round(abs(value), 9) < 180 else ""
    return f"{round(abs(value), 9):g}°{side}"


def _is_plane_velocity(field: Field, canvas: Canvas) -> bool:
    """Whether it is called so, and holds the components along the two axes of a flat, straight grid, at one place."""
    flat = "sphere" not in field.dataset.attrs and len(field.grid.coordinates) == 2 and canvas.edges[0].ndim == 1
    return (
        field.name == "velocity" and flat and field.shape[0] == 2 and len(field.shape) == 3 and min(field.shape[1:]) > 2
    )


def _layers(field: Field, canvas: Canvas, times: np.ndarray, curl: bool = False) -> list[Layer]:
    """With `curl`, of a plane velocity's vorticity, whose spread a result does not hold."""
    run = field.dataset

    def cells(name: str) -> np.ndarray:
        if not curl:
            return shown(name, canvas.components)
        across, up = ((edges[1:] + edges[:-1]) / 2 for edges in canvas.edges)
        u, v = (shown(name, canvas.components - first) for first in (field.size // 2, 0))
        return np.asarray(np.gradient(v, across, axis=2, edge_order=2) - np.gradient(u, up, axis=1, edge_order=2))

    def shown(name: str, components: np.ndarray) -> np.ndarray:
        table = np.broadcast_to(run[name].to_numpy(), run["analysis_mean"].shape)
        values = table[times[:, None], field.columns[0][components.ravel()]]
        return np.where(canvas.components < 0, math.nan, values.reshape(-1, *canvas.components.shape))

    mean, spread = cells("analysis_mean"), cells("analysis_std")
    truth = cells("truth") if "truth" in run else np.full_like(mean, math.nan)
    limits = limits_of(np.stack([mean, truth]))
    layers = [Layer("estimate", mean, "viridis", limits)]
    if np.isfinite(truth).any():
        layers.insert(0, Layer("truth", truth, "viridis", limits))
        label, difference = "error\n(estimate − truth)", mean - truth
    else:
        label, difference = "update\n(estimate − forecast)", mean - cells("forecast_mean")
        if not field.is_state or not (abs(difference) > 0).any():
            label, difference = "change\n(estimate − prior)", mean - cells("prior_mean")
    largest = limits_of(abs(difference), 0.0)[1]
    layers.append(Layer(label, difference, "RdBu_r", (-largest, largest)))
    return layers if curl else [*layers, Layer("spread (std)", spread, "YlOrBr", limits_of(spread, 0.0))]


def limits_of(values: np.ndarray, least: float | None = None) -> tuple[float, float]:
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


def _measured_at(field: Field, canvas: Canvas, moment: Any, assimilated: bool) -> np.ndarray:
    """Where such values were compared at that time: (values, canvas's coordinates). Empty if nearly everywhere."""
    run, columns = field.dataset, field.grid.columns
    nowhere = np.empty((0, len(canvas.names)))
    if not set(canvas.names) <= set(columns):
        return nowhere
    rows = run.variables["row_time"].values == moment
    if field.groups:
        rows &= run.variables["row_group"].values == run.variables["group"].values[0]
    rows = np.flatnonzero(rows)
    kinds = run.variables["assimilated"].values if "assimilated" in run.coords else True
    row, sensor = np.nonzero(np.isfinite(run.variables["innovation"].values[rows]) & (kinds == assimilated))
    places = positions_of(run, rows[row], sensor)
    for name in canvas.slices.keys() & columns.keys():
        low, high = canvas.slices[name]
        places = places[(low <= places[:, columns[name]]) & (places[:, columns[name]] <= high)]
    places = on_canvas(field, canvas, places)
    places = places[np.isfinite(places).all(1)]
    return nowhere if len(places) > 0.75 * min(field.size, canvas.components.size) else places


def positions_of(run: xr.Dataset, rows: np.ndarray, sensors: np.ndarray) -> np.ndarray:
    """Of the values in these cells: (values, dimensions)."""
    places = run.variables["sensor_position"].values[sensors]
    if "measured_position" not in run:
        return places
    return np.where(np.isnan(places), run.variables["measured_position"].values[rows, sensors], places)


def on_canvas(field: Field, canvas: Canvas, places: np.ndarray) -> np.ndarray:
    """From positions (count, dimensions), the canvas's coordinates, in the turn that it shows."""
    places = places[:, [field.grid.columns[name] for name in canvas.names]]
    for own, name, edges in zip(places.T, canvas.names, canvas.edges, strict=True):
        if (period := period_of(field, name)) is not None:
            first = (edges.min() + edges.max() - period) / 2
            own[:] = first + (own - first) % period
    return places


def _mark(axes: Axes, assimilated: bool, across: np.ndarray, up: np.ndarray) -> None:
    if len(across):
        size = 4.0 if len(across) < 100 else 2.0
        marker, face, edge, label = MARKS[assimilated]
        style: dict[str, Any] = {"color": face, "ms": size, "mec": edge, "mew": size / 10, "label": label}
        axes.plot(across, up, marker, scalex=False, scaley=False, **style)


def panel_size(field: Field, canvas: Canvas) -> tuple[float, float]:
    """In inches. On a sphere, the map is to scale at its middle latitude, unless it is a narrow strip."""
    width, height = (float(np.ptp(edges)) for edges in canvas.edges)
    if _is_angle(field, canvas.names[0]) and _is_angle(field, canvas.names[1]):
        width *= math.cos(math.radians(np.mean(_range(canvas.edges[1]))))
        height = float(np.clip(height, width / STRIP, width * STRIP))
    ratio = height / width if has_one_unit(width, height) else 0.7
    # A panel's title and a colour bar's label need some room.
    side = max(2.4, 1.7 / min(ratio, 1 / ratio) ** 0.6)
    return (side, side * ratio) if ratio <= 1 else (side / ratio, side)


def _is_angle(field: Field, name: str) -> bool:
    return "sphere" in field.dataset.attrs and field.grid.columns.get(name) in (0, 1)


def axis_label(field: Field, name: str) -> str:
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
    if marks := {line.get_label(): line for axes in figure.axes for line in axes.lines}:
        place: Any = "lower center" if placing else "outside lower center"
        figure.legend(handles=list(marks.values()), loc=place, ncols=2, frameon=False)
    group = [f"group {plot_label(run['group'].to_numpy()[0])}"] if field.groups else []
    title = ", ".join([plot_label(field.name), *group, *(note.replace("$", r"\$") for note in notes)])
    figure.suptitle(f"{title} (run {run['run'].item()})", **placing)
    return figure
