"""Short vectors for kernels whose running values must stay in registers.

Numba vectorises long loops well, but not a recursion over a few channels or a tile of sums. A `Vector`
is LLVM's own vector type, which compiles for any processor. It takes ``+``, ``-``, ``*`` and ``/`` with
another vector or a number. Loads and stores count elements of a C-contiguous array as if it were flat,
and check no bounds.

Numba's cache does not notice edits to this file: delete the kernels' ``__pycache__`` after one.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

from ecogscale.kernels.jit import Compiled, kernel
from ecogscale.kernels.registers import REGISTERS

REGISTER_BYTES = max(32, REGISTERS.size)  # NEON has twice as many as AVX2, and so takes its own in pairs.
LANES = 16  # channels or pairs that the kernels take side by side
# Complex sums of so many lanes that a loop can keep, in half the registers. More would spill to memory.
SUMS = min(4, REGISTERS.number * REGISTERS.size // (16 * LANES))
_FLAGS = ("contract", "nsz", "arcp")
TILE = 8  # rows and columns that are transposed in registers
# Rows so far apart are interleaved by ones, by twos and by fours. The first two keep within halves of a register.
_TRANSPOSING = (
    (1, ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])),
    (2, ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])),
    (4, ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])),
)
_MANTISSA_BITS, _ROOT_HALF_BITS = 23, 0x3F3504F3  # of float32
_ROUNDING = 1.5 * 2**_MANTISSA_BITS  # Adding it leaves the nearest integer in the lowest bits.

Floats: TypeAlias = "types.Array[types.Float]"
Values: TypeAlias = Sequence[ir.Value]
# An intrinsic's signature and what emits its code, or None if it does not take these types.
Lowering: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]] | None


class Vector(types.Type):
    def __init__(self, dtype: types.Number, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        self.bits = 8 * np.dtype(dtype.name).itemsize  # of one lane
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        )


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    index: ir.Value,
    vector: Vector,
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


def _spread(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, vector: Vector
) -> ir.Value:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    )


@intrinsic(prefer_literal=True)
def _load(_typing: object, array: Floats, _index: types.Integer, lanes: types.Integer) -> Lowering:
    if not isinstance(lanes, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        return builder.load(_address(context, builder, array, args[0], args[1], vector), align=1)

    return vector(array, types.intp, lanes), emit


@intrinsic(prefer_literal=True)
def _gather(
    _typing: object, array: Floats, offsets: types.Array, _index: types.Integer, lanes: types.Integer
) -> Lowering:
    if not isinstance(lanes, types.IntegerLiteral) or array.layout != "C" or offsets.dtype != types.intp:
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        data = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[2]])
        table = context.make_array(offsets)(context, builder, args[1]).data
        value = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane in map(ir.IntType(32), range(vector.lanes)):
            element = builder.load(builder.gep(data, [builder.load(builder.gep(table, [lane]))]))
            value = builder.insert_element(value, element, lane)
        return value

    return vector(array, offsets, types.intp, lanes), emit


@intrinsic
def _store(_typing: object, array: Floats, _index: types.Integer, vector: Vector) -> Lowering:
    if array.layout != "C":
        return None
    stored = Vector(array.dtype, vector.lanes)

    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> None:
        convert = builder.fpext if array.dtype.bitwidth > vector.bits else builder.fptrunc
        value = args[2] if stored == vector else convert(args[2], context.get_value_type(stored))
        builder.store(value, _address(context, builder, array, args[0], args[1], stored), align=1)

    return types.void(array, types.intp, vector), emit


@intrinsic
def _stream(_typing: object, array: Floats, _index: types.Integer, vector: Vector) -> Lowering:
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> None:
        written = builder.store(
            args[2], _address(context, builder, array, args[0], args[1], vector), align=64
        )
        written.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.void(array, types.intp, vector), emit


@intrinsic
def _prefetch(_typing: object, array: Floats, _index: types.Integer) -> Lowering:
    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> None:
        data, number = context.make_array(array)(context, builder, args[0]).data, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        for_reading, into_second_cache, of_data = number(0), number(2), number(1)
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, for_reading, into_second_cache, of_data],
        )

    return types.void(array, types.intp), emit


@intrinsic
def _fence(_typing: object) -> Lowering:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, _args: Values) -> None:
        builder.fence("seq_cst")

    return types.void(), emit


@intrinsic(prefer_literal=True)
def _zeros(_typing: object, array: Floats, lanes: types.Integer) -> Lowering:
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, lanes), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def _widened(_typing: object, vector: Vector) -> Lowering:
    wide = Vector(types.float64, vector.lanes)
    return wide(vector), lambda context, builder, _, args: builder.fpext(
        args[0], context.get_value_type(wide)
    )


@intrinsic
def _total(_typing: object, vector: Vector) -> Lowering:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        value, lanes = args[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            halves = (ir.VectorType(ir.IntType(32), lanes)(list(range(at, at + lanes))) for at in (0, lanes))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def _split(_typing: object, vector: Vector) -> Lowering:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        integers = _integers(vector.lanes)
        bits = builder.bitcast(args[0], integers)
        exponent = builder.ashr(builder.sub(bits, integers(_ROOT_HALF_BITS)), integers(_MANTISSA_BITS))
        rest = builder.sub(bits, builder.shl(exponent, integers(_MANTISSA_BITS)))
        parts = builder.bitcast(rest, args[0].type), builder.sitofp(exponent, args[0].type)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(vector), emit


def _integers(lanes: int, bits: int = 32) -> ir.VectorType:
    return ir.VectorType(ir.IntType(bits), lanes)


@intrinsic
def _paired(_typing: object, low: Vector, high: Vector) -> Lowering:
    def emit(_context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        integers = _integers(low.lanes)
        a, b = (
            builder.bitcast(builder.fadd(own, own.type(_ROUNDING), flags=_FLAGS), integers) for own in args
        )
        return builder.or_(builder.and_(a, integers(0xFFFF)), builder.shl(b, integers(16)))

    return Vector(types.int32, low.lanes)(low, high), emit


@intrinsic
def _add_pair_products(_typing: object, total: Vector, pairs: Vector, _pair: types.Integer) -> Lowering:
    def emit(context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values) -> ir.Value:
        n, factors = total.lanes, (args[1], _spread(context, builder, args[2], types.int32, pairs))
        wide = (builder.sext(builder.bitcast(own, _integers(2 * n, 16)), _integers(2 * n)) for own in factors)
        products = builder.mul(*wide)
        halves = (
            builder.shuffle_vector(products, products, _integers(n)([*range(at, 2 * n, 2)])) for at in (0, 1)
        )
        return builder.add(args[0], builder.add(*halves))

    return total(total, pairs, types.int32), emit


@intrinsic
def _as_float(_typing: object, vector: Vector) -> Lowering:
    floats = Vector(types.float32, vector.lanes)
    return floats(vector), lambda context, builder, _, args: builder.sitofp(
        args[0], context.get_value_type(floats)
    )


@intrinsic
def _transposed(_typing: object, rows: types.UniTuple) -> Lowering:
    def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
        values = cgutils.unpack_tuple(builder, args[0])
        for apart, masks in _TRANSPOSING:
            firsts = [i for i in range(TILE) if not i & apart]
            for i in firsts:
                a, b = values[i], values[i + apart]
                values[i], values[i + apart] = (
                    builder.shuffle_vector(a, b, _integers(TILE)(own)) for own in masks
                )
        return context.make_tuple(
            builder, signature.return_type, [values[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]
        )

    return rows(rows), emit


def _unary(name: str) -> Compiled:
    @intrinsic
    def apply(_typing: object, vector: Vector) -> Lowering:
        def emit(
            _context: BaseContext, builder: ir.IRBuilder, _signature: Signature, args: Values
        ) -> ir.Value:
            kind, full_name = args[0].type, f"llvm.{name}.v{vector.lanes}f{vector.bits}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name), args
            )

        return vector(vector), emit

    return apply


def _binary(operators: tuple[Callable[..., object], ...], instruction: Callable[..., ir.Value]) -> Compiled:
    @intrinsic
    def apply(_typing: object, left: types.Type, right: types.Type) -> Lowering:
        vector = left if isinstance(left, Vector) else right
        assert isinstance(vector, Vector)

        def emit(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values) -> ir.Value:
            pairs = zip(args, signature.args, strict=True)
            return instruction(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

        return vector(left, right), emit

    def choose(left: types.Type, right: types.Type) -> Compiled | None:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)  # type: ignore[call-arg]
        return None

    for function in operators:
        overload(function, strict=False)(choose)
    return apply


_binary((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
_binary((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_binary((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_binary((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b, flags=_FLAGS))

minimum = _binary((), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary((), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
sqrt, absolute = _unary("sqrt"), _unary("fabs")
load: Compiled = _load  # (array, index, lanes) -> vector; lanes must be a constant
gather: Compiled = _gather  # (array, offsets, index, lanes) -> the elements at index + offsets
store: Compiled = _store  # (array, index, vector), in the array's precision
stream: Compiled = _stream  # (array, index, vector): a store past the cache, at a multiple of 64 bytes
prefetch: Compiled = _prefetch  # (array, index): a hint that this is soon read; any index is safe
fence: Compiled = _fence  # (): makes what was streamed visible to other threads
zeros: Compiled = _zeros  # (array, lanes) -> a vector of the array's type
widened: Compiled = _widened  # (vector of float32) -> one of float64
total: Compiled = _total  # (vector) -> the sum of its lanes
paired: Compiled = _paired  # (low, high): two vectors of float32, rounded to int16, as one of int32
# (total, pairs, pair) -> total + low × low + high × high, of int32 that each hold two int16: one x86 instruction
add_pair_products: Compiled = _add_pair_products
transposed: Compiled = _transposed  # (a tuple of TILE vectors of TILE lanes) -> the same
as_float: Compiled = _as_float  # (vector of int32) -> one of float32


@kernel
def logarithm(vector: float) -> float:
    """Of positive, normal float32, to within their rounding."""
    near_one, exponent = _split(vector)  # type: ignore[call-arg, var-annotated]
    s = (near_one - 1.0) / (near_one + 1.0)
    square = s * s
    return s * (2.0 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))) + exponent * np.log(2.0)


@kernel
def aligned_empty(rows: int, columns: int, dtype: DTypeLike) -> np.ndarray:
    """An array that begins on a cache line, so that no load straddles two."""
    raw = np.empty(rows * columns + 64, dtype)
    skip = np.intp(-np.intp(raw.ctypes.data) % 64) // raw.itemsize
    return raw[skip : skip + rows * columns].reshape(rows, columns)
