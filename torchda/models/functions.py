"""Runs a function `(t, x, p)`, written for one member, on many members at once."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchda.errors import InputError, described
from torchda.models.calling import (
    Guarding,
    Placing,
    Watching,
    Way,
    as_tensor,
    compared,
    in_double,
    mapped,
    mapped_with_known_values,
)
from torchda.models.captured import Captured
from torchda.models.layout import Variable
from torchda.models.model import Model
from torchda.models.named import ModuleFunction, Named, noting, split
from torchda.models.networks import Networks
from torchda.models.random import KEY
from torchda.randomness import Stream, generator, uniform

T = TypeVar("T")
Function = Callable[[Any, Named, Named], Any]
Arguments = tuple[Any, dict[str, Any], dict[str, Any]]  # The time, and the values of `x` and of `p`.

MOST_COPIED = 2**16  # The elements of a known parameter. A larger one is guarded against writing.
# A function that is not steady is tried for repeatability in so many first calls, and then once in so many.
FIRST_CHECKS, RECHECK = 16, 64


@dataclass(frozen=True)
class Several:
    """Functions that each get arguments of their own, and whose results are then `joined` into one list."""

    parts: Sequence[Function]
    joined: Callable[..., Sequence[Any]]


class MemberFunction:
    """A function that returns a list of scalars and arrays, applied to a batch of members.

    If there are `outputs`, the list has an entry for each of these variables. `reads` holds the names that it may use.

    One call is watched. If neither the time nor an input reached Python in it, as in `if t > 5`, the function is
    `steady`: it does the same operations in every call, and what was seen holds for all. Only then may it be given a
    whole batch in place of a scalar, or its arguments without copying. Otherwise `torch.vmap` does the batching.

    The time is float64, and a function that reads it is evaluated in float64 throughout, since `t − p.onset` would
    otherwise round the time to the members' dtype.
    """

    draws = False  # Whether it is a random map, whose members have their key as one more parameter.

    def __init__(
        self,
        model: Model,
        function: Function | Several,
        label: str,
        time: float,
        inputs: Sequence[str] = (),
        outputs: Sequence[Variable] | None = None,
    ) -> None:
        self.model, self.label, self.time, self.inputs, self.outputs = model, label, time, inputs, outputs
        self.function = function if isinstance(function, Several) else Several([function], list)
        self.shape: tuple[int, ...] = ()  # Of the list's first entry.
        rng = generator(0, Stream.PROBE)
        trial = model.sample(3, rng).detach()
        self.trial = self._trial_near(trial, rng)
        self._large = [name for name, value in model.constants.items() if value.numel() > MOST_COPIED]
        self.examine()

    def _trial_near(self, draws: Tensor, rng: Generator) -> Tensor:
        return self.model.clip(draws + 0.01 * uniform(draws.shape, draws, rng) * draws.abs().clamp_min(1e-3))

    def _trial_rows(self) -> Sequence[Tensor]:
        """The trial members' states and parameters (components, members)."""
        return self.trial.T.tensor_split([self.model.state_size])

    def examine(self) -> None:
        """Finds how to run the function as it is now, with the values that it has captured, or refuses it."""
        self.programs: dict[bool, Any] = {}  # Its traces, by whether they are detached.
        self._constants: dict[tuple[torch.device, torch.dtype], dict[str, Tensor]] = {}
        self._misplaced: set[tuple[torch.device, torch.dtype]] = set()  # Where the plain call has failed.
        self._rounds_time, self._copies, self._calls, self.reads = False, True, 0, set[str]()
        self.captured, self._named = Captured(self.label, self.function.parts), noting(self.reads)
        self.networks = Networks(self.captured.modules) if self.captured.modules else None
        t, inputs = self.trial_drive()
        states, parameters = self._trial_rows()
        try:
            watch = self.watched(t, inputs)
            self._named, self.single_precision = Named, watch.rounds  # Whether it computes in float32, as networks do.
            # A float32 vector wins over a float64 scalar, so `t − torch.tensor([1.0, 2.0])` would round the time.
            self._rounds_time = watch.reads_time and watch.rounds
            single = torch.stack([*map(partial(self._apply, t, inputs), states.T, parameters.T)], 1)
        except Exception as error:
            raise InputError(f"{self.label} failed on a draw from the prior: {described(error)}") from error
        self.captured.require_repeatable(lambda: self.watched(t, inputs).record)
        self.size, self.steady = len(single), watch.steady and not self.captured.scripted
        self.reads_time, self._copies = watch.reads_time or not self.steady, watch.writes or not self.steady
        if not self.steady:
            self.reads |= self.captured.names & {*self.model.variables, *self.model.constants, *self.inputs}
        scalars = not any(variable.shape for variable in self.model.variables.values())
        self._ways: list[Way] = [mapped, mapped_with_known_values, *([compared] if scalars and not self.draws else [])]
        self._ways += [self.networks.unmapped] if self.networks else []
        if scalars and self.steady and watch.elementwise:
            self._ways.insert(0, lambda apply, states, parameters: apply(states, parameters))
        self._choose_way(t, inputs, states, parameters, single)

    def __call__(self, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        """t: float64; states and parameters: (components, members); inputs: (inputs,). Returns (size, members)."""
        if states.dtype != torch.float64:
            if self.reads_time:
                return self(t, states.double(), parameters.double(), inputs.double()).to(states.dtype)
            inputs = inputs.to(states.dtype)
        if self.steady:
            return self._ways[0](partial(self._apply, t, inputs), states, parameters)
        return self._with_care(t, inputs, states, parameters)

    @property
    def is_rate(self) -> bool:
        """Whether it is integrated over time, as the right-hand side and the process noise of an ODE are."""
        return self.outputs is not None and self.model.continuous

    def trial_drive(self) -> tuple[Tensor, Tensor]:
        """The time and the inputs that go with the `trial` members."""
        return self.trial.new_tensor(self.time), self.trial.new_ones(len(self.inputs))

    def at(self, values: Tensor, time: float, inputs: Sequence[float]) -> Tensor:
        """From members (..., variables) to (..., size)."""
        states, parameters = values.flatten(0, -2).T.tensor_split([self.model.state_size])
        result = self(in_double(time, values), states, parameters, in_double(inputs, values))
        return result.T.reshape(*values.shape[:-1], -1)

    def alone(self, t: Tensor, inputs: Tensor) -> Tensor:
        """The result (size,) for the first trial member."""
        return self._apply(t, inputs, *(rows[:, 0] for rows in self._trial_rows()))

    def constants_for_a_call(self, constants: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The known parameters, with copies of those that the function may change."""
        return {name: value if name in self._large else value.clone() for name, value in constants.items()}

    def results(self, arguments: Sequence[Arguments]) -> Sequence[Any]:
        """The function's list, from the arguments for each of its parts."""
        large = {name: arguments[0][2][name] for name in self._large} if self._copies else {}
        with Guarding(large) if large else nullcontext(), self.networks.in_use() if self.networks else nullcontext():
            calls = zip(self.function.parts, arguments, strict=True)
            shown = self.model.shown
            results = self.function.joined(
                *[part(t, self._named(shown(x)), self._named(shown(p))) for part, (t, x, p) in calls]
            )
        if self.outputs is None or not self.model.masking:
            return results
        return [self.model.covered(own.name, value) for own, value in zip(self.outputs, results, strict=True)]

    def watched(self, t: Tensor, inputs: Tensor) -> Watching:
        """What a call on the first trial member does."""
        states, parameters = (rows[:, 0] for rows in self._trial_rows())

        def watch() -> Watching:
            arguments = [self._arguments(t, inputs, states, parameters, True) for _ in self.function.parts]
            drive = [p[name] for _, _, p in arguments for name in self.inputs]
            names = [*self.model.variables, *([KEY] if self.draws else [])]
            member = [(x | p)[name] for _, x, p in arguments for name in names]
            with Watching([time for time, _, _ in arguments], drive, member) as watching:
                results = self.results(arguments)
            watching.returned(results)
            return watching

        return self._placed_if_needed(watch, states)

    def _choose_way(self, t: Tensor, inputs: Tensor, states: Tensor, parameters: Tensor, single: Tensor) -> None:
        """Drops the ways before the first that gives the trial members what each gets alone."""
        slack = (1e-4 if self.single_precision else 1e-6) * single.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
        cause = "it gives a member in a batch another result than alone"
        for index, way in enumerate(self._ways):
            try:
                batched = way(partial(self._apply, t, inputs), states, parameters)
            except Exception as error:
                cause = described(error) if way is mapped else cause
                continue
            if batched.shape == single.shape and not (batched - single).abs().gt(slack).any():
                self._ways = self._ways[index:]
                return
        raise self._unbatchable("", cause)

    def _with_care(self, t: Tensor, inputs: Tensor, states: Tensor, parameters: Tensor) -> Tensor:
        """For a function that may do at this time what it has never done before."""
        apply, generators, errors = partial(self._apply, t, inputs), self.captured.states(), list[Exception]()
        self._calls += 1
        for way in self._ways:
            try:
                result = way(apply, states, parameters)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, TypeError, ValueError) as error:
                errors.append(error)
                apply(states[:, 0], parameters[:, 0])  # An error that one member meets too is the function's own.
                continue
            if self._calls < FIRST_CHECKS or not self._calls % RECHECK or self.captured.states() != generators:
                self._require_repeatable(t, inputs)
            return result
        self._require_repeatable(t, inputs)
        raise self._unbatchable(f" at time {float(t):.10g}", described(errors[0])) from errors[0]

    def _require_repeatable(self, t: Tensor, inputs: Tensor) -> None:
        def record() -> object:
            with suppress(Exception):  # The trial member may not suit this time, and under vmap there is no one time.
                return self.watched(self.trial.new_tensor(float(t)), self.trial.new_tensor(inputs.tolist())).record
            return None

        self.captured.require_repeatable(record)

    def _unbatchable(self, when: str, cause: str) -> InputError:
        return InputError(
            f"{self.label} cannot run on many members at once{when}. Use torch functions in place of math or numpy, "
            f"torch.where in place of `if`, `a = a + b` in place of `a += b`, and torch.stack, torch.cat or "
            f"torch.zeros_like to build vectors; or run the model as a da.Simulator, which takes any Python. "
            f"The cause: {cause}"
        )

    def _apply(
        self, t: Tensor, inputs: Tensor, states: Tensor, parameters: Tensor, zero: Tensor | None = None
    ) -> Tensor:
        return self._placed_if_needed(partial(self._evaluate, t, inputs, states, parameters, zero), states)

    def _placed_if_needed(self, call: Callable[[], T], like: Tensor) -> T:
        """Placing every operand is slow, so it is done only on a device and in a dtype where it proves needed."""
        key = (like.device, like.dtype)
        if key not in self._misplaced and not self._rounds_time:
            with suppress(RuntimeError, TypeError, *([Exception] if self.networks else [])):
                return call()
        with like.device, Placing(like):
            result = call()
        self._misplaced.add(key)
        return result

    def _arguments(self, t: Tensor, inputs: Tensor, states: Tensor, parameters: Tensor, copies: bool) -> Arguments:
        key = (states.device, states.dtype)
        if key not in self._constants:
            self._constants[key] = {name: value.to(states) for name, value in self.model.constants.items()}
        x, constants = split(self.model.states, states), self._constants[key]
        p = {name: inputs[index] for index, name in enumerate(self.inputs)} | split(self.model.parameters, parameters)
        if self.draws:
            p[KEY] = parameters[-1]
        if not copies:
            return t, x, constants | p
        x, p = ({name: value.clone() for name, value in values.items()} for values in (x, p))
        return t.clone(), x, self.constants_for_a_call(constants) | p

    def _evaluate(self, t: Tensor, inputs: Tensor, states: Tensor, parameters: Tensor, zero: Tensor | None) -> Tensor:
        arguments = [self._arguments(t, inputs, states, parameters, self._copies) for _ in self.function.parts]
        if zero is not None:
            arguments = [
                (
                    time + zero if self.steady else time,
                    x,
                    {n: v if n in self._large else v + zero for n, v in p.items()},
                )
                for time, x, p in arguments
            ]
        batch, pieces = states.shape[1:], []
        for index, value in enumerate(self.results(arguments)):
            piece = as_tensor(value, states)
            if self.outputs is None:
                self.shape = self.shape if batch or index else tuple(piece.shape)
                pieces.append(piece.reshape(-1, *batch) if piece.ndim else piece.expand(1, *batch))
            else:
                pieces.append(piece.expand(1, *batch) if batch else _in_shape_of(self.outputs[index], piece))
        return torch.cat(pieces)


def _in_shape_of(variable: Variable, piece: Tensor) -> Tensor:
    """One member's value for each of the variable's components."""
    shape = variable.shape or (1,)
    if piece.shape not in (shape, (), (1,)):
        extent = " × ".join(map(str, shape))
        raise InputError(f"'{variable.name}' has {extent} component(s), and its value the shape {tuple(piece.shape)}")
    return piece.expand(shape).reshape(-1)


def listed(function: Callable[[Any, Named, Named], Any]) -> Callable[[Any, Named, Named], Sequence[Any]]:
    """A user's function that returns one value or a list of them, as one that always returns a list."""

    def as_list(t: Any, x: Named, p: Named) -> Sequence[Any]:
        value = function(t, x, p)
        return value if isinstance(value, list | tuple) else [value]

    return as_list


def right_hand_side(model: Model, time: float, inputs: Sequence[str] = ()) -> MemberFunction:
    """The states' rates, or for a map their next values."""
    if not callable(model.rhs):
        raise InputError(
            "This method needs the model's equations, which a Simulator does not show. Use ukf, ekf, an ensemble "
            "filter such as etkf, or a chaos filter with filter.propagation=regression."
        )
    function = ModuleFunction(model.rhs, model) if isinstance(model.rhs, torch.nn.Module) else model.rhs
    label = "The right-hand side" if model.time_step is None else "The map"
    return MemberFunction(model, in_order_of(model, function), label, time, inputs, model.states)


def in_order_of(model: Model, function: Function) -> Function:
    """A function that returns the states by name, as one that returns a list of them."""
    names = [state.name for state in model.states]

    def in_order(t: Any, x: Named, p: Named) -> list[Any]:
        result = function(t, x, p)
        if not isinstance(result, Mapping) or set(result) != set(names):
            found = list(result) if isinstance(result, Mapping) else f"a {type(result).__name__}"
            raise InputError(f"it must return a dictionary with the keys {names}, and returned {found}")
        return [result[name] for name in names]

    return in_order


def noise_levels(model: Model, time: float, inputs: Sequence[str] = ()) -> MemberFunction:
    """The process noise of every variable, for a model in which some of it varies."""
    variables = list(model.variables.values())
    fixed = {variable.name: model.process_noise[variable.place].reshape(variable.shape) for variable in variables}

    def levels(*varying: Any) -> list[Any]:
        return list((fixed | dict(zip(model.varying_noise, varying, strict=True))).values())

    function = Several(list(model.varying_noise.values()), levels)
    return MemberFunction(model, function, "The process noise", time, inputs, variables)


def new_values(model: Model, time: float, inputs: Sequence[str]) -> MemberFunction:
    """All states after the model's `restarts` have set some."""
    restarts = model.restarts
    assert restarts is not None

    def in_order(t: Any, x: Named, p: Named) -> list[Any]:
        new = restarts.values(t, x, p)
        return [new.get(state.name, x[state.name]) for state in model.states]

    return MemberFunction(model, in_order, "What the conditions set", time, inputs, model.states)
