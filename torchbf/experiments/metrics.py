"""What a comparison can measure. To offer a further metric, add it to ``METRICS``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor, nn

from torchbf import functional
from torchbf.channels.multipath import Channel
from torchbf.design import Design
from torchbf.experiments.schema import Settings
from torchbf.kinds import LinkKind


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
        design = replace(
            design, digital_combiner=functional.mmse_combiner(received, design.analog_combiner, trial.noise)
        )
    sinr = functional.stream_sinr(trial.channel, design, trial.noise).cpu().double()
    return functional.qam_bit_error_rate(sinr, trial.settings.qam_order).flatten(1).mean(1)


METRICS: dict[str, Metric] = {
    "rate": Metric("{rate}", "bit/s/Hz", stored="rates"),
    "ber": Metric("bit error rate of {settings.qam_order}-QAM", measure=_bit_error_rate, log=True),
    "outage": Metric(
        "{rate} at {outage_percent:g}% outage",
        "bit/s/Hz",
        stored="rates",
        quantile=lambda settings: settings.outage_probability,
    ),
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
