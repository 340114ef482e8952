"""Channels from a ray tracer's path lists."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchbf.channels.arrays import UniformArray
from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count, check_finite, check_number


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
    tensors ``(..., paths)``. A power of NaN or −inf marks a slot without a path, as in padded lists.

    Args:
        power_dbm: Power received over the path by one antenna.
        phase_deg: Phase at the carrier.
        delay_s: Delay in seconds.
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
    power = torch.as_tensor(power_dbm, dtype=torch.float64)
    present = power > -torch.inf

    def per_path(name: str, values: Any) -> Tensor:
        values = torch.as_tensor(values, dtype=torch.float64, device=power.device)
        if values.ndim and values.shape != power.shape:
            raise ValueError(f"{name} has shape {tuple(values.shape)}, but power_dbm has {tuple(power.shape)}")
        values = torch.where(present, values, 0.0)
        check_finite(name, values, 1)
        return values

    frequencies = torch.as_tensor(frequencies, dtype=torch.float64, device=power.device)
    squint = None
    if squint_carrier_hz is not None:
        squint = 1 + frequencies / check_number("squint_carrier_hz", squint_carrier_hz)

    def steering(array: UniformArray, end: str, azimuth: Any, elevation: Any) -> Tensor:
        angles = per_path(f"{end}_azimuth_deg", azimuth), per_path(f"{end}_elevation_deg", elevation)
        return array.steering(angles[0].deg2rad(), angles[1].deg2rad(), squint)

    amplitude = 10 ** ((per_path("power_dbm", power) - traced_power_dbm) / 20) * present
    return Multipath(
        torch.polar(
            amplitude * (tx_array.antennas * rx_array.antennas) ** 0.5, per_path("phase_deg", phase_deg).deg2rad()
        ),
        per_path("delay_s", delay_s),
        steering(rx_array, "aoa", aoa_azimuth_deg, aoa_elevation_deg),
        steering(tx_array, "aod", aod_azimuth_deg, aod_elevation_deg),
        frequencies,
    ).to(dtype)
