"""The classical channel estimators. Each turns :class:`Measurements` into a channel tensor."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.arguments import Adjustable
from torchbf.channels.model import ChannelModel
from torchbf.channels.multipath import check_channel, check_channel_finite, dense
from torchbf.checks import check_choice, check_count
from torchbf.conversion import as_tensor
from torchbf.functional import recovery
from torchbf.functional.detection import atom_evidence, faded_atoms, shrunk
from torchbf.functional.linalg import eigh
from torchbf.functional.sounding import Measurements, Sensing, strongest_taps
from torchbf.io import load_channels
from torchbf.tensors import per_sample, safe_rsqrt, squared_magnitude, widen

_WORKING_ENTRIES = 2**23  # the most coefficients that are held at once; a single user's grid has thousands of atoms
_TRAINING_SEED = 7_654_321  # far from the small seeds with which test channels are drawn
_SAMPLES_AT_ONCE = 16
_ALIKE = 100  # training rows whose powers differ by more have path loss, and say nothing about the next one's
_FAINT = 0.25  # of the mean energy; random sounding of a quarter of the antennas has no weaker direction


class Estimator(nn.Module):
    """An estimator that describes the channel by atoms. Subclasses write :meth:`atoms` and :meth:`recover`.

    Args:
        taps: None estimates all subcarriers with one set of atoms. A number estimates so many of the strongest delay
            taps, each with atoms of its own, and sets the others to zero. That is better where clusters differ in
            both delay and direction, and costs that many times as much.
    """

    _shrinks = False  # towards zero, where the pilots show little but noise; a subclass of one's own stays as it is
    _weak_gain = 0.0  # the mean power of an entry that nine in ten training rows reach, if there were any

    def __init__(self, taps: int | None = None) -> None:
        super().__init__()
        self.taps = None if taps is None else check_count("taps", taps)

    def atoms(self, end: str, antennas: int, like: Tensor) -> Tensor:
        """The atoms of the end "tx" or "rx", as the rows of ``(count, antennas)``, with ``like``'s dtype and device."""
        raise NotImplementedError(f"{type(self).__name__} must define atoms()")

    def recover(self, snapshots: Tensor, responses: Tensor) -> Tensor:
        """The atoms' gains, as the functions of ``functional.recovery`` give them."""
        raise NotImplementedError(f"{type(self).__name__} must define recover()")

    def forward(self, measurements: Measurements, one_receiver: bool = False) -> Tensor:
        """The estimate, ``(batch, subcarriers, rows, tx)`` in the channel's unit.

        Args:
            measurements: From a :class:`Sounding`.
            one_receiver: The rows are the antennas of one receiver, which see the same paths, and not separate users.
        """
        values, sensing = measurements.whitened()
        batch, rows, subcarriers, _ = values.shape
        count, shrink = self._tap_count(subcarriers), self._shrinks and measurements.shrink
        # (batch, groups, subcarriers, the rows of a group, measurements)
        grouped = values.transpose(1, 2).unsqueeze(1) if one_receiver else values.unsqueeze(3)
        if count is None:
            taps, to_subcarriers = grouped.flatten(2, 3).unsqueeze(2), None
        else:
            taps, to_subcarriers = strongest_taps(grouped.flatten(3), count)
            taps = taps.unflatten(3, grouped.shape[3:])
        channel, evidence = self._estimate(taps.flatten(0, 2), sensing, shrink)
        channel = channel.unflatten(0, taps.shape[:3])
        if evidence is not None:
            expected = self._weak_gain / per_sample(measurements.noise, measurements.noise, 2)
            channel = shrunk(channel, evidence.reshape(taps.shape[:3]), taps, grouped.flatten(2), sensing, expected)
        if to_subcarriers is None:
            channel = channel.squeeze(2).unflatten(2, grouped.shape[2:4]).flatten(3)
        else:
            channel = to_subcarriers @ channel.flatten(3)
        channel = channel.transpose(1, 2).reshape(batch, subcarriers, rows * sensing.rx.shape[1], sensing.tx.shape[1])
        return channel * per_sample(measurements.noise, channel, 3).sqrt().to(channel.dtype.to_real())

    def _tap_count(self, subcarriers: int) -> int | None:
        """How many delay taps are estimated one by one; None takes all subcarriers together."""
        return self.taps

    def _estimate(self, snapshots: Tensor, sensing: Sensing, shrink: bool) -> tuple[Tensor, Tensor | None]:
        """``(n, snapshots, rx, tx)`` for ``(n, snapshots, measurements)``, and for ``shrink`` the evidence ``(n,)``."""
        rx_antennas, tx_atoms = sensing.rx.shape[1], self.atoms("tx", sensing.tx.shape[1], snapshots)
        rx_atoms = snapshots.new_ones(1, 1) if rx_antennas == 1 else self.atoms("rx", rx_antennas, snapshots)
        responses = sensing.responses(rx_atoms, tx_atoms)
        dictionary, parts, evidence = recovery.Responses(responses), [], []
        for part in snapshots.split(max(1, _WORKING_ENTRIES // (len(responses) * max(snapshots.shape[-2:])))):
            gains = self.recover(part, responses)
            if shrink:
                gains = self._faded(gains, dictionary)
                evidence.append(atom_evidence(part, dictionary))
            paths = gains.unflatten(-1, (len(rx_atoms), len(tx_atoms))) @ tx_atoms
            parts.append(paths if rx_antennas == 1 else rx_atoms.T @ paths)
        return torch.cat(parts), torch.cat(evidence) if shrink else None

    def _faded(self, gains: Tensor, responses: recovery.Responses) -> Tensor:
        """The gains, less what this estimator is known to take from noise."""
        return gains

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name[0] != "_" and name != "training"}


class LeastSquares(Estimator):
    """The channel of least norm that explains the measurements. It assumes nothing about the channel.

    A random sounding with about as many measurements as antennas barely hears some directions, and inverting it would
    fill the estimate with their noise. So a direction is damped if it is sounded with less than a quarter of the mean
    energy and also holds more noise than signal. Without such directions, as with orthogonal pilots or without noise,
    this is the plain pseudo-inverse. Below an SNR of about 3 dB the whole estimate is then scaled down, unless
    ``shrink`` is False.

    Args:
        taps: Keep only so many of the strongest delay taps; None keeps all.
        shrink: False gives the textbook's estimate, whose NMSE is above 1 at a low SNR.
    """

    shrink = True

    def __init__(self, taps: int | None = None, shrink: bool = True) -> None:
        super().__init__(taps)
        self.shrink = bool(shrink)

    @property
    def _shrinks(self) -> bool:  # type: ignore[override]
        return self.shrink

    def atoms(self, end: str, antennas: int, like: Tensor) -> Tensor:
        return torch.eye(antennas, dtype=like.dtype, device=like.device)

    def recover(self, snapshots: Tensor, responses: Tensor) -> Tensor:
        return recovery.least_squares(snapshots, responses, _FAINT)


class FittedEstimator(Estimator, Adjustable):
    """An estimator that is fitted to training channels when it is made, and keeps the result in its buffers.

    A saved model holds that result, and needs the channels no more.

    Args:
        channels: The training channels: a channel model, a tensor ``(..., subcarriers, rows, tx)`` or a file.
        samples: How many to draw from a model.
        layout: A file's axes; see ``load_channels``.
        taps: As for :class:`Estimator`.
    """

    _shrinks = True

    def __init__(
        self, channels: ChannelModel | str | Tensor, samples: int, layout: str | None, taps: int | None
    ) -> None:
        super().__init__(taps)
        self.samples, self.layout = check_count("samples", samples), layout
        if isinstance(channels, str | os.PathLike):
            self.channels = channels = os.fspath(channels)
        self._torchbf_channels = channels  # a model file leaves out what has this prefix

    def arguments(self) -> dict[str, Any] | None:
        """The arguments that fit it again, or None if it was loaded without its training channels."""
        channels = vars(self).get("_torchbf_channels")
        return None if channels is None else {**self._settings(), "channels": channels}

    def _arguments(self) -> dict[str, Any] | None:
        return self.arguments()

    def _has_weights(self) -> bool:
        return self.arguments() is None

    def has_seen(self, channels: Tensor) -> bool:
        """Whether any row of these channels is known to be a training channel's, however the users are grouped."""

        def rows(batch: Tensor) -> set[bytes]:
            first = batch[..., 0, :, :].flatten(0, -2).to("cpu", torch.complex64)
            return {row.tobytes() for row in first[first.any(-1)].numpy(force=True)}

        if isinstance(vars(self).get("_torchbf_channels"), ChannelModel | None):
            return False
        wanted = rows(channels)
        return any(wanted & rows(batch) for batch in self._training_batches())

    def _training_batches(self) -> Iterator[Tensor]:
        """The training channels as ``(batch, subcarriers, rows, tx)``, of which some are not zero."""
        gains = []
        for batch in _batches(self._torchbf_channels, self.samples, self.layout):
            if batch.any():
                gains.append(squared_magnitude(widen(batch)).mean((1, 3)).flatten().cpu())
                yield batch
        if not gains:
            raise ValueError("the training channels are empty or all zero")
        heard = (every := torch.cat(gains))[every > 0]
        weak, strong = (float(heard.kthvalue(1 + len(heard) * tenths // 10).values) for tenths in (1, 9))
        self._weak_gain = weak if strong < _ALIKE * weak else 0.0

    def _check_antennas(self, end: str, trained: int, antennas: int) -> None:
        if trained != antennas:
            name = type(self).__name__
            raise ValueError(f"{name} was trained on {trained} {end} antennas, but the channel has {antennas}")


def _batches(channels: ChannelModel | str | Tensor, samples: int, layout: str | None) -> Iterator[Tensor]:
    if isinstance(channels, ChannelModel):
        generator = torch.Generator().manual_seed(_TRAINING_SEED)
        for start in range(0, samples, _SAMPLES_AT_ONCE):
            yield channels.sample(min(_SAMPLES_AT_ONCE, samples - start), generator).flatten(0, -4)
        return
    given = load_channels(channels, layout) if isinstance(channels, str) else as_tensor(channels)
    check_channel(given)
    check_channel_finite(given)
    yield from dense(given).detach()[None].flatten(0, -4).split(_SAMPLES_AT_ONCE)


class LinearMmse(FittedEstimator):
    """The linear MMSE estimate, with the mean spatial covariance of training channels.

    Each training user is scaled to the same energy, and each measured user's power is taken from its pilots, so path
    loss does not matter. For a hybrid receiver the covariance is the Kronecker product of the two ends'. Training
    channels that are too few to show all directions get their covariance loaded with the identity.

    Args:
        channels: The training channels: a channel model, a tensor ``(..., subcarriers, rows, tx)`` or a file.
        samples: How many to draw from a model.
        layout: A file's axes; see ``load_channels``.
        taps: Keep only so many of the strongest delay taps, each at its own power; None keeps all.
    """

    def __init__(
        self,
        channels: ChannelModel | str | Tensor,
        samples: int = 512,
        layout: str | None = None,
        taps: int | None = None,
    ) -> None:
        super().__init__(channels, samples, layout, taps)
        halves: dict[str, list[Any]] = {"tx": [0, 0], "rx": [0, 0]}
        for batch, half in ((batch, half) for batch in self._training_batches() for half in (0, 1)):
            for end, covariance in zip(halves, _covariances(batch[half::2]), strict=True):
                halves[end][half] += covariance
        for end, (first, second) in halves.items():
            values, vectors = eigh(first + second)
            values = values + _unseen_share(first, second) * values.mean()
            root = (vectors * (values.clamp(min=0) / values.mean()).sqrt()) @ vectors.mH
            self.register_buffer(f"{end}_root", torch.view_as_real(root).float())

    def atoms(self, end: str, antennas: int, like: Tensor) -> Tensor:
        root = self.get_buffer(f"{end}_root")
        self._check_antennas(end, len(root), antennas)
        return torch.view_as_complex(root.to(like.device, like.dtype.to_real()))

    def recover(self, snapshots: Tensor, responses: Tensor) -> Tensor:
        return recovery.linear_mmse(snapshots, responses)


def _unseen_share(first: Tensor, second: Tensor) -> float:
    """The share of one half of the training channels that lies in directions which the other half never takes."""
    values, vectors = eigh(first)
    unseen, total = vectors[:, values <= 1e-9 * values.max()], float(second.trace().real)
    share = float((unseen.mH @ second @ unseen).trace().real) / total if total else 0.0
    return share if share > 0.01 else 0.0


def _covariances(channels: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of ``hᴴ h`` over rows ``h``, each of the same energy, and over transposed columns likewise."""
    wide = widen(channels)
    energy = squared_magnitude(wide).sum((1, 3), keepdim=True)
    total = energy.sum(2, keepdim=True)
    rows = (wide * safe_rsqrt(energy, energy > 0)).flatten(0, 2)
    columns = (wide * safe_rsqrt(total, total > 0)).mT.flatten(0, 2)
    return rows.mH @ rows, columns.mH @ columns


class _OnGrid(Estimator):
    _shrinks = True

    def __init__(self, oversampling: int, taps: int | None, tx_rows: int, rx_rows: int) -> None:
        super().__init__(taps)
        self.oversampling = check_count("oversampling", oversampling)
        self.tx_rows, self.rx_rows = check_count("tx_rows", tx_rows), check_count("rx_rows", rx_rows)

    def atoms(self, end: str, antennas: int, like: Tensor) -> Tensor:
        return recovery.direction_atoms(antennas, getattr(self, f"{end}_rows"), self.oversampling, like)


class SimultaneousOmp(_OnGrid):
    """Simultaneous weighted orthogonal matching pursuit, over a grid of directions.

    It whitens the noise, and then picks one direction after another for all subcarriers together, until the residual
    is as weak as the noise.

    Args:
        paths: The most directions. None is a sixth of the measurements, which suits clusters of many rays; a channel
            of a few single paths needs their number.
        oversampling: Grid points for each antenna, along each side of an array.
        taps: Estimate so many of the strongest delay taps, each with its own directions; None takes all together.
        tx_rows: Rows of the transmit array; more than 1 makes it planar.
        rx_rows: Rows of a hybrid receiver's array.
    """

    def __init__(
        self,
        paths: int | None = None,
        oversampling: int = 4,
        taps: int | None = None,
        tx_rows: int = 1,
        rx_rows: int = 1,
    ) -> None:
        super().__init__(oversampling, taps, tx_rows, rx_rows)
        self.paths = None if paths is None else check_count("paths", paths)

    def recover(self, snapshots: Tensor, responses: Tensor) -> Tensor:
        return recovery.simultaneous_omp(snapshots, responses, self.paths or max(1, round(responses.shape[-1] / 6)))

    def _faded(self, gains: Tensor, responses: recovery.Responses) -> Tensor:
        return faded_atoms(gains, responses)


class SparseBayesian(_OnGrid):
    """Sparse Bayesian learning: the posterior mean, under powers of a grid's directions that are fitted to the pilots.

    Args:
        iterations: Updates of the powers. Stopping early keeps a cluster wide, which suits channels of many rays.
        update: "mackay", the fixed-point rule, or "em", which needs about ten times the iterations.
        oversampling: Grid points for each antenna, along each side of an array.
        taps: Estimate so many of the strongest delay taps, each with its own powers; None takes all together.
        tx_rows: Rows of the transmit array; more than 1 makes it planar.
        rx_rows: Rows of a hybrid receiver's array.
    """

    def __init__(
        self,
        iterations: int = 5,
        update: str = "mackay",
        oversampling: int = 4,
        taps: int | None = None,
        tx_rows: int = 1,
        rx_rows: int = 1,
    ) -> None:
        super().__init__(oversampling, taps, tx_rows, rx_rows)
        self.iterations = check_count("iterations", iterations, minimum=0)
        self.update = check_choice("update", update, recovery.SBL_UPDATES)

    def recover(self, snapshots: Tensor, responses: Tensor) -> Tensor:
        return recovery.sparse_bayesian(snapshots, responses, self.iterations, self.update)
