"""The settings of a comparison that cannot hold together. Each is refused by name, so that none is dropped."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence

from torchbf.checks import check_choice, check_count
from torchbf.csi import keeps_paths
from torchbf.experiments.metrics import METRICS, USER_RATES, cdf_metric, chosen_metrics
from torchbf.experiments.schema import Method, Point, Settings
from torchbf.experiments.sweeps import chosen_point
from torchbf.functional.modulation import QAM_ORDERS
from torchbf.jobs.knowledge import check_has_estimate, name_of
from torchbf.jobs.measured import check_conditions
from torchbf.traits import traits_of

_METRIC_SETTINGS = {
    "qam_order": {"ber"},
    "outage_probability": {"outage"},
    "power_model": {"consumed_power", "energy_efficiency"},
}


def check_point(point: Point) -> None:
    """Check the settings that hold for all methods."""
    settings = point.settings
    if point.source.cell is not None and settings.snr_db is None and settings.power_dbm is None:
        raise ValueError("a Cell has path loss, so config needs snr_db (the paper's is 94), or power_dbm and noise_dbm")
    if settings.paths:
        _require_paths(point, "paths: true")
        if not keeps_paths(csi := point.conditions.csi):
            raise ValueError(
                f"paths: true needs the paths of a channel model, and {name_of(csi)} turns them into tensors"
            )
    metrics = [METRICS[check_choice(key, getattr(settings, key), METRICS)] for key in ("metric", "x_axis")]
    distributed = None if settings.cdf is None else cdf_metric(settings)
    if settings.complexity is not None:
        check_complexity(point, settings.complexity.batch_size)
    if settings.objective is not None:
        check_conditions(settings.objective, point.conditions, point.is_weighted)
    elif "objective" in (settings.metric, settings.x_axis, distributed):
        raise ValueError("the metric objective needs the key objective, such as objective: min-rate")
    if point.conditions.extras and point.scheduling is not None:
        raise ValueError("extras have a row for each sample, and scheduling serves other users of it in each slot")
    if settings.qam_order not in QAM_ORDERS:
        raise ValueError(f"qam_order must be one of {', '.join(map(str, QAM_ORDERS))}, got {settings.qam_order}")
    if not 0 < settings.outage_probability < 1:
        raise ValueError(f"outage_probability must be between 0 and 1, such as 0.1, got {settings.outage_probability}")
    if (plan := point.scheduling) is None:
        return
    check_count("scheduling.slots", plan.slots)
    if plan.users is not None:
        check_count("scheduling.users", plan.users)
    if any(metric.quantile for metric in metrics):
        raise ValueError("the outage rate needs single channels, and with scheduling a sample is a whole cell")
    if settings.plot_beams:
        raise ValueError("plot_beams needs one design for each sample, and with scheduling a sample is a whole cell")
    if settings.weights is not None:
        raise ValueError("weights are for the users of one slot; with scheduling, choose scheduling.weights instead")


def check_method(point: Point, method: Method) -> None:
    """Check a method, whose kind of link is settled, against the point's settings."""
    cdf = point.settings.cdf
    if cdf is not None and cdf.metric == USER_RATES and method.kind.num_users(point.source.shape) is None:
        raise ValueError(f"a cdf of {USER_RATES} needs several users, and this one is {method.kind}")
    if "nmse" in chosen_metrics(point.settings):
        traits, conditions = traits_of(method.beamformer), point.conditions
        check_has_estimate(traits, conditions.has_estimates or (traits.is_digital and bool(conditions.digital_csi)))
    if point.scheduling is None:
        if method.scheduler is not None:
            raise ValueError("a scheduler needs a scheduling section, such as scheduling: {slots: 100}")
        return
    cell = point.source.cell
    pool = method.kind.num_users(point.source.shape) if cell is None else cell.population
    if pool is None:
        raise ValueError(f"scheduling needs several users and a beamformer for them, and this one is {method.kind}")
    if not 0 < point.users_per_slot <= pool:
        raise ValueError(f"scheduling.users must say how many of the {pool} users are served in a slot")
    if point.scheduler_of(method) == "greedy" and traits_of(method.beamformer).sounding is not None:
        raise ValueError(
            "the greedy scheduler needs the channels of the whole pool, and a method that works from pilots hears "
            "only the users that it serves; give it scheduler: random"
        )


def check_complexity(point: Point, batch_size: int | None) -> None:
    """Check that the methods can be timed at a point, on a batch of this size."""
    if point.scheduling is not None:
        raise ValueError("complexity is that of one design, and with scheduling a sample is a whole cell")
    if batch_size is not None and check_count("complexity.batch_size", batch_size) > point.samples:
        raise ValueError(f"complexity.batch_size is {batch_size}, but there are only {point.samples} samples")


def check_extras(points: Sequence[Point]) -> None:
    """The distribution and the complexity table are asked for once, at a point that every panel has."""
    panels = [[*group] for _, group in itertools.groupby(points, lambda point: point.panel)]
    for key in ("cdf", "complexity"):
        first, *others = (getattr(point.settings, key) for point in points)
        if any(other != first for other in others):
            raise ValueError(f"{key} holds for the whole comparison, so neither the sweep nor a panel can change it")
        for panel in panels if first is not None else []:
            chosen_point(panel, first.value, key)


def check_inputs(point: Point, needs_paths: bool, tx_antennas: int | None) -> None:
    """Check that a method can be given what it designs on."""
    if tx_antennas is not None and not 0 < tx_antennas <= point.source.shape[-1]:
        raise ValueError(f"tx_antennas must be between 1 and {point.source.shape[-1]}, got {tx_antennas}")
    if needs_paths:
        _require_paths(point, "a method that designs on the paths")


def check_heeded(points: Sequence[Point]) -> None:
    """Refuse a setting that no method of the whole comparison would heed."""
    beamformers = [method.beamformer for point in points for method in point.runs]
    for point in points:
        point.conditions.require_use(beamformers)
    chosen = {name for point in points for name in chosen_metrics(point.settings)}
    for key, metrics in _METRIC_SETTINGS.items():
        if not chosen & metrics and any(getattr(point.settings, key) != getattr(Settings, key) for point in points):
            warnings.warn(f"{key} changes nothing unless the metric is {' or '.join(sorted(metrics))}", stacklevel=1)
    plans = [point.scheduling for point in points if point.scheduling is not None]
    if any(plan.reference_snr_db is not None for plan in plans) and all(plan.weights == "equal" for plan in plans):
        raise ValueError("scheduling.reference_snr_db would change nothing, because scheduling.weights is equal")


def _require_paths(point: Point, subject: str) -> None:
    if not point.source.has_paths:
        raise ValueError(f"{subject} needs the paths of a channel model, which a file or a tensor does not hold")
    if point.scheduling is not None:
        raise ValueError(f"{subject} needs the paths of a channel model, and scheduling turns them into tensors")
