"""How members and variables are divided among the processes, and the analyses of one process's variables.

Each takes the anomalies (runs, members, own variables) and the whitened readings of the own members, and gives the
analysis minus the forecast mean.
"""

import copy
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchda.algebra import covariance_root, swamping, triangular
from torchda.core.gain import Spectrum, increments
from torchda.core.whitening import Whitened
from torchda.filters.enkf import local_analysis, perturbed_innovations
from torchda.models.model import Model
from torchda.models.scale import UpdateScale
from torchda.observations.neighbourhoods import Neighbourhoods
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


def transformed(anomalies: Tensor, whitened: Whitened, division: Division) -> Tensor:
    columns = divided(whitened.centred.shape[-1], division.team.size)
    predicted = _by_columns(whitened.anomalies, columns, division)
    innovation = share_of(whitened.innovation, columns[division.team.rank])
    return Spectrum(*_condensed(predicted, innovation, columns, division)).analysis(anomalies)


def perturbed(anomalies: Tensor, whitened: Whitened, division: Division, rng: Generator) -> Tensor:
    columns = divided(whitened.centred.shape[-1], division.team.size)
    predicted = _by_columns(whitened.anomalies, columns, division)
    innovations = _by_columns(perturbed_innovations(whitened, rng, division), columns, division)
    return anomalies + increments(anomalies, *_condensed(predicted, innovations, columns, division))


def _by_columns(values: Tensor, columns: list[range], division: Division) -> Tensor:
    return division.all_members([share_of(values, share) for share in columns])


def _condensed(predicted: Tensor, others: Tensor, columns: list[range], division: Division) -> tuple[Tensor, Tensor]:
    """From the own columns of two sets of rows, few columns in which the rows have the products that they have in all.

    A global analysis depends on nothing but those products.
    """
    rows, team = torch.cat([predicted, others], 1), division.team
    if columns[-1].stop <= rows.shape[1]:
        rows = team.everywhere(rows, 2, [len(share) for share in columns])
    elif swamping((gram := team.sum(rows @ rows.mT)).diagonal(dim1=1, dim2=2), division.members - 1) is None:
        rows = covariance_root(gram).mT
    else:  # Each share keeps its digits in a root of its own.
        rows = team.everywhere(triangular(rows.mT).mT, 2, [rows.shape[1]] * team.size)
    return rows[:, : division.members], rows[:, division.members :]


class Halo:
    """What a process's sites need of the others: the columns within their reach, and the variables without a place."""

    def __init__(self, near: Neighbourhoods, columns: int, division: Division) -> None:
        team, self.division, self.original = division.team, division, near
        reached = torch.zeros(columns, dtype=torch.bool, device=near.columns.device)
        reached[near.columns] = True
        self.columns = reached.nonzero()[:, 0]
        counts = team.counts(len(self.columns))
        self.wanted = team.everywhere(self.columns, 0, counts).split(counts)
        self.unlocated, self.sites = team.counts(len(near.unlocated)), sum(team.counts(len(near.located)))
        # The columns are counted among those that are reached, and all unlocated variables follow the own ones.
        appended = len(division.own_variables) + torch.arange(sum(self.unlocated), device=near.columns.device)
        self.near = replace(near, columns=(reached.cumsum(0) - 1)[near.columns], unlocated=appended)

    def analysis(self, anomalies: Tensor, whitened: Whitened) -> Tensor:
        team, own, predicted = self.division.team, self.original.unlocated, whitened.anomalies
        predicted = self.division.all_members([predicted.index_select(-1, wanted) for wanted in self.wanted])
        innovation = whitened.innovation.index_select(-1, self.columns)
        if not any(self.unlocated):
            return local_analysis(anomalies, predicted, innovation, self.near)
        shared = team.everywhere(anomalies[..., own], 2, self.unlocated)
        found = local_analysis(torch.cat([anomalies, shared], -1), predicted, innovation, self.near)
        analysis, shared = found.tensor_split([anomalies.shape[-1]], -1)
        shared = team.sum(shared * (len(self.near.located) / self.sites))
        analysis[..., own] = shared.split(self.unlocated, -1)[team.rank]
        return analysis
