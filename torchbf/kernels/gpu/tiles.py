"""Complex arithmetic on tiles in registers.

A complex tile is a pair of real ones with the axes (matrices, rows, columns), each padded with zeros to a power of
two. Axes of length 1 broadcast.
"""

import triton
import triton.language as tl


@triton.jit
def axes(size: tl.constexpr) -> tuple:
    """The row and the column indices of square matrices."""
    return tl.arange(0, size)[None, :, None], tl.arange(0, size)[None, None, :]


@triton.jit
def load(pointer: tl.tensor, offsets: tl.tensor, inside: tl.tensor, dtype: tl.constexpr) -> tuple:
    """The complex numbers at ``offsets``, and zeros where not ``inside``."""
    entries = pointer + 2 * offsets
    return tl.load(entries, inside, 0.0).to(dtype), tl.load(entries + 1, inside, 0.0).to(dtype)


@triton.jit
def store(pointer: tl.tensor, offsets: tl.tensor, inside: tl.tensor, value: tl.tuple) -> None:
    """Write complex numbers, after every thread's earlier reads and before its later ones."""
    entries = pointer + 2 * offsets
    tl.debug_barrier()
    tl.store(entries, value[0], inside)
    tl.store(entries + 1, value[1], inside)
    tl.debug_barrier()


@triton.jit
def scaled(a: tl.tuple, factor: tl.tensor) -> tuple:
    """``a · factor`` for a real factor."""
    return a[0] * factor, a[1] * factor


@triton.jit
def add_product(total: tl.tuple, a: tl.tuple, b: tl.tuple) -> tuple:
    """``total + a · b``, entry by entry."""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@triton.jit
def abs2(a: tl.tuple) -> tl.tensor:
    """``|a|²``."""
    return a[0] * a[0] + a[1] * a[1]


@triton.jit
def transposed(values: tl.tensor) -> tl.tensor:
    """Real matrices, transposed."""
    return tl.permute(values, (0, 2, 1))


@triton.jit
def adjoint(a: tl.tuple) -> tuple:
    """``aᴴ``."""
    return tl.permute(a[0], (0, 2, 1)), -tl.permute(a[1], (0, 2, 1))


@triton.jit
def take(a: tl.tuple, index: tl.tensor, axis: tl.constexpr) -> tuple:
    """The entries at ``index`` along an axis. ``index`` has the shape of the result."""
    return tl.gather(a[0], index, axis), tl.gather(a[1], index, axis)


@triton.jit
def product(a: tl.tuple, b: tl.tuple, size: tl.tensor) -> tuple:
    """``a @ b`` for square tiles that hold matrices of ``size`` rows."""
    total = (tl.zeros_like(a[0]), tl.zeros_like(a[0]))
    for inner in range(size):
        index = tl.full(a[0].shape, 0, tl.int32) + inner
        total = add_product(total, take(a, index, 2), take(b, index, 1))
    return total


@triton.jit
def inverse_or_zero(value: tl.tensor) -> tl.tensor:
    """``1 / value`` where it is positive, and 0 elsewhere."""
    return tl.where(value > 0, 1.0 / tl.where(value > 0, value, 1.0), 0.0)


@triton.jit
def log1p(value: tl.tensor) -> tl.tensor:
    """``log(1 + value)`` for ``value ≥ 0``, with the rounding of the sum taken back."""
    rounded = 1.0 + value
    return tl.where(rounded == 1.0, value, tl.log(rounded) * value * inverse_or_zero(rounded - 1.0))
