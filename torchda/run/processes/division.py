"""The two ways in which the processes divide an ensemble, and the passage from one to the other."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchda.models.model import Model
from torchda.models.scale import UpdateScale
from torchda.run.processes.team import Team, divided, share_of
from torchda.solve.portion import Portion


class Division(Portion):
    """By members, a process holds some members whole. By variables, it holds some variables of every member."""

    def __init__(self, team: Team, model: Model, members: int) -> None:
        self.team, self.members = team, members
        self.member_shares, self.variable_shares = divided(members, team.size), _variable_shares(model, members, team)
        self.own_members, self.own_variables = self.member_shares[team.rank], self.variable_shares[team.rank]
        self.member_counts = [len(share) for share in self.member_shares]
        self.variable_counts = [len(share) for share in self.variable_shares]

    def by_members(self, values: Tensor) -> Tensor:
        """From (runs, members, own variables) to (runs, own members, variables)."""
        pieces = [share_of(values, share, 1) for share in self.member_shares]
        return self.team.exchange(pieces, 2, self.variable_counts)

    def by_variables(self, values: Tensor) -> Tensor:
        return self.all_members([share_of(values, share) for share in self.variable_shares])

    def all_members(self, pieces: list[Tensor]) -> Tensor:
        """From what each process wants of the own members, what this one wants of all: (runs, members, ...)."""
        return self.team.exchange(pieces, 1, self.member_counts)

    def gathered(self, values: Tensor) -> Tensor:
        """From (count, ..., own variables) to (count, ..., variables), on the leader."""
        return self.team.gathered(values, self.variable_counts)

    def among(self, held: int) -> tuple[int, range]:
        return self.members, self.own_members

    def whole(self, values: Tensor) -> Tensor:
        return self.all_members([values] * self.team.size)

    def mean(self, values: Tensor) -> Tensor:
        return self.team.sum(values.mean(1, keepdim=True) * (len(self.own_members) / self.members))

    def pooled(self, mean: Tensor, std: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
        held = len(self.own_members)
        count = torch.full_like(mean.flatten(1)[:, 0], held) if weights is None else (weights > 0).sum(1).to(mean)
        share = (count / self.team.sum(count.clone())).reshape(-1, *[1] * (mean.ndim - 1))
        if weights is not None:
            mean, std = mean.where(share > 0, 0.0), std.where(share > 0, 0.0)
        centre = self.team.sum(share * mean)
        squares = (mean - centre).square_().addcmul_(std, std, value=(held - 1) / held).mul_(share)
        return centre, self.team.sum(squares).mul_(self.members / (self.members - 1)).sqrt_()

    def listed(self, numbers: Tensor) -> Tensor:
        return self.team.everywhere(numbers, 0)


def part_of(model: Model, share: range) -> Model:
    """The model as an update of these variables needs it: with their bounds and their update scale."""
    bounds, place = model.bounds, slice(share.start, share.stop)
    simplices = [slice(own.start - share.start, own.stop - share.start) for own in bounds.simplices]
    part = copy.copy(model)
    part.bounds = replace(
        bounds,
        lower=bounds.lower[place],
        upper=bounds.upper[place],
        clearance=bounds.clearance[place],
        states=max(0, bounds.states - share.start),
        simplices=[simplex for simplex in simplices if 0 <= simplex.start < len(share)],
    )
    part.scale = UpdateScale([index - share.start for index in model.logarithmic if index in share], part.bounds)
    return part


def _variable_shares(model: Model, members: int, team: Team) -> list[range]:
    """A share has as many variables as there are members, or none: a narrower one would be rotated differently.

    Shares that sum to one stay together.
    """
    ends = [share.stop for share in divided(model.size, max(1, min(team.size, model.size // members)))]
    ends = [end for end in ends if not any(own.start < end < own.stop for own in model.bounds.simplices)]
    ends += [model.size] * (team.size - len(ends))
    return [range(start, stop) for start, stop in zip([0, *ends], ends, strict=False)]
