"""Channels from a ray tracer's path lists."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.channels.arrays import UniformArray
from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count, check_finite, check_number, first_index
from torchbf.tensors import has_values

_PADDED_DELAY = -1.0  # Sionna's mark for a slot without a path


def subcarrier_frequencies(num_subcarriers: int, bandwidth_hz: float) -> Tensor:
    """Offsets from the carrier in Hz: ``(k − K // 2) · bandwidth / K``."""
    index = torch.arange(check_count("num_subcarriers", num_subcarriers), dtype=torch.float64)
    return (index - num_subcarriers // 2) * check_number("bandwidth_hz", bandwidth_hz) / num_subcarriers


def multipath_from_rays(
    *,
    power_dbm: Any,
    phase_deg: Any,
    delay_s: Any,
    aod_azimuth_deg: Any,
    aoa_azimuth_deg: Any,
    aod_elevation_deg: Any = 0.0,
    aoa_elevation_deg: Any = 0.0,
    tx_array: UniformArray,
    rx_array: UniformArray,
    frequencies: Any,
    traced_power_dbm: float = 30.0,
    squint_carrier_hz: float | None = None,
    dtype: torch.dtype = torch.complex64,
) -> Multipath:
    """The channel in which a path adds ``10^((power − traced power)/20) e^(j·phase) e^(−2πj·f·delay) a_rx a_txᴴ``.

    The entries of ``a`` have modulus 1, so the channel has its physical scale. Path values are arrays or
    tensors ``(..., paths)``. A power of NaN or −inf, or a delay of −1, marks a slot without a path, as in
    padded lists. Impossible values are refused by name. The transmit response is conjugated, which in Sionna
    and DeepMIMO it is not: for those, use :func:`multipath_from_sionna` and :func:`multipath_from_deepmimo`.

    Args:
        power_dbm: Power received over the path by one antenna.
        phase_deg: Phase at the carrier.
        delay_s: Delay in seconds, counted from any instant, so it may be negative.
        aod_azimuth_deg: Departure, from the array's broadside.
        aoa_azimuth_deg: Arrival, from the array's broadside.
        aod_elevation_deg: Departure, above the horizon. For a zenith angle pass ``90 − zenith``.
        aoa_elevation_deg: Arrival, above the horizon.
        tx_array: The transmitter's antennas.
        rx_array: The receiver's antennas.
        frequencies: ``(subcarriers,)`` in Hz from the carrier; see :func:`subcarrier_frequencies`.
        traced_power_dbm: The transmit power that the ray tracer assumed. With 30, ``power_dbm − 30`` is the
            path gain in dB.
        squint_carrier_hz: The carrier frequency, to make the steering vectors depend on the subcarrier.
        dtype: complex64 or complex128.
    """
    as_gain = (
        f"; a complex gain g has power_dbm = 20 * log10(abs(g)) {traced_power_dbm:+g} and phase_deg = degrees(angle(g))"
    )
    power = _real("power_dbm", power_dbm, None, as_gain)

    def shaped(name: str, values: Any) -> Tensor:
        values = _real(name, values, power.device, as_gain * (name == "phase_deg"))
        if values.ndim and values.shape != power.shape:
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but power_dbm has {tuple(power.shape)}")
        return values

    present = (power > -torch.inf) & (shaped("delay_s", delay_s) != _PADDED_DELAY)

    def per_path(name: str, values: Any) -> Tensor:
        values = torch.where(present, shaped(name, values), 0.0)
        check_finite(name, values, 1)
        return values

    frequencies = _real("frequencies", frequencies, power.device)
    delays, phases = per_path("delay_s", delay_s), per_path("phase_deg", phase_deg)
    _check_delays(delays, frequencies)
    _check_powers(per_path("power_dbm", power), present & (delays == 0) & (phases == 0), traced_power_dbm)
    squint = _squint(frequencies, squint_carrier_hz)

    def steering(array: UniformArray, end: str, azimuth: Any, elevation: Any) -> Tensor:
        name = f"{end}_elevation_deg"
        azimuth, elevation = per_path(f"{end}_azimuth_deg", azimuth), per_path(name, elevation)
        # A right angle that was computed in single precision may be a little more than 90°.
        _refuse(name, elevation, elevation.abs() > 90.001, "an elevation lies within ±90°; pass 90 − zenith angle")
        return array.steering(azimuth.deg2rad(), elevation.deg2rad(), squint)

    amplitude = 10 ** ((per_path("power_dbm", power) - traced_power_dbm) / 20) * present
    return Multipath(
        torch.polar(amplitude * (tx_array.antennas * rx_array.antennas) ** 0.5, phases.deg2rad()),
        delays,
        steering(rx_array, "aoa", aoa_azimuth_deg, aoa_elevation_deg),
        steering(tx_array, "aod", aod_azimuth_deg, aod_elevation_deg),
        frequencies,
    ).to(dtype)


def _real(name: str, values: Any, device: torch.device | None, advice: str = "") -> Tensor:
    if values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values):
        raise TypeError(f"{name} must be real, got complex values{advice}")
    return torch.as_tensor(values, dtype=torch.float64, device=device)


def _refuse(name: str, values: Tensor, faulty: Tensor, reason: str) -> None:
    if has_values(faulty) and faulty.any():
        index = first_index(faulty)
        raise ValueError(f"{name}{list(index)} is {values[index].item():g}, but {reason}")


def _check_delays(delays: Tensor, frequencies: Tensor) -> None:
    # Delays in taps are fine beside frequencies in cycles per tap, which are below 1.
    too_long = (delays.abs() >= 1) & (frequencies.abs() > 1e3).any()
    _refuse("delay_s", delays, too_long, "no path takes a second or more; convert the delays to seconds")


def _check_powers(power: Tensor, blank: Tensor, traced_dbm: float) -> None:
    """Catch lists that are padded with zeros, and linear gains. ``blank`` marks paths without delay or phase."""
    listed = power != 0
    if not (has_values(power) and listed.any()):
        return
    if power[listed].max() < -40:
        _refuse("power_dbm", power, blank & ~listed, "that is padding beside these paths; mark empty slots with NaN")
    if ((power[listed] > 0) & (power[listed] < 0.1)).all():
        warnings.warn(
            f"every power_dbm is between 0 and 0.1; if they are linear gains g, give 10 * log10(g) {traced_dbm:+g} for "
            f"ratios of power, or 20 * log10(g) {traced_dbm:+g} for amplitudes. For watts, give 10 * log10(g) +30",
            stacklevel=3,
        )


def _squint(frequencies: Tensor, carrier: float | None) -> Tensor | None:
    """Each subcarrier's frequency over the carrier's, if there is squint."""
    advice = "frequencies are offsets from the carrier in Hz, so subtract the carrier from absolute ones"
    if carrier is None:
        if (
            has_values(frequencies)
            and frequencies.numel()
            and frequencies.min() > (frequencies.max() / 2).clamp(min=1e9)
        ):
            warnings.warn(f"{advice}; otherwise each path's phase at the carrier counts twice", stacklevel=3)
        return None
    ratio = frequencies / check_number("squint_carrier_hz", carrier)
    _refuse("frequencies", frequencies, ratio.abs() > 0.75, f"squint_carrier_hz is {carrier:g}; {advice}")
    return 1 + ratio
