"""SIMD values for numba kernels: one row of WIDTH columns, real or complex, held in vector registers.

LLVM does not vectorise short loops over columns reliably, so kernels are written as scalar code on these values.
They support `+`, `-` and `*` with each other and with scalars. A *block* is a C-ordered (n, WIDTH) array that only
`load` and `store` touch: a complex row keeps its real parts first, then its imaginary parts.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from probetrace.linalg.kernels.compiler import kernel

WIDTH = 8
intrinsic: Callable[[Any], Any] = extending.intrinsic

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.is_complex = isinstance(dtype, types.Complex)
        self.real = dtype.underlying_float if self.is_complex else dtype
        self.vector = ir.VectorType(ir.DoubleType() if self.real == types.float64 else ir.FloatType(), WIDTH)
        super().__init__(f"Lanes({dtype})")

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Lanes, (self.dtype,)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.LiteralStructType([lanes.vector] * (1 + lanes.is_complex)))


def _shuffle(builder: Any, left: Any, right: Any, order: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INDEX, WIDTH), list(order)))


def _parts(context: Any, builder: Any, value: Any, kind: Any, result: Lanes) -> list[Any]:
    """The real and, if there is one, the imaginary vector of lanes or of a scalar."""
    if isinstance(kind, Lanes):
        return [builder.extract_value(value, part) for part in range(1 + kind.is_complex)]
    if isinstance(kind, types.Complex):
        number = context.make_complex(builder, result.dtype, context.cast(builder, value, kind, result.dtype))
        scalars = [number.real, number.imag]
    else:
        scalars = [context.cast(builder, value, kind, result.real)]
    blank = ir.Constant(result.vector, ir.Undefined)
    return [_shuffle(builder, builder.insert_element(blank, s, _INDEX(0)), blank, [0] * WIDTH) for s in scalars]


def _arithmetic(rule: Callable[[Any, list[Any], list[Any]], list[Any]]) -> Any:
    @intrinsic
    def compute(_: Any, left: Any, right: Any) -> Any:
        result = left if isinstance(left, Lanes) else right
        if any(isinstance(getattr(side, "dtype", side), types.Complex) for side in (left, right)):
            result = Lanes(types.complex128 if result.real == types.float64 else types.complex64)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b = (_parts(context, builder, *pair, result) for pair in zip(values, signature.args, strict=True))
            return cgutils.make_anonymous_struct(builder, rule(builder, a, b))

        return result(left, right), generate

    return compute


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fadd(x, y) for x, y in zip(a, b, strict=False)] + a[len(b) :] + b[len(a) :]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return _add(builder, a, [builder.fneg(part) for part in b])


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if len(a) + len(b) < 4:
        return [builder.fmul(x, y) for x in a for y in b]
    real = _multiply_add(builder, builder.fneg(a[1]), b[1], builder.fmul(a[0], b[0]))
    return [real, _multiply_add(builder, a[1], b[0], builder.fmul(a[0], b[1]))]


def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    """x y + z, in one instruction on any processor that has it."""
    name = f"llvm.fmuladd.v{WIDTH}{x.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(x.type, [x.type] * 3), name)
    return builder.call(function, [x, y, z])


def _register(symbols: tuple[Any, ...], compute: Any) -> None:
    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Lanes) or isinstance(right, Lanes):
            return lambda left, right: compute(left, right)
        return None

    for symbol in symbols:
        overload(symbol, strict=False, jit_options={"forceinline": True})(choose)


_register((operator.add, operator.iadd), _arithmetic(_add))
_register((operator.sub, operator.isub), _arithmetic(_subtract))
_register((operator.mul, operator.imul), _arithmetic(_multiply))


def _unary(lanes: Lanes, rule: Callable[[Any, list[Any]], list[Any]]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, rule(builder, _parts(context, builder, values[0], lanes, lanes)))

    return generate


@intrinsic
def conj(_: Any, value: Any) -> Any:
    return value(value), _unary(value, lambda builder, parts: parts[:1] + [builder.fneg(part) for part in parts[1:]])


@intrinsic
def times_i(_: Any, value: Any) -> Any:
    """i times complex lanes, without a multiplication."""
    return value(value), _unary(value, lambda builder, parts: [builder.fneg(parts[1]), parts[0]])


@intrinsic
def abs2(_: Any, value: Any) -> Any:
    """Squared moduli, as real lanes."""

    def rule(builder: Any, parts: list[Any]) -> list[Any]:
        squares = [builder.fmul(part, part) for part in parts]
        return _add(builder, squares[:1], squares[1:])

    return Lanes(value.real)(value), _unary(value, rule)


@intrinsic
def zero(_: Any, like: Any) -> Any:
    """Zero lanes of an array's dtype."""
    lanes = Lanes(like.dtype)
    return lanes(like), lambda context, builder, signature, values: context.get_constant_null(lanes)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One column's value, as a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = [builder.extract_element(p, values[1]) for p in _parts(context, builder, values[0], value, value)]
        return cgutils.make_anonymous_struct(builder, scalars) if value.is_complex else scalars[0]

    return value.dtype(value, types.intp), generate


def _access(array: Any, stores: bool, interleaved: bool) -> Any:
    """Move a row's WIDTH values between registers and memory, without checking bounds."""
    if array.layout != "C":
        return None
    lanes = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        offset = values[1] if interleaved else builder.mul(values[1], values[1].type(WIDTH))
        first = builder.bitcast(builder.gep(data, [offset]), lanes.vector.as_pointer())
        places = [builder.gep(first, [_INDEX(part)], source_etype=lanes.vector) for part in range(1 + lanes.is_complex)]
        shuffled = interleaved and lanes.is_complex
        if not stores:
            parts = [builder.load(place, align=4, typ=lanes.vector) for place in places]
            if shuffled:
                parts = [_shuffle(builder, parts[0], parts[1], range(start, 2 * WIDTH, 2)) for start in (0, 1)]
            return cgutils.make_anonymous_struct(builder, parts)
        parts = _parts(context, builder, values[2], lanes, lanes)
        if shuffled:
            order = [index + half for index in range(WIDTH) for half in (0, WIDTH)]
            parts = [_shuffle(builder, parts[0], parts[1], order[start : start + WIDTH]) for start in (0, WIDTH)]
        for part, place in zip(parts, places, strict=True):
            builder.store(part, place, align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, lanes) if stores else lanes(array, types.intp)), generate


@intrinsic
def load(_: Any, block: Any, row: Any) -> Any:
    return _access(block, stores=False, interleaved=False)


@intrinsic
def store(_: Any, block: Any, row: Any, value: Any) -> Any:
    return _access(block, stores=True, interleaved=False)


@intrinsic
def read(_: Any, array: Any, offset: Any) -> Any:
    """WIDTH consecutive elements of an ordinary array, from a flat offset."""
    return _access(array, stores=False, interleaved=True)


@intrinsic
def write(_: Any, array: Any, offset: Any, value: Any) -> Any:
    return _access(array, stores=True, interleaved=True)


@kernel
def empty_blocks(count: int, rows: int, like: np.ndarray) -> np.ndarray:
    """`count` blocks of an array's dtype, aligned to cache lines."""
    length = count * rows * WIDTH
    memory = np.empty(length + 16, like.dtype)
    skip = (64 - np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[skip : skip + length].reshape((count, rows, WIDTH))


@kernel
def pack(columns: np.ndarray, first: int, block: np.ndarray) -> None:
    """Copy WIDTH columns into a block, with zeros for those beyond the last."""
    rows, width = columns.shape
    if first + WIDTH <= width:
        for row in range(rows):
            store(block, row, read(columns, row * width + first))
        return
    padded = np.zeros(WIDTH, columns.dtype)
    for row in range(rows):
        for column in range(first, width):
            padded[column - first] = columns[row, column]
        store(block, row, read(padded, 0))


@kernel
def unpack(block: np.ndarray, columns: np.ndarray, first: int) -> None:
    rows, width = columns.shape
    if first + WIDTH <= width:
        for row in range(rows):
            write(columns, row * width + first, load(block, row))
        return
    for row in range(rows):
        values = load(block, row)
        for column in range(first, width):
            columns[row, column] = lane(values, column - first)


@kernel
def squared_norms(block: np.ndarray) -> Any:
    total = abs2(zero(block))
    for row in range(len(block)):
        total += abs2(load(block, row))
    return total
