"""Draws for many rows ahead, in the calls that the filter would make, so that a seed means the same."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator

from torchda.solve.kernels.sources.cycle.layout import Draws, Table


@dataclass(frozen=True)
class Drawing:
    """The widths of the draws (runs, members, width) in a row, in their order. One of width zero is not made."""

    members: int = 0
    resamples: bool = (
        False  # Then each row but the first makes a uniform draw and that of the jitter, and uses neither.
    )
    jitter: int = 0
    kicks: int = 0
    halves: bool = False  # Whether an interval has a kick at each end, and so one more than it has steps.
    noise: Sequence[int] = ()  # One for each law.
    table_noise: int = 0  # If the table has standard deviations.
    turns: int = 0

    @property
    def used(self) -> bool:
        return bool(self.kicks or self.noise or self.turns)

    @property
    def needed(self) -> bool:
        return self.used or self.resamples

    @staticmethod
    def none(rows: int, runs: int) -> Draws:
        nothing = np.empty((rows, runs, 0, 0), np.float32)
        return Draws(nothing, nothing, nothing, nothing)

    def __call__(self, table: Table, rows: int, runs: int, rng: Generator) -> Draws:
        """For the table's first rows."""
        marks = table.marks[: rows + 1].tolist()
        kicks = np.empty((marks[-1] + rows, runs, self.members, self.kicks), np.float32)
        widths = *self.noise, self.table_noise if len(table.std) else 0, self.turns
        *noise, table_noise, turns = updates = [np.empty((rows, runs, self.members, n), np.float32) for n in widths]
        each_kick = torch.from_numpy(kicks).unbind() if self.kicks else ()
        each_update = [torch.from_numpy(update).unbind() for update in updates if update.size]
        offsets, unused = np.empty((runs, 1)), np.empty((runs, self.members, self.jitter), np.float32)
        for row, measured in enumerate(table.measured[:rows].tolist()):
            if row and self.resamples:
                torch.from_numpy(offsets).uniform_(generator=rng)
                torch.from_numpy(unused).normal_(generator=rng)
            if marks[row + 1] > marks[row]:
                for kick in each_kick[marks[row] + row : marks[row + 1] + row + self.halves]:
                    kick.normal_(generator=rng)
            for update in each_update if measured else ():
                update[row].normal_(generator=rng)
        joined = noise[0] if len(noise) == 1 else np.concatenate([table_noise[..., :0], *noise], -1)
        return Draws(kicks, joined, table_noise, turns)
