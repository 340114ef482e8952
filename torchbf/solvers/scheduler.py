"""Choosing whom to serve."""

from __future__ import annotations

from torch import Tensor, nn

from torchbf.channels.multipath import Channel, dense
from torchbf.checks import broadcast_positive, broadcast_weights, check_choice, check_complex, check_count, check_finite
from torchbf.functional.mimo.starts import leading_modes
from torchbf.functional.scheduling import greedy_users
from torchbf.kinds import KINDS
from torchbf.tensors import no_autocast, widen


class GreedyScheduler(nn.Module):
    """Picks a slot's users from a pool, one at a time, by the weighted sum rate that they would reach together.

    That rate is a fully digital array's with MMSE beams and equal power on each user's strongest modes, so one choice
    serves any beamformer. The same users are served on all subcarriers.

    Args:
        num_users: How many to pick.
        kind: "multi-user" for channels ``(..., subcarriers, pool, tx)``, or "multi-user-mimo" for
            ``(..., pool, subcarriers, rx, tx)``.
        num_streams: For each user.
    """

    def __init__(self, num_users: int, kind: str = "multi-user", num_streams: int = 1) -> None:
        super().__init__()
        self.num_users, self.num_streams = check_count("num_users", num_users), check_count("num_streams", num_streams)
        self.kind = check_choice("kind", kind, [name for name, known in KINDS.items() if "users" in known.axes])

    def forward(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Tensor:
        """The chosen users' places in the pool, ``(..., num_users)``. ``weights`` is ``(..., pool)``."""
        kind, channel = KINDS[self.kind], dense(channel)
        check_complex("channel", channel, kind.axes)
        check_finite("channel", channel, len(kind.axes))
        stacked = kind.stacked(channel.detach())
        *batch, pool = stacked.shape[:-3]
        if self.num_users > pool:
            raise ValueError(f"num_users={self.num_users} is more than the pool of {pool} users")
        streams = min(self.num_streams, *stacked.shape[-2:])
        power = broadcast_positive("power", power, batch, channel.device) / (self.num_users * streams)
        amplitude = (power / broadcast_positive("noise", noise, batch, channel.device)).sqrt()
        weights = broadcast_weights(weights, (*batch, pool), channel.device)
        with no_autocast(channel.device):
            rows = widen(stacked).transpose(-4, -3) * amplitude[..., None, None, None, None]
            rows = rows if rows.shape[-2] == 1 else leading_modes(rows, rows @ rows.mH, streams)
            return greedy_users(rows, weights, self.num_users)

    def select(self, channel: Channel, users: Tensor) -> Tensor:
        """The channel of the users ``(..., n)`` alone, as a beamformer takes it."""
        return KINDS[self.kind].select_users(dense(channel), users)

    def extra_repr(self) -> str:
        return f"num_users={self.num_users}, kind={self.kind!r}, num_streams={self.num_streams}"
