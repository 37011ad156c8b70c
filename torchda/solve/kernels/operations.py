"""The operations that can be traced. An elementwise one is added here alone, and every back end then has it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torchda.solve.kernels.graph import Scalar


@dataclass(frozen=True)
class Operation:
    """Truth values are the numbers 0 and 1. The two rules get the result `f` and then the arguments, as scalars.

    Args:
        code: A Python expression on numbers, with `{0}`, `{1}` and `{2}` for the arguments.
        slopes: The derivative by each argument.
        on_gpu: The same as `code` in Triton, on float64. A literal must be exact in float32, which Triton may take.
        edges: Functions at whose zeros the result jumps or has a kink.
        on_lanes: The same as `code` on several members at once, if the kernel's `lanes` can say it.
        on_tensors: The same again, if torch has no function of the operation's name that does it.
    """

    code: str
    slopes: Callable[..., Sequence["Scalar | float"]]
    _: KW_ONLY
    on_gpu: str
    edges: Callable[..., Sequence["Scalar"]] = lambda *scalars: ()
    on_lanes: str | None = None
    on_tensors: Callable[..., Tensor] | None = None

    @property
    def arity(self) -> int:
        return sum(f"{{{index}}}" in self.code for index in range(3))


def on_tensors(name: str, *arguments: Tensor) -> Tensor:
    function = OPERATIONS[name].on_tensors or getattr(torch, name)
    return function(*arguments).to(arguments[0].dtype)


def _arithmetic(code: str, slopes: Callable[..., Sequence["Scalar | float"]]) -> Operation:
    return Operation(code, slopes, on_gpu=code, on_lanes=code)


def _elementary(name: str, slope: Callable[["Scalar", "Scalar"], "Scalar"]) -> Operation:
    return Operation(f"math.{name}({{0}})", lambda f, a: [slope(f, a)], on_gpu=f"libdevice.{name}({{0}})")


def _logical(condition: str, on_lanes: str | None) -> Operation:
    return Operation(f"1.0 if {condition} else 0.0", _flat, on_gpu=f"({condition}).to(tl.float64)", on_lanes=on_lanes)


def _flat(f: "Scalar", *arguments: "Scalar") -> list[float]:
    return [0.0] * len(arguments)


def _difference(f: "Scalar", a: "Scalar", b: "Scalar") -> list["Scalar"]:
    return [a - b]


_SLOPES: dict[str, Callable[["Scalar", "Scalar"], "Scalar"]] = {
    "exp": lambda f, a: f,
    "expm1": lambda f, a: f + 1,
    "log": lambda f, a: 1 / a,
    "log1p": lambda f, a: 1 / (1 + a),
    "log2": lambda f, a: 1 / math.log(2) / a,
    "log10": lambda f, a: 1 / math.log(10) / a,
    "sqrt": lambda f, a: 0.5 / f,
    "sin": lambda f, a: a.apply("cos"),
    "cos": lambda f, a: -a.apply("sin"),
    "tan": lambda f, a: 1 + f * f,
    "asin": lambda f, a: (1 - a * a).apply("rsqrt"),
    "acos": lambda f, a: -(1 - a * a).apply("rsqrt"),
    "atan": lambda f, a: 1 / (1 + a * a),
    "sinh": lambda f, a: a.apply("cosh"),
    "cosh": lambda f, a: a.apply("sinh"),
    "tanh": lambda f, a: 1 - f * f,
    "asinh": lambda f, a: (a * a + 1).apply("rsqrt"),
    "acosh": lambda f, a: (a * a - 1).apply("rsqrt"),
    "atanh": lambda f, a: 1 / (1 - a * a),
    "erf": lambda f, a: 2 / math.sqrt(math.pi) * (-a * a).apply("exp"),
    "erfc": lambda f, a: -2 / math.sqrt(math.pi) * (-a * a).apply("exp"),
}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_ON_LANES = {"lt": "{0} < {1}", "le": "{0} <= {1}", "gt": "{0} > {1}", "ge": "{0} >= {1}"}

OPERATIONS: dict[str, Operation] = {
    "add": _arithmetic("{0} + {1}", lambda f, a, b: [1.0, 1.0]),
    "sub": _arithmetic("{0} - {1}", lambda f, a, b: [1.0, -1.0]),
    "mul": _arithmetic("{0} * {1}", lambda f, a, b: [b, a]),
    "div": _arithmetic("{0} / {1}", lambda f, a, b: [1 / b, -f / b]),
    "positive": _arithmetic("{0}", lambda f, a: [1.0]),
    "square": _arithmetic("{0} * {0}", lambda f, a: [2 * a]),
    "reciprocal": _arithmetic("1.0 / {0}", lambda f, a: [-f * f]),
    "neg": Operation("-{0}", lambda f, a: [-1.0], on_gpu="-1.0 * {0}", on_lanes="-1.0 * {0}"),
    "cube": replace(_arithmetic("{0} * {0} * {0}", lambda f, a: [3 * a * a]), on_tensors=lambda a: a**3),
    # The product of the chain rule. Zero wins, so the NaN or infinity of a branch that is not taken does no harm.
    "chain": Operation(
        "0.0 if ({0} == 0) | ({1} == 0) else {0} * {1}",
        lambda f, a, b: [b, a],
        on_gpu="tl.where(({0} == 0) | ({1} == 0), 0.0, {0} * {1})",
        on_lanes="where({0}, where({1}, {0} * {1}, 0.0), 0.0)",
        on_tensors=lambda a, b: a.masked_fill(b == 0, 0.0) * b.masked_fill(a == 0, 0.0),
    ),
    **{name: _elementary(name, slope) for name, slope in _SLOPES.items()},
    "rsqrt": Operation("1.0 / math.sqrt({0})", lambda f, a: [-0.5 * f / a], on_gpu="1.0 / libdevice.sqrt({0})"),
    "sigmoid": Operation(
        "1.0 / (1.0 + math.exp(-{0}))", lambda f, a: [f * (1 - f)], on_gpu="1.0 / (1.0 + libdevice.exp(-{0}))"
    ),
    "pow": Operation(
        "{0} ** {1}",
        lambda f, a, b: [b * a.apply("pow", b - 1), f.apply("chain", a.apply("log"))],
        on_gpu="libdevice.pow({0}, {1})",
    ),
    "atan2": Operation(
        "math.atan2({0}, {1})",
        lambda f, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
        on_gpu="libdevice.atan2({0}, {1})",
    ),
    "hypot": Operation("math.hypot({0}, {1})", lambda f, a, b: [a / f, b / f], on_gpu="libdevice.hypot({0}, {1})"),
    **{
        name: replace(_logical(f"{{0}} {sign} {{1}}", _ON_LANES.get(name)), edges=_difference)
        for name, sign in COMPARISONS.items()
    },
    "logical_and": _logical("({0} != 0) & ({1} != 0)", on_lanes="{0} & {1}"),
    "logical_or": _logical("({0} != 0) | ({1} != 0)", on_lanes="{0} | {1}"),
    "logical_not": _logical("{0} == 0", on_lanes="negated({0})"),
    "where": Operation(
        "{1} if {0} != 0 else {2}",
        lambda f, test, yes, no: [0.0, 1 - test.apply("logical_not"), test.apply("logical_not")],
        on_gpu="tl.where({0} != 0, {1}, {2})",
        on_lanes="where({0}, {1}, {2})",
        on_tensors=lambda test, yes, no: torch.where(test != 0, yes, no),
    ),
    "maximum": Operation(
        "{0} if ({0} > {1}) | ({0} != {0}) else {1}",
        lambda f, a, b: [1 - a.apply("lt", b), a.apply("lt", b)],
        edges=_difference,
        on_gpu="tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})",
        on_lanes="larger({0}, {1})",
    ),
    "minimum": Operation(
        "{0} if ({0} < {1}) | ({0} != {0}) else {1}",
        lambda f, a, b: [1 - a.apply("gt", b), a.apply("gt", b)],
        edges=_difference,
        on_gpu="tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})",
        on_lanes="smaller({0}, {1})",
    ),
    "abs": Operation(
        "abs({0})",
        lambda f, a: [a.apply("sign")],
        edges=lambda f, a: [a],
        on_gpu="tl.abs({0})",
        on_lanes="absolute({0})",
    ),
    "sign": Operation(
        "1.0 if {0} > 0 else (-1.0 if {0} < 0 else 0.0)",
        _flat,
        edges=lambda f, a: [a],
        on_gpu="({0} > 0).to(tl.float64) - ({0} < 0).to(tl.float64)",
    ),
    "floor": Operation("np.floor({0})", _flat, edges=lambda f, a: [a - f, a - f - 1], on_gpu="tl.floor({0})"),
    "ceil": Operation("np.ceil({0})", _flat, edges=lambda f, a: [a - f, a - f + 1], on_gpu="tl.ceil({0})"),
    "remainder": Operation(
        "{0} % {1}",
        lambda f, a, b: [1.0, -(a / b).apply("floor")],
        edges=lambda f, a, b: [f, f - b],
        on_gpu="remainder({0}, {1})",
    ),
}

TRUTHS = {*COMPARISONS, "logical_and", "logical_or", "logical_not"}
LOGICAL = {"add": "logical_or", "mul": "logical_and"}  # What these do to two booleans.

# The powers that torch also computes without calling pow.
POWERS = {1.0: "positive", 2.0: "square", 3.0: "cube", 0.5: "sqrt", -0.5: "rsqrt", -1.0: "reciprocal"}

REARRANGING = {
    *("roll", "flip", "reshape", "flatten", "unsqueeze", "squeeze", "expand", "repeat", "repeat_interleave"),
    *("transpose", "permute", "narrow", "index_select", "unbind", "split", "chunk", "view", "clone", "contiguous"),
    *("t", "movedim", "select", "diagonal", "ravel", "unflatten", "tile", "expand_as", "view_as", "reshape_as"),
}

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "floordiv", "mod", "matmul", "neg", "pos", "abs")
OPERATORS = {*_ARITHMETIC, "and", "or", "xor", "invert", *COMPARISONS}

ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **dict.fromkeys(("truediv", "true_divide", "divide"), "div"),
    **dict.fromkeys(("clip", "clamp_min"), "clamp"),
    **dict.fromkeys(("concat", "concatenate"), "cat"),
    **dict.fromkeys(("dot", "mv", "mm"), "matmul"),
    "pos": "positive",
    "and": "logical_and",
    "or": "logical_or",
    "xor": "ne",
    "invert": "logical_not",
    "floor_divide": "floordiv",
    "mod": "remainder",
    "max": "maximum",
    "min": "minimum",
    "negative": "neg",
    "zero": "zeros_like",
    "fill": "full_like",
}
