"""Turns a traced program into the source of one function.

Numbers and row indices go into tables that are passed at run time. The source then holds only the model's structure,
and one compiled kernel serves every parameter value and every size.
"""

from dataclasses import dataclass, field

import numpy as np

from torchda.forecast.fused.operations import ELEMENTWISE
from torchda.forecast.fused.trace import Node, Program, Stage, Untraceable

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


class _StageWriter:
    """One loop over a stage's elements, around one over members that the compiler can vectorise."""

    def __init__(self, code: Code, stage: Stage) -> None:
        self.code, self.size = code, len(stage.rows)
        self.outer: list[str] = []
        self.inner: list[str] = []
        self.known: dict[tuple[int, bytes], str] = {}
        entry = len(code.tables["rows"])
        target = self._lookup("rows", stage.rows)
        result = self._value(stage.node, np.arange(self.size))
        code.lines += [
            f"    for i in range(marks[0, {entry + 1}] - marks[0, {entry}]):",
            *("        " + line for line in self.outer),
            "        for member in range(width):",
            *("            " + line for line in self.inner),
            f"            {stage.target}[{target}, member] {'+=' if stage.adds else '='} {result}",
        ]

    def _lookup(self, table: str, values: np.ndarray) -> str:
        entries = self.code.tables[table]
        name = f"{table}_{len(entries)}"
        self.outer.append(f"{name} = {table}[marks[{int(table == 'numbers')}, {len(entries)}] + i]")
        entries.append(values)
        return name

    def _value(self, node: Node, elements: np.ndarray) -> str:
        """The name that holds element `elements[i]` of the node."""
        if node.operation == "gather":
            return self._value(node.arguments[0], node.data[elements])
        key = (id(node), elements.tobytes())
        if key not in self.known:
            self.known[key] = self._write(node, elements)
        return self.known[key]

    def _write(self, node: Node, elements: np.ndarray) -> str:
        if node.operation == "constant":
            return self._lookup("numbers", node.data[elements])
        if node.operation == "shared":
            expression = node.data
        elif node.operation == "load":
            expression = f"work[{self._lookup('rows', node.data[elements])}, member]"
        else:
            expression = ELEMENTWISE[node.operation][1].format(*(self._value(a, elements) for a in node.arguments))
        self.code.operations += 1
        self.code.work += self.size
        if self.code.operations > MAX_OPERATIONS:
            raise Untraceable(f"it has over {MAX_OPERATIONS} operations; write repeated ones on vectors")
        name = f"value_{self.code.operations}"
        (self.outer if node.operation == "shared" else self.inner).append(f"{name} = {expression}")
        return name


def generate(program: Program) -> Code:
    code = Code(["@helper", "def evaluate(time, inputs, work, rates, rows, numbers, marks, width):"], rows=program.rows)
    try:
        for stage in program.stages:
            _StageWriter(code, stage)
    except RecursionError:
        raise Untraceable("its expressions are nested too deeply; write long sums on vectors") from None
    return code
