"""Keeps jittered particles on a curved ridge, along which the data cannot tell the parameters apart.

A step along a straight line leaves such a ridge. The next rows then kill the particles where it bends most, and the cloud
drifts. But the functions of the parameters that the data do fix, a sensor's reading or a rate, show the way back.
"""

import torch
from torch import Tensor

from torchda.algebra import inverse_of, solve
from torchda.beliefs.ensemble import moments
from torchda.filters.context import Context, user_functions

MOST_PARAMETERS, MOST_RESULTS = 16, 64
OFF = 1.0  # Of a result's spread: the miss of the worst tenth, from which the particles are led back.
ROUNDS, NUDGE = 4, 1e-4


class Ridges:
    """Members are (runs, members, variables), on the update scale."""

    def __init__(self, context: Context) -> None:
        self.model, self.states = context.model, context.model.state_size
        unknown = {parameter.name for parameter in self.model.parameters}
        possible = 1 < self.model.size - self.states <= MOST_PARAMETERS
        functions = [own for own in user_functions(context).values() if own.reads & unknown] if possible else []
        self.functions = functions if sum(own.size for own in functions) <= MOST_RESULTS else []

    def results(self, values: Tensor, context: Context) -> Tensor:
        """(runs, members, results), at the start of the interval ahead."""
        given = self.model.from_update_scale(values), context.interval.start, context.interval.inputs
        return torch.cat([function.at(*given) for function in self.functions], -1).nan_to_num(0, 0, 0)

    def restored(self, moved: Tensor, wanted: Tensor, cloud: Tensor, weights: Tensor, context: Context) -> Tensor:
        """With the least change of the parameters that gives the `wanted` results, by Gauss-Newton steps.

        Args:
            cloud: The members before the resampling, followed by their results.
        """
        spread = moments(cloud, weights)[1].unsqueeze(1)
        scale, weight = spread[..., self.states : self.model.size], inverse_of(spread[..., self.model.size :])

        def miss(values: Tensor) -> Tensor:
            return (self.results(values, context) - wanted) * weight

        def shifted(values: Tensor, steps: Tensor) -> Tensor:
            return values + torch.nn.functional.pad(steps * scale, (self.states, 0))

        missed = miss(moved)
        off = missed.abs().amax(-1).quantile(0.9, 1)[:, None, None] > OFF
        identity = torch.eye(scale.shape[-1], dtype=moved.dtype, device=moved.device)
        for _ in range(ROUNDS if off.any() else 0):
            slopes = torch.stack([miss(shifted(moved, NUDGE * axis)) - missed for axis in identity], -1) / NUDGE
            step = solve(slopes.mT @ slopes + identity, slopes.mT @ missed.unsqueeze(-1))[..., 0]
            tried = self.model.scale.bounds.clip(shifted(moved, -step))
            found = miss(tried)
            better = off & (found.norm(dim=-1, keepdim=True) < missed.norm(dim=-1, keepdim=True))
            moved, missed = tried.where(better, moved), found.where(better, missed)
        return moved
