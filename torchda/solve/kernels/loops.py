"""The back end that writes a traced program as loops, in the source of one numba function.

Numbers and row indices go into tables that are passed at run time. The source then holds only the model's structure,
and one compiled kernel serves every parameter value and every size.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.kernels.program import Program, Stage, Untraceable
from torchda.solve.kernels.walk import walk

MAX_OPERATIONS = 5000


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


# Writes the lines that compute element `elements[i]` of a node in round i of a loop, and gives the name that holds it.
Lazy = Callable[[np.ndarray], str]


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
