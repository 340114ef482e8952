"""Saying how strong the channels were, since a forgotten link budget gives plausible wrong rates."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from torchbf.io.variables import Array
from torchbf.units import linear_to_db

_PLAUSIBLE_SNR_DB = (-20, 80)


def report_levels(gains: Array, snrs: Sequence[float], say: Callable[[str], None] = print) -> None:
    """Count the blocked users, and warn if none of the ratios of power to noise gives a plausible SNR."""
    gains = gains.astype(np.float64).ravel()
    say(f"Blocked (all-zero) users: {np.sum(gains == 0):,} of {len(gains):,}, counted with rate 0")
    if not gains.any():
        return
    low, high = (linear_to_db(float(np.median(gains[gains > 0]) * snr)) for snr in (min(snrs), max(snrs)))
    span = f"{low:.1f} dB" if low == high else f"{low:.1f} to {high:.1f} dB"
    say(f"Median SNR with full array gain: {span}")
    if high < _PLAUSIBLE_SNR_DB[0] or low > _PLAUSIBLE_SNR_DB[1]:
        cause = "include path loss, and need a link budget" if high < 0 else "are normalised, and need no link budget"
        warnings.warn(
            f"an SNR of {span} is implausible: these channels probably {cause}. Check the SNR, or power and noise",
            stacklevel=1,
        )
