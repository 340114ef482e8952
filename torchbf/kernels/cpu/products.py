"""A channel's products with thin matrices."""

from __future__ import annotations

from torch import Tensor

from torchbf.kernels.cpu.compiler import kernel
from torchbf.kernels.cpu.launch import Array, launch
from torchbf.kernels.cpu.packs import conj, fill, fma, lanes, put, zeros
from torchbf.kernels.cpu.transfers import load, load_pair, prefetch, store, store_sums

_ROWS_AHEAD = 16  # arrive from memory while eight are multiplied


def effective_channel(channel: Tensor, analog: Tensor) -> Tensor:
    """``H[k] V``."""
    (subcarriers, rx, tx), chains = channel.shape[-3:], analog.shape[-1]
    outputs = [((subcarriers, rx, chains), channel.dtype)]
    return launch(effective_kernel, [(channel, 3), (analog, 2)], outputs, cost=subcarriers * rx * tx * chains)[0]


def combined_channel(channel: Tensor, analog: Tensor) -> Tensor:
    """``Wᴴ H[k]``."""
    (subcarriers, rx, tx), chains = channel.shape[-3:], analog.shape[-1]
    outputs = [((subcarriers, chains, tx), channel.dtype)]
    return launch(combined_kernel, [(channel, 3), (analog, 2)], outputs, cost=subcarriers * rx * tx * chains)[0]


def apply_digital(channel: Tensor, digital: Tensor) -> Tensor:
    """``H[k] V[k]``: each subcarrier is a channel of its own."""
    return effective_channel(channel.unsqueeze(-3), digital).squeeze(-3)


@kernel
def effective_kernel(channel: Array, analog: Array, out: Array) -> None:
    """A real product, in which the four terms of each complex product have a lane each."""
    rows, inner, columns = channel.shape[1] * channel.shape[2], channel.shape[3], out.shape[3]
    like = channel.dtype.type(0).real
    group = lanes(like) // 4
    terms, totals = zeros((inner, (columns + group - 1) // group), like), zeros((8, 1), like)
    for sample in range(len(channel)):
        for m in range(inner):
            for j in range(columns):
                value = analog[sample, m, j]
                put(terms, m, 4 * j, value.real)
                put(terms, m, 4 * j + 1, -value.imag)
                put(terms, m, 4 * j + 2, value.imag)
                put(terms, m, 4 * j + 3, value.real)
        x, y = channel[sample].reshape(rows, inner), out[sample].reshape(rows, columns)
        last = rows - 1
        for r0 in range(0, rows, 8):
            r1, r2, r3, r4 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last), min(r0 + 4, last)
            r5, r6, r7 = min(r0 + 5, last), min(r0 + 6, last), min(r0 + 7, last)
            for j in range(terms.shape[1]):
                a = b = c = d = e = f = g = h = fill(0.0, terms)
                for m in range(inner):
                    prefetch(x, r0 + _ROWS_AHEAD, 8 * m)
                    v = terms[m, j]
                    a, b = fma(load_pair(x, r0, m), v, a), fma(load_pair(x, r1, m), v, b)
                    c, d = fma(load_pair(x, r2, m), v, c), fma(load_pair(x, r3, m), v, d)
                    e, f = fma(load_pair(x, r4, m), v, e), fma(load_pair(x, r5, m), v, f)
                    g, h = fma(load_pair(x, r6, m), v, g), fma(load_pair(x, r7, m), v, h)
                totals[0, 0], totals[1, 0], totals[2, 0], totals[3, 0] = a, b, c, d
                totals[4, 0], totals[5, 0], totals[6, 0], totals[7, 0] = e, f, g, h
                for n in range(8):
                    store_sums(y, min(r0 + n, last), j * group, totals[n, 0])


@kernel
def combined_kernel(channel: Array, analog: Array, out: Array) -> None:
    """:func:`combined_channel` on flat, contiguous arrays."""
    _, subcarriers, rx, tx = channel.shape
    chains = analog.shape[2]
    for sample in range(len(channel)):
        rows, w = channel[sample].reshape(subcarriers * rx, tx), analog[sample]
        results = out[sample].reshape(subcarriers * chains, tx)
        for k in range(subcarriers):
            for i in range(0, tx, lanes(channel)):
                for j in range(0, chains, 4):
                    p, q, r = min(j + 1, chains - 1), min(j + 2, chains - 1), min(j + 3, chains - 1)
                    a = b = c = d = fill(0.0, channel)
                    for m in range(rx):
                        prefetch(rows, (k + 1) * rx + m, i)
                        x = load(rows, k * rx + m, i)
                        a, b = fma(conj(w[m, j]), x, a), fma(conj(w[m, p]), x, b)
                        c, d = fma(conj(w[m, q]), x, c), fma(conj(w[m, r]), x, d)
                    totals = a, b, c, d
                    for n in range(min(4, chains - j)):
                        store(results, k * chains + j + n, i, totals[n])
