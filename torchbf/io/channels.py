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
from torchbf.io.options import array_options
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
    ``(batch, users, subcarriers, rx, tx)``. :class:`torchbf.io.ReadingOptions` describes the other arguments.

    Args:
        path: A file. Or a folder, a pattern such as "run/h_*.mat", or a list of files: their samples follow
            one another in the natural order of the names, in which "h2" comes before "h10".
        dtype: complex64 or complex128. None follows the file.
    """
    return open_channels(**locals()).read()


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
    options: dict[str, Any] = array_options(locals()) | {"dtype": dtype}
    files = find_files(path)
    if is_one_file(path):
        return ChannelReader(open_variable(files[0], variable), where=str(path), **options)
    arrays, used = open_collection(files, variable)
    where = used[0] if len(used) == 1 else f"{len(used):,} files, {used[0]} to {used[-1]}"
    reader = ChannelReader(arrays, where=where, **options)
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
    options: dict[str, Any] = array_options(locals()) | {"dtype": dtype, "where": "array"}
    if not isinstance(array, Tensor):
        array = np.asarray(array)
        if not is_numeric(array.dtype):
            raise TypeError(f"array must be numeric, got dtype {array.dtype}")
        return ChannelReader(in_memory("array", array), **options).read()
    stored = tensor_to_array(torch.zeros((), dtype=array.dtype, device="cpu")).dtype
    variable = Variable("array", tuple(array.shape), stored, lambda box: tensor_to_array(array[box]))
    return ChannelReader(variable, **options).from_tensor(array)
