"""Runs the kernels that take the steps of a traced random map, with the draws that torch would make."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchda.models import laws
from torchda.solve.interval import Interval
from torchda.solve.kernels.bytecode import ON_LANES, OPCODES, Bytecode, assemble, interpreter
from torchda.solve.kernels.cache import source_of, text_of, timed_kernel
from torchda.solve.kernels.equations import Equations, Scalars, leaves_of
from torchda.solve.kernels.graph import Scalar, Varies, ordered
from torchda.solve.kernels.program import Untraceable, walk
from torchda.solve.kernels.threads import aligned, in_threads
from torchda.solve.kernels.trace import trace_anew
from torchda.solve.random_map import RandomMap
from torchda.solve.solver import UNFAITHFUL, NoKernel, Solver, grids
from torchda.solve.system import System

SIGNATURE = (
    "void(i8, i8, f8[:, ::1], f8[:, ::1], f8[::1], f8[:, ::1], i8, u8[::1], i4[:, ::1], i8[::1], i8[::1], "
    "f8[:, ::1], f8[:, :, ::1])"
)
LANES = 32  # All members take the same steps, so more go side by side than in the adaptive kernel.
REPAYS, MOST_OWN = 4e9, 400  # The instructions of a run from which its own kernel pays, and of a step up to which.
DRAW_WORK, SINGLE_DRAW_WORK = 20, 500  # In instructions: of a draw on all lanes at once, and of one made singly.
MOST_STATES, MOST_OPERATIONS = 5000, 100_000  # Lowering a larger map would take seconds.
EXPONENTIAL = {"exp": "exponential({0})"}
TOO_LARGE = "the map is too large for the kernel"


class _Drawing(Scalars):
    """A draw's first operand is its *label*: a leaf that stands for its call and place, and changes at each step."""

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.labels: dict[tuple[int, int], Scalar] = {}

    def apply(self, operation: str, arguments: Sequence[list[Scalar]]) -> list[Scalar]:
        if operation not in laws.LAWS:
            return super().apply(operation, arguments)
        each = zip(*arguments, strict=True)
        return [self.graph.apply(operation, self._label(call, place), *given) for call, place, *given in each]

    def _label(self, call: Scalar, place: Scalar) -> Scalar:
        assert call.number is not None and place.number is not None
        return self.labels.setdefault((int(call.number), int(place.number)), self.graph.leaf(Varies.STATE))


def traced_map(system: System) -> tuple[Equations, dict[Scalar, int]]:
    """Equations whose `rates` are the next states, and for each label what its counter has beyond the key's."""
    assert system.rhs is not None
    if system.rhs.model.state_size > MOST_STATES:
        raise NoKernel(TOO_LARGE)
    try:
        scalars = _Drawing(equations := leaves_of(system.rhs.model, len(system.rhs.inputs)))
        walk(trace_anew(system.rhs, detached=False), scalars)
        results = [scalars.rates[row] for row in range(len(equations.states))]
        results = results if system.holding is None else system.holding.on_scalars(results, equations.states)
    except Untraceable as cause:
        raise NoKernel(f"the map cannot be traced ({cause})") from None
    if len(ordered(results)) > MOST_OPERATIONS:
        raise NoKernel(TOO_LARGE)
    offsets = {label: laws.offset_of(*where) % 2**64 for where, label in scalars.labels.items()}
    return replace(equations, rates=results), offsets


def _source() -> str:
    def unsigned(number: int) -> str:
        return f"np.uint64({number % 2**64})"

    lines = [f"{name} = {getattr(laws, name)}" for name in ("INVERTED", "NEGLIGIBLE", "STIRLING")]
    lines += [f"{name} = {unsigned(getattr(laws, name))}" for name in ("NEXT_KEY", "NEXT_NUMBER")]
    lines += ["MIXER = " + ", ".join(f"({unsigned(shift)}, {unsigned(factor)})" for shift, factor in laws.MIXER)]
    lines += [f"OPCODES = {tuple(OPCODES[law] for law in laws.LAWS)}", f"LANES = {LANES}", ""]
    functions = text_of("lanes", "elementary") + interpreter(EXPONENTIAL) + text_of("draws")
    return source_of() + "\n".join(lines) + functions


def _own_step(bytecode: Bytecode) -> str:
    """The source of a `one_step` that spells the instructions out. It rounds as the interpreter does."""
    on_lanes = {OPCODES[name]: code for name, code in (ON_LANES | EXPONENTIAL).items()}
    lines, held = list[str](), dict[int, str]()  # By row, the variables that hold what `work` does not.
    for line in range(*bytecode.marks[1:]):
        opcode, target, *operands = bytecode.code[line].tolist()
        if opcode in on_lanes:
            lines.append(f"v{line} = " + on_lanes[opcode].format(*(held.get(row, f"work[{row}]") for row in operands)))
            held[target] = f"v{line}"
            continue
        lines += [f"work[{row}] = {held.pop(row)}" for row in operands if row in held]
        held.pop(target, None)
        if opcode >= OPCODES["uniform"]:
            lines.append(f"draw(code, np.int64({line}), work, width, counters, offsets)")
        else:
            lines.append(f"play(code, np.int64({line}), np.int64({line + 1}), work, width)")
    results = list(enumerate(bytecode.results.tolist(), 1))
    lines += [f"new{state} = " + held.get(row, f"work[{row}]") for state, row in results]
    lines += [f"work[{state}] = new{state}" for state, _ in results]
    heading = "@rule\ndef one_step(code, marks, results, work, spare, width, counters, offsets):"
    return "\n    ".join([heading, *lines]) + "\n"


def _of_time_alone(equations: Equations) -> list[Scalar]:
    """What the members read that is the same for all of them, such as a season, and so is computed once a step."""
    own, needed = {*equations.parameters}, ordered(equations.rates)
    for scalar in needed:
        if scalar.varies & Varies.STATE or any(argument in own for argument in scalar.arguments):
            own.add(scalar)
    read = [*equations.rates, *(argument for scalar in needed if scalar in own for argument in scalar.arguments)]
    return list(dict.fromkeys(each for each in read if each not in own and each.varies and each.arguments))


class _Routine:
    """Bytecode and its kernel, whose workspace begins with the `given` rows. `uses` counts members and steps."""

    def __init__(
        self,
        given: Sequence[Scalar],
        shared: Sequence[Scalar],
        offsets: Mapping[Scalar, int],
        results: Sequence[Scalar],
        uses: float = 0.0,
    ) -> None:
        self.bytecode = assemble([*given, *shared, *offsets], [results])
        length, singly = len(self.bytecode.code), int((self.bytecode.code[:, 0] > OPCODES["normal"]).sum())
        own = uses * length >= REPAYS and length <= MOST_OWN and not singly  # Beside those, interpreting costs little.
        source = _source() + (_own_step(self.bytecode) if own else "")
        self.kernel, self.compile_seconds = timed_kernel(source, "take_steps", SIGNATURE)
        self.shared = slice(len(given), len(given) + len(shared))
        self.offsets = np.array([0] * self.shared.stop + [*offsets.values()], np.uint64)
        self.work = length + DRAW_WORK * len(offsets) + SINGLE_DRAW_WORK * singly

    def __call__(
        self,
        states: np.ndarray,
        parameters: np.ndarray,
        times: np.ndarray,
        timed: np.ndarray,
        number: int,
        interval: Interval,
        kept: int,
    ) -> np.ndarray:
        """As `take_steps`: the trajectory's last `kept` steps."""
        trajectory, own, first_number = aligned(kept, *states.shape), self.bytecode, len(self.offsets)

        def do(first: int, last: int) -> None:
            room = aligned(own.rows + len(states), LANES)
            room[:], room[self.shared] = 0.0, np.array(interval.shared)[:, None]
            room[first_number : first_number + len(own.numbers)] = own.numbers[:, None]
            program = self.offsets, own.code, own.marks, own.results
            self.kernel(first, last, states, parameters, times, timed, number, *program, room, trajectory)

        in_threads(do, math.ceil(states.shape[1] / LANES), len(times) * states.shape[1] * self.work)
        return trajectory


class RandomMapKernel(Solver):
    """One kernel serves all maps, unless so many `uses` of this one repay its own. Members come with their keys."""

    def __init__(self, stepper: RandomMap, uses: float) -> None:
        self.stepper, (equations, offsets) = stepper, traced_map(stepper.system)
        timed = _of_time_alone(equations)
        given = [equations.time, *equations.states, *equations.parameters, *timed]
        self.step = _Routine(given, equations.shared, offsets, equations.rates, uses)
        # These are found by one step of another map, which has a member for each time, and that time for its states.
        spare = [equations.graph.leaf() for _ in timed]
        self.timed = _Routine([*spare[:1], equations.time, *spare[1:]], equations.shared, {}, timed)
        self.compile_seconds = self.step.compile_seconds + self.timed.compile_seconds
        if not self._agrees():
            raise NoKernel(UNFAITHFUL)

    def pieces(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Iterator[Tensor]:
        for grid in grids(times, states):
            solved = self._steps(states, parameters, grid[:-1], interval, len(grid) - 1)
            states = solved[-1]
            yield solved

    def last(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval) -> Tensor:
        return self._steps(states, parameters, times[:-1], interval, 1)[0]

    def _steps(self, states: Tensor, parameters: Tensor, times: np.ndarray, interval: Interval, kept: int) -> Tensor:
        self.stepper.require_keys(parameters)
        timed, number = np.tile(times, (len(self.timed.bytecode.results), 1)), self.stepper.number(times[0], interval)
        if len(timed):
            (timed,) = self.timed(timed, np.zeros((1, len(times))), times[:1], timed[:0], number, interval, 1)
        given = states.contiguous().numpy(), parameters.contiguous().numpy()
        return torch.from_numpy(self.step(*given, times, timed, number, interval, kept))

    def _agrees(self) -> bool:
        arguments = self.stepper.trial()
        with torch.no_grad():
            expected, found = (next(solver.pieces(*arguments)) for solver in (self.stepper, self))
        size = expected.nan_to_num(0, 0, 0).abs()
        return not ((found - expected).abs() > 1e-6 * size.amax(2, keepdim=True) + 1e-12 * size.amax()).any()
