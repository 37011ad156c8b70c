"""The analyses of `etkf`, `enkf` and `letkf` for one process's share of the variables.

Each takes the anomalies (runs, members, own variables) and the whitened readings of the own members, and gives the
analysis minus the forecast mean.
"""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchda.algebra import covariance_root, swamping, triangular
from torchda.core.gain import Spectrum, increments
from torchda.core.whitening import Whitened
from torchda.filters.enkf import local_analysis, perturbed_innovations
from torchda.observations.neighbourhoods import Neighbourhoods
from torchda.run.processes.division import Division
from torchda.run.processes.team import divided, share_of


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
