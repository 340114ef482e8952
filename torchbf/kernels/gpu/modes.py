"""The single-user rate of an effective channel, its derivative ``S``, and the change of that derivative.

A subcarrier's rows are taken as vectors ``x``. Then ``Σ x xᴴ`` is the transpose of ``EᴴE``, and each row of ``S`` is a
chains × chains matrix times ``x``.
"""

import triton
import triton.language as tl

from torchbf.kernels import thresholds
from torchbf.kernels.gpu.factor import diagonalize, ranks
from torchbf.kernels.gpu.matrices import SLAB, outer_sum, transform
from torchbf.kernels.gpu.tiles import adjoint, axes, inverse_or_zero, log1p, product, scaled, transposed

_GAIN_TOLERANCE = tl.constexpr(thresholds.GAIN_TOLERANCE)
_DISTINCT = tl.constexpr(thresholds.DISTINCT_EPSILONS * 2.0**-52)


@triton.jit
def mode_slopes(
    slope: tl.tensor,
    white: tl.tensor,
    gains_memory: tl.tensor,
    sizes: tl.tuple,
    streams: tl.tensor,
    factor: tl.tensor,
    total: tl.constexpr,
    block: tl.constexpr,
    width: tl.constexpr,
) -> tl.tensor:
    """Set ``slope`` to ``factor · S``, and return the sum of the subcarriers' rates in nats.

    ``white`` and ``slope`` have ``sizes``: subcarriers, rows and chains. If power is a ``total``, a first pass puts
    every gain into ``gains_memory`` to find the common water level.
    """
    subcarriers, _, chains = sizes
    if total:
        for first in range(0, subcarriers, block):
            index, column = first + tl.arange(0, block)[:, None, None], tl.arange(0, width)[None, None, :]
            found = _modes(white, _rows(first, sizes, block), streams, width)[2]
            tl.store(gains_memory + index * chains + column, found, (index < subcarriers) & (column < chains))
        tl.debug_barrier()
        best, level = _common_level(gains_memory, subcarriers * chains, subcarriers)
    rates = tl.zeros((block, 1, width), tl.float64)
    for first in range(0, subcarriers, block):
        rows = _rows(first, sizes, block)
        _values, vectors, gains = _modes(white, rows, streams, width)
        shares = _shares(gains, best, level) if total else _water_filling(gains)
        rates += log1p(shares * gains)
        weighted = scaled(vectors, factor * shares / (1.0 + shares * gains))
        transform(slope, product(weighted, adjoint(vectors), chains), white, rows)
    return tl.sum(rates)


@triton.jit
def slope_changes(
    slope: tl.tensor,
    slope_change: tl.tensor,
    white: tl.tensor,
    white_change: tl.tensor,
    sizes: tl.tuple,
    streams: tl.tensor,
    factor: tl.tensor,
    share: tl.tensor,
    block: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Set ``slope`` as :func:`mode_slopes` does, and ``slope_change`` to its change plus ``share`` times itself."""
    subcarriers, _, chains = sizes
    row, column = axes(width)
    for first in range(0, subcarriers, block):
        rows = _rows(first, sizes, block)
        values, vectors, gains = _modes(white, rows, streams, width)
        shares = _water_filling(gains)
        slopes = factor * shares / (1.0 + shares * gains)
        half = product(product(adjoint(vectors), outer_sum(white_change, white, rows, width), chains), vectors, chains)
        mirrored = adjoint(half)
        change = (half[0] + mirrored[0], half[1] + mirrored[1])

        # The gains move along the diagonal, and the power follows them.
        gain_change = tl.sum(tl.where(row == column, change[0], 0.0), 1, keep_dims=True)
        active = (shares > 0).to(tl.float64)
        sinking = gain_change * inverse_or_zero(gains * gains) * active
        mean = tl.sum(sinking, 2, keep_dims=True) * inverse_or_zero(tl.sum(active, 2, keep_dims=True))
        growth = 1.0 + shares * gains
        own = factor * ((sinking - mean) * active - shares * shares * gain_change) / (growth * growth) + share * slopes

        # Off it, the directions turn.
        gaps = values - transposed(values)
        distinct = tl.abs(gaps) > _DISTINCT * tl.max(tl.abs(values), 2, keep_dims=True)
        inner = scaled(change, tl.where(distinct, (slopes - transposed(slopes)) / tl.where(distinct, gaps, 1.0), 0.0))
        inner = (tl.where(row == column, own, inner[0]), inner[1])

        transform(slope_change, product(product(vectors, inner, chains), adjoint(vectors), chains), white, rows)
        weighting = product(scaled(vectors, slopes), adjoint(vectors), chains)
        transform(slope_change, weighting, white_change, rows, True)
        transform(slope, weighting, white, rows)


@triton.jit
def _rows(first: tl.tensor, sizes: tl.tuple, block: tl.constexpr) -> tuple:
    """The rows on a block of subcarriers, as the vectors of :func:`outer_sum`."""
    subcarriers, rows, chains = sizes
    index = first + tl.arange(0, block)[:, None, None]
    return index * rows * chains, index < subcarriers, chains, 1, rows, chains


@triton.jit
def _modes(white: tl.tensor, rows: tl.tuple, streams: tl.tensor, width: tl.constexpr) -> tuple:
    """All eigenvalues, their vectors, and the eigenvalues again with zeros for all but the ``streams`` largest."""
    values, vectors = diagonalize(outer_sum(white, white, rows, width))
    leading = (ranks(values, rows[2]) >= rows[2] - streams) & (tl.arange(0, width)[None, None, :] < rows[2])
    return values, vectors, tl.where(leading, tl.maximum(values, 0.0), 0.0)


@triton.jit
def _floors(gains: tl.tensor, best: tl.tensor) -> tuple:
    """Which gains are more than rounding error, and their floors above the lowest."""
    usable = gains > _GAIN_TOLERANCE * best
    return usable, tl.where(usable, (best - gains) * inverse_or_zero(gains) * inverse_or_zero(best), 0.0)


@triton.jit
def _shares(gains: tl.tensor, best: tl.tensor, level: tl.tensor) -> tl.tensor:
    usable, floors = _floors(gains, best)
    return tl.where(usable, tl.maximum(level - floors, 0.0), 0.0)


@triton.jit
def _water_filling(gains: tl.tensor) -> tl.tensor:
    """Unit power over each row of gains. The level is the lowest that any set of the lowest floors gives."""
    best = tl.max(gains, 2, keep_dims=True)
    usable, floors = _floors(gains, best)
    row, column = axes(gains.shape[2])
    under = usable & ((floors <= transposed(floors)) | (row == column))
    volumes = 1.0 + tl.sum(tl.where(under, floors, 0.0), 2, keep_dims=True)
    levels = volumes * inverse_or_zero(tl.sum(under.to(tl.float64), 2, keep_dims=True))
    return _shares(gains, best, tl.min(levels, 1, keep_dims=True))


@triton.jit
def _common_level(gains: tl.tensor, count: tl.tensor, budget: tl.tensor) -> tuple:
    """The largest of ``count`` gains, and the water level, which falls until all floors that count are under it."""
    best = tl.zeros((), tl.float64)
    for first in range(0, count, SLAB):
        index = first + tl.arange(0, SLAB)
        best = tl.maximum(best, tl.max(tl.load(gains + index, index < count, 0.0)))
    level, covered, falling = tl.full((), float("inf"), tl.float64), count + 1, count > 0
    while falling:
        volume, now = budget.to(tl.float64), 0 * count
        for first in range(0, count, SLAB):
            index = first + tl.arange(0, SLAB)
            usable, floors = _floors(tl.load(gains + index, index < count, 0.0), best)
            under = usable & (floors < level)
            volume, now = volume + tl.sum(tl.where(under, floors, 0.0)), now + tl.sum(under.to(tl.int32))
        level, covered, falling = volume * inverse_or_zero(now.to(tl.float64)), now, now < covered
    return best, level
