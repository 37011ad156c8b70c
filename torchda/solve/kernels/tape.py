"""The back end that turns a traced function into instructions on expansions, for torch or the kernel to play."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchda.models.functions import MemberFunction
from torchda.polynomials.basis import Products, Table
from torchda.solve.kernels.operations import on_tensors
from torchda.solve.kernels.program import Stage, Untraceable, walk
from torchda.solve.kernels.trace import trace

# What the kernel can play, in the order of its codes. `scale`, `fill` and `keep` take a number as their right operand.
POLYNOMIAL = ("add", "sub", "mul", "scale", "fill", "accumulate", "keep")
HIGHEST_WHOLE_POWER = 16


class Algebra(Protocol):
    @property
    def terms(self) -> int: ...

    @property
    def products(self) -> Products: ...


@dataclass(frozen=True)
class Instruction:
    """Acts on many elements at once. Operands are rows of the workspace, each of which holds one expansion."""

    operation: str
    target: Table
    operands: tuple[Table, ...]


@dataclass(frozen=True)
class Certain:
    """Values (times, elements) that depend on nothing but times (times, 1) and inputs (times, inputs)."""

    at: Callable[[Tensor, Tensor], Tensor]
    size: int
    fixed: np.ndarray | None = None  # The values, if they depend on nothing at all.

    @classmethod
    def of(cls, numbers: np.ndarray) -> "Certain":
        table = Table(numbers.astype(np.float64)[None])
        return cls(lambda times, inputs: table.like(times).expand(len(times), -1), len(numbers), numbers)

    @classmethod
    def joined(cls, parts: Sequence["Certain"]) -> "Certain":
        if all(part.fixed is not None for part in parts):
            return cls.of(np.concatenate([[], *(part.fixed for part in parts)]))
        size = sum(part.size for part in parts)
        return cls(lambda times, inputs: torch.cat([part.at(times, inputs) for part in parts], 1), size)

    def summed(self, shares: np.ndarray, size: int) -> "Certain":
        """Each element is added to the one of `size` sums that `shares` names."""
        if self.fixed is not None:
            return Certain.of(np.bincount(shares, self.fixed, size))
        table = Table(shares)

        def at(times: Tensor, inputs: Tensor) -> Tensor:
            return times.new_zeros(len(times), size).index_add_(1, table.like(times), self.at(times, inputs))

        return Certain(at, size)

    def taken(self, elements: np.ndarray) -> "Certain":
        if self.fixed is not None:
            return Certain.of(self.fixed[elements])
        table = Table(elements)
        return Certain(lambda times, inputs: self.at(times, inputs).index_select(1, table.like(times)), len(elements))


def _combined(name: str, *parts: Certain) -> Certain:
    if all(part.fixed is not None for part in parts):
        return Certain.of(
            on_tensors(name, *(torch.tensor(p.fixed, dtype=torch.float64, device="cpu") for p in parts)).numpy()
        )
    return Certain(lambda times, inputs: on_tensors(name, *(part.at(times, inputs) for part in parts)), parts[0].size)


Value = Certain | np.ndarray  # An uncertain value is the rows that hold it.


class Tape:
    """The workspace starts with the model's variables. `functions` names the operations that are not polynomial."""

    def __init__(self, function: MemberFunction) -> None:
        program, self.rows, self.reads_time = trace(function), function.model.size, function.reads_time
        self.instructions: list[Instruction] = []
        self._numbers: list[Certain] = []
        self._places, self._outputs = np.arange(program.rows), np.zeros(function.size, int)
        # For a row that holds a certain value: which of `_stored` it comes from, and which element of that it is.
        self._stored: list[Certain] = []
        self._source, self._element = np.full(program.rows, -1), np.zeros(program.rows, int)
        walk(program, self)
        self.outputs = Table(self._outputs)
        self.functions = sorted({step.operation for step in self.instructions} - set(POLYNOMIAL))
        self.timeless = all(numbers.fixed is not None for numbers in self._numbers)
        if self.timeless:
            self._numbers = [Certain.joined(self._numbers)]

    def numbers(self, times: Tensor, inputs: Tensor) -> Tensor:
        """All certain operands (times, numbers), for times (times, 1) and inputs (times, inputs)."""
        return torch.cat([numbers.at(times, inputs) for numbers in self._numbers], 1)

    def load(self, rows: np.ndarray) -> Value:
        certain = self._source[rows] >= 0
        return self._certain(rows) if len(rows) and certain.all() else self._filled(rows)

    def constant(self, numbers: np.ndarray) -> Value:
        return Certain.of(numbers)

    def time(self) -> Value:
        return Certain(lambda times, inputs: times, 1)

    def input(self, index: int) -> Value:
        return Certain(lambda times, inputs: inputs[:, index, None], 1)

    def gather(self, source: Value, elements: np.ndarray) -> Value:
        return source.taken(elements) if isinstance(source, Certain) else source[elements]

    def apply(self, operation: str, arguments: Sequence[Value]) -> Value:
        certain = [argument for argument in arguments if isinstance(argument, Certain)]
        if len(certain) == len(arguments):
            return _combined(operation, *certain)
        return self._operation(operation, *arguments)

    def store(self, stage: Stage, value: Value) -> None:
        rows = stage.rows
        if stage.output:
            self._outputs[rows] = self._uncertain(value)
        elif isinstance(value, Certain):
            if stage.adds:  # Sums start from zero.
                rows, shares = np.unique(rows, return_inverse=True)
                value = value.summed(shares, len(rows))
            self._source[rows], self._element[rows] = len(self._stored), np.arange(len(rows))
            self._stored.append(value)
        elif stage.adds:
            self.instructions.append(Instruction("accumulate", Table(self._filled(rows)), (Table(value),)))
            self._source[rows] = -1
        else:
            self._places[rows] = value

    def _certain(self, rows: np.ndarray) -> Certain:
        sources, which = np.unique(self._source[rows], return_inverse=True)
        parts = [self._stored[source] for source in sources]
        firsts = np.cumsum([0, *(part.size for part in parts)])
        return Certain.joined(parts).taken(firsts[which] + self._element[rows])

    def _filled(self, rows: np.ndarray) -> np.ndarray:
        """The workspace's rows for those of the program, with the certain ones filled in."""
        if len(certain := np.unique(rows[self._source[rows] >= 0])):
            self._places[certain] = self._uncertain(self._certain(certain))
        return self._places[rows]

    def _emit(self, operation: str, *operands: np.ndarray) -> np.ndarray:
        target = self.rows + np.arange(len(operands[0]))
        self.rows += len(target)
        self.instructions.append(Instruction(operation, Table(target), tuple(map(Table, operands))))
        return target

    def _slots(self, value: Certain) -> np.ndarray:
        first = sum(numbers.size for numbers in self._numbers)
        self._numbers.append(value)
        return first + np.arange(value.size)

    def _uncertain(self, value: Value) -> np.ndarray:
        return self._emit("fill", self._slots(value)) if isinstance(value, Certain) else value

    def _operation(self, name: str, *parts: Value) -> np.ndarray:
        first, last = parts[0], parts[-1]
        if name == "where" and isinstance(first, Certain):
            # A product with zero would keep the NaN of the branch that is not taken.
            halves = zip((first, _combined("logical_not", first)), parts[1:], strict=True)
            return self._emit("add", *(self._emit("keep", self._uncertain(p), self._slots(on)) for on, p in halves))
        if name == "div":
            inverse = _combined("reciprocal", last) if isinstance(last, Certain) else self._emit("reciprocal", last)
            return self._operation("mul", first, inverse)
        if name == "mul" and isinstance(first, Certain):
            first, last = last, first
        if isinstance(first, np.ndarray):
            if name == "neg":
                name, last = "mul", Certain.of(np.full(len(first), -1.0))
            if name == "mul" and isinstance(last, Certain):
                return self._emit("scale", first, self._slots(last))
            power = {"positive": 1, "square": 2, "cube": 3}.get(name, _whole(last) if name == "pow" else 0)
            if power:
                result = first
                for _ in range(power - 1):
                    result = self._emit("mul", result, first)
                return result
            if name == "pow" and isinstance(last, Certain):
                name = "power"
        return self._emit(name, *map(self._uncertain, parts))


def _whole(exponent: Value) -> int:
    """The exponent if it is one small whole number, and otherwise zero."""
    values = set(exponent.fixed.tolist()) if isinstance(exponent, Certain) and exponent.fixed is not None else {0}
    return int(values.pop()) if len(values) == 1 and values <= set(range(HIGHEST_WHOLE_POWER + 1)) else 0


class Player:
    """Plays a tape with torch, on any device and with gradients. `apply` does all that is not polynomial."""

    def __init__(self, tape: Tape, algebra: Algebra, apply: Callable[..., Tensor] | None = None) -> None:
        self.tape, self.algebra, self.apply = tape, algebra, apply

    def __call__(self, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        terms, batch = self.algebra.terms, states.shape[1]
        work = states.new_zeros((self.tape.rows, terms, batch), dtype=torch.float64 if self.tape.reads_time else None)
        work.view(-1, batch)[: len(states) + len(parameters)] = torch.cat([states, parameters])
        numbers = self.tape.numbers(t.reshape(1, 1), inputs[None])[0].to(work.dtype)
        for step in self.tape.instructions:
            name, places = step.operation, [operand.like(work) for operand in step.operands]
            if name == "accumulate":
                work.index_add_(0, step.target.like(work), work.index_select(0, places[0]))
                continue
            target = slice(step.target.array[0], step.target.array[-1] + 1)
            if name == "fill":
                work[target, 0] = numbers[places[0], None]
            elif name == "scale":
                work[target] = work.index_select(0, places[0]) * numbers[places[1], None, None]
            elif name == "keep":
                work[target] = work.index_select(0, places[0]).masked_fill(numbers[places[1], None, None] == 0, 0.0)
            else:
                work[target] = self._result(name, *(work.index_select(0, place) for place in places))
        return work.index_select(0, self.tape.outputs.like(work)).flatten(0, 1).to(states.dtype)

    def _result(self, name: str, *operands: Tensor) -> Tensor:
        if name in ("add", "sub"):
            return getattr(torch, name)(*operands)
        if name == "mul":
            return self.algebra.products(*operands)
        assert self.apply is not None
        return self.apply(name, *operands)


def faithful(player: Player, function: MemberFunction) -> Player:
    """The player, if it gives what the function itself does on the trial members, held as constants."""
    terms, trial = player.algebra.terms, function.trial.T
    t, inputs = function.trial_drive()
    states = function.model.state_size
    expected = function(t, trial[:states], trial[states:], inputs).detach()
    constants = torch.nn.functional.pad(trial.unsqueeze(1), (0, 0, 0, terms - 1)).flatten(0, 1)
    played = player(t, constants[: states * terms], constants[states * terms :], inputs)[::terms]
    if ((played - expected).abs() > 1e-6 * expected.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True) + 1e-12).any():
        raise Untraceable("its trace differs from the function itself")
    return player
