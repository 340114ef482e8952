"""What a results file says about the run that made it, so that its rates can be computed again."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor, nn

from torchbf.frontend import Frontend
from torchbf.io import Results
from torchbf.jobs.sources import FileSource, Source
from torchbf.jobs.splits import Selection
from torchbf.traits import traits_of

_CHANNELS = re.compile(
    r".*: (?P<variable>.+?) \([^()]*\) as '(?P<layout>[^']*)'(?P<conjugate>, conjugated)?"
    r"(?P<drop_blocked>, [\d,]+ blocked left out)?(, its [\d,]+ (?P<split>\w+) samples)?"
)
_FRONTEND = (
    r"=Frontend\(rf_chains=(\d+), connection='(\w+)', phase_bits=(\w+)(?:, delays=(\d+), max_delay=([\w.+-]+))?\)"
)


def rating_settings(source: Source, beamformer: nn.Module) -> dict[str, Any]:
    """The plain values that rating a design takes, beside the link budget and the file's arrays."""
    whole, traits = source.source if isinstance(source, Selection) else source, traits_of(beamformer)
    return {
        "reading": whole.reading if isinstance(whole, FileSource) else {},
        "split": source.part if isinstance(source, Selection) else None,
        "power_constraint": traits.budget.name,
        **({} if traits.digital_scheme is None else {"digital_scheme": traits.digital_scheme}),
        **{end: frontend and asdict(frontend) for end, frontend in traits.ends.items()},
        **({} if traits.sounding is None else {"pilot_symbols": traits.sounding.symbols(source.shape[-2])}),
    }


@dataclass(frozen=True)
class Record:
    """The conditions of a design. It is empty for a design from elsewhere.

    Attributes:
        settings: The file's, with those of :func:`rating_settings` as far as they are known.
        arrays: The file's values for each sample, such as ``weights`` and ``channel_indices``.
        open_readings: The alternatives for the reading options that an early file does not state. The shapes decide.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, Tensor] = field(default_factory=dict)
    open_readings: tuple[dict[str, Any], ...] = ()

    @staticmethod
    def of(results: Results) -> Record:
        """The record of a file. One from ``save_design`` has at most a link budget."""
        settings = results.settings
        if not {"torchbf", "channels", "beamformer"} <= settings.keys():
            return Record({name: settings[name] for name in ("power", "noise") if name in settings})
        precision = {"precision": "double" if results.design.digital_precoder.dtype.itemsize == 16 else "single"}
        if "reading" in settings:
            return Record(settings | precision, results.arrays)
        reading, alternatives = _early_reading(results)
        return Record(settings | precision | _early_hardware(results) | reading, results.arrays, alternatives)

    def frontend(self, end: str) -> Frontend | None:
        """The hardware of "tx" or "rx", where it is known."""
        return Frontend(**self.settings[end]) if self.settings.get(end) else None


def _early_reading(results: Results) -> tuple[dict[str, Any], tuple[dict[str, Any], ...]]:
    """An early file describes its channels only in the line that the command printed."""
    match = _CHANNELS.fullmatch(results.settings["channels"])
    if match is None:
        return {"reading": {}}, ()
    reading = {"layout": match["layout"], "conjugate": bool(match["conjugate"])}
    reading |= {"drop_blocked": True} if match["drop_blocked"] else {}
    if "tap" in re.split(r"[ *]", match["layout"]):
        reading["subcarriers"] = results.design.digital_precoder.shape[-3]
    # The name is that in the first file, and the others may number theirs differently.
    variables = [match["variable"], None][:: -1 if re.match(r"[\d,]+ files, ", match[0]) else 1]
    rates = results.arrays.get("user_rates")
    groupings: list[dict[str, Any]] = [{}] if rates is None else [{"multi_user": True}, {"users": rates.shape[-1]}]
    alternatives = tuple(
        {"variable": variable, "uplink": uplink, **grouping}
        for variable in variables
        for uplink in (False, True)
        for grouping in groupings
    )
    return {"reading": reading, "split": match["split"]}, alternatives


def _early_hardware(results: Results) -> dict[str, Any]:
    """An early file has the beamformer's arguments as text, and the pilots as frames."""
    text, found = results.settings["beamformer"], dict[str, Any]()
    if constraint := re.search(r"power_constraint='(\w+)'", text):
        found["power_constraint"] = constraint[1]
    for end in ("tx", "rx"):
        if match := re.search(rf"\b{end}{_FRONTEND}", text):
            chains, connection, bits, lines, longest = (None if word == "None" else word for word in match.groups())
            found[end] = {"rf_chains": int(chains or 0), "connection": connection, "phase_bits": bits and int(bits)}
            found[end] |= {"delays": lines and int(lines), "max_delay": longest and float(longest)}
    if (frames := results.settings.get("pilot_frames")) is not None:
        # Each frame, and one more for the digital stage, took a symbol for each user, or each chain of the receiver.
        combiner = results.design.digital_combiner
        senders = results.design.digital_precoder.shape[-1] if combiner is None else combiner.shape[-2]
        found["pilot_symbols"] = (frames + 1) * senders
    return found
