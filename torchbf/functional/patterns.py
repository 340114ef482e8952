"""Where a beamformer points."""

from __future__ import annotations

from torch import Tensor

from torchbf.channels.arrays import UniformArray
from torchbf.tensors import safe_rsqrt, squared_magnitude


def beam_pattern(
    beamformer: Tensor,
    azimuth: Tensor,
    array: UniformArray | None = None,
    elevation: Tensor | None = None,
    distance: float | Tensor | None = None,
) -> Tensor:
    """Each column's power gain over one isotropic antenna, ``N |aᴴ v|² / ‖v‖²``. Differentiable.

    Args:
        beamformer: A precoder or combiner, ``(..., antennas, columns)``.
        azimuth: ``(angles,)``, in radians from broadside.
        array: The antennas; None is a half-wavelength linear array.
        elevation: ``(angles,)``, in radians; None is the horizon.
        distance: A float or ``(angles,)``, in wavelengths from the array's centre; None is the far field.

    Returns:
        ``(..., angles, columns)``.
    """
    antennas = beamformer.shape[-2]
    array = array or UniformArray(antennas)
    if array.antennas != antennas:
        raise ValueError(f"array has {array.antennas} antennas, but beamformer has {antennas}")
    energy = squared_magnitude(beamformer).sum(-2, keepdim=True)
    steering = array.steering(azimuth, elevation, distance=distance).to(beamformer)
    return antennas * squared_magnitude(steering.mH @ (beamformer * safe_rsqrt(energy, energy > 0)))
