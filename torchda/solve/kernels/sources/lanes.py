"""A numba type for one number of each of several members, so that a kernel reads like code for one and runs as SIMD.

Each lane is rounded as a scalar would be, so no member's result depends on its neighbours. Truth values are 0 and 1.
`rows(array)` views an array (n, LANES) so that `view[row]` is lanes, and `view[row, lane]` is a number.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.methods import LANES

# These exist only inside numba.
Lanes: TypeAlias = Any
Rows: TypeAlias = Any
Pointer: TypeAlias = Any
Context: TypeAlias = Any
Signature: TypeAlias = Any

VECTOR = ir.VectorType(ir.DoubleType(), LANES)
LANES_TYPE, ROWS_TYPE = (type(name, (types.Type,), {})(name) for name in ("Lanes", "Rows"))
register_model(type(LANES_TYPE))(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(type(ROWS_TYPE))(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR.as_pointer()))


def _widened(context: Context, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    if kind == LANES_TYPE:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(VECTOR(ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)([0] * LANES))


def _lowering(build: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    def lower(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        return build(builder, *(_widened(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    return lower


def lifted(build: Callable[..., ir.Value], result: types.Type = LANES_TYPE) -> Callable[..., Lanes]:
    """A function of lanes or numbers, from one that builds its instructions."""

    def stub(*arguments: Lanes) -> None: ...

    type_callable(stub)(lambda context: lambda a, b=None, c=None: result)
    lower_builtin(stub, types.VarArg(types.Any))(_lowering(build))
    return stub


def _operator(symbol: Callable[..., object], build: Callable[..., ir.Value]) -> None:
    type_callable(symbol)(lambda context: lambda a, b: LANES_TYPE if LANES_TYPE in (a, b) else None)
    for form in [(LANES_TYPE, LANES_TYPE), (LANES_TYPE, types.Number), (types.Number, LANES_TYPE)]:
        lower_builtin(symbol, *form)(_lowering(build))


def _nonzero(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    return builder.fcmp_unordered("!=", a, VECTOR([0.0] * LANES))


def _truth(builder: ir.IRBuilder, bits: ir.Value) -> ir.Value:
    return builder.select(bits, VECTOR([1.0] * LANES), VECTOR([0.0] * LANES))


def _comparison(sign: str) -> Callable[..., ir.Value]:
    return lambda builder, a, b: _truth(builder, builder.fcmp_ordered(sign, a, b))


def _extreme(sign: str) -> Callable[..., ir.Value]:
    """NaN wins, as in torch."""

    def build(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        chosen = builder.select(builder.fcmp_ordered(sign, a, b), a, b)
        return builder.select(builder.fcmp_unordered("uno", a, a), a, chosen)

    return build


def of_llvm(name: str, arity: int = 1) -> Callable[..., ir.Value]:
    kind, name = ir.FunctionType(VECTOR, [VECTOR] * arity), f"llvm.{name}.v{LANES}f64"
    return lambda builder, *given: builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)


def _bits(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
    return builder.zext(builder.bitcast(_nonzero(builder, a), ir.IntType(LANES)), ir.IntType(64))


_operator(operator.add, ir.IRBuilder.fadd)
_operator(operator.sub, ir.IRBuilder.fsub)
_operator(operator.mul, ir.IRBuilder.fmul)
_operator(operator.truediv, ir.IRBuilder.fdiv)
_operator(operator.lt, _comparison("<"))
_operator(operator.le, _comparison("<="))
_operator(operator.gt, _comparison(">"))
_operator(operator.ge, _comparison(">="))
_operator(
    operator.and_, lambda builder, a, b: _truth(builder, builder.and_(_nonzero(builder, a), _nonzero(builder, b)))
)
_operator(operator.or_, lambda builder, a, b: _truth(builder, builder.or_(_nonzero(builder, a), _nonzero(builder, b))))
negated = lifted(lambda builder, a: _truth(builder, builder.not_(_nonzero(builder, a))))
where = lifted(lambda builder, test, yes, no: builder.select(_nonzero(builder, test), yes, no))
spread = lifted(lambda builder, a: a)
absolute, root = lifted(of_llvm("fabs")), lifted(of_llvm("sqrt"))
larger, smaller = lifted(_extreme(">")), lifted(_extreme("<"))
bits = lifted(_bits, types.int64)  # One for each lane that is true.


@intrinsic
def first_lane(typing: Context, lanes: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
    """Of those whose `bits` are set."""
    return lanes(lanes), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.true_bit)


def rows(array: object) -> Rows: ...


def pointer(array: object) -> Pointer:
    """To the first element. A kernel that passes these in place of arrays compiles in half the time."""


def _data(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(data, context.get_value_type(signature.return_type))


def _address(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    if isinstance(signature.args[1], types.Integer):
        return builder.gep(values[0], [values[1]])
    row, lane = cgutils.unpack_tuple(builder, values[1])
    return builder.gep(builder.bitcast(builder.gep(values[0], [row]), ir.DoubleType().as_pointer()), [lane])


def _store(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    if isinstance(signature.args[1], types.Integer):
        value = _widened(context, builder, values[2], signature.args[2])
    else:
        value = context.cast(builder, values[2], signature.args[2], types.float64)
    builder.store(value, _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _element(view: types.Type, index: types.Type) -> types.Type | None:
    if view != ROWS_TYPE:
        return None
    return LANES_TYPE if isinstance(index, types.Integer) else types.float64


type_callable(rows)(lambda context: lambda array: ROWS_TYPE)
type_callable(pointer)(lambda context: lambda array: types.CPointer(array.dtype))
type_callable(operator.getitem)(lambda context: _element)
type_callable(operator.setitem)(lambda context: lambda view, index, value: types.none if view == ROWS_TYPE else None)
lower_builtin(rows, types.Array)(_data)
lower_builtin(pointer, types.Array)(_data)
lower_builtin(operator.getitem, ROWS_TYPE, types.Any)(lambda *given: given[1].load(_address(*given), align=8))
lower_builtin(operator.setitem, ROWS_TYPE, types.Any, types.Any)(_store)
