"""The back end that writes a small model's whole Runge-Kutta step as straight code, which stays in registers."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import ordered
from torchda.solve.kernels.loops import Code
from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.kernels.program import Program, Stage
from torchda.solve.kernels.walk import walk

MOST_ROWS, MOST_WORK = 16, 80
BLOCK = 256  # The compiler vectorises the loop over members only if it knows how far apart the rows are.
# Among these alone nothing is undefined, so `chain` need not test for zero.
ALWAYS_FINITE = {"add", "sub", "mul", "neg", "positive", "square", "cube", "chain"}
STEP = "def step(begin, end, drive, origin, work, k, rows, numbers, marks, width):"

Lazy = Callable[[int], str]  # Writes the lines that compute one element of a node, and gives the name that holds it.


class Unrolled:
    """`outer` holds the lines before the loop over members, and `inner` those in it."""

    def __init__(self) -> None:
        self.outer: list[str] = []
        self.inner: list[str] = []
        self.numbers: list[float] = []
        self._constants: dict[tuple[int, int], str] = {}

    def named(self, expression: str, lines: list[str] | None = None) -> str:
        name = f"value_{len(self.outer) + len(self.inner)}"
        (self.inner if lines is None else lines).append(f"{name} = {expression}")
        return name

    def rates(self, program: Program, variables: list[str], stage: int) -> dict[int, str]:
        """Writes the right-hand side's call in one of the step's stages, and returns the name of each state's rate."""
        self._work, self._rates, self._stage = dict(enumerate(variables)), dict[int, str](), stage
        walk(program, self)
        return self._rates

    def load(self, rows: np.ndarray) -> Lazy:
        return lambda element: self._work[int(rows[element])]

    def constant(self, numbers: np.ndarray) -> Lazy:
        def write(element: int) -> str:
            key = (id(numbers), element)  # The four stages share their constants.
            if key not in self._constants:
                self._constants[key] = self.named(f"numbers[{len(self.numbers)}]", self.outer)
                self.numbers.append(numbers[element])
            return self._constants[key]

        return write

    def time(self) -> Lazy:
        return self._shared("time")

    def input(self, index: int) -> Lazy:
        return self._shared(f"inputs[{index}]")

    def gather(self, source: Lazy, elements: np.ndarray) -> Lazy:
        return lambda element: source(int(elements[element]))

    def apply(self, operation: str, arguments: Sequence[Lazy]) -> Lazy:
        code = OPERATIONS[operation].code
        return cache(lambda element: self.named(code.format(*[each(element) for each in arguments])))

    def store(self, stage: Stage, value: Lazy) -> None:
        target = self._rates if stage.output else self._work
        for element, row in enumerate(stage.rows.tolist()):
            result = value(element)
            target[row] = self.named(f"{target[row]} + {result}" if stage.adds else result)

    def _shared(self, expression: str) -> Lazy:
        self.outer.append(f"time = stage_time({self._stage}, begin, end, drive, origin)")
        name = self.named(expression, self.outer)
        return lambda element: name


def unrolled(program: Program, code: Code, variables: int, states: int) -> Code:
    """`code` with the step written out, if the model is small enough."""
    if program.rows > MOST_ROWS or code.work > MOST_WORK:
        return code
    writer = Unrolled()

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
        STEP,
        "    size, inputs, flat = end - begin, drive[2], work.reshape(-1)",
        *(f"    {line}" for line in writer.outer),
    ]
    for loop in (writer.inner[:middle], writer.inner[middle:]):
        lines += ["    for member in range(width):", *(f"        {line}" for line in loop)]
    tables = {"rows": code.tables["rows"], "numbers": [np.array(writer.numbers, np.float64)]}
    return Code(lines, tables, code.operations, code.work, variables + 3 * states, BLOCK)


def straight(equations: Equations) -> Code:
    """The step of equations on scalars, such as the tangent ones, for a few members one after another."""
    needed, (origin, *drive) = ordered(equations.rates), equations.shared
    constants = [scalar for scalar in needed if scalar.number is not None]
    writer, variables, inputs = Unrolled(), equations.states + equations.parameters, len(drive) // 2
    sources = {origin: "origin"} | {scalar: f"numbers[{index}]" for index, scalar in enumerate(constants)}
    sources |= {leaf: f"drive[{index // inputs}, {index % inputs}]" for index, leaf in enumerate(drive)}
    sources |= {leaf: f"work[{row}, member]" for row, leaf in enumerate(variables)}
    names = {scalar: writer.named(source) for scalar, source in sources.items()}
    start, rates = [names[state] for state in equations.states], list[list[str]]()
    codes = {name: operation.code for name, operation in OPERATIONS.items()}
    if {scalar.operation for scalar in needed if scalar.arguments} <= ALWAYS_FINITE:
        codes["chain"] = codes["mul"]
    # numba's time to compile a function grows with the square of its branches, so each kind has a function of its own.
    helpers = list[str]()
    for name, count in sorted({(scalar.operation, len(scalar.arguments)) for scalar in needed if scalar.arguments}):
        if " if " in codes[name]:
            arguments, slots = [f"value_{index}" for index in range(count)], (f"{{{index}}}" for index in range(count))
            helpers += [
                "@lean",
                f"def of_{name}({', '.join(arguments)}):",
                f"    return {codes[name].format(*arguments)}",
            ]
            codes[name] = f"of_{name}({', '.join(slots)})"
    for stage in range(4):
        names[equations.time] = writer.named(f"begin + size * ({stage} / 3)" if stage < 3 else "end")
        for scalar in needed:
            if scalar.arguments:
                names[scalar] = writer.named(codes[scalar.operation].format(*map(names.get, scalar.arguments)))
        rates.append([names[rate] for rate in equations.rates])
        for state, value, slopes in zip(equations.states, start, zip(*rates, strict=True), strict=True):
            names[state] = writer.named(f"after_{stage}({value}, size, {', '.join(slopes)})")
    writer.inner += [f"work[{row}, member] = {names[state]}" for row, state in enumerate(equations.states)]
    lines = [*helpers, "@reordering", STEP, "    size = end - begin", "    for member in range(width):"]
    lines += [f"        {line}" for line in writer.inner]
    tables = {"rows": [np.zeros(0)], "numbers": [np.array([scalar.number for scalar in constants], np.float64)]}
    return Code(lines, tables, len(needed), len(needed), len(variables), 1)
