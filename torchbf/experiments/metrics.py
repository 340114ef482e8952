"""What a comparison can measure. To offer a further metric, add it to ``METRICS``."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchbf import functional
from torchbf.ascent.goal import objective_name
from torchbf.channels.multipath import dense
from torchbf.checks import check_choice, check_number
from torchbf.experiments.schema import Settings
from torchbf.hardware import PowerModel
from torchbf.impairments import converter_bits
from torchbf.jobs.trial import Trial
from torchbf.kinds import MULTI_USER
from torchbf.tensors import squared_magnitude, widen

USER_RATES = "user_rates"
"""The array of each user's rate, which has a distribution but no one value for a channel."""

_OFF = 1e-6  # of a stream's equal share of the power; WMMSE lets a stream fade out and never sets it to zero


@dataclass(frozen=True)
class Metric:
    """One quantity of a comparison.

    Attributes:
        label: For axes and captions. ``{rate}`` is what the rate is called, ``{weighted}`` says whether the users'
            weights count in it, ``{objective}`` is the objective's name, and ``{settings}`` is the Settings.
        unit: Is put in brackets after the label.
        measure: Gives one number for each channel, ``(batch,)``.
        stored: Instead of ``measure``, the array that every comparison keeps: "rates" or "seconds".
        scale: From the stored unit to ``unit``.
        quantile: Gives the quantile of the channels' values to report; None reports their mean.
        log: Whether it spans decades, and so gets a logarithmic axis and powers of ten.
        companion: A metric without which this one would mislead, and which the tables therefore give too.
        signed: Whether it may be negative.
        no_distribution: Why it has no value of its own for each channel, if it has none.
    """

    label: str
    unit: str = ""
    measure: Callable[[Trial, Settings], Tensor] | None = None
    stored: str | None = None
    scale: float = 1.0
    quantile: Callable[[Settings], float] | None = None
    log: bool = False
    companion: str | None = None
    signed: bool = False
    no_distribution: str = ""


def _stream_sinr(trial: Trial) -> Tensor:
    """``(batch, subcarriers, streams)``. A receiver for which nothing was designed is linear MMSE."""
    (channel, design), noise = trial.link, trial.samples.noise
    if "rx" in trial.kind.axes and design.digital_combiner is None:
        design = replace(design, digital_combiner=trial.kind.mmse_combiner(channel, design, noise))
    return functional.stream_sinr(channel, design, noise).cpu().double()


def _bit_error_rate(trial: Trial, settings: Settings) -> Tensor:
    """The mean over all streams and subcarriers."""
    return functional.qam_bit_error_rate(_stream_sinr(trial), settings.qam_order).flatten(1).mean(1)


def _stream_rate(trial: Trial, settings: Settings) -> Tensor:
    """Each stream is decoded by itself, with all others as noise."""
    users = trial.kind.num_users(trial.samples.channel.shape) or 1
    rates = _stream_sinr(trial).log1p().mean(1).unflatten(1, (users, -1)).sum(-1) / math.log(2)
    return trial.added_up(trial.net_of_pilots(rates))


def _streams_off(trial: Trial, settings: Settings) -> Tensor:
    powers = squared_magnitude(widen(trial.design.precoder)).sum(-2)
    return (powers * powers.shape[-1] <= _OFF * trial.samples.power).double().mean((1, 2))


def _consumed_power(trial: Trial, settings: Settings) -> Tensor:
    """The watts of the hardware that the beamformer declares."""
    ends = []
    for end, analog in (("tx", trial.design.analog_precoder), ("rx", trial.design.analog_combiner)):
        ends.append(None if analog is None else trial.traits.ends[end])
        if analog is not None and ends[-1] is None:
            name = type(trial.beamformer).__name__
            raise ValueError(f"the consumed power of {name} needs its hardware: give it a Frontend as attribute {end}")
    model = (settings.power_model or PowerModel())._with_bits(**converter_bits(trial.samples.conditions.impairments))
    watts = model.link_power(trial.kind, trial.samples.channel.shape, *ends)
    return torch.full(trial.design.batch_shape, check_number("the consumed power", watts), dtype=torch.float64)


def _energy_efficiency(trial: Trial, settings: Settings) -> Tensor:
    return trial.rate.cpu() / _consumed_power(trial, settings)


def _estimation_error(trial: Trial, settings: Settings) -> Tensor:
    """The mean over the users who are not blocked, each normalised by its own channel's energy."""
    samples = trial.samples
    errors = functional.nmse(
        samples.channel, samples.estimate_of(trial.beamformer), multi_user=trial.kind is MULTI_USER
    )
    heard = trial.kind.stacked(dense(samples.channel)).flatten(2).any(-1)
    if not heard.any(-1).all():
        raise ValueError(
            "the metric nmse has no value where all of a sample's users are blocked, and their channels are zero; "
            "leave those users out, which drop_blocked does for a file"
        )
    return errors.double().reshape(heard.shape).where(heard, 0).sum(-1) / heard.sum(-1)


METRICS: dict[str, Metric] = {
    "rate": Metric("{weighted}{rate}", "bit/s/Hz", stored="rates"),
    "stream_rate": Metric("{weighted}{rate}, stream by stream", "bit/s/Hz", measure=_stream_rate),
    "ber": Metric(
        "bit error rate of {settings.qam_order}-QAM", measure=_bit_error_rate, log=True, companion="streams_off"
    ),
    "outage": Metric(
        "{weighted}{rate} at {outage_percent:g}% outage",
        "bit/s/Hz",
        stored="rates",
        quantile=lambda settings: settings.outage_probability,
        no_distribution="is one point of the distribution of the metric rate",
    ),
    "energy_efficiency": Metric("{weighted}energy efficiency", "bit/s/Hz/W", measure=_energy_efficiency),
    "consumed_power": Metric(
        "consumed power", "W", measure=_consumed_power, no_distribution="is the same for every channel"
    ),
    "time": Metric(
        "time per channel", "ms", stored="seconds", scale=1e3, log=True, no_distribution="is taken over whole batches"
    ),
    "streams_off": Metric("streams switched off", "%", measure=_streams_off, scale=100),
    "nmse": Metric("NMSE of the channel estimate", measure=_estimation_error, log=True),
    "objective": Metric("{objective}", measure=lambda trial, settings: trial.value(settings.objective), signed=True),
}


def cdf_metric(settings: Settings, given: str | None = None) -> str:
    """What a distribution shows: the metric that is ``given``, or else the setting ``cdf``'s, or the comparison's."""
    name = given or (settings.cdf and settings.cdf.metric) or settings.metric
    if check_choice("cdf.metric", name, [*METRICS, USER_RATES]) != USER_RATES and METRICS[name].no_distribution:
        raise ValueError(
            f"the metric {name} has no cdf over the channels, because it {METRICS[name].no_distribution}; "
            "give the cdf another metric, such as rate"
        )
    return name


def chosen_metrics(settings: Settings) -> list[str]:
    """The names of the metrics that a comparison reports."""
    names = [settings.metric, settings.x_axis, *([] if settings.objective is None else ["objective"])]
    names += [settings.cdf.metric] if settings.cdf and settings.cdf.metric in METRICS else []
    return [*dict.fromkeys([*names, *filter(None, (METRICS[name].companion for name in names))])]


def measures(trial: Trial, settings: Settings) -> dict[str, Tensor]:
    """The ``rates``, and the chosen metrics that do not follow from those, by name."""
    chosen = {name: METRICS[name].measure for name in chosen_metrics(settings)}
    found = {name: measure(trial, settings).cpu() for name, measure in chosen.items() if measure is not None}
    return {"rates": trial.rate.cpu(), **found}


def axis_label(name: str, settings: Settings, rate_name: str, weighted: bool = False) -> str:
    """A metric in words, with its unit."""
    metric, percent = METRICS[name], 100 * settings.outage_probability
    objective = "" if settings.objective is None else objective_name(settings.objective)
    words = metric.label.format(
        objective=objective, rate=rate_name, weighted="weighted " * weighted, settings=settings, outage_percent=percent
    )
    words = words if name == "objective" else words[0].upper() + words[1:]
    return words + (f" ({metric.unit})" if metric.unit else "")
