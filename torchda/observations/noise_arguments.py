"""Noise levels that are parameters, inputs or functions."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.devices import sent_numbers
from torchda.errors import InputError, suggest
from torchda.models.functions import MemberFunction, listed
from torchda.models.model import Model
from torchda.models.options import parameter_named
from torchda.noise import NoiseLaw
from torchda.noise.base import Varying


class NoiseArguments:
    """The arguments of the sensors' noise laws that differ between members or rows.

    They lie side by side in one tensor, (..., arguments), so that they follow members as predictions do.
    """

    def __init__(self, model: Model, time: float, inputs: Sequence[str]) -> None:
        self.model, self.time, self.inputs = model, time, inputs
        self.functions: dict[tuple[str, str], MemberFunction] = {}  # By sensor and by the law's attribute.
        self._places: dict[tuple[str, str], slice] = {}
        self.least: list[float] = []

    def add(self, sensor: str, law: NoiseLaw, components: int) -> None:
        for attribute, varying in law.varying.items():
            label = f"The noise of sensor '{sensor}'"
            function = MemberFunction(self.model, listed(self.source(label, varying)), label, self.time, self.inputs)
            sizes = (components**2,) if law.correlation is not None else (1, components)
            if function.size not in sizes:
                raise InputError(f"{label} has {function.size} value(s), and needs {' or '.join(map(str, {*sizes}))}.")
            if (function.at(function.trial, self.time, [1.0] * len(self.inputs)) < varying.least).any(-1).all():
                raise InputError(f"{label} needs a value of at least {varying.least:g}, and the prior gives less.")
            self.functions[sensor, attribute] = function
            self._places[sensor, attribute] = slice(len(self.least), len(self.least) + function.size)
            self.least += [varying.least] * function.size

    def source(self, label: str, varying: Varying) -> Any:
        """The argument as a function `(t, x, p)`."""
        name, model = varying.source, self.model
        if not isinstance(name, str):
            return name
        estimated: Mapping[str, slice] = {parameter.name: parameter.place for parameter in model.estimated}
        if name not in (known := [*(own.name for own in model.parameters), *model.constants, *self.inputs]):
            raise InputError(
                f"{label} names '{name}', which is no parameter of the model. If it is a column of the table, list it "
                f"among the inputs. {suggest(name, known) if known else ''}".strip()
            )
        if name in estimated and (model.lower[estimated[name]] < varying.least).any():
            raise InputError(
                f"{label} needs '{name}' to be at least {varying.least:g}. Give it a prior that keeps to that, such as "
                "LogNormal, or bounds."
            )
        return parameter_named(name)

    def at(self, values: Tensor, time: float, inputs: Sequence[float]) -> Tensor | None:
        """From members (..., variables); None if no law varies."""
        if not self.functions:
            return None
        arguments = torch.cat([function.at(values, time, inputs) for function in self.functions.values()], -1)
        return arguments.maximum(sent_numbers(self.least, arguments))

    def law(self, sensor: str, law: NoiseLaw, arguments: Tensor | None) -> NoiseLaw:
        if not law.varying:
            return law
        if arguments is None:
            raise InputError(
                f"The noise of sensor '{sensor}' differs between members, and this filter does not pass on "
                "prediction.noise.arguments. Use a built-in filter, or pass them to measurement.simulate."
            )
        return law.given({attribute: arguments[..., self._places[sensor, attribute]] for attribute in law.varying})
