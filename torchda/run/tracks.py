"""Tensors that grow along their rows as a run goes on: those that wait to be scored, and those that are kept."""

from collections import defaultdict
from collections.abc import Mapping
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


class Kept:
    """Each name grows either by `extend` or by `add_piece`."""

    def __init__(self) -> None:
        self._pieces: dict[str, list[Tensor]] = defaultdict(list)
        self._room: dict[str, Tensor] = {}

    def extend(self, name: str, rows: Tensor, expected: int) -> None:
        """Into room for the `expected` rows, which takes memory only as it fills. Pieces would take it twice."""
        done = self._pieces[name][0].shape[1] if name in self._pieces else 0
        total = done + rows.shape[1]
        if name not in self._room or self._room[name].shape[1] < total:
            length = expected if total <= expected else 2 * total
            self._room[name] = rows.new_empty((len(rows), length, *rows.shape[2:]))
            if done:
                self._room[name][:, :done] = self._pieces[name][0]
        self._room[name][:, done:total] = rows
        self._pieces[name] = [self._room[name][:, :total]]

    def add_piece(self, name: str, piece: Tensor) -> None:
        """For what has no length that could be foreseen."""
        self._pieces[name].append(piece)

    def remove(self, name: str) -> None:
        del self._pieces[name]
        self._room.pop(name, None)

    def joined(self) -> dict[str, Tensor]:
        for name, pieces in self._pieces.items():
            self._pieces[name] = [torch.cat(pieces, 1)] if len(pieces) > 1 else pieces
        return {name: pieces[0] for name, pieces in self._pieces.items()}

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self._pieces.update({name: [tensor] for name, tensor in tensors.items()})
