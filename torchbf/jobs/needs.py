"""What one sample of a job surely needs on the CPU, worked out before any channel is made.

Every figure is a lower bound, so that nothing is refused that would fit.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import nn

from torchbf import kernels, pilots
from torchbf.channels.multipath import CHANNEL_AXES
from torchbf.frontend import Frontend
from torchbf.jobs.running import is_ours, try_beamformer
from torchbf.memory import check_array, is_out_of_memory

_LARGE_FROM = 2**21  # entries; with a smaller channel and covariance, the real run refuses soon enough
_SOLVE_A_SYSTEM = (pilots.LeastSquares, pilots.LinearMmse, pilots.SparseBayesian, pilots.GaussianMixture)
_SWEEPS = (pilots.BeamSweep, pilots.MultiUserBeamSweep)


def check_channel_fits(shape: Sequence[int], dtype: torch.dtype, samples: int = 1) -> None:
    """Refuse so many channels of a source's ``shape``, if they cannot be held as one tensor."""
    axes = f"users, {CHANNEL_AXES}" if len(shape) > 4 else CHANNEL_AXES
    check_array("the channel" if samples == 1 else "a batch", (samples, *shape[1:]), axes, dtype.itemsize)


def check_beamformer_fits(beamformer: nn.Module, shape: Sequence[int], dtype: torch.dtype) -> None:
    """Refuse a beamformer that could not solve even one channel of a source's ``shape``.

    Where that is large, one of ours is run on an empty batch, in which each array is checked as that of one sample.
    """
    for part in beamformer.modules():
        if is_ours(part) and isinstance(sounding := getattr(part, "sounding", None), pilots.Sounding):
            reader = getattr(part, "estimator", part)
            check_pilots_fit(sounding.frames, sounding.frontend, sounding.rx, type(reader), shape, dtype)
    if max(math.prod(shape[1:]), max(shape[-2:]) ** 2) < _LARGE_FROM or not is_ours(beamformer):
        return
    try:
        with warnings.catch_warnings(), kernels.default_backend("torch"):
            warnings.simplefilter("ignore")
            try_beamformer(beamformer, lambda: torch.empty(0, *shape[1:], dtype=dtype, device="cpu"))
    except (ValueError, TypeError) as error:  # the real run tells any other fault, with its real input
        if is_out_of_memory(error):
            raise


def check_pilots_fit(
    frames: int, tx: Frontend, rx: Frontend | None, reader: type, shape: Sequence[int], dtype: torch.dtype
) -> None:
    """Refuse a sounding that is too long for one channel, or for ``reader``: the class of its estimator or sweep."""
    heard = (*shape[-3:-1], frames, tx.rf_chains)
    check_array(
        "the pilot signal", heard, "subcarriers, receive antennas or users, pilot frames, chains", dtype.itemsize
    )
    beams, rx_chains = frames * tx.rf_chains, 1 if rx is None else rx.rf_chains
    if reader in _SOLVE_A_SYSTEM:
        what = f"with {frames:,} pilot frames, the system of {reader.__name__}"
        check_array(what, (beams * rx_chains,) * 2, "measurements, measurements", 2 * dtype.itemsize)
    elif reader in _SWEEPS:
        check_array(f"with {frames:,} pilot frames, the sweep's overlap", (beams, beams), "beams, beams", 32)
    elif reader is pilots.SimultaneousOmp:
        table = (1 if rx is None else shape[-2], shape[-1], beams * rx_chains)
        what = f"with {frames:,} pilot frames, the table of {reader.__name__}"
        check_array(what, table, "receive antennas, transmit antennas, measurements", dtype.itemsize + 16)
