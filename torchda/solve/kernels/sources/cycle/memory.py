"""Matrices that cost no allocation, and calls of other compiled code.

The `room` is one long array that is handed out from the front, and given back by resetting its first number.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import helper, rule

integer: Any = np.int64  # Around a constant, which would otherwise get a compiled function of its own.
Function = TypeVar("Function", bound=Callable[..., Any])
Typed = tuple[Any, Callable[..., Any]]  # A signature, and what builds the instructions.


def hot(function: Function) -> Any:
    """An innermost loop. Its sums may be reordered."""
    return helper(function, fastmath={"reassoc", "contract"}, forceinline=True)


def stage(function: Function) -> Any:
    """Is written into its one caller. numba would optimise it, with all that it calls, once more as a function."""
    return helper(function, inline="always")


@intrinsic
def address_of(typing: Any, array: Any) -> Typed:
    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        return builder.bitcast(context.make_array(array)(context, builder, values[0]).data, cgutils.voidptr_t)

    return types.voidptr(array), build


@intrinsic
def borrowed(typing: Any, given: Any) -> Typed:
    """Arrays, in any nesting of tuples, without their owners. Passing them on then counts no references."""

    def without_owner(builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
        if isinstance(kind, types.Array):
            return builder.insert_value(value, value.type.elements[0](None), 0)
        for index, part in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            value = builder.insert_value(
                value, without_owner(builder, part, builder.extract_value(value, index)), index
            )
        return value

    return given(given), lambda context, builder, signature, values: without_owner(builder, given, values[0])


@intrinsic
def call_kernel(typing: Any, address: Any, arguments: Any) -> Typed:
    """Calls another kernel, whose signature the arguments must have. So a new model needs no new cycle."""

    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        given = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(cgutils.voidptr_t, [value.type for value in given])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(address, arguments), build


@intrinsic
def call_fortran(typing: Any, address: Any, pointers: Any) -> Typed:
    def build(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), cgutils.unpack_tuple(builder, values[1]))
        return context.get_dummy_value()

    return types.none(address, pointers), build


@helper
def reserve(room: ndarray, size: int) -> Any:
    first = int(room[0])
    room[0] = first + (size + 7) // 8 * 8
    if room[0] > len(room):
        raise MemoryError("The compiled cycle has outgrown its room.")
    return address_of(room[first:])


@rule
def matrix(room: ndarray, height: int, width: int) -> ndarray:
    """Its entries are not set."""
    return carray(reserve(room, height * width), (height, width), np.float64)


@rule
def vector(room: ndarray, size: int) -> ndarray:
    """Of zeros."""
    made = carray(reserve(room, size), (size,), np.float64)
    for index in range(size):
        made[index] = 0.0
    return made


@rule
def cube(room: ndarray, count: int, height: int, width: int) -> ndarray:
    return carray(reserve(room, count * height * width), (count, height, width), np.float64)
