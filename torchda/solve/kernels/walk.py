"""The one reader of traced programs. A back end says what a value is, and how each kind of node makes one."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from torchda.solve.kernels.program import Apply, Constant, Gather, Input, Load, Node, Program, Stage, Time

Value = TypeVar("Value")


class Backend(Protocol[Value]):
    """A value stands for a flat array. It may be source code, rows of a tape, or anything else."""

    def load(self, rows: np.ndarray) -> Value: ...

    def constant(self, numbers: np.ndarray) -> Value: ...

    def time(self) -> Value: ...

    def input(self, index: int) -> Value: ...

    def gather(self, source: Value, elements: np.ndarray) -> Value: ...

    def apply(self, operation: str, arguments: Sequence[Value]) -> Value: ...

    def store(self, stage: Stage, value: Value) -> None: ...


def walk(program: Program, backend: Backend[Value]) -> None:
    """Hands the back end each node once, after its operands, and each stage in order."""
    values: dict[Node, Value] = {}
    for stage in program.stages:
        pending = [stage.node]  # A stack, since a long sum is deeper than Python's recursion may go.
        while pending:
            node = pending.pop()
            if missing := [operand for operand in _operands(node) if operand not in values]:
                pending += [node, *reversed(missing)]
            elif node not in values:
                values[node] = _value(node, [values[operand] for operand in _operands(node)], backend)
        backend.store(stage, values[stage.node])


def _operands(node: Node) -> Sequence[Node]:
    if isinstance(node, Gather):
        return (node.source,)
    return node.arguments if isinstance(node, Apply) else ()


def _value(node: Node, operands: Sequence[Value], backend: Backend[Value]) -> Value:
    match node:
        case Load():
            return backend.load(node.rows)
        case Constant():
            return backend.constant(node.numbers)
        case Time():
            return backend.time()
        case Input():
            return backend.input(node.index)
        case Gather():
            return backend.gather(operands[0], node.elements)
        case Apply():
            return backend.apply(node.operation, operands)
