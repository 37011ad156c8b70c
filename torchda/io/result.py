"""The result of a run, and its files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from torchda.errors import StorageError, require_flag
from torchda.io.aside import aside_in, write_aside
from torchda.io.fields import field_named, fields_in, members_in
from torchda.io.fitted import Posed, chains_of, fitted_of
from torchda.io.notebook import result_html, show_once
from torchda.io.prediction import Predictions, predict
from torchda.io.saving import ASIDE, RESULTS, SCORES, SUMMARY, saving, write_estimates, write_netcdf
from torchda.io.text import result_text, spreadsheet_safe
from torchda.io.verification import score_table
from torchda.limits import require_memory
from torchda.migrations import FORMAT, require_readable
from torchda.models.model import Model
from torchda.observations.observations import Observations
from torchda.solve.integrator import Integrator
from torchda.storage import PathLike, upgrade

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DATE_CODER = xr.coders.CFDatetimeCoder(time_unit="us")  # as results are made; nanoseconds span only 585 years


class Result:
    """What `assimilate` returns. docs/results.md describes its contents."""

    def __init__(self, dataset: xr.Dataset, summary: dict[str, Any], posed: Posed | None = None) -> None:
        self._dataset, self._summary = dataset, json.dumps(summary, indent=2, allow_nan=False)
        self._posed = posed or Posed()

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._dataset, self.summary())  # A model's functions may not be fit to pickle.

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return Result(self._dataset.copy(deep=True), self.summary(), self._posed)

    def summary(self) -> dict[str, Any]:
        """Scores, final parameter estimates, failures and timings: the contents of summary.json."""
        return json.loads(self._summary)

    def to_xarray(self) -> xr.Dataset:
        """The estimates over (run, time, variable), with the measurements and diagnostics."""
        return self._dataset.copy()

    def field(self, name: str) -> xr.Dataset:
        """A state or an estimated parameter that is an array, with its own axes and coordinates.

        It holds each quantity that `to_xarray()` has of it, such as `analysis_mean` over (run, time, y, x).
        """
        return field_named(self._dataset, name).shaped()

    def set_aside(self) -> pd.DataFrame:
        """The reports that were outside the domain, on a masked cell such as land, or rejected by the gate.

        Each has its name, sensor, time, position, value and reason. `run` is −1 for one that no run used.
        """
        return aside_in(self._dataset)

    def scores(self) -> pd.DataFrame:
        """Forecasts, analyses and each lead against each sensor and each true state; see docs/verification.md.

        The index is (kind, name, horizon), as in `scores().loc["withheld", "buoys", "analysis"]`.
        """
        return score_table(self._dataset)

    def members(self, name: str) -> xr.DataArray:
        """A state or an estimated parameter in every member at the last time: (run, member, ...), on its grid.

        They are in the filter's order, and masked cells are NaN. Weighted particles are resampled, and a filter
        without members gives draws.
        """
        return members_in(self._dataset, name)

    def save_members(self, folder: PathLike) -> list[Path]:
        """Writes a NetCDF file for each member at the last time, and returns their paths.

        Fields that came from member files go into copies of those, under the same names, with all else that they hold.
        Those files are never replaced. Any other file in the way is moved to the subfolder `earlier_N`.
        """
        from torchda.io.members import write_members

        return write_members(self._dataset, Path(folder))

    def predict(
        self,
        observations: Any,
        *,
        start: Any = None,
        states: Mapping[str, Any] | None = None,
        new: bool = False,
        draws: int | None = None,
        seed: int = 0,
        run: int | None = None,
        model: Model | None = None,
        fitted: Observations | None = None,
        integrator: Integrator | None = None,
    ) -> Predictions:
        """Draws of the states and the measurements at other rows, with all of their uncertainty.

        A table that begins where the fitted record ends goes on from there. One that begins earlier takes the record's
        place from the start on. A group that was not fitted gets its own variables from their priors.

        Args:
            observations: With the times, inputs, doses and groups, and any measured values or none. Or just a list of
                times, at which each fitted group is predicted under its own inputs.
            start: Begins anew at this time, or with "each" at each group's first row, from the fitted starts.
            states: By name, starts that take the place of the fitted ones.
            new: Takes every group, or the one system, as a new one.
            draws: How many. By default 1000, and fewer of a large model.
            seed: Decides all random draws.
            run: The only run to take. By default, the draws of runs that share their data and prior are pooled.
            model: For a loaded result, the one that was fitted.
            fitted: For a loaded result, the observations that were fitted. They are asked for where they are needed.
            integrator: By default the fit's, and for a loaded result `auto`.
        """
        posed = self._posed.given(model=model, observations=fitted, integrator=integrator)
        runs = chains_of(self._dataset, run)
        source = fitted_of(self._dataset, self.summary(), posed, runs)
        if isinstance(observations, Observations) and len(observations.values) > runs[0]:
            observations = observations.for_runs(slice(runs[0], runs[0] + 1))
        return predict(source, observations, start=start, states=states, new=new, draws=draws, seed=seed)

    def to_arviz(
        self,
        run: int | None = None,
        *,
        pointwise: bool = True,
        model: Model | None = None,
        fitted: Observations | None = None,
    ) -> Any:
        """The draws and the data as ArviZ holds them: a `DataTree`, or an `InferenceData` before ArviZ 1.

        Args:
            run: The only run to take. By default, runs that share their data and prior are chains; where they differ,
                the first that did not fail is taken.
            pointwise: Runs the model for each draw, to add `posterior_predictive` and `log_likelihood`. Where those
                would be wrong they are left out, and the posterior's attribute `left_out` says why.
            model: For a loaded result, the one that was fitted.
            fitted: For a loaded result, the observations that were fitted.
        """
        from torchda.io.arviz_export import to_arviz

        require_flag("pointwise", pointwise)
        posed = self._posed.given(model=model, observations=fitted) if pointwise else None
        return to_arviz(self._dataset, self.summary(), run, posed)

    def plot(self) -> dict[str, "Figure"]:
        """Makes the figures with pyplot, and returns them by name.

        A notebook shows them all at the end of the cell, unless the cell picks one: `result.plot()["posterior"]`.
        """
        from matplotlib import pyplot

        from torchda.io.plots import figures

        made = dict(figures(self._dataset, pyplot.figure))
        show_once(made.values())
        return made

    def save(self, folder: PathLike) -> None:
        """Writes results.nc, summary.json, plots/ and, for a small model, estimates.csv, each atomically.

        An earlier result in the folder, and any other file in the way, is moved to the subfolder `earlier_N`.
        """
        from matplotlib.figure import Figure

        from torchda.io.plots import figures

        with saving(Path(folder)) as path_for:
            summary = path_for(SUMMARY)
            write_netcdf(self._dataset.assign_attrs(summary=self._summary), path_for(RESULTS), fields_in(self._dataset))
            write_estimates(self._dataset, path_for)
            if "verified" in self._dataset:
                self.scores().rename(index=spreadsheet_safe, level="name").to_csv(path_for(SCORES))
            if len(aside := self.set_aside()):
                write_aside(aside, path_for(ASIDE))
            for name, figure in figures(self._dataset, Figure):
                figure.savefig(path_for(f"plots/{name}.png"), format="png", dpi=110)
            summary.write_text(self._summary + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        return result_text(self.summary())

    def _repr_html_(self) -> str:
        return result_html(self.summary())


def load_result(path: PathLike) -> Result:
    """Opens a saved result, given its folder or its results.nc."""
    path = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise StorageError(f"There is no result at {path}.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_times=DATE_CODER) as stored:
            require_readable(path, number := stored.attrs["format"])
            require_memory(stored.nbytes, f"The result {path}", "Open a part of it with xarray.open_dataset.")
            dataset = _in_nanoseconds(stored.load())
        summary = json.loads(dataset.attrs.pop("summary"))
        upgrade("summary", number, summary)
        upgrade("dataset", number, dataset)
    except StorageError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise StorageError(f"Cannot read {path} as a torchda result: {error}") from error
    return Result(dataset.assign_attrs(format=FORMAT), summary | {"format": FORMAT})


def _in_nanoseconds(dataset: xr.Dataset) -> xr.Dataset:
    """With dates in xarray's usual unit, unless one lies outside the years 1677 to 2262 that it spans."""
    dates = {name: array.variable for name, array in dataset.coords.items() if array.dtype.kind == "M"}
    first, last = (np.datetime64(end.date()) for end in (pd.Timestamp.min, pd.Timestamp.max))
    if any(((variable.values <= first) | (variable.values >= last)).any() for variable in dates.values()):
        return dataset
    return dataset.assign_coords({name: variable.astype("datetime64[ns]") for name, variable in dates.items()})
