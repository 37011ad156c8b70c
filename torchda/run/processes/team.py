"""The processes of a run, and the tensors that they pass to each other."""

import itertools
from collections.abc import Sequence
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from torchda.errors import InputError, described
from torchda.run.processes.seal import Seal

# A process may wait long for a forecast, or for the leader's files. That one has died is found out otherwise.
PATIENCE = timedelta(days=365)
LEADER = 0


def divided(total: int, parts: int) -> list[range]:
    """Consecutive shares whose sizes differ by one at most."""
    ends = [total * part // parts for part in range(parts + 1)]
    return [range(start, stop) for start, stop in itertools.pairwise(ends)]


def share_of(values: Tensor, share: range, axis: int = -1) -> Tensor:
    return values.narrow(axis, share.start, len(share))


class Team:
    """Every process must call the same methods in the same order. `sent` counts the bytes that this one has sent.

    Args:
        on_node: This process's number among those of its node, and how many they are.
    """

    def __init__(self, on_node: tuple[int, int]) -> None:
        self.rank, self.size, self.on_node, self.sent = dist.get_rank(), dist.get_world_size(), on_node, 0
        self.device = torch.device("cpu")
        self._groups = {"cpu": dist.new_group(backend="gloo", timeout=PATIENCE)}
        self.seal = Seal(self.rank, self._bytes_everywhere)

    @property
    def leads(self) -> bool:
        return self.rank == LEADER

    def take_device(self, kind: str) -> None:
        """The CPU, or this process's own GPU. With SLURM's --gpus-per-task, that is the only one that it sees."""
        if kind != "cuda":
            return
        (index, wanted), found = self.on_node, torch.cuda.device_count()
        too_few = (
            f"The {wanted} processes of this node need a GPU each, and torch finds {found}. Start one process for each "
            "GPU, or set device=cpu."
        )
        if not found:
            raise InputError(too_few)
        self.device = torch.device("cuda", index % found)
        torch.cuda.set_device(self.device)
        try:
            self._groups["cuda"] = dist.new_group(backend="nccl", timeout=PATIENCE)
            self.sum(torch.zeros(1, device=self.device))  # NCCL wants all processes in a group's first call.
        except RuntimeError as error:
            if found < wanted:  # NCCL refuses two processes on one GPU.
                raise InputError(f"{too_few} NCCL said: {described(error)}") from error
            raise

    def sum(self, values: Tensor) -> Tensor:
        """Over the processes. It may overwrite `values`."""
        values = values.contiguous()
        if values.numel():
            dist.all_reduce(values, group=self._groups[values.device.type])
            self.sent += 2 * values.nbytes * (self.size - 1) // self.size  # As a ring does it.
        return values

    def broadcast(self, values: Tensor) -> None:
        """Fills a contiguous tensor with the leader's."""
        if values.numel():
            dist.broadcast(values, LEADER, self._groups[values.device.type])
            self.sent += values.nbytes * (self.size - 1) * self.leads

    def exchange(self, pieces: Sequence[Tensor], axis: int, lengths: Sequence[int]) -> Tensor:
        """Sends one piece to each process, and joins along `axis` the pieces of these lengths that they send here."""
        own = pieces[self.rank]
        shape = list(own.shape)
        shape[axis] = sum(lengths)
        joined = own.new_empty(shape)
        places = joined.split(list(lengths), axis)
        places[self.rank].copy_(own)
        for distance in range(1, self.size):  # One pair at a time, so that few copies are held.
            taker, giver = (self.rank + distance) % self.size, (self.rank - distance) % self.size
            self._pass_on(pieces[taker].contiguous(), taker, places[giver], giver)
        return joined

    def everywhere(self, values: Tensor, axis: int, lengths: Sequence[int] | None = None) -> Tensor:
        """All processes' values, joined along `axis`."""
        return self.exchange([values] * self.size, axis, lengths or self.counts(values.shape[axis]))

    def gathered(self, values: Tensor, lengths: Sequence[int]) -> Tensor:
        """On the leader, all processes' values joined along the last axis. The others get an empty tensor."""
        return self.exchange([values, *[values[:0]] * (self.size - 1)], -1, lengths)

    def counts(self, own: int) -> list[int]:
        """Each process's number."""
        return self.exchange([torch.tensor([own], device="cpu")] * self.size, 0, [1] * self.size).tolist()

    def _bytes_everywhere(self, own: bytes) -> list[bytes]:
        rows = self.everywhere(torch.tensor([list(own)], dtype=torch.uint8, device="cpu"), 0, [1] * self.size)
        return [bytes(row) for row in rows.tolist()]

    def _pass_on(self, outgoing: Tensor, taker: int, place: Tensor, giver: int) -> None:
        group = self._groups[place.device.type]
        incoming = place if place.is_contiguous() else place.new_empty(place.shape)
        transfers = [dist.P2POp(dist.isend, outgoing, taker, group), dist.P2POp(dist.irecv, incoming, giver, group)]
        if transfers := [transfer for transfer in transfers if transfer.tensor.numel()]:
            for request in dist.batch_isend_irecv(transfers):
                request.wait()
        if incoming is not place:
            place.copy_(incoming)
        self.sent += outgoing.nbytes
