"""Explicit vectors for Numba kernels.

Numba neither vectorises ``exp`` nor keeps a block of sums in registers, so the kernels spell their
vectors out. These are LLVM's portable vectors: it maps them to AVX-512, AVX2 or NEON.
Arrays are C-contiguous and addressed by flat index, with no bounds checks.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from dot.arrays import HostArray
from dot.kernels.jit import EXACT, kernel

VECTOR_BYTES = 64
# A wide vector is four machine vectors, whose independent chains hide the latency of each other.
WIDE = 4

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


class Vector(types.Type):
    """The Numba type of `lanes` floats."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}x{lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _vector_of(array: Any, count: int = 1) -> Vector:
    return Vector(array.dtype, count * VECTOR_BYTES * 8 // array.dtype.bitwidth)


def constant(like: Any, value: float) -> Any:
    """An IR vector of the type of `like`, with `value` in every lane."""
    return ir.Constant(like.type, [value] * like.type.count)


def call(builder: Any, name: str, *values: Any) -> Any:
    """Call the lane-wise LLVM intrinsic `name`."""
    kind = values[0].type
    signature = ir.FunctionType(kind, [kind] * len(values))
    full_name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)


def larger(builder: Any, x: Any, y: Any) -> Any:
    """The lane-wise maximum; `y` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


def _shuffle(builder: Any, x: Any, y: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(_INT32, len(picks)), picks))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * lanes)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    return _broadcast(builder, context.cast(builder, value, given, wanted.dtype), wanted.lanes)


def lanewise(emit: Callable[..., Any], *given: Any, result: Any = None) -> Any:
    """Type an operation on vectors, where a scalar argument stands for all lanes."""
    vector = next(kind for kind in given if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(values, given, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    return (vector if result is None else result)(*given), generate


def _binary(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(_: Any, x: Any, y: Any) -> Any:
        return lanewise(emit, x, y)

    return operation


def _register(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(symbol, jit_options={"forceinline": True, **EXACT})
    def _(x, y):  # type: ignore[no-untyped-def]  # Numba compares annotations with the lambda's
        if isinstance(x, Vector) or isinstance(y, Vector):
            return lambda x, y: operation(x, y)
        return None


_register(operator.add, "fadd")
_register(operator.sub, "fsub")
_register(operator.mul, "fmul")
_register(operator.truediv, "fdiv")

maximum = _binary(larger)
minimum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))
filled = _binary(lambda _builder, _like, value: value)


@intrinsic
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z."""
    return lanewise(lambda builder, *values: call(builder, "fmuladd", *values), x, y, z)


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return lanewise(lambda builder, x: call(builder, "fabs", x), x)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return lanewise(lambda builder, x: call(builder, "sqrt", x), x)


@intrinsic
def if_above(_: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where x > limit, `otherwise` in the rest."""

    def emit(builder: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, limit), then, otherwise)

    return lanewise(emit, x, limit, then, otherwise)


@intrinsic
def any_reaches(_: Any, x: Any, limit: Any) -> Any:
    """Whether x >= limit in some lane."""

    def emit(builder: Any, x: Any, limit: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", x, limit), ir.IntType(x.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return lanewise(emit, x, limit, result=types.boolean)


def _across_lanes(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(_: Any, x: Any) -> Any:
        def emit(builder: Any, x: Any) -> Any:
            while (half := x.type.count // 2) >= 1:
                low = _shuffle(builder, x, x, list(range(half)))
                x = combine(builder, low, _shuffle(builder, x, x, list(range(half, 2 * half))))
            return builder.extract_element(x, _INT32(0))

        return lanewise(emit, x, result=x.dtype)

    return operation


total = _across_lanes(lambda builder, x, y: builder.fadd(x, y))
largest = _across_lanes(larger)


class _Memory:
    """Emits vector loads and stores for one array."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, vector: Vector) -> None:
        self.builder = builder
        self.type = context.get_value_type(vector)
        self.data = context.make_array(kind)(context, builder, array).data

    def _pointer(self, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [index]), self.type.as_pointer())

    def _masked(self, name: str, result: Any, count: Any, before: list[Any], after: Any) -> Any:
        lanes = self.type.count
        builder = self.builder
        places = ir.Constant(ir.VectorType(_INT32, lanes), list(range(lanes)))
        limit = _broadcast(builder, builder.trunc(count, _INT32), lanes)
        values = [*before, _INT32(1), builder.icmp_signed("<", places, limit), *after]
        signature = ir.FunctionType(result, [value.type for value in values])
        name = f"llvm.masked.{name}.v{lanes}{self.type.element.intrinsic_name}.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)

    def load(self, index: Any, count: Any = None, fill: Any = None) -> Any:
        if count is None:
            return self.builder.load(self._pointer(index), align=1)
        return self._masked("load", self.type, count, [self._pointer(index)], [fill])

    def store(self, index: Any, value: Any, count: Any = None) -> None:
        if count is None:
            self.builder.store(value, self._pointer(index), align=1)
        else:
            self._masked("store", ir.VoidType(), count, [value, self._pointer(index)], [])


def _loaders(width: int) -> tuple[Any, Any, Any]:
    @intrinsic
    def lanes(_: Any, array: Any) -> Any:
        return types.intp(array), lambda *_: _INT64(_vector_of(array, width).lanes)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        vector = _vector_of(array, width)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return _Memory(context, builder, array, values[0], vector).load(values[1])

        return vector(array, types.intp), generate

    @intrinsic
    def load_first(_: Any, array: Any, index: Any, count: Any, fill: Any) -> Any:
        """Load at most `count` numbers; the other lanes get `fill`."""
        vector = _vector_of(array, width)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            padding = _as_vector(context, builder, values[3], fill, vector)
            return _Memory(context, builder, array, values[0], vector).load(values[1], values[2], padding)

        return vector(array, types.intp, types.intp, fill), generate

    return lanes, load, load_first


lanes, load, load_first = _loaders(1)
wide_lanes, load_wide, load_wide_first = _loaders(WIDE)


@intrinsic
def store(_: Any, array: Any, index: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        _Memory(context, builder, array, values[0], x).store(values[1], values[2])

    return types.none(array, types.intp, x), generate


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, x: Any) -> Any:
    """Store at most `count` lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        _Memory(context, builder, array, values[0], x).store(values[1], values[3], values[2])

    return types.none(array, types.intp, types.intp, x), generate


@intrinsic
def store_transposed(
    _: Any, array: Any, index: Any, stride: Any, rows: Any, columns: Any, square: Any, start: Any
) -> Any:
    """Write the top-left rows × columns of the transpose of the vectors at ``square[start:]``."""
    vector = _vector_of(array)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        target, index, stride, rows, columns, origin, start = values
        size = vector.lanes
        source = _Memory(context, builder, square, origin, vector)
        block = [source.load(builder.add(start, _INT64(row * size))) for row in range(size)]
        half = size // 2
        low = [place // 2 + place % 2 * size for place in range(size)]
        high = [place + half for place in low]
        for _ in range(size.bit_length() - 1):  # log2(size) perfect shuffles make a transpose
            block = [
                _shuffle(builder, block[row], block[row + half], picks) for row in range(half) for picks in (low, high)
            ]
        memory = _Memory(context, builder, array, target, vector)
        for row in range(size):
            with builder.if_then(builder.icmp_signed("<", _INT64(row), rows), likely=True):
                place = builder.add(index, builder.mul(stride, _INT64(row)))
                memory.store(place, block[row], columns)

    return types.none(array, *[types.intp] * 4, square, types.intp), generate


@kernel
def aligned(like: HostArray, count: int) -> HostArray:
    """Zeroed scratch space that starts on a cache line."""
    raw = np.zeros(count + lanes(like), like.dtype)
    return raw[(-np.int64(raw.ctypes.data)) % VECTOR_BYTES // raw.itemsize :]
