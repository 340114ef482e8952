"""Several users, each with a channel of its own from a single-user model."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from torchbf.channels.arrays import UniformArray
from torchbf.channels.model import ChannelModel
from torchbf.channels.multipath import Multipath
from torchbf.checks import check_count
from torchbf.memory import check_array


@dataclass(frozen=True)
class IndependentUsers(ChannelModel):
    """Users whose channels are independent draws from one model.

    ``sample`` gives ``(slots, subcarriers, users, tx)`` if the model has one receive antenna, and otherwise
    ``(slots, users, subcarriers, rx, tx)``. Every user has the model's mean gain.

    Args:
        model: A single-user model, such as ``ClusteredChannel(num_rx=1)``.
        num_users: Users in each slot.
    """

    model: ChannelModel
    num_users: int = 4

    def __post_init__(self) -> None:
        check_count("num_users", self.num_users)
        if not isinstance(self.model, ChannelModel):
            raise TypeError(f"model must be a channel model, such as ClusteredChannel(num_rx=1), got {self.model!r}")
        if (kind := self.model.link_kind) not in (None, "single-user"):
            raise ValueError(f"model must be of a single user, but {type(self.model).__name__} is {kind}")

    @property
    def link_kind(self) -> str:
        return "multi-user" if self.model.sample_paths(0, torch.Generator()).shape[-2] == 1 else "multi-user-mimo"

    @property
    def tx_array(self) -> UniformArray | None:
        """The base station's antennas, if the model names them."""
        return getattr(self.model, "tx_array", None)

    def draw(self, num_samples: int, generator: torch.Generator | None) -> Multipath:
        """Paths come user after user."""
        users = self.model.draw(num_samples * self.num_users, generator)
        stacked = users.reshape_batch((num_samples, self.num_users))
        return as_rows(stacked) if stacked.shape[-2] == 1 else stacked


def as_rows(users: Multipath) -> Multipath:
    """One-antenna channels with the batch axes ``(slots, users)``, as the rows of one channel for each slot."""
    # The user axis goes next to the paths, past the subcarrier axis that beam squint adds.
    rx_steering, tx_steering = users.rx_steering.movedim(1, -2), users.tx_steering.movedim(1, -2)
    sizes = (*rx_steering.shape[:-3], *users.gains.shape[1:2], *users.gains.shape[1:])
    check_array("joining the users' paths", sizes, "users, users, paths", users.dtype.itemsize, users.gains)
    owner = torch.eye(users.gains.shape[1], dtype=users.dtype, device=users.device).unsqueeze(-1)
    return Multipath(
        users.gains.flatten(1),
        users.delays.flatten(1),
        (owner * rx_steering).flatten(-2),
        tx_steering.flatten(-2),
        users.frequencies,
    )
