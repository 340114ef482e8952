"""Other tools' channels, in our axis order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbf.io.collection import open_collection, open_variable
from torchbf.io.files import PathLike
from torchbf.io.folders import find_files, is_one_file
from torchbf.io.formats import tensor_to_array
from torchbf.io.reader import ChannelReader
from torchbf.io.variables import Variable, in_memory, is_numeric


def load_channels(
    path: PathLike | Sequence[PathLike],
    layout: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    uplink: bool = False,
    dtype: torch.dtype | None = None,
    conjugate: bool = False,
    subcarriers: int | None = None,
    multi_user: bool = False,
    drop_blocked: bool = False,
    group_seed: int | None = None,
    centered: bool = False,
) -> Tensor:
    """Read .mat, .npy, .npz, .h5 or .pt files as ``(batch, subcarriers, rx, tx)``, at their own scale.

    Several single-antenna users give ``(batch, subcarriers, users, tx)``, and users with several antennas
    ``(batch, users, subcarriers, rx, tx)``.

    Args:
        path: A file. Or a folder, a pattern such as "run/h_*.mat", or a list of files: their samples follow
            one another in the natural order of the names, in which "h2" comes before "h10".
        layout: The names of the axes, as in "rx tx subcarrier batch", or a key of ``torchbf.io.PRESETS``. For
            a MAT file they are the axes as MATLAB shows them. None takes an array of three or four axes that
            is not MATLAB's to be in our order, with a warning.
        variable: Which array: "H", "data.H", "cells{2}", "users{:}.channel" to stack along a new first axis,
            or "re,im" for separate parts, which may also be words in the names of two files. None takes the only
            likely one, which must have the same name in every file, but for its numbers.
        users: Group this many consecutive users into each sample. It is also the number of users in an axis
            "user*rx" that states no size, as "user*rx=2" does.
        uplink: The file holds uplink channels. Transpose them, by reciprocity, into downlink ones.
        dtype: complex64 or complex128. None follows the file.
        conjugate: The file's model is ``y = hᴴ x``. Conjugate its values, before anything else is done.
        subcarriers: ``K``, for a layout with a ``tap`` axis: ``H[k] = Σ_d h[d] exp(−2πj·k·d/K)``.
        multi_user: The layout's ``user`` axis holds the users of each sample, even beside a receive axis.
            Without a user axis, the rows are the users.
        drop_blocked: Leave out all-zero channels, before users are grouped. ``indices`` of the reader that
            :func:`open_channels` returns says which were kept.
        group_seed: With ``users``, group the users at random from this seed.
        centered: With ``subcarriers``, give them in rising frequency, with ``k − K//2`` in the place of ``k``.
            That is the order which delay lines assume. Otherwise they are in the order of the FFT.
    """
    return open_channels(
        path,
        layout,
        variable,
        users=users,
        uplink=uplink,
        dtype=dtype,
        conjugate=conjugate,
        subcarriers=subcarriers,
        multi_user=multi_user,
        drop_blocked=drop_blocked,
        group_seed=group_seed,
        centered=centered,
    ).read()


def open_channels(
    path: PathLike | Sequence[PathLike],
    layout: str | None = None,
    variable: str | Sequence[str] | None = None,
    *,
    users: int | None = None,
    uplink: bool = False,
    dtype: torch.dtype | None = None,
    conjugate: bool = False,
    subcarriers: int | None = None,
    multi_user: bool = False,
    drop_blocked: bool = False,
    group_seed: int | None = None,
    centered: bool = False,
) -> ChannelReader:
    """As :func:`load_channels`, for reading a range of samples at a time."""
    options: dict[str, Any] = {"conjugate": conjugate, "subcarriers": subcarriers, "multi_user": multi_user}
    options |= {"drop_blocked": drop_blocked, "group_seed": group_seed, "centered": centered}
    files = find_files(path)
    if is_one_file(path):
        return ChannelReader(open_variable(files[0], variable), layout, users, uplink, dtype, str(path), **options)
    arrays, used = open_collection(files, variable)
    where = used[0] if len(used) == 1 else f"{len(used):,} files, {used[0]} to {used[-1]}"
    reader = ChannelReader(arrays, layout, users, uplink, dtype, where, **options)
    reader.files = used
    return reader


def as_channel(
    array: Any,
    layout: str,
    *,
    users: int | None = None,
    uplink: bool = False,
    dtype: torch.dtype | None = None,
    conjugate: bool = False,
    subcarriers: int | None = None,
    multi_user: bool = False,
    drop_blocked: bool = False,
    group_seed: int | None = None,
    centered: bool = False,
) -> Tensor:
    """Rearrange an array or tensor into ``(batch, subcarriers, rx, tx)``.

    The keywords and the result are those of :func:`load_channels`. A tensor keeps its device and its gradient.
    """
    options: dict[str, Any] = {"conjugate": conjugate, "subcarriers": subcarriers, "multi_user": multi_user}
    options |= {"drop_blocked": drop_blocked, "group_seed": group_seed, "centered": centered}
    if not isinstance(array, Tensor):
        array = np.asarray(array)
        if not is_numeric(array.dtype):
            raise TypeError(f"array must be numeric, got dtype {array.dtype}")
        return ChannelReader(in_memory("array", array), layout, users, uplink, dtype, "array", **options).read()
    stored = tensor_to_array(torch.zeros((), dtype=array.dtype, device="cpu")).dtype
    variable = Variable("array", tuple(array.shape), stored, lambda box: tensor_to_array(array[box]))
    return ChannelReader(variable, layout, users, uplink, dtype, "array", **options).from_tensor(array)
