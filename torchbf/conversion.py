"""Taking NumPy arrays where tensors are expected."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch


def as_tensor(value: Any) -> Any:
    """A NumPy array as a tensor, which shares its memory where torch can. Anything else is returned as it is."""
    if not isinstance(value, np.ndarray):
        return value
    shareable = value.flags.writeable and value.dtype.isnative and min(value.strides, default=0) >= 0
    return torch.from_numpy(value if shareable else np.array(value, value.dtype.newbyteorder("="), order="C"))
