"""The turns of both ends of a single-user link, a few samples at a time, so that their channels stay in cache.

It is plain NumPy around the kernels of the views and of the climb, and compiles nothing of its own.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbf.kernels.cpu.analog import describe
from torchbf.kernels.cpu.ascent import BEST, ascent_kernel, jacobi_tolerance, step_table
from torchbf.kernels.cpu.digital import basis_kernel
from torchbf.kernels.cpu.gradient import Objective
from torchbf.kernels.cpu.launch import Array, memory_of
from torchbf.kernels.cpu.products import combined_kernel, effective_kernel
from torchbf.kernels.problem import Turn
from torchbf.kernels.threads import run_batch
from torchbf.kernels.thresholds import COMBINER_RANK_TOLERANCE, RANK_TOLERANCE
from torchbf.memory import allocate_shared

_CACHED_BYTES = 2**20  # of the subcarriers that a turn looks at
_MOST_AT_ONCE = 32  # samples; beyond that a call's overhead no longer counts


def take_turns(
    channel: Tensor, precoder: Tensor, combiner: Tensor, snr: Tensor, streams: int, total: bool, turns: Sequence[Turn]
) -> tuple[Tensor, Tensor, Tensor]:
    """Both analog matrices of a flat batch after the turns, and their rate on the last turn's subcarriers."""
    (samples, band, rx, tx), tolerance = channel.shape, jacobi_tolerance(channel.dtype)
    channels, snrs = memory_of(channel), np.ascontiguousarray(memory_of(snr), np.float64)
    arrange = np.conjugate if channel.is_conj() else np.asarray
    (precoder, at_tx), (combiner, at_rx) = _copy(precoder), _copy(combiner)
    rate, rates = allocate_shared((samples,), torch.float64)
    widths = [len(range(band)[turn.subcarriers]) for turn in turns]
    group = max(1, min(samples, _MOST_AT_ONCE, _CACHED_BYTES // (min(widths) * rx * tx * channels.itemsize)))
    plans = [
        (
            _steps(tuple(turn.step_sizes), turn.momentum, group),
            (Objective(streams, 0, total, width, tolerance, 1), True, None, None),
            describe(turn.frontend, rx if turn.receives else tx),
        )
        for turn, width in zip(turns, widths, strict=True)
    ]

    def work(share: slice) -> None:
        for first in range(share.start, min(share.stop, samples), group):
            own, held = slice(first, min(first + group, share.stop)), None
            ends, energy = (at_tx[own], at_rx[own]), snrs[own]
            no_weights = np.empty((len(energy), 0))
            for turn, (steps, objective, hardware) in zip(turns, plans, strict=True):
                if turn.subcarriers != held:
                    held, part = turn.subcarriers, arrange(channels[own, turn.subcarriers], order="C")
                moving = ends[turn.receives]
                view = (_receiver_view if turn.receives else _transmitter_view)(part, ends[not turn.receives], energy)
                # The kernel has read a sample's start before it writes the result, and leaves the gradient alone.
                results = moving, rates[own], moving
                ascent_kernel(view, moving, no_weights, steps[: len(view)], *results, *objective, *hardware, BEST, 0)

    cost = sum(width * (rx * tx + 8 * tx * len(turn.step_sizes)) for turn, width in zip(turns, widths, strict=True))
    run_batch(work, samples, cost * precoder.shape[-1])
    return precoder, combiner, rate


@functools.lru_cache(maxsize=64)
def _steps(step_sizes: tuple[float, ...], momentum: float, samples: int) -> Array:
    return step_table(step_sizes, momentum)[None].repeat(samples, 0)


def _copy(matrix: Tensor) -> tuple[Tensor, Array]:
    tensor, array = allocate_shared(matrix.shape, matrix.dtype)
    array[...] = matrix.numpy(force=True)
    return tensor, array


def _transmitter_view(channel: Array, combiner: Array, snr: Array) -> Array:
    basis = np.empty_like(combiner)
    view = np.empty((*channel.shape[:2], combiner.shape[-1], channel.shape[-1]), channel.dtype)
    basis_kernel(combiner, snr, basis, COMBINER_RANK_TOLERANCE)
    combined_kernel(channel, basis, view)
    return view


def _receiver_view(channel: Array, precoder: Array, snr: Array) -> Array:
    basis, effective = np.empty_like(precoder), np.empty((*channel.shape[:3], precoder.shape[-1]), channel.dtype)
    basis_kernel(precoder, snr, basis, RANK_TOLERANCE)
    effective_kernel(channel, basis, effective)
    return np.conjugate(effective.swapaxes(-2, -1), order="C")
