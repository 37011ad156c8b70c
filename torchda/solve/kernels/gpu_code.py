"""Writes, loads and launches Triton kernels. In them a value is a block of members, with one in each thread.

Arithmetic on `Values` writes a kernel line by line, with every type spelled out. So its text needs nothing that Triton
3.0 lacks, such as tuples or literals in float64. Triton is optional, and is not imported before a GPU run asks for it.
"""

import atexit
import hashlib
import importlib
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial, reduce
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.solve.kernels.cache import module_of, text_of
from torchda.solve.kernels.sources import rules

CALL_WORK = 40  # An elementary function is inlined, and takes as long to compile as this many operations.
BLOCK = 32  # The members of one program. They are one warp, so none waits for the steps of more than these.
# Without fused multiply-adds, arithmetic rounds as that of torch's separate operations does.
STEPPING = {"num_warps": 1, "enable_fp_fusion": False}
FEW_MEMBERS = 256  # One warp adds up so many, and four add up more.
SUMMING_FEW, SUMMING_MANY = STEPPING | {"width": 128}, STEPPING | {"width": 1024, "num_warps": 4}
# An operation is done in the last of these that an operand has. So what meets a state in float32 is rounded to it, and
# the time, with all that depends on no state, stays in float64.
KINDS = FLAG, COUNT, INDEX, DOUBLE, SINGLE, POINTER = "int1", "int32", "int64", "float64", "float32", "pointer"
TINIEST_SINGLE = 1e-28  # The `rules`' own is zero in float32.


class TooLong(Exception):
    """The kernel would take minutes to compile."""


def _operator(text: str, kind: str | None = None) -> Callable[..., "Values"]:
    return lambda *operands: operands[0].code.apply(text, *operands, kind=kind)


@dataclass(frozen=True, eq=False)
class Values:
    """Variables of a kernel: one for each state, or a single one, which stands beside each of several."""

    code: "Code"
    names: tuple[str, ...]
    kind: str

    __array_ufunc__ = None  # numpy's numbers then leave the operation to this class.
    __add__, __sub__, __mul__, __truediv__ = (_operator(f"{{0}} {sign} {{1}}") for sign in "+-*/")
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(f"{{1}} {sign} {{0}}") for sign in "+-*/")
    __mod__, __and__, __or__, __xor__, __rshift__ = (_operator(f"{{0}} {sign} {{1}}") for sign in [*"%&|^", ">>"])
    __lt__, __le__, __gt__, __ge__ = (_operator(f"{{0}} {sign} {{1}}", FLAG) for sign in ("<", "<=", ">", ">="))
    equals, __neg__ = _operator("{0} == {1}", FLAG), _operator("-{0}")
    # Under the names of a tensor's methods, so that `models/laws.py` can write a kernel.
    abs, floor = (_operator(f"tl.{name}({{0}})") for name in ("abs", "floor"))
    sqrt, exp, log = (_operator(f"libdevice.{name}({{0}})") for name in ("sqrt", "exp", "log"))
    log1p, lgamma = (_operator(f"libdevice.{name}({{0}})") for name in ("log1p", "lgamma"))
    where, minimum, clamp_min = map(_operator, ["tl.where({1}, {0}, {2})", "tl.minimum({}, {})", "tl.maximum({}, {})"])

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, place: int | slice) -> "Values":
        return Values(self.code, self.names[place] if isinstance(place, slice) else (self.names[place],), self.kind)

    def __iter__(self) -> Iterator["Values"]:
        return (self[place] for place in range(len(self)))

    def to(self, kind: str) -> "Values":
        return self if kind == self.kind else self.code.defined([f"{name}.to(tl.{kind})" for name in self.names], kind)

    def double(self) -> "Values":
        return self.to(DOUBLE)

    def copy(self) -> "Values":
        """Variables of their own, which may be `set`.

        No alias would do: Triton carries a variable through a loop only if one round makes it another object.
        """
        always = self.code.constant(1, FLAG).names[0]
        return self.code.defined([f"tl.where({always}, {name}, {name})" for name in self.names], self.kind)

    def set(self, new: "Values") -> None:
        for name, value in zip(self.names, new.to(self.kind).names, strict=True):
            self.code.line(f"{name} = {value}")

    def over_states(self, combine: Callable[["Values", "Values"], "Values"] = __add__) -> "Values":
        """Their sum, or what else this makes of them."""
        return reduce(combine, self)


def respelled(module: ModuleType, replaced: dict[str, object]) -> SimpleNamespace:
    """Copies of a module's functions, which see these in the place of its globals."""
    scope = vars(module) | replaced
    for name, own in vars(module).items():
        if type(own) is FunctionType and name not in replaced:
            scope[name] = FunctionType(own.__code__, scope, argdefs=own.__defaults__)
    return SimpleNamespace(**scope)


class Code:
    """The body of a kernel as it is being written. `rules` are those of every back end, on `Values`."""

    def __init__(self, real: str, most_work: float = math.inf) -> None:
        self.real, self._most_work = real, most_work
        self._head, self._body, self._depth = list[str](), list[str](), 1
        self._lines, self._count, self._work = self._body, 0, 0
        self._constants: dict[tuple[float, str], Values] = {}
        spellings = {"where": "tl.where({}, {}, {})", "larger": "tl.maximum({}, {})", "smaller": "tl.minimum({}, {})"}
        spellings |= {"absolute": "tl.abs({})", "root": "tl.sqrt({})", "negated": "{} == 0"}
        replaced: dict[str, object] = {name: partial(self.apply, text) for name, text in spellings.items()}
        self.rules = respelled(rules, replaced | ({"TINIEST": TINIEST_SINGLE} if real == SINGLE else {}))

    @property
    def lines(self) -> list[str]:
        return self._head + self._body

    def line(self, text: str) -> None:
        self._work += CALL_WORK if "libdevice" in text else 1
        if self._work > self._most_work:
            raise TooLong
        self._lines.append("    " * self._depth + text)

    def defined(self, expressions: Iterable[str], kind: str) -> Values:
        names = []
        for expression in expressions:
            names.append(self._name())
            self.line(f"{names[-1]} = {expression}")
        return Values(self, tuple(names), kind)

    def apply(self, text: str, *operands: Values | float, kind: str | None = None) -> Values:
        """`text` has a place for each operand. Where it names float64, it gets the kind that they have in common."""
        common = max((each.kind for each in operands if isinstance(each, Values)), key=KINDS.index)
        if common == FLAG and not all(isinstance(each, Values) for each in operands):
            common = DOUBLE
        columns = [self._operand(each, INDEX if common == POINTER else common).names for each in operands]
        text, size = text.replace("tl.float64", f"tl.{common}"), max(map(len, columns))
        rows = zip(*(own * size if len(own) == 1 else own for own in columns), strict=True)
        return self.defined([text.format(*row) for row in rows], kind or common)

    def _operand(self, operand: Values | float, kind: str) -> Values:
        if not isinstance(operand, Values):
            return self.constant(operand, kind)
        return operand if operand.kind in (FLAG, POINTER) else operand.to(kind)

    def constant(self, number: float, kind: str) -> Values:
        if (number, kind) not in self._constants:
            literal = f'float("{float(number)}")' if kind in (DOUBLE, SINGLE) else int(number)
            self._constants[number, kind] = Values(self, (name := self._name(),), kind)
            self._head.insert(0, f"    {name} = tl.full([{BLOCK}], {literal}, tl.{kind})")
        return self._constants[number, kind]

    def shared(self, scalar: str, kind: str = DOUBLE) -> Values:
        """One of Triton's scalars, for each member."""
        return self.defined([f"tl.broadcast_to({scalar}, [{BLOCK}])"], kind)

    def stacked(self, parts: Iterable[Values], kind: str) -> Values:
        return Values(self, tuple(name for part in parts for name in part.to(kind).names), kind)

    @contextmanager
    def once(self) -> Iterator[None]:
        """What is written inside goes before all else."""
        before, (self._lines, self._depth) = (self._lines, self._depth), (self._head, 1)
        yield
        self._lines, self._depth = before

    def if_anyone(self, condition: Values) -> AbstractContextManager[None]:
        return self._indented(f"if tl.max({condition.names[0]}.to(tl.int32), 0) > 0:")

    def while_anyone(self, condition: Values) -> AbstractContextManager[None]:
        """The condition is `set` inside, and must be read there too: Triton 3.7 cannot compile the loop otherwise."""
        return self._indented(f"while tl.max({condition.names[0]}.to(tl.int32), 0) > 0:")

    @contextmanager
    def repeated(self, count: int | str) -> Iterator[str]:
        """Gives the name of the index."""
        with self._indented(f"for {(index := self._name())} in range({count}):"):
            yield index

    @contextmanager
    def _indented(self, heading: str) -> Iterator[None]:
        self.line(heading)
        self._depth += 1
        yield
        self._depth -= 1

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    # Each load and store of a block goes through a pointer that a loop carries. For any other, Triton's pass for
    # coalescing searches the whole kernel in a time that grows with the square of its size: minutes, for twenty states.
    def loaded(self, place: Values, kind: str) -> Values:
        return self.defined([f"tl.load({place.names[0]}).to(tl.{kind})"], kind)

    def read(self, first: Values, stride: Values | int, count: int, kind: str) -> Values:
        place, queue = first.copy(), self.stacked([self.constant(0, kind)] * count, kind).copy()
        with self.repeated(count):
            queue.set(self.stacked([queue[1:], self.loaded(place, kind)], kind))
            place.set(place + stride)
        return queue

    def write(self, first: Values, stride: Values | int, values: Values, mask: Values, count: str = "") -> None:
        """With a `count`, the last of the values is repeated until there are so many."""
        place, queue = first.copy(), values.copy()
        with self.repeated(count or len(values)):
            self.line(f"tl.store({place.names[0]}, {queue.names[0]}, {mask.names[0]})")
            queue[:-1].set(queue[1:])
            place.set(place + stride)


def no_triton(device: torch.device) -> str | None:
    """Why Triton cannot run on this device."""
    if device.type != "cuda" and not _interpreting():
        return f"Triton runs on CUDA, not on {device}"
    try:
        importlib.import_module("triton")
    except ImportError:
        return "Triton is not installed"
    return None


def load(source: str) -> ModuleType:
    """It follows `sources/gpu`. Triton compiles a kernel at its first launch, and has a cache of its own on disk."""
    return _module(text_of("gpu") + source, _interpreting())


def launch(kernel: Any, programs: int, *arguments: Tensor | int, **options: object) -> None:
    """The first argument is a tensor. Triton itself would take the current GPU, wherever that lies."""
    first = arguments[0]
    assert isinstance(first, Tensor)
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext(), np.errstate(all="ignore"):
        kernel[(programs,)](*arguments, **options)


def _interpreting() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


@cache
def _module(source: str, interpreting: bool) -> ModuleType:
    """Triton reads its functions from their file, which lasts as long as this process."""
    folder = Path(tempfile.mkdtemp(prefix="torchda_triton_"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = folder / f"torchda_triton_{hashlib.sha256(source.encode()).hexdigest()[:32]}.py"
    path.write_text(source, encoding="utf-8")
    return module_of(path.stem, source, path)
