"""Objectives for ``Maximize``, for training and for comparisons. Each gives one value for each sample.

Any differentiable function of ``(channel, design, noise)`` is an objective too. It may name ``weights`` and ``power``
as further arguments, and as an object it may have these members:

- ``smoothed(channel, design, noise, softness)``: a smooth stand-in to climb, which approaches it as ``softness`` falls
  from 0.1 to 0.003. It may name ``weights`` and ``power`` too.
- ``starts(base, channel, power, noise, weights)``: further designs to climb from. ``base(weights)`` gives the
  design of the base for other weights.
- ``full_power``: True if a design must use its budget up.
- ``label``: its name on an axis.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.ascent.goal import check_objective, names, objective_name
from torchbf.channels.arrays import UniformArray
from torchbf.channels.multipath import Channel, dense
from torchbf.checks import check_count, check_finite, check_number
from torchbf.conversion import as_tensor
from torchbf.design import Design, remind, reminds_of_noise
from torchbf.impairments import Impairment, as_impairments, distorts_what_is_sent, impaired_link
from torchbf.kinds import KINDS, MULTI_USER, SINGLE_USER, LinkKind
from torchbf.tensors import per_sample, seeded_generator, squared_magnitude, widen

__all__ = [
    "Impaired",
    "MinRate",
    "ProportionalFairness",
    "SensingError",
    "SensingTradeoff",
    "SumRate",
    "radar_covariance",
]

_TINY_RATE = 1e-30  # keeps the logarithm of a rate of 0 finite


def _kind_of(channel: Channel, design: Design) -> LinkKind:
    if design.kind is not None:
        return KINDS[design.kind]
    return MULTI_USER if MULTI_USER.is_shown_by(design, channel.shape) else SINGLE_USER


class SumRate(nn.Module):
    """The rate in bit/s/Hz. For several users it is the sum of their rates, times any ``weights``."""

    label = "Sum rate (bit/s/Hz)"

    @reminds_of_noise
    def forward(
        self, channel: Channel, design: Design, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Tensor:
        return _kind_of(channel, design).rate(channel, design, noise, weights)


class _Fairness(nn.Module):
    """Blocked users and users of weight zero do not count, since nothing could be done for them."""

    def _log_rates(
        self, channel: Channel, design: Design, noise: float | Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The logarithms of the users' rates, and the weights of those who count."""
        kind = _kind_of(channel, design)
        rates = kind.user_rates(channel, design, noise)
        heard = kind.channel_gain(dense(channel).detach()).reshape(rates.shape) > 0
        return (rates + _TINY_RATE).log(), heard * per_sample(1.0 if weights is None else weights, rates, 0).to(rates)

    def _logarithm(self, log_rates: Tensor, weights: Tensor, softness: float) -> Tensor:
        raise NotImplementedError

    @reminds_of_noise
    def forward(
        self, channel: Channel, design: Design, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Tensor:
        log_rates, counted = self._log_rates(channel, design, noise, weights)
        return self._logarithm(log_rates, counted, 0.0).exp() * (counted > 0).any(-1)

    def smoothed(
        self, channel: Channel, design: Design, noise: Tensor, softness: float, weights: Tensor | None = None
    ) -> Tensor:
        """Its logarithm, which pulls hardest for a user who gets nearly nothing."""
        return self._logarithm(*self._log_rates(channel, design, noise, weights), softness)

    def starts(
        self, base: Callable[[Tensor], Design], channel: Tensor, power: Tensor, noise: Tensor, weights: Tensor | None
    ) -> list[Design]:
        """The base's design for weights that are inverse to the rate that each user would have alone."""
        if weights is None:
            return []
        gains = KINDS["multi-user" if channel.ndim == 4 else "multi-user-mimo"].channel_gain(channel)
        alone = torch.log1p(gains * (power / noise).unsqueeze(-1) / gains.shape[-1])
        return [base(torch.where(alone > 0, weights / alone, 0.0))]


class MinRate(_Fairness):
    """The weakest user's rate in bit/s/Hz, ``min_u R_u / w_u``. A user of twice the weight is to get twice the rate.

    Blocked users and users of weight zero do not count.
    """

    label = "Weakest user's rate (bit/s/Hz)"

    def _logarithm(self, log_rates: Tensor, weights: Tensor, softness: float) -> Tensor:
        counted = weights > 0
        levels = torch.where(counted, log_rates - torch.where(counted, weights, 1.0).log(), 80.0)
        return -softness * (levels / -softness).logsumexp(-1) if softness else levels.amin(-1)


class ProportionalFairness(_Fairness):
    """The geometric mean of the users' rates in bit/s/Hz, ``exp(Σ_u w_u log R_u / Σ_u w_u)``.

    It has the same maximum as the sum of their logarithms. Blocked users and users of weight zero do not count.
    """

    label = "Geometric mean rate (bit/s/Hz)"

    def _logarithm(self, log_rates: Tensor, weights: Tensor, softness: float) -> Tensor:
        total = weights.sum(-1)
        return (log_rates * weights).sum(-1) / torch.where(total > 0, total, 1.0)


class SensingError(nn.Module):
    """``mean_k ‖V[k] V[k]ᴴ − P · covariance‖²``: how far what is sent is from what a radar would send. Lower is better.

    ``P`` is ``power``. Where that is not given, it is the design's own mean power, with a warning if the design was
    made for another.

    Args:
        covariance: The radar's, Hermitian ``(tx, tx)`` with trace 1, such as that of :func:`radar_covariance`.
    """

    label = "Sensing error"
    lower_is_better = True
    _parts: Tensor

    def __init__(self, covariance: Tensor) -> None:
        super().__init__()
        matrix = torch.as_tensor(as_tensor(covariance)).detach().to(torch.complex128).resolve_conj()
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"covariance must have shape (tx, tx), got {tuple(matrix.shape)}")
        check_finite("covariance", matrix, 2)
        if (matrix - matrix.mH).abs().max() > 1e-4 * matrix.abs().max() or abs(matrix.trace().real - 1) > 1e-3:
            raise ValueError(f"covariance must be Hermitian with trace 1, and has trace {matrix.trace().real:.4g}")
        self.covariance = covariance
        with torch.inference_mode(False):  # autograd will need it, even if this is made in a validation step
            self.register_buffer("_parts", torch.view_as_real(matrix).clone(), persistent=False)

    def _radar_covariance(self, device: torch.device) -> Tensor:
        return torch.view_as_complex(widen(self._parts.to(device)))

    @reminds_of_noise
    def forward(
        self, channel: Channel, design: Design, noise: float | Tensor = 1.0, power: float | Tensor | None = None
    ) -> Tensor:
        precoder = design.precoder
        if len(self._parts) != precoder.shape[-2]:
            raise ValueError(
                f"the radar covariance is for {len(self._parts)} antennas, and the design has {precoder.shape[-2]}"
            )
        wanted, precoder = self._radar_covariance(precoder.device), widen(precoder)
        level = squared_magnitude(precoder).sum((-2, -1)).mean(-1) if power is None else per_sample(power, wanted, 0)
        if power is None:
            remind(type(self).__name__, design, "power", level)
        # The square is multiplied out, so that no matrix of antennas × antennas is formed for each subcarrier.
        own = squared_magnitude(precoder.mH @ precoder).sum((-2, -1)).mean(-1)
        shared = (precoder.conj().mT * (precoder.mT @ wanted.mT)).real.sum((-2, -1)).mean(-1)
        error = own - 2 * level * shared + level.square() * squared_magnitude(wanted).sum()
        return error.clamp(min=0).to(design.digital_precoder.dtype.to_real())


class SensingTradeoff(SensingError):
    """The sum rate less ``weight`` times the :class:`SensingError`, at full power.

    The error grows with the square of the power, so ``weight`` has to suit the power's unit.

    Args:
        covariance: The radar's, Hermitian ``(tx, tx)`` with trace 1.
        weight: What a unit of error costs, in bit/s/Hz.
    """

    label, full_power = "Rate less weighted sensing error", True
    lower_is_better = False

    def __init__(self, covariance: Tensor, weight: float) -> None:
        super().__init__(covariance)
        self.weight = check_number("weight", weight, allow_zero=True)

    @reminds_of_noise
    def forward(  # type: ignore[override]
        self,
        channel: Channel,
        design: Design,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        power: float | Tensor | None = None,
    ) -> Tensor:
        rate = _kind_of(channel, design).rate(channel, design, noise, weights)
        return rate - self.weight * super().forward(channel, design, noise, power)


class Impaired(nn.Module):
    """An objective on imperfect hardware, so that ``Maximize`` can climb it.

    Random errors are averaged over ``draws``, which are the same for every sample and in every call. They come in
    pairs of opposite sign, so that a search gains little by suiting its design to those very errors.

    Args:
        impairments: As for ``compare``.
        objective: None is :class:`SumRate`.
        draws: How many errors are averaged.
        seed: Decides them.

    Examples:
        Behind a DAC of one bit, even a perfect channel has an SINR of only 0.6366 / 0.3634.

        >>> import torch, torchbf
        >>> h = torch.full((1, 1, 1, 1), 1e3 + 0j)
        >>> rate = torchbf.objectives.Impaired([torchbf.impairments.Dac(1)])
        >>> rate(h, torchbf.FullyDigital(1)(h)).round(decimals=2)
        tensor([1.4600])
    """

    def __init__(
        self,
        impairments: Sequence[str | Impairment | Callable[..., Any]] | str,
        objective: nn.Module | Callable[..., Any] | None = None,
        draws: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.impairments = [*as_impairments(impairments)]
        self.objective = SumRate() if objective is None else check_objective(objective)
        check_rated(self.objective, self.impairments)
        self.draws, self.seed = check_count("draws", draws), check_count("seed", seed, minimum=0)
        self.label = f"{objective_name(self.objective)}, impaired"
        self.full_power = getattr(self.objective, "full_power", False)
        self.lower_is_better = getattr(self.objective, "lower_is_better", False)

    @property
    def _wrapped_objective(self) -> Callable[..., Tensor]:
        return self.objective

    @reminds_of_noise
    def forward(self, channel: Channel, design: Design, noise: float | Tensor = 1.0, **named: Any) -> Tensor:
        return self._mean(self.objective, as_tensor(channel), design, noise, **named)

    def smoothed(self, channel: Channel, design: Design, noise: Tensor, softness: float, **named: Any) -> Tensor:
        """The mean of the objective's own smoothed form, if it has one."""
        if (smoothed := getattr(self.objective, "smoothed", None)) is None:
            return self(channel, design, noise, **named)
        named = {name: value for name, value in named.items() if names(smoothed, name)}
        return self._mean(smoothed, channel, design, noise, softness, **named)

    def starts(self, *arguments: Any) -> Sequence[Design]:
        """Those of the objective."""
        return getattr(self.objective, "starts", lambda *_: ())(*arguments)

    def _mean(
        self, function: Callable[..., Tensor], channel: Channel, design: Design, *more: Any, **named: Any
    ) -> Tensor:
        kind, axes, values, is_random = _kind_of(channel, design), len(design.batch_shape), [], False

        def normals(draw: int, *keys: int) -> Callable[[Tensor], Tensor]:
            generator = seeded_generator(self.seed, draw // 2, *keys)

            def normal(like: Tensor) -> Tensor:
                nonlocal is_random
                is_random, numbers = True, torch.randn(like.shape[axes:], dtype=torch.float64, generator=generator)
                return (numbers * (-1) ** draw).to(like.device, like.dtype.to_real()).expand(like.shape)

            return normal

        for draw in range(self.draws):
            link = impaired_link(self.impairments, kind, channel, design, more[0], functools.partial(normals, draw))
            values.append(function(*link, *more, **named))
            if not is_random:
                break
        return torch.stack(values).mean(0)


def check_rated(objective: Callable[..., Tensor], impairments: Sequence[Any]) -> None:
    """Refuse an objective that looks at what is radiated, where a design does not show all of that."""
    if isinstance(objective, SensingError | SensingTradeoff) and distorts_what_is_sent(impairments):
        raise ValueError(
            f"{type(objective).__name__} would miss the distortion that the transmit chains radiate; "
            "leave Dac and other impairments of those chains out"
        )


def radar_covariance(antennas: int, directions_deg: Sequence[float], width_deg: float = 0.0) -> Tensor:
    """The covariance of trace 1 that lights the wanted directions equally, for a half-wavelength linear array.

    It is the mean of ``a(θ) a(θ)ᴴ`` over those directions, where ``a`` is the steering vector of norm 1.

    Args:
        antennas: The transmitter's.
        directions_deg: Angles from broadside.
        width_deg: Widens each direction into a sector of so many degrees.

    Returns:
        Complex128 ``(antennas, antennas)``.
    """
    centres = torch.as_tensor(directions_deg, dtype=torch.float64).reshape(-1, 1)
    if not len(centres) or not (centres.abs() <= 90).all():
        raise ValueError(f"directions_deg must be one or more angles between -90 and 90, got {directions_deg}")
    points = 1 + 2 * math.ceil(check_number("width_deg", width_deg, allow_zero=True) * antennas / 60)
    offsets = (torch.arange(points, dtype=torch.float64) - points // 2) * (width_deg / points)
    steering = UniformArray(antennas).steering((centres + offsets).flatten().deg2rad())
    covariance = steering @ steering.mH
    return covariance / covariance.trace().real
