"""The channels of Sionna RT and DeepMIMO, kept as their paths. Neither tool is imported."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.channels.arrays import UniformArray
from torchbf.channels.multipath import Multipath


def multipath_from_sionna(
    paths: Any, frequencies: Any, *, normalize_delays: bool = True, dtype: torch.dtype = torch.complex64
) -> Multipath:
    """The channel of Sionna RT's ``paths.cfr(frequencies)`` at the first instant, at its physical scale.

    Orientations, element patterns and polarisations are included, and antennas are numbered as in Sionna. If
    both ends have two polarisations, each of Sionna's paths becomes two.

    Args:
        paths: What Sionna's ``PathSolver`` returns, with its default ``synthetic_array=True``.
        frequencies: ``(subcarriers,)`` in Hz from the carrier; see :func:`subcarrier_frequencies`.
        normalize_delays: Count each link's delays from its first path, as Sionna does by default.
        dtype: complex64 or complex128.

    Returns:
        ``(receivers · transmitters, subcarriers, rx, tx)``, receiver after receiver.
    """
    if not hasattr(paths, "cir"):
        raise TypeError(f"paths must be the Paths that Sionna RT's PathSolver returns, got {type(paths).__name__}")
    if not paths.synthetic_array:
        raise ValueError(
            "with synthetic_array=False every pair of antennas has paths of its own; trace with synthetic_array=True, "
            "or pass paths.cfr(frequencies, out_type='numpy') to torchbf.as_channel with the layout 'sionna-rt'"
        )
    response, delays = paths.cir(normalize_delays=normalize_delays, out_type="numpy")
    matrices = torch.tensor(response[..., 0], dtype=torch.complex128).permute(0, 2, 4, 1, 3).flatten(0, 1)
    delays = _tensor(delays).flatten(0, 1).clamp(min=0)  # a slot without a path has delay −1 and no gain
    if matrices.shape[1] == 0:
        matrices, delays = matrices.new_zeros(len(matrices), 1, *matrices.shape[2:]), delays.new_zeros(len(delays), 1)
    # Sionna gives each path's whole matrix: a plane wave's, times a matrix that couples the polarisations.
    rank = min(len(array.antenna_pattern.patterns) for array in (paths.rx_array, paths.tx_array))
    left, gains, right = torch.linalg.svd(matrices, full_matrices=False)
    rx_steering, tx_steering = (vectors[..., :rank].transpose(1, 2).flatten(2) for vectors in (left, right.mH))
    return Multipath(
        gains[..., :rank].flatten(1).to(torch.complex128),
        delays.repeat_interleave(rank, -1),
        rx_steering,
        tx_steering.resolve_conj(),
        _tensor(frequencies),
    ).to(dtype)


def multipath_from_deepmimo(dataset: Any, params: Any = None, *, dtype: torch.dtype = torch.complex64) -> Multipath:
    """The channel of DeepMIMO 4's ``dataset.compute_channels(params)`` at the first instant.

    As in DeepMIMO, each path's power is divided by the number of subcarriers, and a path that arrives after
    the end of the OFDM symbol is left out. So ``power`` is the transmit power of the whole band, while
    ``noise`` is that of one subcarrier.

    Args:
        dataset: A ``deepmimo.Dataset``, which holds one transmitter and one set of users.
        params: Its ``ChannelParameters``, which are stored in the dataset as ``compute_channels`` stores them.
            None takes those that it has.
        dtype: complex64 or complex128.

    Returns:
        ``(users, selected subcarriers, rx, tx)``. Blocked users are all zero.
    """
    if not hasattr(type(dataset), "compute_channels"):
        pairs = vars(dataset).get("datasets") if hasattr(dataset, "__dict__") else None
        if pairs is None:
            raise TypeError(f"dataset must be a deepmimo.Dataset, got {type(dataset).__name__}")
        if len(pairs) != 1:
            raise ValueError(f"dataset holds {len(pairs)} pairs of transmitter and users; choose one, as in dataset[0]")
        dataset = pairs[0]
    if params is not None:
        dataset.set_channel_params(params)
    params = dataset.ch_params
    ofdm = params["ofdm"]
    if ofdm["rx_filter"] or not params["freq_domain"]:
        raise ValueError(
            "paths describe DeepMIMO's channel only with freq_domain=1 and ofdm.rx_filter=0; for a filtered "
            "channel, pass dataset.compute_channels() to torchbf.as_channel with the layout 'deepmimo'"
        )

    def per_path(name: str) -> Tensor:
        return _tensor(dataset[name])[:, : int(params["num_paths"])]

    # These angles and powers include the arrays' rotations, which may be random, and the element patterns.
    power, delays = per_path("_power_linear_ant_gain"), per_path("delay")
    angles = {end: (per_path(f"_{end}_az_rot"), math.pi / 2 - per_path(f"_{end}_el_rot")) for end in ("aoa", "aod")}
    subcarriers, bandwidth = int(ofdm["subcarriers"]), float(ofdm["bandwidth"])
    present = (power + angles["aoa"][1] + angles["aod"][1]).isfinite() & (delays * bandwidth < subcarriers)

    def steering(antenna: Any, end: str) -> Tensor:
        columns, rows = (int(size) for size in antenna["shape"][:2])
        array = UniformArray(columns, rows, float(antenna["spacing"]), conjugate=end == "aod")
        return array.steering(*(angle.where(present, 0) for angle in angles[end]))

    rx_steering, tx_steering = steering(params["ue_antenna"], "aoa"), steering(params["bs_antenna"], "aod")
    amplitude = (power.where(present, 0) * rx_steering.shape[1] * tx_steering.shape[1] / subcarriers).sqrt()
    return Multipath(
        torch.polar(amplitude, per_path("phase").where(present, 0).deg2rad()),
        delays.where(present, 0),
        rx_steering,
        tx_steering,
        _tensor(ofdm["selected_subcarriers"]).reshape(-1) * bandwidth / subcarriers,
    ).to(dtype)


def _tensor(values: Any) -> Tensor:
    """Either tool's real array, in double precision on the CPU."""
    if isinstance(values, Tensor):
        return values.to("cpu", torch.float64)
    return torch.from_numpy(np.array(values, np.float64))
