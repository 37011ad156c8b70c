"""Keeps jittered particles on a curved ridge, along which the data cannot tell the parameters apart.

A step along a straight line leaves such a ridge. The next rows then kill the particles where it bends most, and the
cloud drifts. But the functions of the parameters that the data do fix, a reading or a rate, show the way back.
"""

import torch
from torch import Tensor

from torchda.algebra import inverse_of, solve
from torchda.filters.context import Context, user_functions

MOST_PARAMETERS, MOST_RESULTS = 16, 64
OFF = 2.0  # Of a result's spread: the change, in the worst tenth of the jittered, which only a bend explains.
SHORTER = 0.5  # A step that is long enough to leave the ridge also smears the density along it.
STRIDES, BLUR = (7919, 104729, 1299709), 0.15  # Primes shuffle the members without a random number.
ROUNDS, NUDGE = 4, 1e-4


class Ridges:
    """Members are (runs, members, variables), on the update scale."""

    def __init__(self, context: Context) -> None:
        self.model, self.states = context.model, context.model.state_size
        unknown = {parameter.name for parameter in self.model.parameters}
        possible = 1 < self.model.size - self.states <= MOST_PARAMETERS
        functions = [own for own in user_functions(context).values() if own.reads & unknown] if possible else []
        self.functions = functions if sum(own.size for own in functions) <= MOST_RESULTS else []

    def kept(self, copies: Tensor, jittered: Tensor, context: Context) -> Tensor:
        """The `jittered` members or, in a run where they left a ridge, shorter steps from the `copies` along it."""
        if not self.functions:
            return jittered
        before, moves = self._results(copies, context), (jittered != copies).any(-1, keepdim=True)
        weight = inverse_of(before.std(1, keepdim=True))
        change = ((self._results(jittered, context) - before) * weight).abs().where(moves, torch.nan)
        fixed = change.nanquantile(0.9, 1, keepdim=True) > OFF
        if not fixed.any():
            return jittered
        # What the data have fixed does not vary along the ridge, so a copy may take it from any other members.
        members = torch.arange(copies.shape[1], device=copies.device)
        first, second, third = (before[:, members * stride % len(members)] for stride in STRIDES)
        start = self.model.scale.bounds.reflect(copies.lerp(jittered, SHORTER))
        moved = self._giving(first + BLUR * (second - third), weight * fixed, start, context)
        return moved.where(moves & fixed.any(-1, keepdim=True), jittered)

    def _results(self, values: Tensor, context: Context) -> Tensor:
        """(runs, members, results), at the start of the interval ahead."""
        given = self.model.scale.samples(values), context.interval.start, context.interval.inputs
        return torch.cat([function.at(*given) for function in self.functions], -1).nan_to_num(0, 0, 0)

    def _giving(self, wanted: Tensor, weight: Tensor, values: Tensor, context: Context) -> Tensor:
        """With the least change of the parameters that gives the `wanted` results, by Gauss-Newton steps."""
        scale = values[..., self.states :].std(1, keepdim=True)
        identity = torch.eye(scale.shape[-1], dtype=values.dtype, device=values.device)

        def miss(members: Tensor) -> Tensor:
            return (self._results(members, context) - wanted) * weight

        def shifted(steps: Tensor) -> Tensor:
            return values + torch.nn.functional.pad(steps * scale, (self.states, 0))

        missed = miss(values)
        for _ in range(ROUNDS):
            slopes = torch.stack([miss(shifted(NUDGE * axis)) - missed for axis in identity], -1) / NUDGE
            step = solve(slopes.mT @ slopes + identity, slopes.mT @ missed.unsqueeze(-1))[..., 0]
            found = miss(tried := self.model.scale.bounds.reflect(shifted(-step)))
            better = found.norm(dim=-1, keepdim=True) < missed.norm(dim=-1, keepdim=True)
            values, missed = tried.where(better, values), found.where(better, missed)
        return values
