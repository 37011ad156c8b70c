"""What the sampler draws, as one vector of coordinates."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from torchda.infer.sampler.charts import chart_of
from torchda.models.layout import Variable
from torchda.models.model import Model


class Unknowns:
    """The coordinates that all groups share come first, and then each group's own. With one group, all are shared.

    Args:
        left_out: The variables whose start an inner filter estimates. In `members` they hold only their offsets.
    """

    def __init__(self, model: Model, groups: int, left_out: Sequence[Variable] = ()) -> None:
        self.model, self.groups, skipped = model, groups, {variable.name for variable in left_out}
        drawn = [v for v in model.variables.values() if isinstance(v.prior, Distribution) and v.name not in skipped]
        charts = [(variable, chart_of(model, variable)) for variable in drawn]
        self._shared = [(v, chart) for v, chart in charts if groups == 1 or v.place.start in model.shared]
        self._own = [(v, chart) for v, chart in charts if groups > 1 and v.place.start not in model.shared]
        self.shared, self.own = (sum(chart.size for _, chart in part) for part in (self._shared, self._own))
        self._left_out = [place for variable in left_out for place in range(model.size)[variable.place]]
        self._known = torch.zeros_like(model.lower)
        for variable in model.variables.values():
            if isinstance(variable.prior, Tensor):
                self._known[variable.place] = variable.prior.detach().flatten()

    @property
    def names(self) -> list[str]:
        """Of the variable that each coordinate belongs to."""
        shared, own = ([v.name for v, chart in part for _ in range(chart.size)] for part in (self._shared, self._own))
        return shared + own * self.groups

    def draw(self, count: int, rng: Generator) -> Tensor:
        """Points (count, coordinates) from the prior."""
        shared = [chart.draw(count, rng) for _, chart in self._shared]
        own = [chart.draw(count * self.groups, rng) for _, chart in self._own]
        by_group = torch.cat([self._known.new_empty(count * self.groups, 0), *own], 1)
        return torch.cat([*shared, by_group.reshape(count, self.groups * self.own)], 1)

    def members(self, points: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """From points (count, coordinates), each group's variables at the start: (count, groups, variables).

        Also gives the log prior density (count, 1 + groups) of the shared coordinates and of each group's own.

        Args:
            offsets: (variables,): how far this run's prior lies from the model's.
        """
        count = len(points)
        values, density = self._known.repeat(count, self.groups, 1), points.new_zeros(count, 1 + self.groups)
        first = 0
        for variable, chart in self._shared:
            value, own_density = chart(points[:, first : first + chart.size])
            values[..., variable.place] = value.unsqueeze(1)
            density[:, 0] += own_density
            first += chart.size
        own, first = points[:, self.shared :].reshape(count * self.groups, self.own), 0
        for variable, chart in self._own:
            value, own_density = chart(own[:, first : first + chart.size])
            values[..., variable.place] = value.unflatten(0, (count, -1))
            density[:, 1:] += own_density.unflatten(0, (count, -1))
            first += chart.size
        if offsets.any():
            values = self.model.bounds.reflect(values + offsets)
        values = self.model.started(values)
        values[..., self._left_out] = offsets[self._left_out]  # Both steps above move them onto their bounds.
        return values, density
