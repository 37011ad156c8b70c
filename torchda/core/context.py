"""What a run tells its filter."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import torch
from torch import Generator, Tensor

from torchda.core.handover import Handover
from torchda.models.functions import MemberFunction, new_values, noise_levels
from torchda.models.layout import Computed
from torchda.models.model import Model
from torchda.observations.sensors import SensorSet
from torchda.solve.integrator import Integrator, Interval, Plan

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    """A filter reads it and draws from `rng`. What the filter finds, it returns.

    Args:
        plan: The model, the integrator, and the forecasts that the run will ask for.
        sensors: Bound to the model, side by side in one vector of columns.
        rng: The generator for all of the filter's draws.
        seed: The study's.
        ids: The runs' numbers.
        dtype: Of the beliefs.
        realisations: The most in a row, if rows hold realisations.
        interval: From the last row to the current one.
        grouped: Whether the record has several groups, for each of which the filter is started.
        handover: What the groups before this one have taught.
        gate: Values that lie more than this many predicted standard deviations from their prediction are not used.
        reports: Whether a record is kept. If not, a step finds the log likelihood and nothing else.
        parameters: By name, values (runs, components) in float64 on the CPU, which stand in for those priors.
        copies: How many sets of such values there are. The runs of `ids` are repeated for each, with the same draws.
    """

    plan: Plan
    sensors: SensorSet
    rng: Generator
    seed: int
    ids: range
    dtype: torch.dtype
    realisations: int = 0
    interval: Interval = Interval(0.0, 0.0)
    grouped: bool = False
    handover: Handover | None = None
    gate: float | None = None
    reports: bool = True
    parameters: Mapping[str, Tensor] = field(default_factory=dict)
    copies: int = 1
    _made: dict[Hashable, object] = field(default_factory=dict, repr=False)
    _built: dict[Hashable, object] = field(default_factory=dict, repr=False)

    @property
    def model(self) -> Model:
        """The model that is estimated."""
        return self.plan.model

    @property
    def device(self) -> torch.device:
        """Where the beliefs lie."""
        return self.plan.device

    @property
    def runs(self) -> int:
        """How many runs are in the batch, along the first axis of every tensor."""
        return self.copies * len(self.ids)

    def empty(self) -> Tensor:
        """Stands for the run's device and dtype."""
        return torch.empty(0, dtype=self.dtype, device=self.device)

    def for_row(self, interval: Interval, rng: Generator) -> "Context":
        """As `dataclasses.replace` would give it, in a fifth of the time."""
        context = object.__new__(Context)
        vars(context).update(vars(self), interval=interval, rng=rng)
        return context

    def afresh(self, **changes: Any) -> "Context":
        """With these changes, and without anything that was made `once` or `built`."""
        return replace(self, **changes, _made={}, _built={})

    def to_rebuild(self, integrator: Integrator) -> "Context":
        """With this integrator, and without anything that was `built`."""
        return replace(self, plan=replace(self.plan, integrator=integrator), _built={})

    def starting_at(self, time: float) -> "Context":
        """For a group whose prior holds at this time."""
        return self if time == self.plan.start else self.afresh(plan=replace(self.plan, start=time))

    def once(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(self, *arguments)`, computed once for the whole run: for what follows from model and sensors alone."""
        return self._kept(self._made, make, arguments)

    def built(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """As `once`, for what holds the user's functions or kernels of them: live use makes it anew if they change."""
        return self._kept(self._built, make, arguments)

    def _kept(self, kept: dict[Hashable, object], make: Callable[..., T], arguments: tuple[Hashable, ...]) -> T:
        key = make, arguments
        if key not in kept:
            kept[key] = make(self, *arguments)
        return cast(T, kept[key])

    def placed(self, values: Tensor) -> Tensor:
        """Values (len(ids), count, variables) as those of all runs, with the `parameters` in their places."""
        if not self.parameters:
            return values
        values = values.repeat(self.copies, 1, 1)
        for name, given in self.parameters.items():
            values[..., self.model.variables[name].place] = given.unsqueeze(1)
        return values


def user_functions(context: Context) -> dict[str, MemberFunction]:
    """All that the user wrote for one member, by the names that stored files give them."""
    model, sensors, given = context.model, context.sensors, (context.plan.start, context.plan.inputs)
    functions = {} if model.simulator else {"rhs": context.plan.rhs}
    functions |= {"process_noise": noise_levels(model, *given)} if model.varying_noise else {}
    functions |= {"restarts": new_values(model, *given)} if model.restarts else {}
    functions |= {f"sensor.{name}": own for name, own in sensors.functions.items()}
    return functions | {f"noise.{name}.{part}": own for (name, part), own in sensors.arguments.functions.items()}


def unknown_noise_levels(context: Context) -> list[str]:
    """The estimated parameters that only set the size of a noise."""
    model, plan = context.model, context.plan
    in_noise = in_sensor_noise(context)
    in_noise |= noise_levels(model, plan.start, plan.inputs).reads if model.varying_noise else set()
    if not in_noise:
        return []
    computed = (state.prior.reads for state in model.states if isinstance(state.prior, Computed))
    elsewhere = measured_variables(context).union(*computed)
    elsewhere |= {model.names[place].partition("[")[0] for dose in plan.doses.values() for place in dose.reads}
    if model.simulator is None:
        elsewhere |= plan.rhs.reads
    elsewhere |= new_values(model, plan.start, plan.inputs).reads if model.restarts else set()
    return [parameter.name for parameter in model.estimated if parameter.name in in_noise - elsewhere]


def in_sensor_noise(context: Context) -> set[str]:
    return set[str]().union(*(function.reads for function in context.sensors.arguments.functions.values()))


def measured_variables(context: Context) -> set[str]:
    model, sensors = context.model, context.sensors
    named = {own.name for own in model.variables.values() if set(sensors.variables) & set(model.locate(own.name))}
    named |= {field.name for own in sensors.moving.values() for field in own.fields}
    named = named.union(*(own.pointwise.function.reads for own in sensors.moving.values() if own.pointwise))
    return named.union(*(function.reads for function in sensors.functions.values()))
