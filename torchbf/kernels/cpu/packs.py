"""A SIMD number type for Numba.

A pack is several real or complex numbers in vector registers, with the usual arithmetic. Kernels written as
scalar code on packs work on eight subcarriers at once, which no compiler finds by itself in loops over
4×4 matrices. LLVM maps a pack to whatever vector width the CPU has.

A double-precision pack has ``LANES`` lanes. A single-precision one has twice as many where a register holds
them, so code for either precision asks :func:`lanes`. Operands may be numbers, or packs of one precision;
``transfers`` converts between the two.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 8

_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")

QUICK_RSQRT = _AVX512
"""Whether :func:`rsqrt` is quicker than :func:`sqrt`. Otherwise it is a division after that."""

intrinsic: Any = extending.intrinsic  # its stub cannot describe functions of packs

_FLAGS = ("contract", "nsz")
_INT = ir.IntType(32)
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # √½ as a double

Parts = list[Any]
"""The LLVM vectors of one operand: its real part, then its imaginary part if it has one."""


class Pack(types.Type):
    """The Numba type of ``lanes`` numbers, stored as a vector of real parts and one of imaginary parts."""

    def __init__(self, bits: int, is_complex: bool) -> None:
        self.bits, self.is_complex = bits, is_complex
        self.lanes = 2 * LANES if bits == 32 and _AVX512 else LANES
        super().__init__(name=f"Pack{'C' if is_complex else 'R'}{bits}")

    @property
    def scalar(self) -> Any:
        """The Numba type of one real part."""
        return types.float32 if self.bits == 32 else types.float64

    @property
    def vector(self) -> Any:
        """The LLVM type of all real parts."""
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.lanes)

    @property
    def layout(self) -> Any:
        """The LLVM type of the pack. It is packed, so loads assume no alignment."""
        return ir.LiteralStructType([self.vector] * (1 + self.is_complex), packed=True)


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, pack.layout)


def _is_complex(kind: Any) -> bool:
    return kind.is_complex if isinstance(kind, Pack) else isinstance(kind, types.Complex)


def pack_of(kind: Any) -> Pack:
    """The pack type that holds numbers of a type, or of an array's type."""
    kind = getattr(kind, "dtype", kind)
    if isinstance(kind, Pack):
        return kind
    return Pack(32 if kind in (types.float32, types.complex64) else 64, _is_complex(kind))


def _common(kinds: Sequence[Any]) -> Pack:
    (bits,) = {kind.bits for kind in kinds if isinstance(kind, Pack)} or {64}
    return Pack(bits, any(map(_is_complex, kinds)))


def split(context: Any, builder: Any, value: Any, kind: Any, target: Pack) -> Parts:
    """An operand's vectors. A number fills every lane, in the target's precision."""
    if isinstance(kind, Pack):
        assert kind.bits == target.bits, "packs of two precisions do not mix"
        return [builder.extract_value(value, i) for i in range(1 + kind.is_complex)]
    scalars = [value]
    if _is_complex(kind):
        scalars, kind = [builder.extract_value(value, i) for i in range(2)], kind.underlying_float
    blank, first_lane = target.vector(ir.Undefined), ir.VectorType(_INT, target.lanes)(None)
    cast = (context.cast(builder, scalar, kind, target.scalar) for scalar in scalars)
    return [builder.shuffle_vector(builder.insert_element(blank, x, _INT(0)), blank, first_lane) for x in cast]


def join(builder: Any, parts: Parts, pack: Pack) -> Any:
    """The inverse of :func:`split`."""
    value = pack.layout(None)
    for i, part in enumerate(parts):
        value = builder.insert_value(value, part, i)
    return value


def shuffle(builder: Any, indices: Sequence[int], first: Any, second: Any = None) -> Any:
    """The lanes at ``indices`` of two vectors laid end to end."""
    order = ir.VectorType(_INT, len(indices))(list(indices))
    return builder.shuffle_vector(first, first if second is None else second, order)


def _generator(formula: Callable[..., Parts], working: Pack) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [split(context, builder, value, kind, working) for value, kind in pairs]
        return join(builder, formula(builder, *operands), signature.return_type)

    return generate


def _lanewise(formula: Callable[..., Parts], *kinds: Any, real: bool = False) -> tuple[Any, Any]:
    """An intrinsic's signature and code, for a formula on the operands' parts."""
    working = _common(kinds)
    return (Pack(working.bits, False) if real else working)(*kinds), _generator(formula, working)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    vector = vectors[0].type
    suffix = f"v{vector.count}f{32 if vector.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(vector, [vector] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), vectors)


def _negate(builder: Any, a: Parts) -> Parts:
    return [builder.fneg(part) for part in a]


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    shared = [builder.fadd(x, y, flags=_FLAGS) for x, y in zip(a, b, strict=False)]
    return shared + max(a, b, key=len)[len(shared) :]


def _multiply_add(builder: Any, a: Parts, b: Parts, total: Parts = ()) -> Parts:  # type: ignore[assignment]
    result = dict(enumerate(total))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            factor, part = builder.fneg(x) if i + j == 2 else x, (i + j) % 2
            if part in result:
                result[part] = _call(builder, "fmuladd", factor, y, result[part])
            else:
                result[part] = builder.fmul(factor, y, flags=_FLAGS)
    return [result[part] for part in sorted(result)]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


def _define_operator(operations: Sequence[Any], formula: Callable[..., Parts]) -> None:
    def typer(left: Any, right: Any) -> Pack | None:
        numeric = all(isinstance(kind, Pack | types.Number) for kind in (left, right))
        return _common((left, right)) if numeric and Pack in (type(left), type(right)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _generator(formula, signature.return_type)(context, builder, signature, values)

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for operands in ((Pack, Pack), (Pack, types.Number), (types.Number, Pack)):
            lower_builtin(operation, *operands)(lower)


_define_operator((operator.add, operator.iadd), _add)
_define_operator((operator.sub, operator.isub), lambda builder, a, b: _add(builder, a, _negate(builder, b)))
_define_operator((operator.mul, operator.imul), _multiply_add)
_define_operator((operator.truediv, operator.itruediv), _divide)


@intrinsic
def fma(typing: Any, a: Any, b: Any, total: Any) -> Any:
    """``a·b + total``, in fused operations."""
    return _lanewise(_multiply_add, a, b, total)


@intrinsic
def conj(typing: Any, a: Any) -> Any:
    """The complex conjugate. A number becomes a pack of its own precision."""
    pack = pack_of(a)
    return pack(a), _generator(lambda builder, x: x[:1] + _negate(builder, x[1:]), pack)


@intrinsic
def real(typing: Any, a: Any) -> Any:
    """The real part."""
    return _lanewise(lambda builder, x: x[:1], a, real=True)


@intrinsic
def imag(typing: Any, a: Any) -> Any:
    """The imaginary part of a complex pack."""
    return _lanewise(lambda builder, x: x[1:], a, real=True)


@intrinsic
def abs2(typing: Any, a: Any) -> Any:
    """The squared magnitude."""
    return _lanewise(lambda builder, x: _multiply_add(builder, x, x[:1] + _negate(builder, x[1:]))[:1], a, real=True)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    """The square root of a real pack."""
    return _lanewise(lambda builder, x: [_call(builder, "sqrt", *x)], a)


@intrinsic
def rsqrt(typing: Any, a: Any) -> Any:
    """``1 / √a`` of a real pack, to rounding. It is meaningless at 0."""

    def formula(builder: Any, x: Parts) -> Parts:
        (value,) = x
        one, half = (value.type([constant] * value.type.count) for constant in (1.0, 0.5))
        if not _AVX512 or value.type.count != LANES:
            return [builder.fdiv(one, _call(builder, "sqrt", value))]
        # Two Newton steps from the 14-bit estimate overlap with other work, which the divider's do not.
        mask = ir.IntType(LANES)
        signature = ir.FunctionType(value.type, [value.type, value.type, mask])
        estimate = cgutils.get_or_insert_function(builder.module, signature, "llvm.x86.avx512.rsqrt14.pd.512")
        root = builder.call(estimate, [value, one, mask(-1)])
        for _ in range(2):
            error = _call(builder, "fmuladd", builder.fneg(builder.fmul(value, root)), root, one)
            root = _call(builder, "fmuladd", builder.fmul(root, half), error, root)
        return [root]

    return _lanewise(formula, a)


@intrinsic
def log1p(typing: Any, a: Any) -> Any:
    """``log(1 + a)`` of a real double-precision pack, to rounding. LLVM would call the scalar function for each lane.

    With ``1 + a = 2ⁿ m`` and ``m`` within a factor of √2 from 1, it is ``n log 2 + 2 artanh((m − 1) / (m + 1))``.
    """

    def formula(builder: Any, x: Parts) -> Parts:
        (value,) = x
        real, whole = value.type, ir.VectorType(ir.IntType(64), LANES)

        def all_lanes(constant: float, kind: Any = real) -> Any:
            return kind([constant] * LANES)

        total = builder.fadd(value, all_lanes(1.0))
        bits, fraction_bits = builder.bitcast(total, whole), all_lanes(52, whole)
        exponent = builder.ashr(builder.sub(bits, all_lanes(_ROOT_HALF_BITS, whole)), fraction_bits)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, fraction_bits)), real)
        unscaled = builder.icmp_signed("==", exponent, whole(None))
        excess = builder.select(unscaled, value, builder.fsub(mantissa, all_lanes(1.0)))
        ratio = builder.fdiv(excess, builder.fadd(excess, all_lanes(2.0)))
        square, series = builder.fmul(ratio, ratio), all_lanes(2 / 21)
        for odd in range(19, 0, -2):
            series = _call(builder, "fmuladd", series, square, all_lanes(2 / odd))
        octaves = builder.sitofp(builder.trunc(exponent, ir.VectorType(_INT, LANES)), real)
        result = _call(builder, "fmuladd", octaves, all_lanes(math.log(2)), builder.fmul(ratio, series))
        result = builder.select(builder.fcmp_ordered("<", total, all_lanes(math.inf)), result, total)
        return [builder.select(builder.fcmp_ordered(">", total, real(None)), result, all_lanes(math.nan))]

    return _lanewise(formula, a)


@intrinsic
def if_greater(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, ``then if a > b else otherwise``."""

    def formula(builder: Any, x: Parts, y: Parts, yes: Parts, no: Parts) -> Parts:
        mask, zero = builder.fcmp_ordered(">", x[0], y[0]), [x[0].type(None)]
        pairs = list(zip(yes + zero, no + zero, strict=False))[: max(len(yes), len(no))]
        return [builder.select(mask, first, second) for first, second in pairs]

    return _lanewise(formula, a, b, then, otherwise)


@intrinsic
def fill(typing: Any, value: Any, like: Any) -> Any:
    """A number or pack, as a pack of the kind of ``like``: a number, a pack, or an array of either."""
    pack = pack_of(like)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return join(builder, split(context, builder, values[0], value, pack), pack)

    return pack(value, like), generate


@intrinsic
def lanes(typing: Any, like: Any) -> Any:
    """The lanes in a pack of the kind of ``like``, as a constant."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, pack_of(like).lanes)


def _number(context: Any, builder: Any, scalars: Parts, pack: Pack) -> Any:
    wide = [context.cast(builder, scalar, pack.scalar, types.float64) for scalar in scalars]
    return cgutils.make_anonymous_struct(builder, wide) if pack.is_complex else wide[0]


def _number_type(pack: Pack) -> Any:
    return types.complex128 if pack.is_complex else types.float64


@intrinsic
def lane(typing: Any, pack: Any, index: Any) -> Any:
    """The number in one lane, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = split(context, builder, values[0], pack, pack)
        return _number(context, builder, [builder.extract_element(part, values[1]) for part in parts], pack)

    return _number_type(pack)(pack, index), generate


@intrinsic
def lane_sum(typing: Any, pack: Any) -> Any:
    """The sum over the lanes, in double precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = []
        for part in split(context, builder, values[0], pack, pack):
            for shift in (pack.lanes >> level for level in range(1, pack.lanes.bit_length())):
                part = builder.fadd(
                    shuffle(builder, range(shift), part), shuffle(builder, range(shift, 2 * shift), part)
                )
            sums.append(builder.extract_element(part, _INT(0)))
        return _number(context, builder, sums, pack)

    return _number_type(pack)(pack), generate


@intrinsic
def zeros(typing: Any, shape: Any, like: Any) -> Any:
    """An array of zero packs of the kind of ``like``, aligned to a cache line."""
    pack = pack_of(like)
    kind = types.Array(pack, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, values[0]), shape, strict=True)
        sizes = [context.cast(builder, size, size_type, types.intp) for size, size_type in given]
        strides = [context.get_constant(types.intp, context.get_abi_sizeof(pack.layout))]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 64)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, strides[0], 0)
        array = context.make_array(kind)(context, builder)
        pointer = builder.bitcast(data, pack.layout.as_pointer())
        populate_array(array, pointer, sizes, strides[1:], strides[-1], memory)
        return array._getvalue()

    return kind(shape, like), generate


def item_address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    """The LLVM pointer to an entry of a matrix."""
    matrix = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, matrix, [row, column])


def _lane_addresses(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
    array, row, index = values[:3]
    width = kind.dtype.lanes
    address = item_address(context, builder, kind, array, row, builder.udiv(index, index.type(width)))
    scalars = builder.bitcast(address, kind.dtype.vector.element.as_pointer())
    offset = builder.urem(index, index.type(width))
    parts = range(1 + kind.dtype.is_complex)
    return [builder.gep(scalars, [builder.add(offset, index.type(part * width))]) for part in parts]


@intrinsic
def get(typing: Any, packs: Any, row: Any, index: Any) -> Any:
    """One number from a matrix of packs, each of whose rows is read as a long vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = [builder.load(address) for address in _lane_addresses(context, builder, packs, values)]
        return _number(context, builder, scalars, packs.dtype)

    return _number_type(packs.dtype)(packs, types.intp, types.intp), generate


@intrinsic
def put(typing: Any, packs: Any, row: Any, index: Any, value: Any) -> Any:
    """The inverse of :func:`get`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for part, address in enumerate(_lane_addresses(context, builder, packs, values)):
            scalar = builder.extract_value(values[3], part) if packs.dtype.is_complex else values[3]
            builder.store(context.cast(builder, scalar, types.float64, packs.dtype.scalar), address)

    return types.none(packs, types.intp, types.intp, _number_type(packs.dtype)), generate
