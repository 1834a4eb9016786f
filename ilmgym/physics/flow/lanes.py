"""A number type for numba that holds several scenarios, one in each lane of a SIMD register.

A kernel written with + - * /, `abs`, `max` and `math.sqrt` then serves one scenario or `LANES` at
once. Its arrays are plain floats, with a last axis of `LANES` in the second case, and it reads them
through `as_numbers`, `as_pairs` or `as_blocks`. No operation mixes lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

LANES = 4

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)  # a * b + c may be one instruction
_intrinsic: Any = intrinsic  # its own type counts `context`, which callers do not pass


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(f"lanes{LANES}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@lower_cast(types.Float, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _on_lanes(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code of a call whose operands are all made lanes first."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        typed = zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, *each, Lanes()) for each in typed))

    return lower


def _define(functions: list[Any], arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba `functions` on lanes. A float beside lanes stands for itself in each."""

    def result_type(*operands: Any) -> Any:
        numeric = all(isinstance(each, Lanes | types.Float) for each in operands)
        return Lanes() if numeric and Lanes() in operands else None

    typer = (lambda a: result_type(a)) if arity == 1 else (lambda a, b: result_type(a, b))
    mixes = (
        [(Lanes,)] if arity == 1 else [(Lanes, Lanes), (Lanes, types.Float), (types.Float, Lanes)]
    )
    for function in functions:
        type_callable(function)(lambda context: typer)
        for mix in mixes:
            lower_builtin(function, *mix)(_on_lanes(emit))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    """One of LLVM's own functions."""
    signature, name = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands)), f"{name}.v{LANES}f64"
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, operands)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    """The larger, or NaN if either is."""
    take_b = builder.or_(builder.fcmp_ordered("<", a, b), builder.fcmp_unordered("!=", b, b))
    return builder.select(take_b, b, a)


_define([operator.add, operator.iadd], 2, lambda code, a, b: code.fadd(a, b, flags=_FUSED))
_define([operator.sub, operator.isub], 2, lambda code, a, b: code.fsub(a, b, flags=_FUSED))
_define([operator.mul, operator.imul], 2, lambda code, a, b: code.fmul(a, b, flags=_FUSED))
_define([operator.truediv], 2, lambda code, a, b: code.fdiv(a, b))
_define([operator.neg], 1, lambda code, a: code.fneg(a))
_define([abs], 1, lambda code, a: _call(code, "fabs", a))
_define([math.sqrt], 1, lambda code, a: _call(code, "sqrt", a))
_define([max], 2, _larger)


@_intrinsic
def multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c. Where c is a product too, this says which of the two may go unrounded.

    Left to itself, the compiler may choose one way for lanes and another for floats beside lanes.
    """
    if Lanes() in (a, b, c):
        return Lanes()(a, b, c), _on_lanes(lambda code, *each: _call(code, "fmuladd", *each))
    return types.float64(a, b, c), lambda _, code, __, x: code.fadd(code.fmul(x[0], x[1]), x[2])


@_intrinsic
def larger_size(context: Any, size: Any, other: Any) -> Any:
    """A quicker `max` of lanes, for a `size` that is not negative. It keeps a NaN from `abs`."""

    def emit(builder: Any, *operands: Any) -> Any:
        bits = ir.VectorType(ir.IntType(64), LANES)  # which are in the order of their numbers
        a, b = (builder.bitcast(each, bits) for each in operands)
        return builder.bitcast(builder.select(builder.icmp_signed("<", a, b), b, a), _VECTOR)

    return Lanes()(size, other), _on_lanes(emit)


@_intrinsic
def where(context: Any, flag: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes where `flag` is not zero, and `b` in the others."""

    def emit(builder: Any, flag: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", flag, _VECTOR(None)), a, b)

    return Lanes()(flag, a, b), _on_lanes(emit)


@_intrinsic
def across(context: Any, table: Any, rows: Any, column: Any, factor: Any) -> Any:
    """In each lane, its own row's entry of `table` times `factor`, rounded as a float would be.

    `rows` is a tuple. One that the table does not have stands for its last.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, result = context.make_array(table)(context, builder, values[0]), _VECTOR(None)
        height, width = cgutils.unpack_tuple(builder, source.shape)
        last = builder.sub(height, height.type(1))
        for lane, asked in enumerate(cgutils.unpack_tuple(builder, values[1])):
            row = builder.select(builder.icmp_unsigned("<", asked, last), asked, last)
            entry = builder.gep(source.data, [builder.add(builder.mul(row, width), values[2])])
            result = builder.insert_element(result, builder.load(entry), ir.IntType(32)(lane))
        return builder.fmul(result, context.cast(builder, values[3], factor, Lanes()))

    return Lanes()(table, rows, types.intp, factor), build


def _view(array: Any, width: int) -> Any:
    """Type and code of a view in which each row of `array` is one item of `width` numbers."""
    if not isinstance(array, types.Array) or array.layout != "C":
        return None
    plain_axes = 1 if width == 1 or array.dtype == types.complex128 else 2
    number = Lanes() if array.ndim > plain_axes else types.float64
    item = number if width == 1 else types.UniTuple(number, width)
    view = types.Array(item, 1, "C", readonly=not array.mutable, aligned=False)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        result = context.make_array(view)(context, builder)
        size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(item)))
        # With no meminfo the view counts no reference, so it must not outlive `array`.
        context.populate_array(
            result,
            data=builder.bitcast(source.data, result.data.type),
            shape=[builder.extract_value(source.shape, 0)],
            strides=[size],
            itemsize=size,
            meminfo=None,
        )
        return result._getvalue()

    return view(array), build


@_intrinsic
def as_numbers(context: Any, array: Any) -> Any:
    """An argument of shape (n,) or (n, LANES) as n numbers."""
    return _view(array, 1)


@_intrinsic
def as_pairs(context: Any, array: Any) -> Any:
    """An argument of shape (n, 2) or (n, 2, LANES), or n complex values, as n pairs."""
    return _view(array, 2)


@_intrinsic
def as_blocks(context: Any, array: Any) -> Any:
    """An argument of shape (n, 4) or (n, 4, LANES) as n blocks of 2 by 2, row by row."""
    return _view(array, 4)


@_intrinsic
def prefetch(context: Any, array: Any, position: Any) -> Any:
    """Ask the processor to fetch an item of a row into its cache, and do not wait for it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, whole = context.make_array(array)(context, builder, values[0]).data, ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, whole, whole, whole])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, whole(0), whole(2), whole(1)])

    return types.none(array, types.intp), build
