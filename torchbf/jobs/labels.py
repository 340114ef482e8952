"""Stored designs as the labels of a set of channels, once they are known to belong to it."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.budget import TOTAL, any_budget
from torchbf.channels.multipath import Channel, dense
from torchbf.design import DELAYS, Design
from torchbf.frontend import Frontend
from torchbf.io.design_axes import Conventions
from torchbf.io.formats import list_variables
from torchbf.io.plain_designs import load_plain_design
from torchbf.io.results import read_header, results_without
from torchbf.jobs.chunks import chunk_size
from torchbf.jobs.digital import SCHEMES
from torchbf.jobs.extras import NUMBER
from torchbf.jobs.records import Record
from torchbf.jobs.score import StoredWeights
from torchbf.jobs.sources import FileSource, Source
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import KINDS, SINGLE_USER, LinkKind
from torchbf.kinds.feasibility import check_hardware
from torchbf.networks.recipes import tensor_digest
from torchbf.traits import Described, Traits, held_frontends, traits_of
from torchbf.units import db_to_linear, linear_to_db

_BEAMS = ("analog_precoder_beams", "analog_combiner_beams")
_RATED, _CHECKED_BYTES = 64, 2**27  # samples, and the memory for a chunk of them
_SAME = 2e-3
_ENOUGH = 8  # samples, from which chance can be told from a design


@dataclass(frozen=True)
class LabelFile:
    """A file with one design for each channel. All but the path are for arrays from other programs, as in ``score``.

    Args:
        path: From ``torchbf solve`` or ``save_design``, or a .mat, .npy, .npz, .h5 or .pt file of plain arrays.
        variables: The array of each stage, as in ``{"analog_precoder": "F_opt"}``. Usual names are found.
        design_order: "batch-first" or "batch-last"; None is the only one that fits.
        frequency_flat: Where both fit, whether a digital stage is one matrix for all subcarriers.
        row_vectors: The designs' model is ``s · F_BB · F_RF · H · W_RF · W_BB``.
        bandwidth_hz: Their delays are in seconds, on a band this wide.
    """

    path: str
    variables: dict[str, str] | None = None
    design_order: str | None = None
    frequency_flat: bool | None = None
    row_vectors: bool = False
    bandwidth_hz: float | None = None


class Labels(Described):
    """A design for each sample of a source, at noise 1. As a beamformer, it gives the design of a sample's number.

    Attributes:
        notes: How the file was read.
        beams: The indices of the beams, if the file has any, by the names of its arrays.
    """

    def __init__(self, given: LabelFile | Design, source: Source, snr_db: float) -> None:
        super().__init__()
        self._where = "the labels" if isinstance(given, Design) else f"the labels in {os.fspath(given.path)}"
        self._source, self._power = source, db_to_linear(snr_db)
        design, self._record, self.beams, self.notes = _load(given, source, self._power)
        self._is_analog_only = any(note.startswith("no digital precoder") for note in self.notes)
        self._design = self._at_unit_noise(self._counted(design), snr_db)
        self._ends: dict[str, Any] = {}
        self.digest = tensor_digest(*design.stages().values(), *self.beams.values())
        self._kind, self._streams = KINDS.get(design.kind or "") or source.kind or SINGLE_USER, 0

    def _traits(self) -> Traits:
        settings, stages = self._record.settings, self._design.stages()
        return Traits(
            name=self._where,
            keywords=frozenset({NUMBER, "weights"}),
            budget=any_budget(settings.get("power_constraint", TOTAL.name)),
            kind=self._kind.name,
            switches_off=bool(self.beams),
            tx=self._record.frontend("tx") or self._ends.get("tx"),
            rx=self._record.frontend("rx") or self._ends.get("rx"),
            has_delay_lines=bool(stages.keys() & DELAYS),
            digital_scheme=scheme if (scheme := settings.get("digital_scheme")) in SCHEMES else None,
        )

    def forward(
        self,
        channel: Channel,
        power: float | Tensor = 1.0,
        noise: float | Tensor = 1.0,
        weights: Tensor | None = None,
        *,
        sample_number: Tensor,
    ) -> Design:
        design = self.of(sample_number.cpu()).to(channel.device, channel.dtype)
        if not self._is_analog_only or design.analog_precoder is None:
            return design
        analog, delays = (
            (design.analog_precoder, design.analog_combiner),
            (design.precoder_delays, design.combiner_delays),
        )
        return self._kind.complete(channel, analog, self._streams, power, noise, weights, delays=delays)

    def of(self, numbers: Tensor) -> Design:
        """The designs of these samples."""
        return self._design.map(lambda stage: stage[numbers])

    def _counted(self, design: Design) -> Design:
        if len(design.digital_precoder) != self._source.shape[0]:
            split = self._record.settings.get("split")
            raise ValueError(
                f"{self._where} are {len(design.digital_precoder):,} designs, and there are {self._source.shape[0]:,} "
                f"channels{'; solve without --split, as training splits both alike' if split else self._reading_hint()}"
            )
        return design

    def _at_unit_noise(self, design: Design, snr_db: float) -> Design:
        settings = self._record.settings
        if not {"power", "noise"} <= settings.keys():
            self.notes.append("they do not state their SNR, so they are scaled to the power of snr_db")
            return TOTAL.scale(design, self._power).made_for(None)
        if abs((own := linear_to_db(settings["power"] / settings["noise"])) - snr_db) > 0.01:
            raise ValueError(
                f"{self._where} were made at {own:.5g} dB, and snr_db is {snr_db:g}; set snr_db to {own:.5g}, "
                "or solve again"
            )
        deviation, combiner = math.sqrt(settings["noise"]), design.digital_combiner
        precoder, combiner = design.digital_precoder / deviation, None if combiner is None else combiner * deviation
        return replace(design, digital_precoder=precoder, digital_combiner=combiner).made_for(None)

    def weights_for(self, given: UserWeights | None) -> UserWeights | None:
        """The job's weights, if the labels were made for them. Random ones are those of the labels."""
        if "beamformer" not in self._record.settings:
            return given
        table = self._record.arrays.get("weights")
        own: Any = None if table is None else table[0].tolist() if (table == table[0]).all() else "random"
        if own == "random" and table is not None and given is not None and given.fixed is None:
            return StoredWeights(given.users, None, table)
        wanted: Any = given and (list(given.fixed) if given.fixed else "random")
        if (own or [1.0]) != (wanted or [1.0]) and {*(own or [1.0]), *(wanted or [1.0])} != {1.0}:
            raise ValueError(f"{self._where} were made for other priorities; set weights to {own or 'null'}")
        return given

    def check_student(self, student: nn.Module, example: Design, kind: LinkKind) -> None:
        """Refuse labels that a student cannot set, given one of its designs. A fully digital end is a target too."""
        traits, design = traits_of(student), self._design
        if design.kind not in (None, kind.name):
            raise ValueError(f"{self._where} are {design.kind} designs, and {traits.name} is {kind}")
        for end, side, flag in (("tx", "precoder", "--chains"), ("rx", "combiner", "--rx-chains")):
            label, own = (getattr(each, f"analog_{side}") for each in (design, example))
            if label is not None and own is None:
                remedy = "--solver fully-digital" if end == "tx" else "--digital-receiver"
                raise ValueError(
                    f"{self._where} have an analog {side}, and {traits.name} has none; solve with {remedy}"
                )
            if label is not None and label.shape[-1] != own.shape[-1]:
                raise ValueError(
                    f"{self._where} have {label.shape[-1]} chains at {end}, and {traits.name} has {own.shape[-1]}; "
                    f"solve with {flag} {own.shape[-1]}"
                )
            self._ends[end] = None if label is None else traits.ends[end] or _setting(student, example, side)
        shape, self._streams = self._source.shape, kind.num_streams(example, self._source.shape)
        self._kind, self._design = kind, replace(design, kind=kind.name)
        if (
            not self._is_analog_only
            and (own := design.digital_precoder.shape[-1]) != example.digital_precoder.shape[-1]
        ):
            raise ValueError(
                f"{self._where} have {own} streams in all, and {traits.name} has {example.digital_precoder.shape[-1]}; "
                f"solve with --streams {self._streams}"
            )
        if not self._is_analog_only and not kind.fits(design, shape):
            raise ValueError(f"{self._where} are no {kind} designs for channels of shape {shape}")
        for end, side in (("tx", "precoder"), ("rx", "combiner")):
            if (needed := self._ends[end]) is not None and getattr(design, f"{side}_delays") is None:
                needed = replace(needed, delays=None, max_delay=None)  # its lines can stay at 0
            try:
                check_hardware(Traits(name="", switches_off=bool(self.beams), **{end: needed}), design)
            except ValueError:
                made = self._record.frontend(end) or "another front end"
                raise ValueError(
                    f"{self._where} are for other hardware: at {end} they have {made}, and {traits.name} has "
                    f"{self._ends[end] or 'phase shifters'}; solve for that"
                ) from None

    def check_channels(self, estimates: Source | None) -> None:
        """Refuse labels of other channels, after :meth:`check_student`. They may be those of the stored estimates."""
        fault = self._fault(self._source)
        if fault and (estimates is None or self._fault(estimates)):
            raise ValueError(f"{self._where} do not belong to these channels: {fault}{self._reading_hint()}")

    def _fault(self, source: Source) -> str | None:
        total, step, arrays = source.shape[0], chunk_size(source, _CHECKED_BYTES), self._record.arrays
        if source.shape[-3] != self._design.digital_precoder.shape[-3]:
            return f"they are for {self._design.digital_precoder.shape[-3]} subcarriers"
        for start in range(0, total, step) if "channel_gain" in arrays else ():
            gains = self._kind.channel_gain(dense(source.read(start, min(start + step, total))))
            differs = ~torch.isclose(arrays["channel_gain"][start : start + step].to(gains), gains, _SAME, 0)
            if differs.any():
                return f"sample {start + int(differs.nonzero()[0, 0])} had another channel gain"
        numbers = torch.linspace(0, total - 1, min(total, _RATED, max(step, _ENOUGH))).long()
        channel = dense(source.take(numbers.tolist())).cpu()
        channel = torch.fft.fftshift(channel, -3) if source.in_fft_order and self._traits().has_delay_lines else channel
        design, weights = (
            self.of(numbers).to(channel.dtype),
            arrays["weights"][numbers] if "weights" in arrays else None,
        )
        own, conjugated = (self._kind.rate(each, design, 1.0, weights) for each in (channel, channel.conj_physical()))
        advice = "; they suit the conjugated channels" if conjugated.mean() > 1.02 * own.mean() else ""
        if "rate" in arrays and not self._record.settings.keys() & {"impairments", "coherence_symbols"}:
            recorded = arrays["rate"][numbers].to(own)
            is_same = torch.allclose(own, recorded, 5 * _SAME, _SAME * float(recorded.mean()))
            return None if is_same else f"they reach {own.mean():.4g} bit/s/Hz, and not {recorded.mean():.4g}{advice}"
        if len(numbers) < _ENOUGH or self._record.settings.keys() & {"csi", "pilot_frames"}:
            return advice[2:] or None
        # A design that was made for a channel serves it better than it serves another one.
        gain = own - self._kind.rate(channel, design[torch.arange(len(own)).roll(len(own) // 2)], 1.0, weights)
        if advice or (gain.any() and gain.mean() < 2 * gain.std() / len(gain) ** 0.5):
            return advice[2:] or "they serve their own no better than others; look at their order, and at row_vectors"
        return None

    def _reading_hint(self) -> str:
        """The options by which ``solve`` read its file, where those differ."""
        source, stored = self._source, self._record.settings.get("reading") or {}
        if not isinstance(source, FileSource) or source.file.variable == "channel":
            return ""
        differing = {
            name: value for name, value in stored.items() if (source.reading.get(name) or None) != (value or None)
        }
        return f"; solve read its file with {', '.join(f'{k}: {v}' for k, v in differing.items())}" if differing else ""


def _load(
    given: LabelFile | Design, source: Source, power: float
) -> tuple[Design, Record, dict[str, Tensor], list[str]]:
    """The flat design, its record, its beams' indices, and notes on how it was read."""
    if isinstance(given, Design):
        made_for = {"power": given._power, "noise": 1.0 if given._noise is None else given._noise}
        levels = {
            name: torch.as_tensor(note, dtype=torch.float64).unique()
            for name, note in made_for.items()
            if note is not None
        }
        if any(len(each) > 1 for each in levels.values()):
            raise ValueError("labels hold at one SNR, and these were made with a power or a noise for each sample")
        noted, is_stated = {name: each.item() for name, each in levels.items()}, len(levels) == 2
        flat = given.detach().to("cpu").reshape_batch((given.batch_shape.numel(),))
        return flat, Record(noted if is_stated else {}), {}, []
    if given.variables or read_header(given.path, {each.name: each for each in list_variables(given.path)}) is None:
        conventions = Conventions(given.design_order, given.frequency_flat, given.row_vectors, given.bandwidth_hz)
        design, notes = load_plain_design(given.path, source.shape, given.variables, conventions, power)
        return design, Record(), {}, notes
    if given != LabelFile(given.path):
        raise ValueError(f"{given.path} was saved by torchbf, so labels takes only its path")
    results = results_without(given.path, "channel")
    arrays: Mapping[str, Tensor] = results.arrays
    design = results.design.reshape_batch((results.design.batch_shape.numel(),))
    return design, Record.of(results), {name: arrays[name].long() for name in _BEAMS if name in arrays}, []


def _setting(student: nn.Module, example: Design, side: str) -> Frontend | None:
    """For a student that states no hardware, the narrowest among its layers' that can set its own design."""
    analog, delays = getattr(example, f"analog_{side}"), getattr(example, f"{side}_delays")
    fitting = (each for each in held_frontends(student) if each.rf_chains == analog.shape[-1])
    return next((each for each in fitting if each.wiring.fault(side, analog, delays) is None), None)
