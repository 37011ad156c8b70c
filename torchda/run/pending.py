"""Tensors that wait to be joined along their rows."""

from itertools import groupby

import numpy as np
import torch
from torch import Tensor


class Pending:
    """Takes the same named tensors for one row after another, singly or in stretches."""

    def __init__(self) -> None:
        self._entries: list[tuple[int | np.ndarray, dict[str, Tensor]]] = []

    def add(self, row: int, tensors: dict[str, Tensor]) -> None:
        """Each is (runs, ...)."""
        self._entries.append((row, tensors))

    def extend(self, rows: np.ndarray, tensors: dict[str, Tensor]) -> None:
        """Each is (runs, rows, ...)."""
        self._entries.append((rows, tensors))

    @property
    def rows(self) -> np.ndarray:
        parts = [np.concatenate(rows) if many else np.array(rows) for many, rows, _ in self._runs_of_a_kind()]
        return np.concatenate([np.zeros(0, np.int64), *parts])

    def joined(self) -> dict[str, Tensor]:
        """Each as (runs, rows, ...)."""
        pieces: dict[str, list[Tensor]] = {name: [] for name in self._entries[0][1]}
        for many, _, held in self._runs_of_a_kind():
            for name, own in pieces.items():
                tensors = [each[name] for each in held]
                own += tensors if many else [torch.stack(tensors, 1) if len(tensors) > 1 else tensors[0].unsqueeze(1)]
        return {name: torch.cat(own, 1) if len(own) > 1 else own[0] for name, own in pieces.items()}

    def _runs_of_a_kind(self) -> list[tuple[bool, tuple, tuple]]:
        """Neighbouring entries that are all stretches or all single rows: which of the two, their rows and tensors."""
        kinds = groupby(self._entries, lambda entry: isinstance(entry[0], np.ndarray))
        return [(many, *zip(*entries, strict=True)) for many, entries in kinds]  # type: ignore[misc]
