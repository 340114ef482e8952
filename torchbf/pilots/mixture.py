"""The Gaussian-mixture estimator, which learns from training channels what a delay tap can look like."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable

import torch
from torch import Tensor

from torchbf.channels.model import ChannelModel
from torchbf.checks import check_choice, check_count
from torchbf.functional.mixture import Mixture, conditional_mean, first_mixture, improve_mixture
from torchbf.functional.sounding import Sensing
from torchbf.pilots.estimators import FittedEstimator
from torchbf.tensors import squared_magnitude, wide_real

_MOST_TAPS = 4096  # that each end is fitted to; twice as many add nothing to the rate with the default components
_WEAKEST = 0.05  # of a row's strongest tap; weaker taps matter little, and may be rounding or noise
_MOST_RX = 256  # more rows are a file's users, and no receiver's antennas
_REMEMBERED = 16  # fits, so that a sweep which builds the same estimator at each point fits it once
_fits: dict[tuple[object, ...], Mixture] = {}


class GaussianMixture(FittedEstimator):
    """The conditional mean of each delay tap, under a mixture of Gaussians that is fitted to training channels.

    This is the estimator of Koller, Fesl, Turan and Utschick (IEEE Transactions on Signal Processing, 2022), with
    zero means and Toeplitz covariances, so the arrays must be uniform. Each tap's power is taken from its pilots, so
    path loss does not matter. The antennas of one receiver share a tap's component. For a hybrid receiver, every pair
    of the two ends' components is a component.

    It is fitted by expectation maximisation to the taps that are within 13 dB of their row's strongest. Of more than
    4,096 such taps it takes that many at random. The fit is the same every time, and draws nothing from torch's global
    generator.

    Args:
        channels: The training channels: a channel model, a tensor ``(..., subcarriers, rows, tx)`` or a file.
        components: Gaussians for the transmitter. There are never more than training taps.
        samples: How many channels to draw from a model.
        layout: A file's axes; see ``load_channels``.
        taps: Estimate so many of the strongest delay taps, and set the others to zero; None estimates every tap.
        iterations: Of the fit. Stopping early keeps the components of a few training channels wide.
        rx_components: Gaussians for a hybrid receiver, which may have up to 256 antennas.
        tx_rows: Rows of the transmit array; more than 1 makes it planar. None is a model's own, and otherwise 1.
        rx_rows: Rows of a hybrid receiver's array, likewise.
    """

    def __init__(
        self,
        channels: ChannelModel | str | Tensor,
        components: int = 128,
        samples: int = 512,
        layout: str | None = None,
        taps: int | None = 8,
        iterations: int = 3,
        rx_components: int = 8,
        tx_rows: int | None = None,
        rx_rows: int | None = None,
    ) -> None:
        super().__init__(channels, samples, layout, taps)
        if layout is not None and not isinstance(channels, str | os.PathLike):
            raise ValueError("layout is for a file of training channels; arrange an array with torchbf.as_channel")
        self.components = check_count("components", components)
        self.rx_components = check_count("rx_components", rx_components)
        self.iterations = check_count("iterations", iterations, minimum=0)
        self.tx_rows, self.rx_rows = _rows("tx", tx_rows, channels), _rows("rx", rx_rows, channels)
        self._antennas: dict[str, int] = {}
        ends = {"tx": (components, self.tx_rows), "rx": (rx_components, self.rx_rows)}
        for end, examples in _training_taps(self._training_batches()).items():
            count, rows = ends[end]
            mixture = _fitted(examples, min(count, len(examples)), rows, iterations)
            self._antennas[end] = mixture.antennas
            self.register_buffer(f"{end}_weights", _rounded(mixture.weights))
            self.register_buffer(f"{end}_spectra", _rounded(mixture.spectra))

    def mixture(self, end: str = "tx", device: torch.device | None = None) -> Mixture:
        """The fitted mixture of the end "tx" or "rx", with its ``weights``, ``spectra`` and ``covariances()``."""
        check_choice("end", end, self._antennas)
        stored = [self.get_buffer(f"{end}_{name}") for name in ("weights", "spectra")]
        device = device or stored[0].device
        weights, spectra = (buffer.to(device, wide_real(device)) for buffer in stored)
        return Mixture(weights / weights.sum(), spectra, self._antennas[end], getattr(self, f"{end}_rows"))

    def _tap_count(self, subcarriers: int) -> int:
        return self.taps or subcarriers

    def _estimate(self, snapshots: Tensor, sensing: Sensing, shrink: bool) -> tuple[Tensor, Tensor | None]:
        def of(end: str, matrices: Tensor) -> Mixture:
            self._check_antennas(end, self._antennas[end], matrices.shape[1])
            return self.mixture(end, snapshots.device)

        tx, rx = of("tx", sensing.tx), None if sensing.rx.shape[1] == 1 else of("rx", sensing.rx)
        mean, evidence = conditional_mean(snapshots, sensing, tx, rx)
        return mean, evidence if shrink else None


def _rows(end: str, given: int | None, channels: object) -> int:
    if given is not None:
        return check_count(f"{end}_rows", given)
    array = getattr(channels, f"{end}_array", None) or getattr(getattr(channels, "model", None), f"{end}_array", None)
    return 1 if array is None else array.rows if array.order == "row" else array.columns


def _training_taps(batches: Iterable[Tensor]) -> dict[str, Tensor]:
    """The strong taps' rows for "tx" and their columns for "rx". Each has the same chance to be among those kept."""
    generator, kept = torch.Generator().manual_seed(0), dict[str, tuple[Tensor, Tensor]]()
    for batch in batches:
        taps = torch.fft.ifft(batch.cpu().to(torch.complex128), dim=1)
        columns = taps.mT if taps.shape[-2] <= _MOST_RX else taps.new_ones(1, 1, 1, 1)
        for end, lines in (("tx", taps), ("rx", columns)):
            energy = squared_magnitude(lines).sum(-1)
            strong = lines[energy > _WEAKEST * energy.amax(1, keepdim=True)]
            keys = torch.rand(len(strong), dtype=torch.float64, generator=generator)
            if end in kept:
                strong, keys = (torch.cat(pair) for pair in zip(kept[end], (strong, keys), strict=True))
            chosen = keys.argsort()[:_MOST_TAPS]
            kept[end] = strong[chosen], keys[chosen]
    return {end: strong for end, (strong, _) in kept.items()}


def _fitted(examples: Tensor, components: int, rows: int, iterations: int) -> Mixture:
    key = (hashlib.sha256(examples.numpy().tobytes()).digest(), examples.shape, components, rows, iterations)
    if key not in _fits:
        mixture = first_mixture(examples, components, rows)
        for _ in range(iterations):
            mixture, _ = improve_mixture(examples, mixture)
        if len(_fits) >= _REMEMBERED:
            del _fits[next(iter(_fits))]
        _fits[key] = mixture
    return _fits[key]


def _rounded(values: Tensor) -> Tensor:
    """To eight bits. The last ones depend on the number of threads, and would keep a job from being resumed."""
    return values.bfloat16().float()
