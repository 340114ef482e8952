"""A config's panels and sweep, and what axes and titles call them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from torchbf.calls import as_text
from torchbf.experiments.schema import Point, Sweep

LABELS = {
    "snr_db": "SNR (dB)",
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "csi_error_db": "Channel estimation error (dB)",
    "num_tx": "Transmit antennas",
    "num_rx": "Receive antennas",
    "tx_antennas": "Transmit antennas",
    "num_subcarriers": "Subcarriers",
    "num_clusters": "Clusters",
    "num_rays": "Rays per cluster",
    "num_taps": "Delay taps",
    "num_users": "Users",
    "num_streams": "Streams",
    "angular_spread_deg": "Angular spread (degrees)",
    "radius_km": "Cell radius (km)",
    "rf_chains": "RF chains",
    "phase_bits": "Phase resolution (bits)",
    "max_delay": "Longest delay (1 / bandwidth)",
    "fractional_bandwidth": "Bandwidth / carrier frequency",
    "distance": "Distance (wavelengths)",
    "max_sweeps": "Sweeps of coordinate descent",
    "qam_order": "QAM order",
    "error_db": "Channel estimation error (dB)",
    "speed_kmh": "Speed (km/h)",
    "delay_s": "Age of the channel (s)",
    "std_deg": "Phase error (degrees)",
    "std_db": "Gain error (dB)",
    "csi": "Channel knowledge",
    "digital_csi": "Knowledge of the digital stage",
    "frames": "Pilot frames",
    "coherence_symbols": "Coherence length (OFDM symbols)",
}
"""What an axis says about each parameter. Others are spelled out, with a final ``_db`` as their unit."""


def is_number(value: Any) -> bool:
    """Whether a swept value has a place on a numeric axis."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def swept_form(value: Any) -> Any:
    """A value as a sweep holds it: our own ``csi`` and impairments as the text of their calls."""
    return as_text(value) or value


def swept_paths(sweep: Sweep | None) -> list[str]:
    """The paths that a sweep sets."""
    return [] if sweep is None else [sweep.parameter] if isinstance(sweep.parameter, str) else sweep.parameter


def sweep_label(sweep: Sweep) -> str:
    """The swept parameter in words."""
    if sweep.label:
        return sweep.label
    name = next(iter(swept_paths(sweep)), "value").split(".")[-1]
    words = name.removesuffix("_db").replace("_", " ").replace("snr", "SNR")
    return LABELS.get(name, words[:1].upper() + words[1:] + (" (dB)" if name.endswith("_db") else ""))


def point_title(point: Point) -> str:
    """A point's panel and swept value in words; empty if it is the only point that there can be."""
    swept = "" if point.sweep is None else f"{sweep_label(point.sweep)}: {point.value}"
    return ", ".join(filter(None, [point.panel, swept]))


def chosen_point(points: Sequence[Point], value: Any, what: str) -> int:
    """The place among one panel's points of the swept ``value``, which may be None if there is only one."""
    values, value = [point.value for point in points], swept_form(value)
    if value in values or (value is None and len(values) == 1):
        return values.index(value) if value in values else 0
    if values == [None]:
        raise ValueError(f"{what} has the value {value!r}, but there is no sweep")
    given = "" if value is None else f", got {value!r}"
    raise ValueError(f"{what} is for one point of the sweep, so its value must be one of {values}{given}")


def panel_changes(config: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """What each panel changes, by its name. A config without panels has one, which has no name."""
    given = as_mapping(config.get("panels") or {"": {}}, "panels")
    panels = {str(name): as_mapping(changes or {}, f"panels.{name}") for name, changes in given.items()}
    # The resolved values are those of the first panel, so what it changes must not leak into the others.
    if len({frozenset(changes) for changes in panels.values()}) > 1:
        raise ValueError("every panel must set the same keys")
    return panels


def as_mapping(value: Any, where: str) -> Mapping[str, Any]:
    """Return ``value``, if it is a mapping."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{where} must hold 'key: value' pairs, got {value!r}")
    return value
