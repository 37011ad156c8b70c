"""What `predict` returns: its draws, their table, and their files."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torchda.errors import require_number
from torchda.io.conventions import conforming
from torchda.io.notebook import show_once
from torchda.io.saving import write_netcdf
from torchda.io.text import listing, printable, spreadsheet_safe
from torchda.keeping import replacing, set_aside
from torchda.models.model import moving_places
from torchda.observations.sensors import SensorSet
from torchda.run.fitted import Fitted
from torchda.run.prediction import Drawn, predicted
from torchda.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = {"state": "state", "reading": "sensor", "measurement": "sensor"}  # With the axis of each one's names.
FILES = ("prediction.nc", "prediction.csv", "plots/prediction.png", "plots/prediction_states.png")
PRINTED = 20  # Lines.


class Predictions:
    """What `predict` returns. docs/results.md describes its contents."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def to_xarray(self) -> xr.Dataset:
        """The draws of the `states`, and of the sensors' `readings` without noise and `measurements` with it."""
        return self._dataset.copy()

    def table(self, level: float = 0.9) -> pd.DataFrame:
        """A line for each row and each state, reading and measurement, with its mean, spread and interval.

        Args:
            level: The share of the draws that lie in the interval, which is the central one.
        """
        require_number("level", level, 0, 1, above=True)
        parts, dataset = [], self._dataset
        for kind, axis in KINDS.items():
            own = statistics(dataset[f"{kind}s"], level)
            own["measured"] = dataset["measured"] if axis == "sensor" else own["mean"] * math.nan
            parts.append(own.rename({axis: "name"}).to_dataframe(["name", "row"]).reset_index().assign(kind=kind))
        table = pd.concat(parts, ignore_index=True).rename(columns={"row_time": "time", "row_group": "group"})
        first = ["kind", "name", *(["group"] if "group" in table else []), "time"]
        return table[[*first, "mean", "std", "lower", "upper", "measured"]]

    def plot(self) -> dict[str, "Figure"]:
        """Makes the figures with pyplot, and returns them by name."""
        from matplotlib import pyplot

        made = self._figures(pyplot.figure)
        show_once(made.values())
        return made

    def save(self, folder: PathLike) -> None:
        """Writes prediction.nc, prediction.csv and two plots. Earlier ones are moved to the subfolder `earlier_N`."""
        from matplotlib.figure import Figure

        folder, table, figures = Path(folder), self.table(), self._figures(Figure)
        for column in {"name", "group"}.intersection(table):
            table[column] = table[column].map({text: spreadsheet_safe(text) for text in table[column].unique()})
        set_aside(folder, FILES)
        write_netcdf(self._dataset, folder / FILES[0])
        with replacing(folder / FILES[1]) as path:
            table.to_csv(path, index=False)
        for name, figure in figures.items():
            with replacing(folder / "plots" / f"{name}.png") as path:
                figure.savefig(path, format="png", dpi=110)

    def _figures(self, new: Any) -> dict[str, "Figure"]:
        from torchda.io.plots.predictions import figures

        return dict(figures(self._dataset, statistics, new))

    def __repr__(self) -> str:
        dataset = self._dataset
        lines = [f"{dataset.sizes['draw']:,} draws at {dataset.sizes['row']:,} row(s)."]
        if "group" in dataset.coords:
            for label, chosen in (("Fitted", ~dataset["is_new"]), ("New", dataset["is_new"])):
                if names := [printable(name) for name in dataset["group"].to_numpy()[chosen.to_numpy()]]:
                    lines.append(f"{label} groups: {listing(names, PRINTED)}.")
        first = Predictions(dataset.isel(row=slice(PRINTED), sensor=slice(PRINTED), state=slice(1))).table()
        shown = first[first["kind"] == "measurement"].drop(columns="kind").head(PRINTED).dropna(axis=1, how="all")
        lines += ["Measurements, with their noise and 90% intervals:", shown.to_string(index=False, na_rep="")]
        if (more := dataset["measured"].size - len(shown)) > 0:
            lines.append(f"and {more:,} more, in table().")
        return "\n".join(lines)


def statistics(draws: xr.DataArray, level: float = 0.9) -> xr.Dataset:
    """Over the draws that did not fail."""
    values, quantile = draws.to_numpy(), np.nanquantile if draws.isnull().any() else np.quantile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A cell without any draw stays NaN.
        lower, upper = quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        found = {"mean": np.nanmean(values, 0), "std": np.nanstd(values, 0, ddof=1), "lower": lower, "upper": upper}
    return xr.Dataset(
        {name: (draws.dims[1:], own) for name, own in found.items()}, draws.isel(draw=0, drop=True).coords
    )


def predict(fitted: Fitted, observations: Any, **settings: Any) -> Predictions:
    """From any fit's draws. `Result.predict` has the arguments."""
    return Predictions(_dataset(fitted, *predicted(fitted, observations, **settings)))


def _dataset(fitted: Fitted, groups: Sequence[Drawn], sensors: SensorSet) -> xr.Dataset:
    """The rows are in the order of the observations."""
    model, tables = fitted.model, [group.table for group in groups]
    moving, times = moving_places(model), np.concatenate([table.times for table in tables])
    order = np.argsort(np.concatenate([group.rows for group in groups]))

    def joined(parts: Sequence[torch.Tensor]) -> np.ndarray:
        return parts[0].numpy() if len(parts) == 1 else torch.cat(list(parts), 1).numpy()[:, order]

    blank = [torch.full_like(group.readings[:1], math.nan) for group in groups]
    over_sensors = ("draw", "row", "sensor")
    data: dict[str, Any] = {
        "states": (("draw", "row", "state"), joined([group.variables for group in groups])),
        "readings": (over_sensors, joined([group.readings for group in groups])),
        "measurements": (over_sensors, joined([group.measurements for group in groups])),
        "measured": (over_sensors[1:], joined([own.values[:1] for own in tables] if tables[0].sensors else blank)[0]),
        "parameters": (("draw", "parameter"), groups[0].parameters.numpy()),
    }
    if tables[0].censored is not None:
        data["censored"] = (
            over_sensors[1:],
            joined([own.censored[:1] for own in tables if own.censored is not None])[0],
        )
    coordinates: dict[str, Any] = {
        "row_time": ("row", times[order]),
        "state": [model.names[place] for place in moving],
        "sensor": sensors.columns,
        "parameter": np.array(np.delete(model.names, moving), str),
    }
    if tables[0].group is not None:
        names = [str(table.group) for table in tables]
        data["parameters"] = (("draw", "group", "parameter"), np.stack([group.parameters for group in groups], 1))
        coordinates |= {"group": names, "is_new": ("group", [group.new for group in groups])}
        coordinates["row_group"] = ("row", np.repeat(names, [len(table.times) for table in tables])[order])
    if (masked := model.masked) is not None:
        on_land = np.append(masked.numpy(), False)[sensors.variables]
        cells = {"states": masked.numpy()[moving], "parameters": np.delete(masked.numpy(), moving)}
        for name, own in (cells | {"readings": on_land, "measurements": on_land}).items():
            data[name] = data[name][0], np.where(own, math.nan, data[name][1])
    return conforming(xr.Dataset(data, coordinates), "Predictions of a fitted model")
