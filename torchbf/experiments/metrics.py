"""What a comparison can measure. To offer a further metric, add it to ``METRICS``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchbf import functional
from torchbf.channels.multipath import Channel
from torchbf.checks import check_number
from torchbf.delay_lines import Band
from torchbf.design import Design
from torchbf.experiments.schema import Settings
from torchbf.frontend import Frontend
from torchbf.functional.delay_phase import behind_combiner
from torchbf.kinds import LinkKind
from torchbf.power import PowerModel


@dataclass(frozen=True)
class Trial:
    """A beamformer's design for a flat batch, with the true channel on which it is measured."""

    beamformer: nn.Module
    design: Design
    channel: Channel
    power: float
    noise: float
    kind: LinkKind
    settings: Settings

    def user_rates(self) -> Tensor:
        """``(batch, users)`` in bit/s/Hz, less the time that the beamformer's pilots take."""
        share = self.settings.pilots.data_share(self.beamformer, self.channel.shape)
        return self.kind.user_rates(self.channel, self.design, self.noise) * share


@dataclass(frozen=True)
class Metric:
    """One quantity of a comparison.

    Attributes:
        label: For axes and captions. ``{rate}`` is what the rate is called, and ``{settings}`` the Settings.
        unit: Is put in brackets after the label.
        measure: Gives one number for each channel, ``(batch,)``.
        stored: Instead of ``measure``, the array that every comparison keeps: "rates" or "seconds".
        scale: From the stored unit to ``unit``.
        quantile: Gives the quantile of the channels' values to report; None reports their mean.
        log: Whether it spans decades, and so gets a logarithmic axis and powers of ten.
    """

    label: str
    unit: str = ""
    measure: Callable[[Trial], Tensor] | None = None
    stored: str | None = None
    scale: float = 1.0
    quantile: Callable[[Settings], float] | None = None
    log: bool = False


def _bit_error_rate(trial: Trial) -> Tensor:
    """The mean over all streams and subcarriers. A single receiver for which nothing was designed is linear MMSE."""
    design = trial.design
    if trial.kind.num_users(trial.channel.shape) is None and design.digital_combiner is None:
        received = functional.apply_digital(trial.channel, design.precoder)
        if design.analog_combiner is None or design.combiner_delays is None:
            combiner = functional.mmse_combiner(received, design.analog_combiner, trial.noise)
        else:
            band = Band.whole(received.shape[-3])
            received, whitener = behind_combiner(received, design.analog_combiner, design.combiner_delays, band)
            combiner = whitener.to(received) @ functional.mmse_combiner(received, None, trial.noise)
        design = replace(design, digital_combiner=combiner)
    sinr = functional.stream_sinr(trial.channel, design, trial.noise).cpu().double()
    return functional.qam_bit_error_rate(sinr, trial.settings.qam_order).flatten(1).mean(1)


def _consumed_power(trial: Trial) -> Tensor:
    """The watts of the hardware that the beamformer declares."""
    ends = []
    for end, analog in (("tx", trial.design.analog_precoder), ("rx", trial.design.analog_combiner)):
        ends.append(None if analog is None else getattr(trial.beamformer, end, None))
        if analog is not None and not isinstance(ends[-1], Frontend):
            name = type(trial.beamformer).__name__
            raise ValueError(f"the consumed power of {name} needs its hardware: give it a Frontend as attribute {end}")
    watts = (trial.settings.power_model or PowerModel()).link_power(trial.kind, trial.channel.shape, *ends)
    return torch.full(trial.design.batch_shape, check_number("the consumed power", watts), dtype=torch.float64)


def _energy_efficiency(trial: Trial) -> Tensor:
    return trial.kind.rate(trial.channel, trial.design, trial.noise).cpu() / _consumed_power(trial)


METRICS: dict[str, Metric] = {
    "rate": Metric("{rate}", "bit/s/Hz", stored="rates"),
    "ber": Metric("bit error rate of {settings.qam_order}-QAM", measure=_bit_error_rate, log=True),
    "outage": Metric(
        "{rate} at {outage_percent:g}% outage",
        "bit/s/Hz",
        stored="rates",
        quantile=lambda settings: settings.outage_probability,
    ),
    "energy_efficiency": Metric("energy efficiency", "bit/s/Hz/W", measure=_energy_efficiency),
    "consumed_power": Metric("consumed power", "W", measure=_consumed_power),
    "time": Metric("time per channel", "ms", stored="seconds", scale=1e3, log=True),
}


def measures(trial: Trial) -> dict[str, Tensor]:
    """The chosen metrics that are not stored anyway, by name."""
    chosen = {name: METRICS[name].measure for name in (trial.settings.metric, trial.settings.x_axis)}
    return {name: measure(trial).cpu() for name, measure in chosen.items() if measure is not None}


def axis_label(name: str, settings: Settings, rate_name: str) -> str:
    """A metric in words, with its unit."""
    metric = METRICS[name]
    words = metric.label.format(rate=rate_name, settings=settings, outage_percent=100 * settings.outage_probability)
    return words[0].upper() + words[1:] + (f" ({metric.unit})" if metric.unit else "")
