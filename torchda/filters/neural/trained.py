"""A trained network as a map between members and their standardised residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchda.filters.neural.network import Network
from torchda.filters.neural.task import Task


@dataclass(frozen=True)
class NeuralMap:
    """The task's regression, with the network on what that leaves over.

    Members and residuals are (runs, members, variables), and measurements (runs, members or 1, columns).
    """

    task: Task
    network: Network
    weights: Tensor  # (runs, weights)
    score: Tensor  # (runs,): the held-out loss of `weights`
    steps: Sequence[int]  # The optimiser steps taken at each check.
    losses: Mapping[str, Tensor]  # (runs, checks) by name

    def residuals(self, members: Tensor, measured: Tensor) -> Tensor:
        features, targets = self.task.regression.examples(members, measured)
        return self.task.head.residuals(self._outputs(features, members), self._by_site(targets)).flatten(2)

    def members(self, residuals: Tensor, measured: Tensor) -> Tensor:
        """The inverse of `residuals`, at one measurement."""
        outputs = self._outputs(self.task.regression.features(measured), residuals)
        targets = self.task.head.targets(outputs, self._by_site(residuals)).flatten(2)
        return self.task.regression.members(targets, measured)

    def _outputs(self, features: Tensor, like: Tensor) -> Tensor:
        """(runs, members or 1, sites, outputs)."""
        outputs = self.network.evaluate(self.weights, features.float().flatten(1, -2))
        return outputs.to(like).unflatten(1, (-1, self.task.sites))

    def _by_site(self, variables: Tensor) -> Tensor:
        return variables.unflatten(2, (self.task.sites, -1))
