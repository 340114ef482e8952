"""Decibels and link budgets. The conversions take floats, arrays or tensors."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchbf.checks import check_level, check_number

BOLTZMANN = 1.380649e-23
"""In J/K."""

Value = TypeVar("Value", float, Tensor, np.ndarray)


def db_to_linear(db: Value) -> Value:
    """The power ratio of a level in dB."""
    return 10.0 ** (db / 10)


def linear_to_db(ratio: Value) -> Value:
    """A power ratio in dB; 0 gives −inf."""
    with np.errstate(divide="ignore"):
        logarithm: Any = ratio.log10() if isinstance(ratio, Tensor) else np.log10(ratio)
    return 10 * logarithm


def dbm_to_watts(dbm: Value) -> Value:
    """A power in dBm, in watts."""
    return db_to_linear(dbm - 30)


def watts_to_dbm(watts: Value) -> Value:
    """A power in watts, in dBm."""
    return linear_to_db(watts) + 30


def thermal_noise(bandwidth_hz: float, noise_figure_db: float = 0.0, temperature_k: float = 290.0) -> float:
    """``k T B F`` in watts. For ``noise``, the bandwidth is that of one subcarrier."""
    density = BOLTZMANN * check_number("temperature_k", temperature_k) * db_to_linear(noise_figure_db)
    return density * check_number("bandwidth_hz", bandwidth_hz)


def link_budget(
    snr_db: float | None = None, power_dbm: float | None = None, noise_dbm: float | None = None, default_db: float = 0.0
) -> tuple[float, float]:
    """Linear ``(power, noise)``, from their ratio in dB or from both in dBm."""
    if (power_dbm is None) != (noise_dbm is None) or (snr_db is not None and power_dbm is not None):
        raise ValueError("give either the SNR in dB (snr_db), or both power and noise in dBm (power_dbm, noise_dbm)")
    for name, level in (("snr_db", snr_db), ("power_dbm", power_dbm), ("noise_dbm", noise_dbm)):
        if level is not None:
            check_level(name, level)
    if power_dbm is not None and noise_dbm is not None:
        return dbm_to_watts(power_dbm), dbm_to_watts(noise_dbm)
    return db_to_linear(default_db if snr_db is None else snr_db), 1.0
