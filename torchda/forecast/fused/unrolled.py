"""For a small model, writes the whole Runge-Kutta step of one member as straight code, which stays in registers."""

import numpy as np

from torchda.forecast.fused.codegen import Code
from torchda.forecast.fused.operations import ELEMENTWISE
from torchda.forecast.fused.trace import Node, Program

MOST_ROWS, MOST_WORK = 16, 80
BLOCK = 256  # The compiler vectorises the loop over members only if it knows how far apart the rows are.


class _Writer:
    def __init__(self) -> None:
        self.outer: list[str] = []
        self.inner: list[str] = []
        self.numbers: list[float] = []
        self.constants: dict[tuple[int, int], str] = {}

    def named(self, expression: str, lines: list[str] | None = None) -> str:
        name = f"value_{len(self.outer) + len(self.inner)}"
        (self.inner if lines is None else lines).append(f"{name} = {expression}")
        return name

    def rates(self, program: Program, variables: list[str], stage: int) -> dict[int, str]:
        """Writes one call of the right-hand side, and returns the name of each state's rate."""
        names: dict[str, dict[int, str]] = {"work": dict(enumerate(variables)), "rates": {}}
        known: dict[tuple[int, int], str] = {}

        def value(node: Node, element: int) -> str:
            key = (id(node), element)
            if node.operation == "gather":
                return value(node.arguments[0], int(node.data[element]))
            if node.operation == "load":
                return names["work"][int(node.data[element])]
            if node.operation == "constant":
                if key not in self.constants:
                    self.constants[key] = self.named(f"numbers[{len(self.numbers)}]", self.outer)
                    self.numbers.append(node.data[element])
                return self.constants[key]
            if key not in known and node.operation == "shared":
                self.outer.append(f"time = stage_time({stage}, begin, end, drive, origin)")
                known[key] = self.named(node.data, self.outer)
            elif key not in known:
                arguments = [value(argument, element) for argument in node.arguments]
                known[key] = self.named(ELEMENTWISE[node.operation][1].format(*arguments))
            return known[key]

        for part in program.stages:
            target = names[part.target]
            for element, row in enumerate(part.rows.tolist()):
                result = value(part.node, element)
                target[row] = self.named(f"{target[row]} + {result}" if part.adds else result)
        return names["rates"]


def unrolled(program: Program, code: Code, variables: int, states: int) -> Code:
    """`code` with the step written out, if the model is small enough."""
    if program.rows > MOST_ROWS or code.work > MOST_WORK:
        return code
    writer = _Writer()

    def place(row: int) -> str:
        return f"flat[np.uint64({BLOCK * row}) + np.uint64(member)]"

    start = current = [writer.named(place(row)) for row in range(variables)]
    loads, rates = list(writer.inner), list[dict[int, str]]()
    for stage in range(4):
        if stage == 2:
            # Two short loops keep the processor busier than one long chain of dependent operations.
            carried = list(enumerate([*current[:states], *rates[0].values(), *rates[1].values()], variables))
            writer.inner += [f"{place(row)} = {name}" for row, name in carried]
            middle = len(writer.inner)
            writer.inner += [*loads, *(f"{name} = {place(row)}" for row, name in carried)]
        rates.append(writer.rates(program, current, stage))
        slopes = (", ".join(rate[row] for rate in rates) for row in range(states))
        current = [writer.named(f"after_{stage}({y}, size, {k})") for y, k in zip(start, slopes, strict=False)]
        current += start[states:]
    writer.inner += [f"{place(row)} = {current[row]}" for row in range(states)]
    lines = [
        "@helper",
        "def step(begin, end, drive, origin, work, k, rows, numbers, marks, width):",
        "    size, inputs, flat = end - begin, drive[2], work.reshape(-1)",
        *(f"    {line}" for line in writer.outer),
    ]
    for loop in (writer.inner[:middle], writer.inner[middle:]):
        lines += ["    for member in range(width):", *(f"        {line}" for line in loop)]
    tables = {"rows": code.tables["rows"], "numbers": [np.array(writer.numbers, np.float64)]}
    return Code(lines, tables, code.operations, code.work, variables + 3 * states, BLOCK)
