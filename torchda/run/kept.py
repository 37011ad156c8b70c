"""Tensors that grow along their second axis as a run goes on."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor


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
