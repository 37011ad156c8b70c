"""A random map in Triton. Its draws are written by the functions of `models/laws.py`, so they are those of torch."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from torch import Tensor

from torchda.models import laws
from torchda.solve.compiled.gpu import GpuKernel, Kernel, launch_steps, small
from torchda.solve.compiled.gpu_steps import Steps
from torchda.solve.compiled.random_map import traced_map
from torchda.solve.interval import Interval
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.gpu_code import DOUBLE, INDEX, Values, respelled
from torchda.solve.random_map import RandomMap
from torchda.solve.system import System


class RandomSteps(Steps):
    """A member's last parameter is its key. After the times, the table has the first step's number."""

    def __init__(self, system: System, real: str, most_work: float = math.inf) -> None:
        super().__init__(system, real, most_work)
        torch = SimpleNamespace(
            where=self.rules.where,
            minimum=self.rules.smaller,
            zeros_like=lambda like: self.constant(0, DOUBLE),
            special=SimpleNamespace(ndtri=partial(self.apply, "libdevice.normcdfinv({})")),
        )
        loops = {"_by_inversion": self._by_inversion, "_by_rejection": self._by_rejection}
        self.laws = respelled(laws, {"torch": torch, **loops})
        states, output = self.states, self.constant(0, INDEX).copy()
        key = (self.variables[-1] + self.shared("tl.load(times + outputs + 1)")).to(INDEX)
        with self.repeated("outputs") as index:
            time, first = self.shared(f"tl.load(times + {index})"), (key + output) * laws.NEXT_KEY
            counters = {label: first + laws.signed(offset) for label, offset in self.offsets.items()}
            # A copy, since one state's result may be another state as it was.
            states.set(self.computed(self.equations.rates, self.leaves(time, states) | counters, real).copy())
            self.write_output(output, states, self.exists)
            output.set(output + 1)
        self.write(self.own, 1, states, self.exists)

    def equations_of(self, system: System) -> Equations:
        equations, self.offsets = traced_map(system)
        return replace(equations, parameters=[*equations.parameters, equations.graph.leaf()])

    def operation(self, name: str, *arguments: Values) -> Values:
        return getattr(self.laws, name)(*arguments) if name in laws.LAWS else super().operation(name, *arguments)

    def _by_inversion(self, counters: Values, chance: Values, first: Values, fall: Values) -> Values:
        chance, count = chance.copy(), self.constant(0, DOUBLE).copy()
        left = self.laws.uniform(counters) - chance
        with self.while_anyone(going := left > 0):
            chance.set(chance * (first - count * fall) / (count + 1))
            passed = going & (chance > laws.NEGLIGIBLE)
            count.set(count + passed.double())
            left.set(left - chance)
            going.set(passed & (left > 0))
        return count

    def _by_rejection(
        self, attempt: Callable[..., tuple[Values, Values]], wanted: Values, others: Values, *given: Values
    ) -> Values:
        draws, counters = others.copy(), given[0].copy()
        with self.while_anyone(going := wanted.copy()):
            proposed, accepted = attempt(counters, *given[1:])
            draws.set(proposed.where(going, draws))
            going.set(going & self.defined([f"{accepted.names[0]} == 0"], accepted.kind))
            counters.set(counters + laws.NEXT_TRY)
        return draws


class GpuRandomMap(GpuKernel):
    """Members come in float64, with their keys."""

    stepper: RandomMap
    method, rounding = RandomSteps, 1e-9

    def traced(self) -> Equations:
        return small(traced_map(self.system)[0])

    def trial(self) -> tuple[Tensor, Tensor, np.ndarray, Interval]:
        return self.stepper.trial()

    def launch(self, kernel: Kernel, values: Tensor, times: np.ndarray, interval: Interval, trajectory: Tensor) -> None:
        self.stepper.require_keys(values.T[trajectory.shape[1] :])
        launch_steps(kernel, values, times, interval, trajectory, np.array([self.stepper.number(times[0], interval)]))
