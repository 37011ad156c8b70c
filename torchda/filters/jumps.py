"""Finds the unknowns whose effect a derivative does not show, because they say when or where a function jumps."""

from torchda.core.context import Context, user_functions
from torchda.models.calling import JUMPING
from torchda.models.functions import MemberFunction
from torchda.solve.kernels.equations import equations_of
from torchda.solve.kernels.graph import ordered
from torchda.solve.kernels.operations import slopes
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.trace import trace


def unknown_in_a_jump(context: Context) -> str | None:
    """Words for one such unknown. A state that also acts smoothly does not count, since it is learnt that way."""
    model, in_jumps, smooth = context.model, set[int](), set[int]()
    for function in user_functions(context).values():
        if (watched := function.watched(*function.trial_drive())).steady and not watched.jumps:
            continue
        try:
            own = _places(function)
        except Untraceable:
            if watched.jumps and function.reads & {parameter.name for parameter in model.estimated}:
                return "an unknown"
        else:
            in_jumps, smooth = in_jumps | own[0], smooth | own[1]
    hidden = [place for place in in_jumps if place < model.free and (place >= model.state_size or place not in smooth)]
    return f"'{model.names[min(hidden)]}'" if hidden else None


def _places(function: MemberFunction) -> tuple[set[int], set[int]]:
    """Of the variables that a jump depends on, and of those in which a result has a slope."""
    equations = equations_of(trace(function, detached=True), function)
    places = {leaf: place for place, leaf in enumerate(equations.states + equations.parameters)}
    jumps = [scalar for scalar in ordered(equations.rates) if scalar.operation in JUMPING]
    sloped = {leaf for result in equations.rates for leaf in slopes(result)} if jumps else set()
    return {places[own] for own in ordered(jumps) if own in places}, {places[own] for own in sloped if own in places}
