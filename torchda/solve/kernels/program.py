"""What a model's function computes for one member: stages, each of which writes a graph of flat arrays into rows."""

from dataclasses import dataclass, field

import numpy as np


class Untraceable(Exception):
    """The function does something that a kernel cannot."""


@dataclass(frozen=True, eq=False)
class Load:
    """Rows of the workspace."""

    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Constant:
    numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class Time:
    """One element."""


@dataclass(frozen=True, eq=False)
class Input:
    """One element: the known input of this number."""

    index: int


@dataclass(frozen=True, eq=False)
class Gather:
    """Chosen elements of another node. Every slice, roll, transpose and broadcast is one."""

    source: "Node"
    elements: np.ndarray


@dataclass(frozen=True, eq=False)
class Apply:
    """One of `OPERATIONS`, element by element, on nodes of equal length."""

    operation: str
    arguments: tuple["Node", ...]


Node = Load | Constant | Time | Input | Gather | Apply


@dataclass(frozen=True)
class Stage:
    """Writes or adds element i of `node` to row `rows[i]` of the workspace, or of the function's output."""

    rows: np.ndarray
    node: Node
    output: bool = False
    adds: bool = False


@dataclass
class Program:
    """Stages in order. The workspace has `rows`: the model's variables, and then temporaries.

    No row changes after it has been loaded, so a node has the same value wherever it is used.
    """

    rows: int
    stages: list[Stage] = field(default_factory=list)
