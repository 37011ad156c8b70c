"""The operations on scalars, with their values and derivatives. One that is added here is had by every back end."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import torch
from torch import Tensor

from torchda.solve.kernels.graph import Scalar, ordered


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
    slopes: Callable[..., Sequence[Scalar | float]]
    _: KW_ONLY
    on_gpu: str
    edges: Callable[..., Sequence[Scalar]] = lambda *scalars: ()
    on_lanes: str | None = None
    on_tensors: Callable[..., Tensor] | None = None

    @property
    def arity(self) -> int:
        return sum(f"{{{index}}}" in self.code for index in range(3))


def on_tensors(name: str, *arguments: Tensor) -> Tensor:
    function = OPERATIONS[name].on_tensors or getattr(torch, name)
    return function(*arguments).to(arguments[0].dtype)


def _arithmetic(code: str, slopes: Callable[..., Sequence[Scalar | float]]) -> Operation:
    return Operation(code, slopes, on_gpu=code, on_lanes=code)


def _elementary(name: str, slope: Callable[[Scalar, Scalar], Scalar]) -> Operation:
    return Operation(f"math.{name}({{0}})", lambda f, a: [slope(f, a)], on_gpu=f"libdevice.{name}({{0}})")


def _logical(condition: str, on_lanes: str | None) -> Operation:
    return Operation(f"1.0 if {condition} else 0.0", _flat, on_gpu=f"({condition}).to(tl.float64)", on_lanes=on_lanes)


def _flat(f: Scalar, *arguments: Scalar) -> list[float]:
    return [0.0] * len(arguments)


def _difference(f: Scalar, a: Scalar, b: Scalar) -> list[Scalar]:
    return [a - b]


_SLOPES: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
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
    "round": Operation(
        "np.rint({0})", _flat, edges=lambda f, a: [a - f + 0.5, a - f - 0.5], on_gpu="libdevice.rint({0})"
    ),
    "remainder": Operation(
        "{0} % {1}",
        lambda f, a, b: [1.0, -(a / b).apply("floor")],
        edges=lambda f, a, b: [f, f - b],
        on_gpu="remainder({0}, {1})",
    ),
}


def slopes(result: Scalar, varying: int = 0, given: Container[Scalar] = ()) -> dict[Scalar, Scalar]:
    """The derivatives that are not zero everywhere, by leaf. `varying` limits them to such leaves.

    What is `given` counts as a leaf too.
    """
    graph, needed = result.graph, ordered([result], varying, given)
    graph.spend(len(needed))
    adjoints, found = {result: graph.constant(1.0)}, {}
    for scalar in reversed(needed):
        adjoint = adjoints.get(scalar, graph.zero)
        if adjoint is graph.zero or scalar.number is not None:
            continue
        if not scalar.arguments:
            found[scalar] = adjoint
            continue
        partials = OPERATIONS[scalar.operation].slopes(scalar, *scalar.arguments)
        for argument, partial in zip(scalar.arguments, partials, strict=True):
            if argument.number is None and (argument.varies & varying or not varying):
                adjoints[argument] = adjoints.get(argument, graph.zero) + adjoint.apply("chain", partial)
    return found | {own: adjoint for own, adjoint in adjoints.items() if own in given and adjoint is not graph.zero}


class Evaluation:
    """Computes some scalars in torch, one operation at a time, on any device and with gradients."""

    def __init__(self, results: Sequence[Scalar]) -> None:
        self.results, self.needed = results, ordered(results)

    def __call__(self, leaves: Mapping[Scalar, Tensor], like: Tensor) -> list[Tensor]:
        """The leaves' values broadcast to the shape of `like`, which each result has."""
        values = dict(leaves)
        for scalar in self.needed:
            if scalar.number is not None:
                values[scalar] = like.new_full((), scalar.number)
            elif scalar.arguments:
                values[scalar] = on_tensors(scalar.operation, *(values[argument] for argument in scalar.arguments))
        return [values[result].expand_as(like) for result in self.results]
