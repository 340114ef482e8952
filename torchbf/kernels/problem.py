"""The rate to climb, as compiled twins take it."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from torch import Tensor

Problem: TypeAlias = tuple[Tensor, Tensor | None, int, int, bool]
"""The view, the users' weights or None, the streams, the WMMSE iterations, and whether power is a total."""


class MimoProblem(NamedTuple):
    """The same for users with several antennas. If ``reverse``, the view and the matrices have an axis of users."""

    view: Tensor
    weights: Tensor
    streams: int
    iterations: int
    total: bool
    reverse: bool
