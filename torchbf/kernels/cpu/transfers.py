"""Moving numbers between plain complex arrays and packs, which is also where their precision changes.

Matrices are contiguous. A pack may reach beyond the end of a row: those lanes read as zero, and are not written.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from torchbf.kernels.cpu.packs import Pack, intrinsic, item_address, join, pack_of, shuffle, split

_DOUBLE = Pack(64, True)
_INT, _INDEX, _BYTES = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
_CACHE_LINE = 64


def _resize(builder: Any, vector: Any, element: Any) -> Any:
    if vector.type.element == element:
        return vector
    convert = builder.fpext if element == ir.DoubleType() else builder.fptrunc
    return convert(vector, ir.VectorType(element, vector.type.count))


def _vector_at(builder: Any, address: Any, element: Any, count: int) -> Any:
    return builder.load(builder.bitcast(address, ir.VectorType(element, count).as_pointer()), align=4)


def _separate(builder: Any, interleaved: Any, valid: Any, pack: Pack) -> Any:
    """The pack of the first ``valid`` numbers in a vector of alternating real and imaginary parts."""
    indices = ir.VectorType(_INT, pack.lanes)
    limit = builder.insert_element(indices(None), builder.trunc(valid, _INT), _INT(0))
    mask = builder.icmp_signed("<", indices(list(range(pack.lanes))), shuffle(builder, [0] * pack.lanes, limit))
    parts = (shuffle(builder, range(part, 2 * pack.lanes, 2), interleaved) for part in range(2))
    resized = (_resize(builder, part, pack.vector.element) for part in parts)
    return join(builder, [builder.select(mask, part, pack.vector(None)) for part in resized], pack)


def _row_remainder(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    shape = context.make_array(kind)(context, builder, values[0]).shape
    return builder.sub(builder.extract_value(shape, 1), values[2])


def _loader(matrix: Any, pack: Pack) -> Any:
    element = pack_of(matrix).vector.element

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[0])
        address, valid = (
            item_address(context, builder, matrix, *values),
            _row_remainder(context, builder, matrix, values),
        )
        # Reading on into the next row is harmless. Only the matrix's last numbers need a copy.
        inside = builder.icmp_unsigned(
            "<=", builder.gep(address, [_INDEX(pack.lanes)]), builder.gep(array.data, [array.nitems])
        )
        copy = cgutils.alloca_once(builder, ir.VectorType(element, 2 * pack.lanes))
        with builder.if_then(builder.not_(inside), likely=False):
            cgutils.raw_memcpy(builder, copy, address, valid, array.itemsize)
        source = builder.select(inside, address, builder.bitcast(copy, address.type))
        return _separate(builder, _vector_at(builder, source, element, 2 * pack.lanes), valid, pack)

    return pack(matrix, types.intp, types.intp), generate


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The pack that starts at ``matrix[row, column]``, in the matrix's precision."""
    return _loader(matrix, pack_of(matrix))


@intrinsic
def load_double(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """:func:`load` in double precision, which is ``LANES`` numbers."""
    return _loader(matrix, _DOUBLE)


def _across(matrices: Any, pack: Pack) -> Any:
    element = pack_of(matrices).vector.element

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(matrices)(context, builder, values[0])
        count = builder.extract_value(array.shape, 0)
        pieces = []
        for offset in range(pack.lanes):
            index = builder.add(values[1], _INDEX(offset))
            index = builder.select(builder.icmp_signed("<", index, count), index, values[1])
            address = cgutils.get_item_pointer(context, builder, matrices, array, [index, *values[2:]])
            pieces.append(_vector_at(builder, address, element, 2))
        while len(pieces) > 1:
            order = range(2 * pieces[0].type.count)
            pieces = [shuffle(builder, order, *pair) for pair in zip(pieces[::2], pieces[1::2], strict=True)]
        return _separate(builder, pieces[0], builder.sub(count, values[1]), pack)

    return pack(matrices, types.intp, types.intp, types.intp), generate


@intrinsic
def load_across(typing: Any, matrices: Any, first: Any, row: Any, column: Any) -> Any:
    """``matrices[first : first + LANES, row, column]`` in double precision. Lanes past the last matrix are zero."""
    return _across(matrices, _DOUBLE)


@intrinsic
def load_across_unconverted(typing: Any, matrices: Any, first: Any, row: Any, column: Any) -> Any:
    """:func:`load_across` in the matrices' precision, which may be more than ``LANES`` of them."""
    return _across(matrices, pack_of(matrices))


@intrinsic
def load_pair(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """A real pack in which the real and imaginary part of one entry alternate."""
    pack = Pack(pack_of(matrix).bits, False)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = _vector_at(builder, item_address(context, builder, matrix, *values), pack.vector.element, 2)
        return join(builder, [shuffle(builder, [0, 1] * (pack.lanes // 2), pair)], pack)

    return pack(matrix, types.intp, types.intp), generate


@intrinsic
def load_lane(typing: Any, packs: Any, row: Any, index: Any) -> Any:
    """``get`` from a matrix of real packs, in their own precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = item_address(context, builder, packs, values[0], values[1], _INDEX(0))
        return builder.load(builder.gep(builder.bitcast(start, packs.dtype.vector.element.as_pointer()), [values[2]]))

    return packs.dtype.scalar(packs, types.intp, types.intp), generate


def _write(context: Any, builder: Any, matrix: Any, values: Any, interleaved: Any) -> None:
    vector = _resize(builder, interleaved, pack_of(matrix).vector.element)
    address, valid = (
        item_address(context, builder, matrix, *values[:3]),
        _row_remainder(context, builder, matrix, values),
    )
    with builder.if_else(builder.icmp_signed(">=", valid, _INDEX(vector.type.count // 2)), likely=True) as (
        whole,
        part,
    ):
        with whole:
            builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)
        with part:
            size = context.get_abi_sizeof(address.type.pointee)
            cgutils.raw_memcpy(builder, address, cgutils.alloca_once_value(builder, vector), valid, size)


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, pack: Any) -> Any:
    """The inverse of :func:`load` and of :func:`load_double`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = [lane + part * pack.lanes for lane in range(pack.lanes) for part in range(2)]
        _write(
            context, builder, matrix, values, shuffle(builder, order, *split(context, builder, values[3], pack, pack))
        )

    return types.none(matrix, types.intp, types.intp, pack), generate


@intrinsic
def store_sums(typing: Any, matrix: Any, row: Any, column: Any, pack: Any) -> Any:
    """Store a complex number for every four lanes ``a, b, c, d`` of a real pack: ``(a + b) + j(c + d)``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = split(context, builder, values[3], pack, pack)
        even, odd = (shuffle(builder, range(start, pack.lanes, 2), vector) for start in range(2))
        _write(context, builder, matrix, values, builder.fadd(even, odd))

    return types.none(matrix, types.intp, types.intp, pack), generate


@intrinsic
def prefetch(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start fetching what :func:`load` would read. The place may lie outside the matrix."""
    pack = pack_of(matrix)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_BYTES, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0i8")
        address = builder.bitcast(item_address(context, builder, matrix, *values), _BYTES)
        for offset in range(0, context.get_abi_sizeof(pack.layout), _CACHE_LINE):
            # For reading, into the second-level cache, as data.
            builder.call(function, [builder.gep(address, [_INDEX(offset)]), _INT(0), _INT(2), _INT(1)])

    return types.none(matrix, types.intp, types.intp), generate
