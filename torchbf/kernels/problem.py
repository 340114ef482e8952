"""The rate to climb, as compiled twins take it."""

from __future__ import annotations

from typing import TypeAlias

from torch import Tensor

Problem: TypeAlias = tuple[Tensor, Tensor | None, int, int, bool]
"""The view, the users' weights or None, the streams, the WMMSE iterations, and whether power is a total."""
