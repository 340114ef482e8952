"""Recognising a ray tracer's path lists, which are easily taken for a channel file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from torchbf.io.files import FileFormatError
from torchbf.io.variables import Variable
from torchbf.tensors import has_values

_DEEPMIMO_4_FILE = re.compile(r"(power|phase|delay|ao[ad]_(az|el)|[rt]x_pos|inter(_pos)?|doppler)_t\d+_tx\d+_r\d+")
_EARLIER_DEEPMIMO_ARRAY = re.compile(r"channels\w*(\{\d+\}|\(\d+\))\.(p|ToA)|(CIR|DoA|DoD)_array_full")


def refuse_path_lists(file: Path, variables: Sequence[Variable]) -> None:
    """Refuse a file of a DeepMIMO scenario as it is downloaded."""
    if any(variable.dtype.kind == "c" for variable in variables):
        return
    if _DEEPMIMO_4_FILE.fullmatch(file.stem):
        advice = "pass deepmimo.load(scenario) to torchbf.multipath_from_deepmimo, or save its compute_channels()"
    elif any(_EARLIER_DEEPMIMO_ARRAY.fullmatch(variable.name) for variable in variables):
        advice = "build the channels with DeepMIMO's generator, and save those"
    else:
        return
    raise FileFormatError(f"{file} belongs to a raw DeepMIMO scenario, which holds path lists and no channel; {advice}")


def look_like_path_lists(variables: Sequence[Variable]) -> bool:
    """Whether the names speak of delays and of angles, and no array has the axes of a channel."""
    names = " ".join(variable.name for variable in variables).lower()
    described = re.search(r"delay|toa|tau", names) and re.search(r"ao[ad]|do[ad]|azimuth|theta|phi", names)
    return bool(described) and not any(v.dtype.kind == "c" and len(v.shape) > 2 for v in variables)


def describe_padding(links: Tensor) -> str | None:
    """A warning if one of the ``(links, subcarriers, rx, tx)`` starts with values and ends in zeros, as paths do."""
    if links.shape[1] < 2 or links.device.type != "cpu" or not has_values(links):
        return None
    padded = links[:, 0].ne(0).flatten(1).any(1) & links[:, -1].eq(0).flatten(1).all(1)
    if not padded.any():
        return None
    zeros = int(links[int(padded.nonzero()[0])].eq(0).flatten(1).all(1).sum())
    return (
        f"{zeros} of a channel's {links.shape[1]} subcarriers are all zero, so that axis may hold padded paths or "
        "taps. For DeepMIMO's time-domain array, compute the channels again with freq_domain=1. For taps that are one "
        "sample apart, name the axis 'tap' and give subcarriers= (--subcarriers)"
    )
