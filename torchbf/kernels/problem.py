"""The rate to climb, as compiled twins take it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from torchbf.checks import check_at_most, check_count, check_shapes
from torchbf.frontend import Frontend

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


class Turn(NamedTuple):
    """One end's climb with free phases on some subcarriers, while the other end is held."""

    receives: bool
    frontend: Frontend
    subcarriers: slice
    step_sizes: Sequence[float] = ()
    momentum: float = 0.0


def check_problem(problem: Problem | MimoProblem, analog: Tensor) -> None:
    """Require an analog matrix, weights and streams that fit the view."""
    view, weights, streams = problem[:3]
    if not isinstance(problem, MimoProblem):
        check_shapes(
            view=(view, "subcarriers rows antennas"), analog=(analog, "antennas chains"), weights=(weights, "rows?")
        )
        if weights is None:
            check_at_most("num_streams", streams, analog.shape[-1], f"chains of analog of shape {tuple(analog.shape)}")
        return
    each = "users " if problem.reverse else ""
    check_shapes(
        view=(view, f"{each}subcarriers rows antennas"),
        analog=(analog, f"{each}antennas chains"),
        weights=(weights, "users"),
    )
    check_count("num_streams", streams)
    if not problem.reverse and view.shape[-2] % problem.weights.shape[-1]:
        raise ValueError(
            f"weights of shape {tuple(problem.weights.shape)} do not fit view of shape {tuple(view.shape)}: "
            "the users must share its rows equally"
        )
