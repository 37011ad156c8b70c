"""Writes the source of a model's own RK4 kernel: its traced program as loops, or a small one's whole step.

Numbers and row indices go into tables that are passed at run time. The source then holds only the model's structure,
and one compiled kernel serves every parameter value and every size.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import Scalar, ordered
from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.kernels.program import Program, Stage, Untraceable, walk

MAX_OPERATIONS = 5000
SMALL_ROWS, SMALL_WORK = 16, 80  # Up to here a whole step stays in registers.
BLOCK = 256  # The compiler vectorises the loop over members only if it knows how far apart the rows are.
# Among these alone nothing is undefined, so `chain` need not test for zero.
ALWAYS_FINITE = {"add", "sub", "mul", "neg", "positive", "square", "cube", "chain"}

# Writes the lines that compute element `elements[i]` of a node in round i of a loop, and gives the name that holds it.
Lazy = Callable[[np.ndarray], str]


@dataclass
class Code:
    lines: list[str] = field(default_factory=list)
    tables: dict[str, list[np.ndarray]] = field(default_factory=lambda: {"rows": [], "numbers": []})
    operations: int = 0  # In the source.
    work: int = 0  # For one member.
    rows: int = 0  # Of the workspace.
    block: int | None = None  # The number of members in a block, if the source fixes it.

    @property
    def source(self) -> str:
        return "\n".join([*self.lines, ""])

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`rows` and `numbers`, each joined into one array, and `marks`: where their entries start, interleaved."""
        marks = np.zeros((2, 1 + max(map(len, self.tables.values()))), np.int64)
        for mark, table in zip(marks, self.tables.values(), strict=True):
            mark[1 : len(table) + 1] = np.cumsum([len(entry) for entry in table])
        # Unsigned indices spare numba its test for negative ones, which would prevent vectorising.
        rows = np.concatenate(self.tables["rows"]).astype(np.uint64)
        return rows, np.concatenate([*self.tables["numbers"], np.empty(0)]), marks


class Loops:
    """For each stage one loop over its elements, around one over members that the compiler can vectorise.

    Values are lazy, so that a gather reaches down to the loads and no array in between is ever stored.
    """

    def __init__(self, code: Code) -> None:
        self.code = code
        self.outer: list[str] = []
        self.inner: list[str] = []
        self.known: dict[tuple[Lazy, bytes], str] = {}

    def load(self, rows: np.ndarray) -> Lazy:
        return self._once(
            lambda elements: self._named(f"work[{self._lookup('rows', rows[elements])}, member]", elements)
        )

    def constant(self, numbers: np.ndarray) -> Lazy:
        return self._once(lambda elements: self._lookup("numbers", numbers[elements]))

    def time(self) -> Lazy:
        return self._once(lambda elements: self._named("time", elements, shared=True))

    def input(self, index: int) -> Lazy:
        return self._once(lambda elements: self._named(f"inputs[{index}]", elements, shared=True))

    def gather(self, source: Lazy, elements: np.ndarray) -> Lazy:
        return lambda chosen: source(elements[chosen])

    def apply(self, operation: str, arguments: Sequence[Lazy]) -> Lazy:
        def write(elements: np.ndarray) -> str:
            return self._named(OPERATIONS[operation].code.format(*[each(elements) for each in arguments]), elements)

        return self._once(write)

    def store(self, stage: Stage, value: Lazy) -> None:
        self.outer, self.inner, self.known = [], [], {}
        entry = len(self.code.tables["rows"])
        target = f"{'rates' if stage.output else 'work'}[{self._lookup('rows', stage.rows)}, member]"
        result = value(np.arange(len(stage.rows)))
        self.code.lines += [
            f"    for i in range(marks[0, {entry + 1}] - marks[0, {entry}]):",
            *("        " + line for line in self.outer),
            "        for member in range(width):",
            *("            " + line for line in self.inner),
            f"            {target} {'+=' if stage.adds else '='} {result}",
        ]

    def _once(self, write: Lazy) -> Lazy:
        def remembered(elements: np.ndarray) -> str:
            key = (write, elements.tobytes())
            if key not in self.known:
                self.known[key] = write(elements)
            return self.known[key]

        return remembered

    def _lookup(self, table: str, values: np.ndarray) -> str:
        entries = self.code.tables[table]
        name = f"{table}_{len(entries)}"
        self.outer.append(f"{name} = {table}[marks[{int(table == 'numbers')}, {len(entries)}] + i]")
        entries.append(values)
        return name

    def _named(self, expression: str, elements: np.ndarray, shared: bool = False) -> str:
        self.code.operations += 1
        self.code.work += len(elements)
        if self.code.operations > MAX_OPERATIONS:
            raise Untraceable(f"it has over {MAX_OPERATIONS} operations; write repeated ones on vectors")
        name = f"value_{self.code.operations}"
        (self.outer if shared else self.inner).append(f"{name} = {expression}")
        return name


def generate(program: Program) -> Code:
    code = Code(["@helper", "def evaluate(time, inputs, work, rates, rows, numbers, marks, width):"], rows=program.rows)
    try:
        walk(program, Loops(code))
    except RecursionError:
        raise Untraceable("its expressions are nested too deeply; write long sums on vectors") from None
    return code


def straight(equations: Equations, block: int = 1) -> Code:
    """The whole step as straight code, for so many members side by side.

    One member alone, as that of tangent equations, is not held to torchdiffeq's rounding.
    """
    needed, (origin, *drive) = ordered(equations.rates), equations.shared
    constants = [scalar for scalar in needed if scalar.number is not None]
    variables, inputs = equations.states + equations.parameters, len(drive) // 2
    helpers, codes = _without_branches(needed)
    outer, loops, counter = ["size = end - begin"], [list[str]()], itertools.count()
    if block > 1:
        outer.append("flat = work.reshape(-1)")

    def named(expression: str, shared: bool = False) -> str:
        """What all members share stands before the loops over them."""
        name = f"value_{next(counter)}"
        (outer if shared else loops[-1]).append(f"{name} = {expression}")
        return name

    def place(row: int) -> str:
        return f"flat[np.uint64({block * row}) + np.uint64(member)]" if block > 1 else f"work[{row}, member]"

    sources = {origin: "origin"} | {scalar: f"numbers[{index}]" for index, scalar in enumerate(constants)}
    sources |= {leaf: f"drive[{index // inputs}, {index % inputs}]" for index, leaf in enumerate(drive)}
    names = {scalar: named(source, shared=True) for scalar, source in sources.items()}
    names |= {leaf: named(place(row)) for row, leaf in enumerate(variables)}
    own, loads, carried = set(variables), list(loops[0]), list[str]()
    start, rates = [names[state] for state in equations.states], list[list[str]]()
    for stage in range(4):
        if stage == 2 and block > 1:
            # Two short loops keep the processor busier than one long chain of dependent operations.
            carried = [*(names[state] for state in equations.states), *rates[0], *rates[1]]
            loops[0] += [f"{place(row)} = {name}" for row, name in enumerate(carried, len(variables))]
            loops.append(loads + [f"{name} = {place(row)}" for row, name in enumerate(carried, len(variables))])
        names[equations.time] = named(f"rk4_time({stage}, begin, end)", shared=True)
        for scalar in needed:
            if own.intersection(scalar.arguments):
                own.add(scalar)
            if scalar.arguments:
                expression = codes[scalar.operation].format(*map(names.get, scalar.arguments))
                names[scalar] = named(expression, shared=scalar not in own)
        rates.append([named(names[rate]) for rate in equations.rates])
        for state, value, slopes in zip(equations.states, start, zip(*rates, strict=True), strict=True):
            names[state] = named(f"after_{stage}({value}, size, {', '.join(slopes)})")
    loops[-1] += [f"{place(row)} = {names[state]}" for row, state in enumerate(equations.states)]

    lines = [*helpers, "@helper" if block > 1 else "@reordering"]
    lines += ["def step(begin, end, drive, origin, work, k, rows, numbers, marks, width):"]
    lines += [f"    {line}" for line in outer]
    for loop in loops:
        lines += ["    for member in range(width):", *(f"        {line}" for line in loop)]
    tables = {"rows": [np.zeros(0)], "numbers": [np.array([scalar.number for scalar in constants], np.float64)]}
    return Code(lines, tables, len(needed), len(needed), len(variables) + len(carried), block)


def _without_branches(needed: Sequence[Scalar]) -> tuple[list[str], dict[str, str]]:
    """Functions for the operations that branch, and the code of every operation.

    numba's time to compile a function grows with the square of its branches.
    """
    used = sorted({scalar.operation for scalar in needed if scalar.arguments})
    lines, codes = list[str](), {name: OPERATIONS[name].code for name in used}
    if ALWAYS_FINITE.issuperset(used):
        codes["chain"] = OPERATIONS["mul"].code
    for name in used:
        if " if " in codes[name]:
            arguments, slots = "abc"[: OPERATIONS[name].arity], ["{0}", "{1}", "{2}"][: OPERATIONS[name].arity]
            lines += [
                "@rule",
                f"def of_{name}({', '.join(arguments)}):",
                f"    return {codes[name].format(*arguments)}",
            ]
            codes[name] = f"of_{name}({', '.join(slots)})"
    return lines, codes
