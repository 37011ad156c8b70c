"""Measurements of many realisations of a system, each at known values of its random inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Realisations:
    """Both tensors are (runs or 1, rows, realisations, ·), and NaN where a row has fewer or a value is missing."""

    names: Sequence[str]  # Of the variables that are the random inputs.
    inputs: Tensor
    values: Tensor

    def row(self, index: int) -> "Realisations":
        """One row's, without the axis of rows."""
        return Realisations(self.names, self.inputs[:, index], self.values[:, index])


def grouped(times: np.ndarray, names: Sequence[str], inputs: Tensor, values: Tensor) -> tuple[np.ndarray, Realisations]:
    """From a table's lines in order of time, the distinct times and the realisations at each."""
    distinct, first, rows = np.unique(times, return_index=True, return_inverse=True)
    places = np.arange(len(times)) - first[rows]

    def laid_out(lines: Tensor) -> Tensor:
        table = lines.new_full((1, len(distinct), places.max() + 1, lines.shape[1]), math.nan)
        table[0, torch.from_numpy(rows), torch.from_numpy(places)] = lines
        return table

    return distinct, Realisations(names, laid_out(inputs), laid_out(values))
