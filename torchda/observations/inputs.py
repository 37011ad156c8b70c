"""Known inputs, such as a pump's voltage, that drive the model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from torchda.errors import InputError, require_choice, require_number


@dataclass(frozen=True)
class Input:
    """A column that the model's functions read as `p.<name>`.

    Args:
        interpolation: Between rows, `"hold"` keeps the last value and `"linear"` runs to the next one.
        name: The name in `p`, if it is not the column's.
        initial: The value at the start, for a table whose first value comes later.
    """

    interpolation: str = "hold"
    name: str | None = None
    initial: float | None = None

    def __post_init__(self) -> None:
        require_choice("interpolation", self.interpolation, ["hold", "linear"])
        if self.initial is not None:
            require_number("An input's initial value", self.initial)


def as_inputs(inputs: Mapping[str, Input | str] | None) -> dict[str, Input]:
    """Expands the short form `{"voltage": "linear"}`."""
    if not isinstance(inputs or {}, Mapping):
        raise InputError(f'inputs must be a dictionary such as {{"voltage": "hold"}}, not {inputs!r}.')
    return {column: given if isinstance(given, Input) else Input(given) for column, given in (inputs or {}).items()}


def bridge_gaps(inputs: Mapping[str, Input], start: float, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fills the empty cells of linear inputs in `values` (rows, inputs) that lie between two known values."""
    values = values.copy()
    for column, given in zip(values.T, inputs.values(), strict=True):
        known = ~np.isnan(column)
        if given.interpolation == "linear" and known.any():
            knots, levels = times[known], column[known]
            if given.initial is not None and start < knots[0]:
                knots, levels = np.append(start, knots), np.append(given.initial, levels)
            column[~known] = np.interp(times[~known], knots, levels, left=np.nan)
    return values
