"""The variables that change with time."""

from torchda.models.layout import Variable
from torchda.models.model import Model


def moving_variables(model: Model) -> list[Variable]:
    """The states, and the parameters that have process noise."""
    wandering = (p for p in model.parameters if p.name in model.varying_noise or model.process_noise[p.place].any())
    return [*model.states, *wandering]


def moving_places(model: Model) -> list[int]:
    return [place for variable in moving_variables(model) for place in range(model.size)[variable.place]]
