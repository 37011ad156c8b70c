"""Writes what all of a model's Triton kernels have, and the one for RK4.

A kernel moves `values` (members, variables) in place, and writes the `trajectory` (outputs, states, members). Its
`table` holds `equations.shared`, the `numbers` and the times, and for adaptive steps then the settings and the stops.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext

from torchda.solve.holding import clipped
from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.gpu_code import BLOCK, COUNT, DOUBLE, INDEX, POINTER, Code, Values
from torchda.solve.kernels.graph import Scalar, ordered
from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.system import System


class Steps(Code):
    """What every kernel has. The `numbers` are not in the source, so it serves a model whatever its constants."""

    arguments = "values, table, trajectory, members, outputs"

    def __init__(self, system: System, real: str, most_work: float = math.inf) -> None:
        super().__init__(real, most_work)
        self.system, self.equations, self.numbers = system, self.equations_of(system), list[float]()
        self.size, equations = len(self.equations.states), self.equations
        with self.once():
            self.members = self.shared("members", COUNT).to(INDEX)
            member = self.defined([f"tl.program_id(0).to(tl.int64) * {BLOCK} + tl.arange(0, {BLOCK})"], INDEX)
            # Members that do not exist repeat the last, and write nothing.
            self.exists, self.member = member < self.members, self.rules.smaller(member, self.members - 1)
            count = self.size + len(equations.parameters)
            self.own = self.pointer("values") + self.member * count
            self.variables = self.read(self.own, 1, count, real)
            self.known = dict(zip(equations.parameters, self.variables[self.size :].to(DOUBLE), strict=True))
            self.known |= {own: self.shared(f"tl.load(table + {place})") for place, own in enumerate(equations.shared)}
        self.states = self.variables[: self.size].copy()

    def equations_of(self, system: System) -> Equations:
        return system.equations

    def operation(self, name: str, *arguments: Values) -> Values:
        return self.apply(OPERATIONS[name].on_gpu, *arguments)

    @property
    def source(self) -> str:
        counts = [name for name in ("members", "outputs", "stops") if name in self.arguments]
        heading = [f"@triton.jit(do_not_specialize={counts})", f"def steps({self.arguments}):"]
        times = f"    times = table + {len(self.equations.shared) + len(self.numbers)}"
        return "\n".join([*heading, times, *self.lines, ""])

    def pointer(self, name: str) -> Values:
        return Values(self, (name,), POINTER)

    def number(self, value: float) -> Values:
        self.numbers.append(value)
        with self.once():
            return self.shared(f"tl.load(table + {len(self.equations.shared) + len(self.numbers) - 1})")

    def computed(self, results: Sequence[Scalar], leaves: Mapping[Scalar, Values], kind: str) -> Values:
        """What does not vary is computed once, before the first step."""
        found = self.known | dict(leaves)
        for scalar in ordered(results, given=found):
            with nullcontext() if scalar.varies else self.once():
                if scalar.number is not None:
                    found[scalar] = self.number(scalar.number)
                else:
                    found[scalar] = self.operation(scalar.operation, *(found[own] for own in scalar.arguments))
            if not scalar.varies:
                self.known[scalar] = found[scalar]
        return self.stacked((found[result] for result in results), kind)

    def leaves(self, time: Values, states: Values) -> dict[Scalar, Values]:
        return {self.equations.time: time} | dict(zip(self.equations.states, states, strict=True))

    def rates(self, time: Values, states: Values) -> Values:
        return self.computed(self.equations.rates, self.leaves(time, states), self.real)

    def clipped(self, states: Values) -> Values:
        if (holding := self.system.holding) is None:
            return states
        own = self.equations.states
        return self.computed(clipped(own, holding.ends), dict(zip(own, states, strict=True)), states.kind)

    def write_output(self, output: Values, states: Values, mask: Values) -> None:
        first = self.pointer("trajectory") + (output * len(states) * self.members + self.member)
        self.write(first, self.members, states, mask)


class EqualSteps(Steps):
    def __init__(self, system: System, real: str, most_work: float = math.inf) -> None:
        super().__init__(system, real, most_work)
        rules, states, output = self.rules, self.states, self.constant(0, INDEX).copy()
        with self.repeated("outputs") as index:
            begin, end = self.shared(f"tl.load(times + {index})"), self.shared(f"tl.load(times + {index} + 1)")
            size, stages, new = end - begin, list[Values](), states
            for stage, after in enumerate([rules.after_0, rules.after_1, rules.after_2, rules.after_3]):
                stages.append(self.rates(rules.rk4_time(stage, begin, end) if stage else begin, new))
                new = after(states, size, *stages)
            states.set(self.clipped(new))
            self.write_output(output, states, self.exists)
            output.set(output + 1)
        self.write(self.own, 1, states, self.exists)
