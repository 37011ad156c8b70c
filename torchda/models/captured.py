"""What a user's function can reach besides its arguments, and the refusal of one that draws random numbers."""

import math
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import TypeVar

import numpy as np
import torch

from torchda.errors import InputError

T = TypeVar("T")
MOST_OBJECTS, MOST_ITEMS = 2000, 100
LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "pandas", "xarray", "torch", "torchda"}
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
ATTEMPTS = 3  # A first call may fill a cache or set a seed, and another thread may draw.
ADVICE = (
    "Put randomness in process_noise, in a parameter's prior or in a da.Simulator. A map may draw from a fourth "
    "argument, random. What a module remembers between calls, such as a hidden state, must be a state of the model."
)


class Captured:
    """Found through closures, globals, defaults, attributes and containers, the nearest first and always in one order.

    Attributes:
        names: The attributes and strings that the code mentions, also in branches that have not run.
        numbers: Those that it mentions or holds, any of which may be the time of an event.
        modules: The outermost `torch.nn.Module`s.
        leaves: The tensors that need a gradient, and are not computed from others.
        scripted: Whether there is TorchScript, whose operations cannot be watched.
    """

    def __init__(self, label: str, functions: Iterable[object], advice: str = ADVICE) -> None:
        self.label, self.advice, self.names, self.scripted = label, advice, set[str](), False
        self.numbers, self._generators = set[float](), list[object]()
        self.modules, self.leaves, inner = list[torch.nn.Module](), list[torch.Tensor](), set[int]()
        pending, seen = deque(functions), dict[int, object]()
        while pending and len(seen) < MOST_OBJECTS:
            if id(thing := pending.popleft()) in seen:
                continue
            seen[id(thing)] = thing
            self.scripted |= isinstance(thing, torch.jit.ScriptFunction | torch.jit.ScriptModule)
            if isinstance(thing, torch.nn.Module) and id(thing) not in inner:
                self.modules.append(thing)
                inner.update(map(id, thing.modules()))
            if isinstance(thing, torch.Tensor) and thing.requires_grad and thing.is_leaf:
                self.leaves.append(thing)
            if isinstance(thing, str):
                self.names.add(thing)
            elif isinstance(thing, float | int) and abs(thing) < sys.float_info.max:
                self.numbers.add(float(thing))
            elif isinstance(thing, GENERATORS):
                self._generators += [] if isinstance(thing, random.SystemRandom) else [thing]
            else:
                pending.extend(_held_by(thing))

    def states(self) -> list[object]:
        """Of the global generators and the function's own. Two such lists are equal unless one of them has drawn."""
        return [_state_of(generator) for generator in (np.random, random, torch.default_generator, *self._generators)]

    def require_repeatable(self, observe: Callable[[], object]) -> None:
        """Refuses the function unless `observe`, which calls it, gives the same twice and moves no generator."""
        for _ in range(ATTEMPTS):
            before = self.states()
            same, drew = observe() == observe(), self.states() != before
            if same and not drew:
                return
        raise self.refusal(drew)

    def without_own_draws(self, call: Callable[[], T]) -> T:
        """The result of a function that is handed a generator, and is refused if it draws from another."""
        for _ in range(ATTEMPTS):
            before, result = self.states(), call()
            if self.states() == before:
                return result
        raise self.refusal(drew=True)

    def refusal(self, drew: bool) -> InputError:
        if drew:
            return InputError(f"{self.label} draws random numbers that torchda does not control. {self.advice}")
        return InputError(
            f"{self.label} changes from call to call: it draws random numbers, or changes something that it has "
            f"captured. {self.advice}"
        )


def _held_by(thing: object) -> Iterator[object]:
    if isinstance(thing, FunctionType):
        yield from _used_by(thing)
    elif isinstance(thing, MethodType | BuiltinMethodType):
        yield from (thing.__self__, getattr(thing, "__func__", None))
    elif isinstance(thing, partial):
        yield from (thing.func, thing.args, thing.keywords)
    elif isinstance(thing, dict | list | tuple):
        yield from islice(thing.values() if isinstance(thing, dict) else thing, MOST_ITEMS)
        yield from (key for key in islice(thing, MOST_ITEMS) if isinstance(thing, dict) and not isinstance(key, str))
    elif isinstance(thing, np.ndarray | torch.Tensor):
        yield from (thing.flatten().tolist() if 0 < math.prod(thing.shape) <= MOST_ITEMS else ())
    elif isinstance(thing, type):
        yield from (vars(thing).values() if _is_users(thing) else ())
    elif not isinstance(thing, ModuleType):
        yield from (type(thing), getattr(thing, "__dict__", None))


def _used_by(function: FunctionType) -> Iterator[object]:
    values = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # It has no value yet.
            continue
    if _is_users(function):
        mentioned = set(_mentioned_in(function.__code__))
        names = {own for own in mentioned if isinstance(own, str)}
        values += [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
        modules = [value for value in values if isinstance(value, ModuleType)]
        values += [vars(module)[name] for module in modules for name in sorted(names & vars(module).keys())]
        yield from mentioned
    yield from values


def _mentioned_in(code: CodeType) -> Iterator[str | float]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _mentioned_in(constant)
        else:
            parts = constant if isinstance(constant, tuple) else [constant]
            yield from (own for own in parts if isinstance(own, str | float | int))


def _is_users(thing: type | FunctionType) -> bool:
    return str(thing.__module__).partition(".")[0] not in LIBRARIES


class _TorchState:
    def __init__(self, generator: torch.Generator) -> None:
        self.state = generator.get_state()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _TorchState) and torch.equal(self.state, other.state)


def _state_of(generator: object) -> object:
    if isinstance(generator, torch.Generator):
        return _TorchState(generator)
    if generator is random or isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.Generator):
        return _comparable(generator.bit_generator.state)
    assert generator is np.random or isinstance(generator, np.random.RandomState)
    return _comparable(generator.get_state(legacy=False))


def _comparable(state: object) -> object:
    if isinstance(state, dict):
        return [_comparable(part) for part in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state
