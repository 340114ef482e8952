"""The interface that solvers and networks share, and the checks behind it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor, nn

from torchbf import kernels
from torchbf.arguments import Adjustable
from torchbf.channels.multipath import Channel, Multipath, check_channel, check_channel_finite, dense, factored
from torchbf.checks import (
    broadcast_positive,
    broadcast_weights,
    check_complex,
    check_count,
    check_finite,
    describe_sample,
    first_index,
)
from torchbf.conversion import as_tensor
from torchbf.design import Design, remind
from torchbf.frontend import Frontend, check_frontend
from torchbf.functional.covariance import transmit_covariance
from torchbf.kernels.work import BEAMFORMER, Workload
from torchbf.kinds import KINDS
from torchbf.tensors import has_values, no_autocast, uncompiled
from torchbf.traits import Described


class _Checked(Described, Adjustable):
    multi_user: ClassVar[bool]
    """Whether the channel's rows are separate users, to be scored with ``user_rates``."""

    link_kind: str | None = None
    """The name of its kind of link, a key of ``torchbf.kinds.KINDS``. None leaves it to ``multi_user``."""

    sample_axes: ClassVar[int] = 3
    """How many of the channel's last axes make one sample."""

    scans_channel: ClassVar[bool] = True
    """False in a solver that saves the search for NaN a pass by calling ``check_covariance`` instead."""

    needs_paths: bool = False
    """Whether a channel tensor is refused, because the design reads the paths themselves."""

    workload: ClassVar[Workload] = BEAMFORMER
    """What it costs with plain torch operations, which decides whether a first call waits for the kernels."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Every beamformer's ``forward`` gets NumPy arrays as tensors, and its design notes the power and noise."""
        args, kwargs = tuple(map(as_tensor, args)), {name: as_tensor(value) for name, value in kwargs.items()}
        return _noted(self, super().__call__(*args, **kwargs), args, kwargs)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """``torch.compile`` leaves the library's own beamformers as they are, and compiles a user's."""
        super().__init_subclass__(**kwargs)
        if cls.__module__.startswith("torchbf.") and "solve" in vars(cls):
            cls.solve = uncompiled(_on_own_backend(vars(cls)["solve"]))  # type: ignore[attr-defined]

    def check_sizes(self, rx: int, tx: int) -> None:
        """Raise if this beamformer cannot serve a channel with ``rx`` rows and ``tx`` columns."""

    @uncompiled
    def _prepare(
        self, channel: Channel, power: float | Tensor, noise: float | Tensor
    ) -> tuple[Channel, Tensor, Tensor]:
        if self.sample_axes > 3:  # a stack of users
            check_complex("channel", channel := dense(channel), KINDS[str(self.link_kind)].axes)
        check_channel(channel)
        if self.needs_paths and not isinstance(channel, Multipath):
            raise TypeError(f"channel must be a Multipath for {type(self).__name__}, got a tensor; use sample_paths")
        self.check_sizes(*channel.shape[-2:])
        batch, sample = channel.shape[: -self.sample_axes], channel.shape[-self.sample_axes :]
        power = broadcast_positive("power", power, batch, channel.device)
        noise = broadcast_positive("noise", noise, batch, channel.device)
        if self.scans_channel:
            self._check_finite(channel)
        if isinstance(channel, Multipath):
            channel = channel.reshape_batch((batch.numel(), *sample[:-3]))
            channel = channel if self.needs_paths else factored(channel)
        else:
            channel = channel.reshape(batch.numel(), *sample).resolve_conj().contiguous()
        return channel, power.reshape(-1), noise.reshape(-1)

    @contextlib.contextmanager
    def _solving(self, channel: Channel) -> Iterator[None]:
        """Around a solve: autocast is off, ``backend`` holds throughout, and NaN is named by the caller's indices."""
        try:
            with no_autocast(channel.device), _own_backend(self), _one_path(self, channel):
                yield
        except ValueError:
            self._check_finite(channel)
            raise

    def _check_finite(self, channel: Channel) -> None:
        if self.sample_axes > 3:
            check_finite("channel", dense(channel), self.sample_axes)
        else:
            check_channel_finite(channel)

    def _finish(self, design: Design, channel: Channel) -> Design:
        """A flat design in the caller's batch shape, marked with its kind."""
        return replace(design, kind=self.link_kind or design.kind).reshape_batch(channel.shape[: -self.sample_axes])

    def extra_repr(self) -> str:
        settings = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return ", ".join(f"{name}={_brief(value)}" for name, value in settings.items() if name != "training")


def _brief(value: Any) -> str:
    return f"<{'×'.join(map(str, value.shape))} tensor>" if isinstance(value, Tensor) and value.ndim else repr(value)


def _own_backend(module: nn.Module) -> contextlib.AbstractContextManager[None]:
    backend = getattr(module, "backend", None)
    known = isinstance(backend, str) and backend in kernels.BACKENDS  # a user's subclass may mean something else by it
    return kernels.default_backend(str(backend) if known else "auto")


def _one_path(module: _Checked, channel: Channel | None) -> contextlib.AbstractContextManager[None]:
    return kernels.one_call(type(module).__name__, channel, module.workload)


def _on_own_backend(solve: Callable[..., Design]) -> Callable[..., Design]:
    """``solve`` may be called without ``forward``."""

    @functools.wraps(solve)
    def call(self: _Checked, *args: Any, **kwargs: Any) -> Design:
        with _own_backend(self), _one_path(self, args[0] if args else kwargs.get("channel")):
            return solve(self, *args, **kwargs)

    return call


@uncompiled
def _noted(module: nn.Module, design: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The design with its notes. Leaving out the power or the noise that a ``start`` was made for gives a warning."""
    given = dict(zip(("power", "noise"), args[1:], strict=False)) | kwargs
    for name in ("power", "noise"):
        if name not in given:
            remind(type(module).__name__, kwargs.get("start"), name)
    return design.made_for(given.get("noise"), given.get("power", 1.0)) if isinstance(design, Design) else design


class Beamformer(_Checked):
    """A single-user beamformer. Subclasses write :meth:`solve` for a checked, flat batch."""

    multi_user = False

    def forward(self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0) -> Design:
        """Design the link.

        Args:
            channel: Complex ``(..., subcarriers, rx, tx)``, or a Multipath.
            power: Transmit power per subcarrier, linear: a float, or a tensor that broadcasts to ``(...)``.
            noise: Noise variance, in the same form and unit.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        with self._solving(channel):
            return self._finish(self.solve(flat, power, noise), channel)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor) -> Design:
        """The design for ``(batch, subcarriers, rx, tx)``; power and noise are float64 ``(batch,)``."""
        raise NotImplementedError(f"{type(self).__name__} must define solve()")


class HybridBeamformer(Beamformer):
    """A single-user beamformer with an analog stage at the transmitter, and optionally at the receiver.

    Args:
        num_streams: Data streams on each subcarrier.
        tx: The transmitter's hardware.
        rx: The receiver's hardware; None is a fully digital receiver.
    """

    sets_switches: ClassVar[bool] = True
    """False in a class that cannot use dynamic subarrays, which are then refused."""

    sets_delays: ClassVar[bool] = True
    """The same for delay lines."""

    def __init__(self, num_streams: int, tx: Frontend, rx: Frontend | None = None) -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)
        self.tx = check_frontend("tx", tx)
        self.rx = None if rx is None else check_frontend("rx", rx)
        for name, frontend in (("tx", tx), ("rx", rx)):
            if frontend is None:
                continue
            frontend.check_plain(type(self).__name__, name, switches=self.sets_switches, delays=self.sets_delays)
            if num_streams > frontend.rf_chains:
                raise ValueError(f"num_streams={num_streams} is more than {name}'s rf_chains={frontend.rf_chains}")

    def check_sizes(self, rx: int, tx: int) -> None:
        self.tx.check_antennas(tx, "tx")
        if self.rx is not None:
            self.rx.check_antennas(rx, "rx")
        check_streams(self.num_streams, rx, tx)


class MultiUserBeamformer(_Checked):
    """A precoder for single-antenna users. Subclasses write :meth:`solve` for a checked, flat batch."""

    multi_user = True
    link_kind: str = "multi-user"

    def forward(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Design:
        """Design the downlink, with one stream per user.

        Args:
            channel: Complex ``(..., subcarriers, users, tx)``, or a Multipath.
            power: Transmit power per subcarrier, linear: a float, or a tensor that broadcasts to ``(...)``.
            noise: Noise variance, in the same form and unit.
            weights: Non-negative priorities that broadcast to ``(..., users)``; None is all equal.
        """
        flat, power, noise = self._prepare(channel, power, noise)
        with self._solving(channel):
            design = self.solve(flat, power, noise, self._prepare_weights(channel, weights))
        return self._finish(design, channel)

    def solve(self, channel: Channel, power: Tensor, noise: Tensor, weights: Tensor) -> Design:
        """The design for ``(batch, subcarriers, users, tx)``; ``weights`` is float64 ``(batch, users)``."""
        raise NotImplementedError(f"{type(self).__name__} must define solve()")

    def _prepare_weights(self, channel: Channel, weights: Tensor | None) -> Tensor:
        shape = (*channel.shape[: -self.sample_axes], KINDS[self.link_kind].num_users(channel.shape) or 0)
        return broadcast_weights(weights, shape, channel.device).reshape(-1, shape[-1])


class MultiUserMimoBeamformer(MultiUserBeamformer):
    """A beamformer for users with several antennas, whose channel is ``(..., users, subcarriers, rx, tx)``.

    Subclasses write :meth:`solve` for a checked, flat and dense batch. The design's ``digital_precoder`` has
    ``users · num_streams`` columns, user after user, and its combiners have an axis of users after the batch's. Streams
    beyond what the chains can carry are zero columns.

    Args:
        num_streams: Data streams for each user.
        tx: The base station's hardware; None is fully digital.
        rx: Each user's hardware; None is fully digital.
    """

    link_kind = "multi-user-mimo"
    sample_axes = 4

    def __init__(self, num_streams: int, tx: Frontend | None = None, rx: Frontend | None = None) -> None:
        super().__init__()
        self.num_streams = check_count("num_streams", num_streams)
        self.tx = None if tx is None else check_frontend("tx", tx)
        self.rx = None if rx is None else check_frontend("rx", rx)

    def check_sizes(self, rx: int, tx: int) -> None:
        for name, frontend, antennas in (("tx", self.tx, tx), ("rx", self.rx, rx)):
            if frontend is not None:
                frontend.check_antennas(antennas, name)


def check_streams(num_streams: int, rx: int, tx: int) -> None:
    """Require an antenna for every stream at each end."""
    if num_streams > min(rx, tx):
        raise ValueError(f"num_streams={num_streams} is more than a channel of {rx} rx × {tx} tx antennas has")


def scaled_covariance(channel: Channel, tx: Frontend, power: Tensor, noise: Tensor) -> Tensor:
    """``(γ²/σ²) F1`` of eq. (19) for a flat batch, outside the autograd graph. It stands in for the search for NaN."""
    gamma_squared = power / tx.num_phase_shifters(channel.shape[-1])
    covariance = transmit_covariance(channel.detach(), (gamma_squared / noise).detach())
    check_covariance(channel, covariance)
    return covariance


def check_covariance(channel: Channel, covariance: Tensor) -> None:
    """Raise for a flat batch whose covariance shows NaN or Inf in the channel, or an overflow."""
    traces = covariance.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
    if has_values(traces) and not (finite := traces < math.inf).all():
        check_channel_finite(channel)
        raise ValueError(
            f"|channel|² · power / noise overflows {channel.dtype}{describe_sample(first_index(~finite)[:1])}; "
            "power and noise are linear, not dB"
        )
