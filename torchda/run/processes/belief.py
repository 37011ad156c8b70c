"""The leader's view of an ensemble that lies on all the processes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchda.core.belief import Belief, Marginals
from torchda.devices import sent
from torchda.run.processes.crew import Crew
from torchda.run.processes.shard import Shard
from torchda.storage import CHECKPOINT, PathLike, Streamed

PIECE_VALUES = 2**18  # Members go to and from a checkpoint in pieces of this size, or singly.
SHARE = "inflation_share"  # As a field of `Ensemble`.


@dataclass(frozen=True)
class SpreadEnsemble(Belief):
    """Keeps its moments. All else it asks of the processes, which hold only the latest ensemble."""

    crew: Crew
    known_moments: tuple[Tensor, Tensor]

    @classmethod
    def latest(cls, crew: Crew) -> Self:
        return cls(crew, crew.call(Shard.moments))

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.known_moments

    @property
    def rank_levels(self) -> int:
        return self.crew.shard.filter.members + 1

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        return self.crew.call(Shard.marginals, truth)

    def samples(self, limit: int) -> Tensor:
        return self.samples_of(slice(None), limit)

    def samples_of(self, variables: slice, limit: int) -> Tensor:
        return self.crew.call(Shard.samples, range(self.crew.shard.model.size)[variables], limit)

    def of_runs(self, runs: Tensor) -> Self:
        self.crew.call(Shard.copy_runs, runs)
        return self.latest(self.crew)

    def bare(self) -> dict[str, Tensor]:
        return {}

    def tensors(self) -> dict[str, Tensor]:
        """All but the members, which are `streamed`."""
        if (share := self.crew.shard.ensemble.inflation_share) is None:
            return {}
        return {SHARE: self.crew.call(Shard.inflation_shares) if share.shape[1] > 1 else share}

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        if SHARE in tensors:
            self.crew.call(Shard.set_inflation_share, tensors[SHARE])
        return self

    def streamed(self) -> Streamed:
        """The members (runs, members, variables), as a checkpoint of one process has them."""
        mean = self.moments[0]
        shape = len(mean), self.crew.shard.filter.members, mean.shape[1]
        return Streamed(shape, mean[:0].cpu().numpy().dtype, self._pieces(range(shape[0] * shape[1])))

    def read(self, path: PathLike, name: str) -> Self:
        """With the members of a checkpoint."""
        for number, piece in enumerate(CHECKPOINT.pieces(path, name, self._piece_rows)):
            self.crew.call(Shard.set_rows, number * self._piece_rows, sent(piece, self.moments[0]))
        return self.latest(self.crew)

    @property
    def _piece_rows(self) -> int:
        return max(1, PIECE_VALUES // self.crew.shard.model.size)

    def _pieces(self, rows: range) -> Iterator[Tensor]:
        for first in rows[:: self._piece_rows]:
            yield self.crew.call(Shard.rows, rows[first : first + self._piece_rows])
