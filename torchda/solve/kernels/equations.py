"""The back end that turns a right-hand side into differential equations on scalars, and what is derived from them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchda.models.functions import MemberFunction
from torchda.models.model import Model
from torchda.solve.kernels.graph import Graph, Scalar, Varies, ordered
from torchda.solve.kernels.operations import slopes
from torchda.solve.kernels.program import Program, Stage, walk


@dataclass(frozen=True)
class Equations:
    """The `rates` of the `states`. All else is a leaf too.

    `shared` holds the time at which the known inputs' levels hold, those levels, and then their slopes.
    """

    graph: Graph
    time: Scalar
    shared: list[Scalar]
    states: list[Scalar]
    parameters: list[Scalar]
    rates: list[Scalar]

    @property
    def leaves(self) -> list[Scalar]:
        return [self.time, *self.shared, *self.states, *self.parameters]

    @property
    def read(self) -> list[int]:
        """The numbers of the parameters that the rates depend on."""
        needed = set(ordered(self.rates))
        return [number for number, parameter in enumerate(self.parameters) if parameter in needed]


class Scalars:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.graph = equations, equations.graph
        self.work, self.rates = dict(enumerate(equations.states + equations.parameters)), dict[int, Scalar]()

    def load(self, rows: np.ndarray) -> list[Scalar]:
        return [self.work[row] for row in rows.tolist()]

    def constant(self, numbers: np.ndarray) -> list[Scalar]:
        self.graph.spend(len(numbers) / 4)
        return [self.graph.constant(number) for number in numbers.tolist()]

    def time(self) -> list[Scalar]:
        return [self.equations.time]

    def input(self, index: int) -> list[Scalar]:
        origin, *drive = self.equations.shared
        level, slope = drive[index :: len(drive) // 2]
        return [level + slope * (self.equations.time - origin)]

    def gather(self, source: list[Scalar], elements: np.ndarray) -> list[Scalar]:
        self.graph.spend(len(elements) / 16)
        return [source[element] for element in elements.tolist()]

    def apply(self, operation: str, arguments: Sequence[list[Scalar]]) -> list[Scalar]:
        return [self.graph.apply(operation, *each) for each in zip(*arguments, strict=True)]

    def store(self, stage: Stage, value: list[Scalar]) -> None:
        target = self.rates if stage.output else self.work
        for row, scalar in zip(stage.rows.tolist(), value, strict=True):
            target[row] = target[row] + scalar if stage.adds else scalar


def equations_of(program: Program, rhs: MemberFunction) -> Equations:
    leaves = leaves_of(rhs.model, len(rhs.inputs))
    return replace(leaves, rates=results_of(program, leaves))


def leaves_of(model: Model, inputs: int) -> Equations:
    """Equations that have no rates yet."""
    graph = Graph()
    graph.spend(model.size)
    shared = [graph.leaf() for _ in range(1 + 2 * inputs)]
    states = [graph.leaf(Varies.STATE) for _ in range(model.state_size)]
    parameters = [graph.leaf() for _ in range(model.size - model.state_size)]
    return Equations(graph, graph.leaf(Varies.TIME), shared, states, parameters, [])


def results_of(program: Program, leaves: Equations) -> list[Scalar]:
    backend = Scalars(leaves)
    walk(program, backend)
    return [backend.rates[row] for row in range(len(backend.rates))]


def affine(results: Sequence[Scalar], leaves: Collection[Scalar]) -> bool:
    """Whether their form shows that they are affine functions of these leaves."""
    degrees = dict[Scalar, int]()
    for scalar in ordered(results):
        own = [degrees[argument] for argument in scalar.arguments]
        if scalar.operation in ("add", "sub", "neg", "positive") or not any(own):
            degrees[scalar] = max(own, default=int(scalar in leaves))
        elif scalar.operation == "mul":
            degrees[scalar] = sum(own)
        elif (scalar.operation == "div" and not own[1]) or (scalar.operation == "where" and not own[0]):
            degrees[scalar] = max(own)
        else:
            return False
    return all(degrees[result] <= 1 for result in results)


def tangent(equations: Equations, directions: int) -> Equations:
    """Each variable is followed by its derivatives in so many directions, as in first-order Taylor arithmetic."""
    graph = equations.graph
    graph.spend(directions * (len(equations.states) + len(equations.parameters)))
    changes = {state: [graph.leaf(Varies.STATE) for _ in range(directions)] for state in equations.states}
    changes |= {parameter: [graph.leaf() for _ in range(directions)] for parameter in equations.parameters}
    moved = times_jacobian(equations.rates, changes, directions)
    return replace(
        equations,
        states=[each for state in equations.states for each in (state, *changes[state])],
        parameters=[each for parameter in equations.parameters for each in (parameter, *changes[parameter])],
        rates=[each for rate, row in zip(equations.rates, moved, strict=True) for each in (rate, *row)],
    )


def lyapunov(equations: Equations, source: Sequence[Sequence[float]]) -> Equations:
    """Each variable is followed by its row of P, where dP/dt = J P + P Jᵀ + source."""
    graph, variables = equations.graph, equations.states + equations.parameters
    size, resting = len(variables), len(equations.parameters)
    graph.spend(size**2)
    rows = {variable: [graph.leaf(Varies.STATE) for _ in range(size)] for variable in variables}
    moved = times_jacobian(equations.rates, rows, size) + [[graph.zero] * size] * resting
    centres = equations.states + [graph.leaf(Varies.STATE) for _ in range(resting)]
    states, rates = [], []
    for i, rate in enumerate(equations.rates + [graph.zero] * resting):
        states += [centres[i], *rows[variables[i]]]
        rates += [rate, *(moved[i][j] + moved[j][i] + source[i][j] for j in range(size))]
    return replace(equations, states=states, rates=rates)


def times_jacobian(
    results: Sequence[Scalar], matrix: Mapping[Scalar, Sequence[Scalar]], columns: int
) -> list[list[Scalar]]:
    """J · matrix, which has a row for each scalar that the results are taken to be functions of."""
    product = []
    for result in results:
        entries = [(slope, matrix[leaf]) for leaf, slope in slopes(result, given=matrix).items() if leaf in matrix]
        total = result.graph.total
        product.append([total(slope.apply("chain", row[k]) for slope, row in entries) for k in range(columns)])
    return product


def regrowing(equations: Equations) -> np.ndarray:
    """True for states that can grow back from almost nothing, so that an error in a trough comes back with them.

    Every such feedback passes through the states whose rate of loss changes, or those on a loop through none of them.
    """
    number = {state: index for index, state in enumerate(equations.states)}
    reads, changing = np.zeros((len(number), len(number)), bool), np.zeros(len(number), bool)
    for index, (state, rate) in enumerate(zip(equations.states, equations.rates, strict=True)):
        own = slopes(rate, Varies.STATE)
        reads[index, [number[leaf] for leaf in own if leaf in number]] = True
        changing[index] = state in own and bool(own[state].varies)
    reads[changing] = False
    _, loops = connected_components(reads, connection="strong")
    return changing | (np.bincount(loops)[loops] > 1)
