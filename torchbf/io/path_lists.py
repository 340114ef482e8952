"""Recognising a ray tracer's path lists, which are easily taken for a channel file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from torchbf.io.files import FileFormatError
from torchbf.io.variables import Variable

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
