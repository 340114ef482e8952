"""A channel's products with thin matrices."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbf.kernels.cpu.launch import Array, kernel, launch
from torchbf.kernels.cpu.packs import LANES, fill, fma, load, store
from torchbf.kernels.cpu.tiles import TILE, accumulate, tiled


def effective_channel(channel: Tensor, analog: Tensor) -> Tensor:
    """``H[k] V``."""
    subcarriers, rx, tx = channel.shape[-3:]
    chains = analog.shape[-1]
    inputs = [(_interleaved(channel), 3), (analog, 2)]
    outputs = [((subcarriers, rx, 2 * chains), channel.dtype.to_real())]
    (result,) = launch(_effective_channel, inputs, outputs, cost=subcarriers * rx * tx * chains)
    return torch.view_as_complex(result.unflatten(-1, (chains, 2)))


def combined_channel(channel: Tensor, analog: Tensor) -> Tensor:
    """``Wᴴ H[k]``."""
    subcarriers, rx, tx = channel.shape[-3:]
    chains = analog.shape[-1]
    inputs = [(_interleaved(channel), 3), (_interleaved(analog), 2)]
    outputs = [((subcarriers, chains, tx), channel.dtype)]
    return launch(_combined_channel, inputs, outputs, cost=subcarriers * rx * tx * chains)[0]


def _interleaved(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()).flatten(-2)


def apply_digital(channel: Tensor, digital: Tensor) -> Tensor:
    """``H[k] V[k]``."""
    shape = (*channel.shape[-3:-1], digital.shape[-1])
    cost = 8 * channel.shape[-3:].numel() * digital.shape[-1]
    return launch(_apply_digital, [(channel, 3), (digital, 3)], [(shape, channel.dtype)], cost=cost)[0]


@kernel
def _effective_channel(channel: Array, analog: Array, out: Array) -> None:
    """A real product on interleaved parts, in which each entry of ``analog`` is a 2×2 block."""
    rows, inner, columns = channel.shape[1] * channel.shape[2], channel.shape[3], out.shape[3]
    blocks = np.zeros((inner, (columns + LANES - 1) // LANES * LANES), channel.dtype)
    edge = np.zeros((1, LANES), channel.dtype)
    for sample in range(len(channel)):
        for i in range(analog.shape[1]):
            for j in range(analog.shape[2]):
                value = analog[sample, i, j]
                blocks[2 * i, 2 * j], blocks[2 * i, 2 * j + 1] = value.real, value.imag
                blocks[2 * i + 1, 2 * j], blocks[2 * i + 1, 2 * j + 1] = -value.imag, value.real
        x, y = channel[sample].reshape(rows, inner), out[sample].reshape(rows, columns)
        # Eight rows from eight stretches of the matrix: the prefetcher then follows eight long streams.
        stretch = (rows + 7) // 8
        for i in range(stretch):
            r0, r1, r2, r3 = (
                i,
                min(i + stretch, rows - 1),
                min(i + 2 * stretch, rows - 1),
                min(i + 3 * stretch, rows - 1),
            )
            r4, r5 = min(i + 4 * stretch, rows - 1), min(i + 5 * stretch, rows - 1)
            r6, r7 = min(i + 6 * stretch, rows - 1), min(i + 7 * stretch, rows - 1)
            for j in range(0, columns, LANES):
                a = b = c = d = e = f = g = h = fill(0.0, x)
                for m in range(inner):
                    v = load(blocks, m, j)
                    a, b, c, d = (fma(x[r0, m], v, a), fma(x[r1, m], v, b), fma(x[r2, m], v, c), fma(x[r3, m], v, d))
                    e, f, g, h = (fma(x[r4, m], v, e), fma(x[r5, m], v, f), fma(x[r6, m], v, g), fma(x[r7, m], v, h))
                for row, total in ((r0, a), (r1, b), (r2, c), (r3, d), (r4, e), (r5, f), (r6, g), (r7, h)):
                    if j + LANES <= columns:
                        store(y, row, j, total)
                    else:
                        store(edge, 0, 0, total)
                        for m in range(columns - j):
                            y[row, j + m] = edge[0, m]


@kernel
def _combined_channel(channel: Array, analog: Array, out: Array) -> None:
    """A real product on interleaved parts, whose 2×2 blocks are the four terms of each complex sum."""
    rx, width, parts = channel.shape[2], channel.shape[3], analog.shape[2]
    like = channel[0, 0, 0]
    left, right, terms = tiled(1, rx, parts, like)[0], tiled(1, rx, width, like)[0], tiled(1, parts + 2, width, like)[0]
    for sample in range(len(channel)):
        for m in range(rx):
            for j in range(parts):
                left[m, j] = analog[sample, m, j]
        for k in range(channel.shape[1]):
            terms[:] = 0
            if width % TILE:
                for m in range(rx):
                    for i in range(width):
                        right[m, i] = channel[sample, k, m, i]
            accumulate(left, right if width % TILE else channel[sample, k], rx, parts, width, False, terms)
            for j in range(parts // 2):
                for i in range(width // 2):
                    real = terms[2 * j, 2 * i] + terms[2 * j + 1, 2 * i + 1]
                    out[sample, k, j, i] = complex(real, terms[2 * j, 2 * i + 1] - terms[2 * j + 1, 2 * i])


@kernel
def _apply_digital(channel: Array, digital: Array, out: Array) -> None:
    for sample in range(len(channel)):
        for k in range(channel.shape[1]):
            for i in range(channel.shape[2]):
                for j in range(digital.shape[3]):
                    total = channel[sample, k, i, 0] * digital[sample, k, 0, j]
                    for m in range(1, channel.shape[3]):
                        total += channel[sample, k, i, m] * digital[sample, k, m, j]
                    out[sample, k, i, j] = total
