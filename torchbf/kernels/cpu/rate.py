"""The rate behind a combiner (eq. 6) and its gradients, eight subcarriers at a time.

With ``R`` received, ``Q = C T`` an orthonormal basis of the combiner ``C``'s range, ``Y = Qᴴ R`` and
``Z = (I + YᴴY)⁻¹``, the rate is ``−log det Z``. Its gradient is ``2 Q Y Z`` by ``R`` and
``2 (R − Q Y) Z Yᴴ Tᴴ`` by ``C``.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbf.kernels.cpu.compiler import in_place, kernel
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.matrices import (
    EXACT,
    adjoint_product,
    cholesky,
    count_blocks,
    diagonalize,
    gather,
    gram,
    product,
    product_adjoint,
    scatter,
    solve_rows,
)
from torchbf.kernels.cpu.packs import LANES, abs2, fill, if_greater, lane, log1p, real, rsqrt, zeros
from torchbf.kernels.thresholds import RANK_TOLERANCE

_BITS = 1 / math.log(2)
_LOADING = 1 + 16 * torch.finfo(torch.float64).eps


def subcarrier_rates(received: Tensor, combiner: Tensor | None, gradients: bool) -> list[Tensor]:
    """Each complex128 matrix's rate in bit/s/Hz, and its gradients by both arguments, which are empty unless asked."""
    rx, streams = received.shape[-2:]
    combiner = received.new_empty(rx, 0) if combiner is None else combiner
    shapes = [(rx, matrix.shape[-1] * gradients) for matrix in (received, combiner)]
    outputs = [((), torch.float64), *((shape, torch.complex128) for shape in shapes)]
    return launch(_subcarrier_rates, [(received, 2), (combiner, 2)], outputs, cost=40 * rx * streams**2, group=LANES)


@kernel
def _subcarrier_rates(received: Array, combiner: Array, rates: Array, by_received: Array, by_combiner: Array) -> None:
    """A combiner without columns stands for an ideal receiver."""
    (total, rx, streams), outputs = received.shape, combiner.shape[2]
    signal, tall = zeros((rx, streams), 0j), zeros((rx, streams), 0j)
    columns, basis = zeros((rx, outputs), 0j), zeros((rx, outputs), 0j)
    whitener, square = zeros((outputs, outputs), 0j), zeros((outputs, outputs), 0j)
    seen = zeros((outputs, streams), 0j) if outputs else signal
    inner, pulled = zeros((streams, streams), 0j), zeros((outputs, streams), 0j)
    for block in range(count_blocks(total)):
        gather(received, block, signal)
        if outputs:
            gather(combiner, block, columns)
            _whiten(columns, square, whitener)
            product(columns, whitener, basis)
            adjoint_product(basis, signal, seen)
        gram(seen, inner)
        for s in range(streams):
            inner[s, s] = inner[s, s] * _LOADING + 1.0
        cholesky(inner)
        rate = fill(0.0, 0.0)
        for s in range(streams):
            rate += log1p(1.0 / abs2(inner[s, s]) - 1.0)
        for index in range(min(LANES, total - block * LANES)):
            rates[block * LANES + index] = lane(rate, index) * _BITS
        if by_received.shape[2] == 0:
            continue
        if outputs:
            product(basis, seen, tall)
            for i in range(rx):
                for s in range(streams):
                    signal[i, s] -= tall[i, s]
        solve_rows(inner, seen)
        if outputs:
            product(whitener, seen, pulled)
            product_adjoint(signal, pulled, columns)
            scatter(columns, block, 2 * _BITS, by_combiner)
            product(basis, seen, tall)
        scatter(tall if outputs else seen, block, 2 * _BITS, by_received)


@in_place
def _whiten(columns: Array, inner: Array, whitener: Array) -> None:
    """``T``, which drops a direction by its strength among the columns once those have unit length."""
    size = len(inner)
    gram(columns, inner)
    for i in range(size):
        energy = real(inner[i, i])
        scale = if_greater(energy, 0.0, rsqrt(energy), 0.0)
        for j in range(size):
            whitener[i, j] = fill(0.0, whitener)
        whitener[i, i] = fill(scale, whitener)
    for i in range(size):
        for j in range(size):
            inner[i, j] = inner[i, j] * real(whitener[i, i]) * real(whitener[j, j])
    diagonalize(inner, whitener, EXACT)
    for j in range(size):
        value = real(inner[j, j])
        scale = if_greater(value, RANK_TOLERANCE * real(inner[0, 0]), rsqrt(value), 0.0)
        for i in range(size):
            whitener[i, j] *= scale
