"""Antenna arrays and their steering vectors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbf.checks import check_choice, check_count, check_number
from torchbf.memory import check_array
from torchbf.tensors import has_values

STEERING_COPIES = 6
"""The real numbers that are held at once for each entry of a steering vector while it is made."""


@dataclass(frozen=True)
class UniformArray:
    """A uniform linear array, or with several rows a planar one.

    By default the elements are numbered row after row, from the bottom row up. The last three arguments
    describe other tools' arrays, so that beams are drawn where they really point.

    Args:
        columns: Elements in a row, which lies horizontally.
        rows: Rows, one above the other.
        spacing: Distance between columns, in wavelengths of the carrier.
        row_spacing: Distance between rows; None is the same as ``spacing``.
        order: "row" numbers the elements row after row, and "column" column after column, as Sionna does.
        top_down: The first row is the highest, as in Sionna.
        conjugate: Conjugate the responses. This describes the transmitter of a tool whose paths add
            ``a_rx a_txᵀ``, as Sionna's and DeepMIMO's do, where ours add ``a_rx a_txᴴ``.
    """

    columns: int
    rows: int = 1
    spacing: float = 0.5
    row_spacing: float | None = None
    order: str = "row"
    top_down: bool = False
    conjugate: bool = False

    def __post_init__(self) -> None:
        check_count("columns", self.columns)
        check_count("rows", self.rows)
        check_number("spacing", self.spacing)
        check_choice("order", self.order, ("row", "column"))
        if self.row_spacing is not None:
            check_number("row_spacing", self.row_spacing)

    @property
    def antennas(self) -> int:
        """The number of elements."""
        return self.rows * self.columns

    def steering(
        self,
        azimuth: Tensor,
        elevation: Tensor | None = None,
        squint: Tensor | None = None,
        distance: float | Tensor | None = None,
    ) -> Tensor:
        """Unit-norm responses ``exp(2πj·(x·sin az·cos el + z·sin el)) / √N`` at positions ``x, z`` (eq. 8).

        With a ``distance`` the wavefront is a sphere: each element's phase follows its exact distance from the
        source, and the amplitudes stay equal. As the distance grows, the response tends to the plane wave's.

        Args:
            azimuth: ``(..., paths)``, in radians from broadside.
            elevation: The same shape, in radians above the horizon; None is 0.
            squint: ``(subcarriers,)``, each subcarrier's frequency over the carrier's.
            distance: From the array's centre to the source, in wavelengths of the carrier: a float, or a tensor that
                broadcasts to ``azimuth``. None and infinity give a plane wave.

        Returns:
            ``(..., antennas, paths)``, or ``(..., subcarriers, antennas, paths)`` with ``squint``.
        """
        shape = (*azimuth.shape[:-1], 1 if squint is None else len(squint), self.antennas, *azimuth.shape[-1:])
        entry_bytes = STEERING_COPIES * azimuth.dtype.itemsize
        check_array("making steering vectors", shape, "subcarriers, antennas, directions", entry_bytes, azimuth)
        element = torch.arange(self.antennas, dtype=azimuth.dtype, device=azimuth.device)[:, None]
        if self.order == "row":
            row, column = element // self.columns, element % self.columns
        else:
            row, column = element % self.rows, element // self.rows
        across, height = column * self.spacing, (-row if self.top_down else row) * (self.row_spacing or self.spacing)
        turns = across * azimuth.sin().unsqueeze(-2)
        if elevation is not None:
            turns = turns * elevation.cos().unsqueeze(-2) + height * elevation.sin().unsqueeze(-2)
        if distance is not None:
            radii = (across - across.mean()).square() + (height - height.mean()).square()
            turns = _spherical(turns, radii, _curvature(distance, azimuth).unsqueeze(-2))
        if squint is not None:
            turns = turns.unsqueeze(-3) * squint[:, None, None]
        phase = (-2 if self.conjugate else 2) * math.pi * turns
        scale = 1 / math.sqrt(self.antennas)
        return torch.complex(phase.cos() * scale, phase.sin() * scale)


def _curvature(distance: float | Tensor, azimuth: Tensor) -> Tensor:
    """``1 / distance`` in the shape of ``azimuth``."""
    distance = torch.as_tensor(distance, dtype=azimuth.dtype, device=azimuth.device)
    if has_values(distance) and not (distance > 0).all():
        raise ValueError(f"distance must be positive, in wavelengths, got {distance.min().item()}")
    return distance.reciprocal().expand_as(azimuth)


def _spherical(plane: Tensor, squared_radii: Tensor, curvature: Tensor) -> Tensor:
    """By how many wavelengths each element leads, given its lead in a plane wave and its place from the centre."""
    centre = plane.mean(-2, keepdim=True)
    # This is (r_n² − r²) / r. The form below gives r_n − r without subtracting two long distances.
    excess = curvature * squared_radii - 2 * (plane - centre)
    return centre - excess / (1 + (1 + curvature * excess).clamp(min=0).sqrt())
