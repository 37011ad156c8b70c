"""The list of reports that were set aside, in a result's dataset, in its summary and in its folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchda.io.text import spreadsheet_safe
from torchda.observations.aside import joined_aside

AXIS, PREFIX = "aside", "aside_"
SUMMARISED = 5  # The reports that a summary names.


def with_aside(dataset: xr.Dataset, aside: pd.DataFrame) -> xr.Dataset:
    columns = {f"{PREFIX}{name}": (AXIS, aside[name].to_numpy()) for name in aside}
    return dataset.assign(columns) if len(aside) else dataset


def aside_in(dataset: xr.Dataset) -> pd.DataFrame:
    columns = {str(name).removeprefix(PREFIX): own.to_numpy() for name, own in dataset.items() if own.dims == (AXIS,)}
    return pd.DataFrame(columns) if columns else joined_aside([])


def summary_of(aside: pd.DataFrame) -> dict[str, Any]:
    if not len(aside):
        return {}
    first = [
        {"name": own["name"] or own["sensor"], "time": _shown(own["time"]), "reason": own["reason"]}
        for own in aside.head(SUMMARISED).to_dict("records")
    ]
    reasons = {str(reason): int(count) for reason, count in aside["reason"].value_counts().items()}
    return {"set_aside": {"count": len(aside), "reasons": reasons, "first": first}}


def _shown(time: Any) -> str:
    return f"{time:.10g}" if isinstance(time, float) else str(np.datetime_as_string(np.datetime64(time), unit="auto"))


def write_aside(aside: pd.DataFrame, path: Path) -> None:
    texts = {name: aside[name].map(spreadsheet_safe) for name in ("name", "sensor", "group") if name in aside}
    aside.assign(**texts).rename(columns=spreadsheet_safe).to_csv(path, index=False)
