"""Products of small matrices in single precision, which stay in registers and in the first cache.

BLAS spends as long on packing matrices of this size as on multiplying them, and may share a sum among threads. Here
each sum is taken in order. A `Strip` is `STRIP` neighbours in a row of a matrix, and runs as SIMD. No index is checked:
rows are padded to a multiple of `TILE`, and columns to a multiple of `STRIP`.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import lean
    from torchda.solve.kernels.sources.room import STRIP, TILE

# These exist only inside numba.
Context: TypeAlias = Any
Typed: TypeAlias = tuple[Any, Callable[..., Any]]  # A signature, and what builds its instructions.

VECTOR = ir.VectorType(ir.FloatType(), STRIP)
Strip = type("Strip", (types.Type,), {})("Strip")
register_model(type(Strip))(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def _address(context: Context, builder: ir.IRBuilder, kinds: Sequence[types.Type], values: Sequence[Any]) -> ir.Value:
    """Of `matrix[row, column]`, which are the first three values."""
    matrix = context.make_array(kinds[0])(context, builder, values[0])
    place = [context.cast(builder, values[axis], kinds[axis], types.intp) for axis in (1, 2)]
    return cgutils.get_item_pointer(context, builder, kinds[0], matrix, place)


@intrinsic
def zeros(typing: Context) -> Typed:
    return Strip(), lambda *_: VECTOR([0.0] * STRIP)


@intrinsic
def load(typing: Context, matrix: types.Type, row: types.Type, column: types.Type) -> Typed:
    def build(context: Context, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        address = _address(context, builder, signature.args, values)
        return builder.load(builder.bitcast(address, VECTOR.as_pointer()), align=4)

    return Strip(matrix, row, column), build


@intrinsic
def store(typing: Context, matrix: types.Type, row: types.Type, column: types.Type, strip: types.Type) -> Typed:
    def build(context: Context, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> None:
        address = _address(context, builder, signature.args, values)
        builder.store(values[3], builder.bitcast(address, VECTOR.as_pointer()), align=4)

    return types.void(matrix, row, column, strip), build


@intrinsic
def repeated(typing: Context, matrix: types.Type, row: types.Type, column: types.Type) -> Typed:
    """A strip of copies of one entry."""

    def build(context: Context, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        number = builder.load(_address(context, builder, signature.args, values))
        first = builder.insert_element(VECTOR(ir.Undefined), number, cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, STRIP)([0] * STRIP))

    return Strip(matrix, row, column), build


@intrinsic
def plus_product(typing: Context, total: types.Type, a: types.Type, b: types.Type) -> Typed:
    def build(context: Context, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [VECTOR] * 3)
        multiply_add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{STRIP}f32")
        return builder.call(multiply_add, [values[1], values[2], values[0]])

    return Strip(total, a, b), build


@intrinsic
def gated(typing: Context, strip: types.Type, gate: types.Type) -> Typed:
    """Zero where the gate is not above zero. A gate that is NaN is open, as in torch's ReLU."""

    def build(context: Context, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        nothing = VECTOR([0.0] * STRIP)
        return builder.select(builder.fcmp_ordered("<=", values[1], nothing), nothing, values[0])

    return Strip(strip, gate), build


@lean
def multiply(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: int, depth: int, columns: int, add: bool | np.bool_
) -> None:
    """out[:rows, :columns] = left[:rows, :depth] @ right[:depth, :columns], or += if `add`."""
    for row in range(0, rows, TILE):
        for column in range(0, columns, STRIP):
            first = second = third = fourth = zeros()
            if add:
                first, second = load(out, row, column), load(out, row + 1, column)
                third, fourth = load(out, row + 2, column), load(out, row + 3, column)
            for inner in range(depth):
                strip = load(right, inner, column)
                first = plus_product(first, repeated(left, row, inner), strip)
                second = plus_product(second, repeated(left, row + 1, inner), strip)
                third = plus_product(third, repeated(left, row + 2, inner), strip)
                fourth = plus_product(fourth, repeated(left, row + 3, inner), strip)
            store(out, row, column, first)
            store(out, row + 1, column, second)
            store(out, row + 2, column, third)
            store(out, row + 3, column, fourth)


@lean
def keep_where_positive(values: np.ndarray, gates: np.ndarray, rows: int, columns: int) -> None:
    """ReLU if the values are their own gates, and its derivative if they are gradients."""
    for row in range(rows):
        for column in range(0, columns, STRIP):
            store(values, row, column, gated(load(values, row, column), load(gates, row, column)))
