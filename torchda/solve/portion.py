"""Which of an ensemble's members a process moves, and random draws that are the same however they are divided."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchda.randomness import normal, restore, seeded

# From this many values in a member, and this many in a run, each member has a random stream of its own.
WIDE, LARGE = 2**10, 2**20

Draw = Callable[[Tensor, Generator], Tensor]  # Gives random values for members (runs, members, ...).


def drawn_singly(members: int, width: int) -> bool:
    """Whether each member is drawn by itself, so that no process need draw them all."""
    return width >= WIDE and members * width > LARGE


class Portion:
    """All the members. A run over several processes has a subclass, whose methods ask the other processes."""

    def among(self, held: int) -> tuple[int, range]:
        """If this process holds so many members: how many there are in all, and which are its own."""
        return held, range(held)

    def whole(self, values: Tensor) -> Tensor:
        """From the own members (runs, members, ...), all of them."""
        return values

    def mean(self, values: Tensor) -> Tensor:
        """From the own members (runs, members, ...), the mean of all: (runs, 1, ...)."""
        return values.mean(1, keepdim=True)

    def pooled(self, mean: Tensor, std: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """From the moments (runs, ...) of the own members, those of all. Weights are equal, or zero."""
        return mean, std

    def listed(self, numbers: Tensor) -> Tensor:
        """The numbers (count,) of all processes, one after another."""
        return numbers

    def drawn(self, draw: Draw, values: Tensor, rng: Generator) -> Tensor:
        """`draw` for the own members, whose values are (runs, members, width)."""
        members, own = self.among(values.shape[1])
        if not drawn_singly(members, values.shape[2]):
            return draw(self.whole(values), rng)[:, own.start : own.stop]
        streams = member_streams(rng, members, own)
        return torch.cat([draw(member, stream) for member, stream in zip(values.split(1, 1), streams, strict=True)], 1)

    def normal(self, like: Tensor, rng: Generator) -> Tensor:
        """Standard normal draws for the own members, in the shape (runs, members, width) of `like`."""
        runs, held, width = like.shape
        members, own = self.among(held)
        if not drawn_singly(members, width):
            return normal((runs, members, width), like, rng)[:, own.start : own.stop]
        return torch.stack([normal((runs, width), like, stream) for stream in member_streams(rng, members, own)], 1)


def member_streams(rng: Generator, members: int, own: range) -> list[Generator]:
    seeding = rng
    if rng.device.type != "cpu":
        # Reading a GPU's draws would be a wait. Its generator's state lies on the host, and a draw moves that on.
        restore(seeding := seeded(0, "cpu"), rng.get_state())
        torch.rand((), generator=rng, device=rng.device)
    seeds = torch.randint(2**62, (members,), generator=seeding, device="cpu").tolist()
    return [seeded(seeds[member], rng.device) for member in own]


EVERY_MEMBER = Portion()
