"""Vectors for compiled loops: 64 bytes of floats, each in a lane of its own, that are worked on all at once.

The solvers have thousands of small problems of one shape, and put one in each lane. `load` gives such a vector. It
takes +, −, × and ÷ as a number does, and a plain number beside it stands in every lane. LLVM keeps it in the registers
of whatever processor this is. Loops over arrays would go through memory, and take twice as long.

No index is checked here.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from geosph.core.sphere import Array

_BYTES = 64
# Of float64. There are twice as many of float32.
LANES = _BYTES // 8


def lane_rows(*shape: int, dtype: Any = np.float64) -> Array:
    """Zeros with one more axis, of lanes. No vector in it straddles two lines of the cache."""
    size = prod(shape) * _BYTES
    room = np.zeros(size + _BYTES, np.uint8)
    start = -room.ctypes.data % _BYTES
    return room[start : start + size].view(dtype).reshape(*shape, _BYTES // np.dtype(dtype).itemsize)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = 8 * _BYTES // dtype.bitwidth
        super().__init__(f"lanes({dtype})")

    @property
    def floats(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.dtype.bitwidth == 64 else ir.FloatType(), self.count)

    @property
    def bits(self) -> Any:
        return ir.VectorType(ir.IntType(self.dtype.bitwidth), self.count)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.floats)


def _indices(numbers: Any) -> Any:
    numbers = list(numbers)
    return ir.Constant(ir.VectorType(ir.IntType(32), len(numbers)), numbers)


def _in_every_lane(builder: Any, number: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(number.type, count), ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(blank, number, ir.IntType(32)(0)), blank, _indices([0] * count)
    )


def _kind_among(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)


def _on_vectors(write: Callable[..., Any]) -> Callable[..., Any]:
    """What numba calls to write an operation's code. `write` gets all of the operands as vectors."""

    def lower(context: Any, builder: Any, called: Any, given: Any) -> Any:
        kind = _kind_among(called.args)
        vectors = [
            value
            if its_kind == kind
            else _in_every_lane(builder, context.cast(builder, value, its_kind, kind.dtype), kind.count)
            for value, its_kind in zip(given, called.args, strict=True)
        ]
        return write(builder, *vectors)

    return lower


def _add_operator(function: Callable[..., Any], write: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: lambda a, b: _kind_among([a, b]))
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(function, *kinds)(_on_vectors(write))


for _name, _write in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _add_operator(_function, getattr(ir.IRBuilder, _write))


# Each of these takes the types of its arguments, and gives its signature and what writes its code.
_operation: Any = intrinsic


def _pointer(context: Any, builder: Any, kinds: Any, given: Any) -> Any:
    """To the lanes of an array at an index, or at a tuple of them. Any further indices are 0."""
    array = context.make_array(kinds[0])(context, builder, given[0])
    pairs = [(given[1], kinds[1])]
    if hasattr(kinds[1], "types"):
        pairs = list(zip(cgutils.unpack_tuple(builder, given[1]), kinds[1].types, strict=True))
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    indices += [context.get_constant(types.intp, 0)] * (kinds[0].ndim - len(indices))
    return cgutils.get_item_pointer(context, builder, kinds[0], array, indices)


def _load(builder: Any, pointer: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)


@_operation
def load(_: Any, array: Any, index: Any) -> Any:
    """From `array[index]` on, along the last axis of a C-contiguous array."""
    kind = _Lanes(array.dtype)

    def write(context: Any, builder: Any, called: Any, given: Any) -> Any:
        return _load(builder, _pointer(context, builder, called.args, given), kind.floats)

    return (kind(array, index), write) if array.layout == "C" else None


@_operation
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """The reverse of `load`. A number goes into every lane."""
    kind = _Lanes(array.dtype)

    def write(context: Any, builder: Any, called: Any, given: Any) -> None:
        vector = given[2]
        if values != kind:
            vector = _in_every_lane(builder, context.cast(builder, vector, values, kind.dtype), kind.count)
        pointer = _pointer(context, builder, called.args, given)
        builder.store(vector, builder.bitcast(pointer, kind.floats.as_pointer()), align=4)

    if array.layout == "C":
        return (types.void(array, index, values), write)
    return None


@_operation
def load_or_repeat(_: Any, array: Any, index: Any) -> Any:
    """From an array with lanes as `load` does, or else one number of a plain list for all lanes."""
    kind = _Lanes(array.dtype)

    def write(context: Any, builder: Any, called: Any, given: Any) -> Any:
        pointer = _pointer(context, builder, called.args, given)
        if array.ndim > 1:
            return _load(builder, pointer, kind.floats)
        return _in_every_lane(builder, builder.load(pointer), kind.count)

    return kind(array, index), write


@_operation
def sqrt(_: Any, values: Any) -> Any:
    def write(builder: Any, vector: Any) -> Any:
        name = f"llvm.sqrt.v{values.count}f{values.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector.type, [vector.type]), name)
        return builder.call(function, [vector])

    return values(values), _on_vectors(write)


def _if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_operation
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` in the other lanes."""
    return _kind_among([a, b])(a, b, then, otherwise), _on_vectors(_if_less)


@_operation
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Where either is NaN, b."""
    return _kind_among([a, b])(a, b), _on_vectors(lambda builder, a, b: _if_less(builder, a, b, a, b))


@_operation
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Where either is NaN, b."""
    return _kind_among([a, b])(a, b), _on_vectors(lambda builder, a, b: _if_less(builder, b, a, a, b))


@_operation
def any_less(_: Any, a: Any, b: Any) -> Any:
    """Whether a < b in any lane."""

    def write(builder: Any, a: Any, b: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(a, b), _on_vectors(write)


@_operation
def with_last_bits(_: Any, values: Any, mask: Any, number: Any) -> Any:
    """The same floats, with an integer in place of their bits under the `mask`."""

    def write(context: Any, builder: Any, called: Any, given: Any) -> Any:
        cleared, put = (_in_every_lane(builder, number, values.count) for number in given[1:])
        kept = builder.and_(builder.bitcast(given[0], values.bits), builder.not_(cleared))
        return builder.bitcast(builder.or_(kept, put), values.floats)

    return values(values, types.int64, types.int64), write


@_operation
def octaves(_: Any, values: Any) -> Any:
    """Of positive numbers: log₂ at each power of two, and linear between them. Their bits give it."""
    fraction_bits, bias = (52, 1023) if values.dtype.bitwidth == 64 else (23, 127)

    def write(builder: Any, vector: Any) -> Any:
        def constant(number: int) -> Any:
            return ir.Constant(values.bits, [number] * values.count)

        bits = builder.bitcast(vector, values.bits)
        below = builder.sub(builder.lshr(bits, constant(fraction_bits)), constant(bias + 1))
        below = builder.sitofp(builder.trunc(below, _indices(range(values.count)).type), values.floats)
        one_to_two = builder.or_(builder.and_(bits, constant(2**fraction_bits - 1)), constant(bias << fraction_bits))
        return builder.fadd(below, builder.bitcast(one_to_two, values.floats))

    return values(values), _on_vectors(write)


def _joined(builder: Any, vectors: list[Any]) -> Any:
    while len(vectors) > 1:
        both = _indices(range(2 * vectors[0].type.count))
        vectors = [builder.shuffle_vector(a, b, both) for a, b in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """From a short vector for each lane to lanes for each of its entries.

    Processors interleave cheaply only within 16 bytes, so the rows are that long, and are dealt out to suit.
    """
    size = rows[0].type.count
    count = len(rows)
    vectors = [_joined(builder, rows[start::size]) for start in range(size)]
    halves = [
        _indices(lane - lane % size + first + lane % size // 2 + count * (lane % 2) for lane in range(count))
        for first in (0, size // 2)
    ]
    for _ in range(size.bit_length() - 1):
        pairs = zip(vectors[: size // 2], vectors[size // 2 :], strict=True)
        vectors = [builder.shuffle_vector(a, b, half) for a, b in pairs for half in halves]
    return vectors


@_operation
def piecewise_cubic(_: Any, pieces: Any, table: Any, position: Any) -> Any:
    """`pieces` is (table, interval, power). A position's whole part is the interval, and the rest the variable."""
    short = ir.VectorType(position.floats.element, 128 // position.dtype.bitwidth)

    def write(context: Any, builder: Any, called: Any, given: Any) -> Any:
        start = _pointer(context, builder, called.args, given)
        intervals = builder.fptosi(given[2], _indices(range(position.count)).type)
        variable = builder.fsub(given[2], builder.sitofp(intervals, position.floats))
        starts = builder.mul(intervals, _indices([4] * position.count))
        offsets = [builder.extract_element(starts, ir.IntType(32)(lane)) for lane in range(position.count)]
        rows = [builder.gep(start, [builder.zext(offset, ir.IntType(64))]) for offset in offsets]
        powers = []
        for first in range(0, 4, short.count):
            powers += _transposed(builder, [_load(builder, cgutils.gep(builder, row, first), short) for row in rows])
        value = powers.pop()
        while powers:
            value = builder.fadd(powers.pop(), builder.fmul(value, variable))
        return value

    if pieces.dtype == position.dtype:
        return (position(pieces, table, position), write)
    return None
