"""The options that say how channels are read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class ReadingOptions:
    """How an array becomes channels. These are keywords of ``load_channels``, keys of a config and flags of a command.

    Args:
        layout: The names of the axes, as in "rx tx subcarrier batch", or a key of ``torchbf.io.PRESETS``. For
            a MAT file they are the axes as MATLAB shows them. None takes an array of three or four axes that
            is not MATLAB's to be in our order, with a warning.
        variable: Which array: "H", "data.H", "cells{2}", "users{:}.channel" to stack along a new first axis,
            or "re,im" for separate parts, which may also be words in the names of two files. None takes the only
            likely one, which must have the same name in every file, but for its numbers.
        users: Group this many consecutive users into each sample. It is also the number of users in an axis
            "user*rx" that states no size, as "user*rx=2" does.
        uplink: The file holds uplink channels. Transpose them, by reciprocity, into downlink ones.
        conjugate: The file's model is ``y = hᴴ x``. Conjugate its values, before anything else is done.
        subcarriers: ``K``, for a layout with a ``tap`` axis: ``H[k] = Σ_d h[d] exp(−2πj·k·d/K)``.
        multi_user: The layout's ``user`` axis holds the users of each sample, even beside a receive axis.
            Without a user axis, the rows are the users.
        drop_blocked: Leave out all-zero channels, before users are grouped. ``indices`` of the reader that
            ``open_channels`` returns says which were kept.
        group_seed: With ``users``, group the users at random from this seed.
        centered: With ``subcarriers``, give them in rising frequency, with ``k − K//2`` in the place of ``k``.
            That is the order which delay lines assume. Otherwise they are in the order of the FFT.
    """

    layout: str | None = None
    variable: str | None = None
    users: int | None = None
    uplink: bool = False
    conjugate: bool = False
    subcarriers: int | None = None
    multi_user: bool = False
    drop_blocked: bool = False
    group_seed: int | None = None
    centered: bool = False

    def check(self) -> None:
        """Refuse an option without the one that it needs. Until a file is opened, a stored run may still add that."""
        if self.group_seed is not None and self.users is None:
            raise ValueError("group_seed= (--group-seed) needs users= (--users), the size of a group")
        if self.centered and self.subcarriers is None:
            raise ValueError(
                "centered= (--centered) orders the subcarriers that are made from taps, so it needs subcarriers= "
                "(--subcarriers) and a 'tap' axis; leave it out for a file of subcarriers"
            )


OPTIONS = tuple(field.name for field in fields(ReadingOptions))


def array_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Of a call's arguments, the options that apply once the array is chosen: all but ``variable``."""
    return {name: arguments[name] for name in OPTIONS if name != "variable"}
