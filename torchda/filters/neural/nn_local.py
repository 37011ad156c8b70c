"""The localised neural filter."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchda.core.context import Context
from torchda.core.whitening import Whitened
from torchda.errors import require_integer, require_number
from torchda.filters.localisation import nearby, require_localisable
from torchda.filters.neural.base import NeuralEnsemble, NeuralFilter
from torchda.filters.neural.heads import DiagonalHead
from torchda.filters.neural.local import LocalLinear, LocalQuadratic
from torchda.filters.neural.samples import Samples
from torchda.filters.neural.task import Task
from torchda.observations.neighbourhoods import Neighbourhoods


@dataclass(frozen=True)
class LocalNeuralTransport(NeuralFilter):
    """One network, shared by all sites, gives each variable's conditional mean and spread from nearby measurements.

    It starts from a local linear and a local quadratic regression, and learns what they leave over.

    Args:
        radius: Localises the linear map, as in `LETKF`.
        neighbours: How many of the nearest measurements feed the quadratic and the network.
    """

    members: int = 400
    _: KW_ONLY
    radius: float = 6.0
    neighbours: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("filter.radius", self.radius, 0, above=True)
        require_integer("filter.neighbours", self.neighbours, 1)

    def start(self, context: Context) -> NeuralEnsemble:
        require_localisable(context, self.radius)
        return super().start(context)

    def scratch(self, context: Context) -> float:
        return 24.0 * context.model.size * (self.members * (self.neighbours + 2) + sum(self.training.layers))

    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        values = context.model.to_update_scale(forecast.values)
        samples = Samples(values, whitened, self.training.held_out, context.rng)
        near = nearby(whitened.measurement, self.radius, context) or Neighbourhoods.everywhere(context.sensors, values)
        if context.sensors.moving:  # The network has the same inputs in every row, however few are in reach.
            near = near.widened(self.neighbours)
        linear = LocalLinear(samples, near)
        return Task(samples, LocalQuadratic(samples, linear, self.neighbours), linear, DiagonalHead(1))

    def mended(self, analysis: Tensor, simulated: Tensor, task: Task) -> Tensor:
        assert isinstance(task.regression, LocalQuadratic)
        return task.regression.mended(analysis, simulated, task.samples.whitened.measurement.values)
