"""Refuses a filter that would quietly ignore part of a problem, and warns of a problem that looks misposed."""

import warnings
from contextlib import suppress

from torchda.core.context import Context
from torchda.core.filter import AnyFilter
from torchda.errors import AssimilationWarning, InputError
from torchda.filters.serial import RHF
from torchda.models.functions import noise_levels
from torchda.models.layout import Computed
from torchda.models.model import Model
from torchda.models.moving import moving_variables
from torchda.solve.kernels.program import Apply, Untraceable
from torchda.solve.kernels.trace import trace

NONLINEAR_FILTERS = "Use particle or nn_transport"


def require_suitable(filter: AnyFilter, context: Context) -> None:
    if context.grouped:
        _require_constant_shared_parameters(context.model)
    if not filter.uses_noise_law or isinstance(filter, RHF):  # That one has the law, but moves variables by regression.
        _require_known_noise(type(filter).__name__, context)
    filter.check(context)  # After those, because the filter that it advises would meet them too.
    _warn_of_angles(context)


def _require_constant_shared_parameters(model: Model) -> None:
    for parameter in moving_variables(model):
        if parameter.place.start in model.shared:
            raise InputError(
                f"'{parameter.name}' has process noise, so groups with times of their own cannot share it. Add it to "
                "per_group."
            )


def unknown_noise_levels(context: Context) -> list[str]:
    """The estimated parameters that only set the size of a noise."""
    model, plan = context.model, context.plan
    in_noise = _in_sensor_noise(context)
    in_noise |= noise_levels(model, plan.start, plan.inputs).reads if model.varying_noise else set()
    if not in_noise:
        return []
    computed = (state.prior.reads for state in model.states if isinstance(state.prior, Computed))
    elsewhere = _measured(context).union(*computed)
    if model.simulator is None:
        elsewhere |= plan.rhs.reads
    return [parameter.name for parameter in model.estimated if parameter.name in in_noise - elsewhere]


def _in_sensor_noise(context: Context) -> set[str]:
    return set[str]().union(*(function.reads for function in context.sensors.arguments.functions.values()))


def _measured(context: Context) -> set[str]:
    model, sensors = context.model, context.sensors
    named = {own.name for own in model.variables.values() if set(sensors.variables) & set(model.locate(own.name))}
    named |= {own.field for own in sensors.moving.values()}
    return named.union(*(function.reads for function in sensors.functions.values()))


def _require_known_noise(name: str, context: Context) -> None:
    """A linear update moves only what is correlated with the predictions, and a noise level is not."""
    if levels := unknown_noise_levels(context):
        raise InputError(
            f"{name} is a linear filter and cannot learn '{levels[0]}', which only sets the size of a noise: it would "
            f"hand back the prior. Use smc, particle or nn_transport, or give '{levels[0]}' a number."
        )
    only_in_noise = _in_sensor_noise(context) and _in_sensor_noise(context) - _measured(context)
    if unseen := [state.name for state in context.model.states if state.name in only_in_noise]:
        warnings.warn(
            f"A sensor's noise depends on '{unseen[0]}'. {name} takes its average size, and learns nothing of "
            f"'{unseen[0]}' from how widely the measurements scatter. {NONLINEAR_FILTERS} for that.",
            AssimilationWarning,
            stacklevel=5,
        )


def _warn_of_angles(context: Context) -> None:
    for name, function in context.sensors.functions.items():
        if context.sensors.sensors[name].law.period is not None:
            continue
        with suppress(Untraceable):
            outputs = [stage.node for stage in trace(function, detached=True).stages if stage.output]
            if any(isinstance(node, Apply) and node.operation in ("remainder", "atan2") for node in outputs):
                warnings.warn(
                    f"Sensor '{name}' wraps around, but its noise does not, so 359° and 1° count as far apart. If its "
                    "values come near the jump, give it da.noise.Wrapped(std, period).",
                    AssimilationWarning,
                    stacklevel=4,
                )
