"""The Gaussian-mixture estimator, which learns from training channels what a delay tap can look like."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchbf.channels.model import ChannelModel
from torchbf.checks import check_choice, check_count
from torchbf.functional.mixture import FullMixture, Mixture, conditional_mean
from torchbf.functional.mixture_choice import best_mixture, fit_toeplitz_mixture, is_uniform
from torchbf.functional.sounding import Sensing
from torchbf.pilots.estimators import FittedEstimator
from torchbf.tensors import squared_magnitude, wide_real

_MOST_TAPS = 4096  # that each end is fitted to; twice as many add nothing to the rate with the default components
_WEAKEST = 0.05  # of a row's strongest tap; weaker taps matter little, and may be rounding or noise
_MOST_RX = 256  # more rows are a file's users, and no receiver's antennas
_REMEMBERED = 16  # fits, so that a sweep which builds the same estimator at each point fits it once
_Fit: TypeAlias = tuple[Mixture | FullMixture, bool]
_fits: dict[tuple[object, ...], _Fit] = {}


class GaussianMixture(FittedEstimator):
    """The conditional mean of each delay tap, under a mixture of Gaussians that is fitted to training channels.

    This is the estimator of Koller, Fesl, Turan and Utschick (IEEE Transactions on Signal Processing, 2022), with
    zero means. Each tap's power is taken from its pilots, so path loss does not matter. The antennas of one receiver
    share a tap's component. For a hybrid receiver, every pair of the two ends' components is a component.

    The covariances are Toeplitz, which takes few training channels. If those show that an array is not uniform or not
    calibrated, full covariances are fitted too, and are taken if they explain held-out channels better. If the
    channels are too few for that, the estimator warns.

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

    _misfits: tuple[str, ...] = ()  # the ends that have Toeplitz covariances although their arrays are not uniform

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
        for end, (examples, numbers) in _training_taps(self._training_batches()).items():
            are_users = end == "rx" and getattr(channels, "link_kind", None) == "multi-user"
            mixture, fits = _fitted(examples, None if are_users else numbers, *ends[end], iterations)
            self._antennas[end] = mixture.antennas
            self._misfits += () if fits else (end,)
            self.register_buffer(f"{end}_weights", _rounded(mixture.weights))
            if isinstance(mixture, Mixture):
                self.register_buffer(f"{end}_spectra", _rounded(mixture.spectra))
            else:
                self.register_buffer(f"{end}_roots", _rounded(torch.view_as_real(mixture.roots)))

    def mixture(self, end: str = "tx", device: torch.device | None = None) -> Any:
        """The mixture of the end "tx" or "rx": its ``weights``, ``covariances()``, and if Toeplitz ``spectra``."""
        check_choice("end", end, self._antennas)
        shape = "spectra" if f"{end}_spectra" in self._buffers else "roots"
        stored = [self.get_buffer(f"{end}_{name}") for name in ("weights", shape)]
        device = device or stored[0].device
        weights, values = (buffer.to(device, wide_real(device)) for buffer in stored)
        if shape == "roots":
            return FullMixture(weights / weights.sum(), torch.view_as_complex(values.contiguous()))
        return Mixture(weights / weights.sum(), values, self._antennas[end], getattr(self, f"{end}_rows"))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """A stored fit replaces this one, also if its covariances are of the other kind or fewer."""
        for end in self._antennas:
            names = [f"{end}_{name}" for name in ("weights", "spectra", "roots")]
            stored = {name: state_dict[prefix + name] for name in names if prefix + name in state_dict}
            if len(stored) == 2 and (names[2] in stored or names[2] in self._buffers):
                like = self.get_buffer(names[0])
                for name in names:
                    self._buffers.pop(name, None)
                self._buffers.update({name: like.new_empty(value.shape) for name, value in stored.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _tap_count(self, subcarriers: int) -> int:
        return self.taps or subcarriers

    def _estimate(self, snapshots: Tensor, sensing: Sensing, shrink: bool) -> tuple[Tensor, Tensor | None]:
        def of(end: str, matrices: Tensor) -> Any:
            self._check_antennas(end, self._antennas[end], matrices.shape[1])
            if end in self._misfits:
                warnings.warn(
                    f"GaussianMixture's training channels are not those of a uniform, calibrated {end} array, and are "
                    f"too few for full covariances, so its estimates suffer; give it more, or {end}_rows "
                    "(--estimator-rows) if the array is planar",
                    stacklevel=1,
                )
            return self.mixture(end, snapshots.device)

        tx, rx = of("tx", sensing.tx), None if sensing.rx.shape[1] == 1 else of("rx", sensing.rx)
        mean, evidence = conditional_mean(snapshots, sensing, tx, rx)
        return mean, evidence if shrink else None


def _rows(end: str, given: int | None, channels: object) -> int:
    if given is not None:
        return check_count(f"{end}_rows", given)
    array = getattr(channels, f"{end}_array", None) or getattr(getattr(channels, "model", None), f"{end}_array", None)
    return 1 if array is None else array.rows if array.order == "row" else array.columns


def _training_taps(batches: Iterable[Tensor]) -> dict[str, tuple[Tensor, Tensor]]:
    """The strong taps' rows for "tx" and their columns for "rx", in random order, with the numbers of their samples."""
    generator, kept, count = torch.Generator().manual_seed(0), dict[str, list[Tensor]](), 0
    for batch in batches:
        taps, count = torch.fft.ifft(batch.cpu().to(torch.complex128), dim=1), count + len(batch)
        columns = taps.mT if taps.shape[-2] <= _MOST_RX else taps.new_ones(1, 1, 1, 1)
        for end, lines in (("tx", taps), ("rx", columns)):
            energy = squared_magnitude(lines).sum(-1)
            strong = energy > _WEAKEST * energy.amax(1, keepdim=True)
            numbers = count - strong.nonzero()[:, 0]
            found = [lines[strong], numbers, torch.rand(len(numbers), dtype=torch.float64, generator=generator)]
            if end in kept:
                found = [*map(torch.cat, zip(kept[end], found, strict=True))]
            chosen = found[-1].argsort()[:_MOST_TAPS]
            kept[end] = [values[chosen] for values in found]
    return {end: (examples, numbers) for end, (examples, numbers, _) in kept.items()}


def _fitted(examples: Tensor, numbers: Tensor | None, components: int, rows: int, iterations: int) -> _Fit:
    """The mixture, and whether it suits the array. Without the samples' ``numbers``, that is taken to be uniform."""
    digests = (x is None or hashlib.sha256(x.numpy().tobytes()).digest() for x in (examples, numbers))
    key = (*digests, examples.shape, components, rows, iterations)
    if key not in _fits:
        if len(_fits) >= _REMEMBERED:
            del _fits[next(iter(_fits))]
        if numbers is None or examples.shape[-1] % rows or is_uniform(examples, numbers, rows):
            _fits[key] = fit_toeplitz_mixture(examples, components, rows, iterations), True
        else:
            mixture = best_mixture(examples, numbers, components, rows, iterations)
            _fits[key] = mixture, isinstance(mixture, FullMixture)
    return _fits[key]


def _rounded(values: Tensor) -> Tensor:
    """To eight bits. The last ones depend on the number of threads, and would keep a job from being resumed."""
    return values.bfloat16().float()
