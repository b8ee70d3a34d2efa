"""Short vectors for kernels whose running values must stay in registers.

Numba vectorises long loops well, but not a recursion over a few channels or a tile of sums. A `Vector`
is LLVM's own vector type, which compiles for any processor. It takes ``+``, ``-``, ``*`` and ``/`` with
another vector or a number. Loads and stores count elements of a C-contiguous array as if it were flat,
and check no bounds.

Numba's cache does not notice edits to this file: delete the kernels' ``__pycache__`` after one.
"""

import operator
import os
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ecogscale.kernels.jit import kernel

_WIDE = "NUMBA_CPU_NAME" not in os.environ and binding.get_host_cpu_features().get("avx512f")
REGISTER_BYTES = 64 if _WIDE else 32
LANES = 16  # channels or pairs that the kernels take side by side
_FLAGS = ("contract", "nsz", "arcp")


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        )


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Vector) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, empty, ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    )


@intrinsic(prefer_literal=True)
def _load(_typing: Any, array: Any, _index: Any, lanes: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral) or array.layout != "C":
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], vector), align=1)

    return vector(array, types.intp, lanes), emit


@intrinsic(prefer_literal=True)
def _gather(_typing: Any, array: Any, offsets: Any, _index: Any, lanes: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral) or array.layout != "C" or offsets.dtype != types.intp:
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[2]])
        table = context.make_array(offsets)(context, builder, args[1]).data
        value = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane in map(ir.IntType(32), range(vector.lanes)):
            element = builder.load(builder.gep(data, [builder.load(builder.gep(table, [lane]))]))
            value = builder.insert_element(value, element, lane)
        return value

    return vector(array, offsets, types.intp, lanes), emit


@intrinsic
def _store(_typing: Any, array: Any, _index: Any, vector: Any) -> Any:
    if array.layout != "C":
        return None
    stored = Vector(array.dtype, vector.lanes)

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        convert = builder.fpext if array.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        value = args[2] if stored == vector else convert(args[2], context.get_value_type(stored))
        builder.store(value, _address(context, builder, array, args[0], args[1], stored), align=1)

    return types.void(array, types.intp, vector), emit


@intrinsic
def _stream(_typing: Any, array: Any, _index: Any, vector: Any) -> Any:
    if array.layout != "C" or array.dtype != vector.dtype:
        return None

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        written = builder.store(
            args[2], _address(context, builder, array, args[0], args[1], vector), align=64
        )
        written.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return types.void(array, types.intp, vector), emit


@intrinsic
def _fence(_typing: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        builder.fence("seq_cst")

    return types.void(), emit


@intrinsic(prefer_literal=True)
def _zeros(_typing: Any, array: Any, lanes: Any) -> Any:
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, lanes), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def _widened(_typing: Any, vector: Any) -> Any:
    wide = Vector(types.float64, vector.lanes)
    return wide(vector), lambda context, builder, _, args: builder.fpext(
        args[0], context.get_value_type(wide)
    )


@intrinsic
def _total(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        value, lanes = args[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            halves = (ir.VectorType(ir.IntType(32), lanes)(list(range(at, at + lanes))) for at in (0, lanes))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


def _unary(name: str) -> Any:
    @intrinsic
    def apply(_typing: Any, vector: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            kind, full_name = args[0].type, f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
            return builder.call(
                cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), full_name), args
            )

        return vector(vector), emit

    return apply


def _binary(operators: tuple[Any, ...], instruction: Any) -> Any:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return instruction(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

        return vector(left, right), emit

    def choose(left: Any, right: Any) -> Any:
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
load: Any = _load  # (array, index, lanes) -> vector; lanes must be a constant
gather: Any = _gather  # (array, offsets, index, lanes) -> the elements at index + offsets
store: Any = _store  # (array, index, vector), in the array's precision
stream: Any = _stream  # (array, index, vector): a store past the cache, at a multiple of 64 bytes
fence: Any = _fence  # (): makes what was streamed visible to other threads
zeros: Any = _zeros  # (array, lanes) -> a vector of the array's type
widened: Any = _widened  # (vector of float32) -> one of float64
total: Any = _total  # (vector) -> the sum of its lanes


@kernel
def aligned_empty(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """An array that begins on a cache line, so that no load straddles two."""
    raw = np.empty(rows * columns + 64, dtype)
    skip = np.intp(-np.intp(raw.ctypes.data) % 64) // raw.itemsize
    return raw[skip : skip + rows * columns].reshape(rows, columns)
