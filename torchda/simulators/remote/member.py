"""Calls the simulator, a function or an outside program, for one member, and checks what it returns."""

import difflib
import json
import math
import reprlib
import signal
import subprocess
import tempfile
import time
import traceback
from bdb import BdbQuit
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np

Job = tuple[float, float, dict[str, Any], dict[str, Any], int | None]  # The fields of a Call.
Outcome = np.ndarray | tuple[str, str]  # The states, or the fields of a Failure.
Report = tuple[list[Outcome], float]  # For a chunk of jobs, with the seconds that they took.

OUTPUT_LENGTH = 4000
CAUSE_LENGTH = 300
# A scheduler sends these to every process of a job. The run may want to finish its row, so the member gets another go.
INTERRUPTED = (-signal.SIGINT, -signal.SIGTERM)


class Fault(Exception):
    """A failure whose message is the whole cause."""


class Values(MutableMapping[str, Any]):
    """A member's own copy of its states or parameters, by attribute and by key."""

    __kind__ = "state"  # On the class, since the instance's attributes are the values.

    def __init__(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            scalar = isinstance(value, float) or np.ndim(value) == 0
            self.__dict__[name] = float(value) if scalar else np.array(value, dtype=np.float64)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name if name.startswith("_") else self.__unknown(name))

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dict__:
            raise KeyError(self.__unknown(name))
        return self.__dict__[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.__dict__[name] = value

    def __delitem__(self, name: str) -> None:
        del self.__dict__[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.__dict__)

    def __len__(self) -> int:
        return len(self.__dict__)

    def __repr__(self) -> str:
        return repr(self.__dict__)

    def __unknown(self, name: object) -> str:
        close = difflib.get_close_matches(str(name), list(self), n=1)
        guess = f"Did you mean '{close[0]}'? " if close else ""
        return f"The model has no {self.__kind__} '{name}'. {guess}Its {self.__kind__}s: {', '.join(self) or 'none'}."


class Parameters(Values):
    __kind__ = "parameter"


class Member:
    """The user's function, made to return an outcome whatever it does."""

    def __init__(self, advance: Callable[..., Any], random: bool, batched: bool = False) -> None:
        self.advance, self.random, self.batched = advance, random, batched

    def __call__(self, job: Job) -> Outcome:
        start, end, states, parameters, seed = job
        x, p = Values(states), Parameters(parameters)
        try:
            returned = self.advance(float(start), float(end), x, p, **({"seed": seed} if self.random else {}))
            return flatten(returned, states, finite=not self.batched)  # In a batch, a member fails alone.
        except Fault as fault:
            return one_line(str(fault)), ""
        except (KeyboardInterrupt, BdbQuit):  # The user wants out, also of a debugger.
            raise
        except BaseException as error:
            frames = error.__traceback__.tb_next if error.__traceback__ else None  # Without this one.
            output = "".join(traceback.format_exception(type(error), error, frames))[-OUTPUT_LENGTH:]
            if isinstance(error, SystemExit):
                return one_line(f"it called sys.exit({error.code!r})"), output
            return f"it raised {describe(error)}", output

    def run(self, jobs: list[Job]) -> Report:
        began = time.perf_counter()
        return [self(job) for job in jobs], time.perf_counter() - began


def flatten(returned: object, states: dict[str, Any], finite: bool = True) -> np.ndarray:
    """The returned states in one row. They must have the names and shapes of those given."""
    if isinstance(returned, Values):
        returned = vars(returned)
    if not isinstance(returned, Mapping):
        raise Fault(f"it returned {reprlib.repr(returned)}, not a dict of the states {_listed(states)}")
    if missing := [name for name in states if name not in returned]:
        raise Fault(f"it returned no value for {_listed(missing)}; it gave {_listed(returned) or 'nothing'}")
    if unknown := [name for name in returned if name not in states]:
        raise Fault(f"it returned {_listed(unknown)}, but the states are {_listed(states)}")
    parts = [_checked(name, returned[name], given, finite) for name, given in states.items()]
    return np.concatenate(parts, dtype=np.float64) if parts else np.empty(0)


def _checked(name: str, value: Any, given: Any, finite: bool) -> Any:
    if isinstance(value, float) and isinstance(given, float) and math.isfinite(value):
        return (value,)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu" or np.ma.is_masked(value):
        raise Fault(f"it returned {reprlib.repr(value)} for '{name}', which must hold real numbers")
    if array.shape != np.shape(given):
        raise Fault(f"it returned the shape {array.shape} for '{name}', which has the shape {np.shape(given)}")
    if finite and not (sound := np.isfinite(array) | np.isnan(given)).all():  # Masked cells may come as NaN.
        raise Fault(f"it returned {array[~sound][0]} for '{name}', which must be finite")
    return array.ravel()


def describe(error: BaseException) -> str:
    return one_line(f"{type(error).__name__}: {error}").removesuffix(":")


def one_line(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= CAUSE_LENGTH else line[:CAUSE_LENGTH] + "..."


def _listed(names: Any) -> str:
    return ", ".join(map(repr, names))


class Program:
    """Always called in a worker, which keeps what the program prints, and ends it at the timeout."""

    def __init__(self, arguments: tuple[str, ...], cwd: str) -> None:
        self.arguments, self.cwd = arguments, cwd

    def __repr__(self) -> str:
        return f"Program({list(self.arguments)})"

    def __call__(self, start: float, end: float, x: Values, p: Values, seed: int | None = None) -> Any:
        request: dict[str, Any] = {"start": start, "end": end, "states": vars(x), "parameters": vars(p)}
        if seed is not None:
            request["seed"] = int(seed)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            source, target = Path(folder, "input.json"), Path(folder, "output.json")
            source.write_text(json.dumps(request, default=lambda array: array.tolist()), encoding="utf-8")
            self._execute({"{input}": source, "{output}": target, "{seed}": seed})
            return _read(target)

    def _execute(self, placeholders: dict[str, object]) -> None:
        program, *words = self.arguments
        for placeholder, value in placeholders.items():
            words = [word.replace(placeholder, str(value)) for word in words]
        try:
            code = subprocess.call([program, *words], cwd=self.cwd)
            if code in INTERRUPTED:
                code = subprocess.call([program, *words], cwd=self.cwd)
        except OSError as error:
            raise Fault(f"it could not be started: {error}") from None
        if code != 0:
            raise Fault(ending(code))


def _read(target: Path) -> Any:
    try:
        written = target.read_bytes()
    except OSError:
        raise Fault("it ended without writing its {output} file") from None
    try:
        answer = json.loads(written)
    except ValueError as error:
        raise Fault(f"its output is not JSON ({error}): {written[:200].decode(errors='replace')!r}") from None
    if isinstance(answer, dict) and isinstance(answer.get("states"), dict):
        return answer["states"]
    return answer


def ending(code: int) -> str:
    """A process's return code in words."""
    if code >= 0:
        return f"it exited with code {code}"
    names = {number.value: number.name for number in signal.Signals}
    return f"it was ended by the signal {names.get(-code, -code)}"
