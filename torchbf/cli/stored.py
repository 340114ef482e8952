"""The settings of ``torchbf score``: those that the design's file holds, unless a flag overrides them."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbf.checks import check_count
from torchbf.cli import conditions, links, maximizing, reading, solvers
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.io import PRESETS
from torchbf.io.folders import is_one_file
from torchbf.io.options import OPTIONS
from torchbf.io.results import saved_channel_reading
from torchbf.jobs.digital import SCHEMES
from torchbf.jobs.measured import SHIPPED, Measured
from torchbf.jobs.pilots import PilotSettings
from torchbf.jobs.records import Record
from torchbf.jobs.score import SpentPilots, StoredWeights
from torchbf.jobs.sources import ChannelFile, FileSource, Source
from torchbf.jobs.splits import Split, held_out
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import LinkKind
from torchbf.units import linear_to_db, link_budget

_SELECTING = ("users", "group_seed", "drop_blocked", "split")
_GROUPS = {"reading": (*OPTIONS, "split", "precision")}
_IGNORABLE = (*_GROUPS, *_GROUPS["reading"], "weights", "coherence_symbols", "hardware", "objective", "impairments")


class Settings:
    """The options of a run beside the record of its design.

    Attributes:
        notes: A line for each stored setting that was set aside.
        split: The part of the file that :meth:`open_source` took.
        origin: The stored settings that ``channel_indices`` refers to, if the file's own saved channels were taken.
    """

    def __init__(self, options: argparse.Namespace, record: Record) -> None:
        self._options, self._record, self._overridden = options, record, set[str]()
        self.notes: list[str] = []
        self.split: str | None = None
        self.origin: dict[str, Any] = {}
        words = (options.ignore_stored or "").replace("-", "_").replace(",", " ").split()
        if unknown := [word for word in words if word not in _IGNORABLE]:
            known = ", ".join(_IGNORABLE).replace("_", "-")
            raise ValueError(f"--ignore-stored does not know {unknown[0]!r}; it takes {known}")
        if "reading" not in record.settings:
            solvers.reject(options, ["ignore_stored"], "a design that holds no settings of solve")
        self._ignored = {name for word in words for name in _GROUPS.get(word, [word])}

    def choose(self, name: str, stored: dict[str, Any] | None = None) -> Any:
        """An option's value, or else the stored one. None is neither."""
        known = self._record.settings if stored is None else stored
        given, kept = getattr(self._options, name), known.get(name)
        given, kept = (None if value is False else value for value in (given, kept))
        if given is None and (kept is None or name not in self._ignored):
            return kept
        if name in known and _spelled_out(given) != _spelled_out(kept):
            flag = f"--{name.replace('_', '-')}"
            ours = f"--ignore-stored {flag[2:]}" if given is None else flag if given is True else f"{flag} {given}"
            self._override(name, ours, "none" if kept is None else flag if kept is True else kept)
        return given

    def _override(self, name: str, given: str, kept: object) -> None:
        self._overridden.add(name)
        self.notes.append(f"{given} overrides the design file, which has {kept}")

    def open_source(self, design: Design | None) -> Source:
        """The channels, read and selected as they were for the design, which is None if it comes from elsewhere."""
        file, settings = reading.channel_file(self._options), self._record.settings
        stored, alternatives = dict(settings.get("reading", {})), self._record.open_readings
        dtype = reading.PRECISIONS[self.choose("precision")]
        if (saved := self._saved_reading(file)) is not None:
            self.split = self._options.split
            if "channel_indices" in self._record.arrays and self._is_design(file) and not self._from_saved_channels:
                self.origin = {name: settings[name] for name in ("channels", "reading", "split") if name in settings}
            return _part(FileSource(dataclasses.replace(file, **saved), dtype), self.split)
        if self._options.layout is not None and "tap" not in self._options.layout.lower():
            stored = {name: value for name, value in stored.items() if name not in ("subcarriers", "centered")}
        chosen = {name: value for name in OPTIONS if (value := self.choose(name, stored)) is not None}
        self.split, indices = self.choose("split"), self._record.arrays.get("channel_indices")
        # An early file does not state its seed, so a given one may or may not be the same.
        reseeded = "group_seed" in chosen and "group_seed" not in stored
        anew = indices is None or reseeded or bool((self._overridden | self._ignored) & {*_SELECTING})
        unstated = [{k: v for k, v in guess.items() if k not in self._ignored} for guess in alternatives] or [{}]
        files = [dataclasses.replace(file, **guess | chosen) for guess in unstated]

        def open_one(file: ChannelFile) -> Source:
            return _part(FileSource(file, dtype), self.split) if anew else FileSource(file, dtype, indices)

        def fits(file: ChannelFile) -> bool:
            with contextlib.suppress(ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return design is not None and _serves(design, open_one(file))
            return False

        source = open_one(next(filter(fits, files), files[0]) if len(files) > 1 else files[0])
        if anew and indices is not None and not _takes(source, indices):
            warnings.warn(
                "these options select other users or samples than the design was made for; leave out --users, "
                "--group-seed, --drop-blocked, --split and --ignore-stored to take those of its file",
                stacklevel=1,
            )
        return source

    def _saved_reading(self, file: ChannelFile) -> dict[str, Any] | None:
        """How to read the channels that ``--save-channels`` wrote, which are already converted and selected."""
        if not is_one_file(file.path) or file.variable not in (None, "channel"):
            return None
        solved_from_it = self._from_saved_channels and not self._is_design(file)
        if solved_from_it or (saved := saved_channel_reading(file.paths[0])) is None:
            return None
        if file.layout is not None:
            return {"variable": "channel"}
        return saved | {"multi_user": file.multi_user or saved["multi_user"]}

    def _is_design(self, file: ChannelFile) -> bool:
        return Path(file.paths[0]).resolve() == self._options.design.resolve()

    @property
    def _from_saved_channels(self) -> bool:
        return ": channel (" in self._record.settings.get("channels", "")

    def link_budget(self) -> tuple[float, float]:
        """The power and the noise."""
        options, settings = self._options, self._record.settings
        given = link_budget(options.snr_db, options.power_dbm, options.noise_dbm)
        kept = settings.get("power", given[0]), settings.get("noise", given[1])
        if options.snr_db is None and options.power_dbm is None:
            return kept
        if kept != given:
            ratio = f"power {kept[0]:.4g} and noise {kept[1]:.4g} ({linear_to_db(kept[0] / kept[1]):.1f} dB)"
            self._override("power", "--power-dbm" if options.snr_db is None else "--snr-db", ratio)
        return given

    def weights(self, kind: LinkKind, shape: tuple[int, ...]) -> UserWeights | None:
        """The users' weights."""
        if self._options.weights == "random":
            raise ValueError("--weights random is for solve; leave it out, as a file from solve brings its weights")
        given, table = links.user_weights(self._options, kind, shape), self._record.arrays.get("weights")
        if given is None and "weights" not in self._ignored:
            return None if table is None else StoredWeights(table.shape[-1], None, table)
        if table is not None and (given is None or not torch.equal(given.of(range(len(table))), table)):
            kept = ",".join(f"{w:g}" for w in table[0].tolist()) if (table == table[0]).all() else "random weights"
            self._override(
                "weights", f"--weights {self._options.weights}" if given else "--ignore-stored weights", kept
            )
        elif table is None and given is not None and "reading" in self._record.settings:
            self._override("weights", f"--weights {self._options.weights}", "none")
        return given

    def pilots(self) -> tuple[SpentPilots | None, PilotSettings]:
        """The pilots that the design took, and the time from which they are taken."""
        settings = self._record.settings
        if "pilot_symbols" not in settings:
            solvers.reject(self._options, ["coherence_symbols"], "a design whose file records no pilots")
            return None, PilotSettings()
        coherence = self.choose("coherence_symbols", {"coherence_symbols": settings.get("coherence_symbols")})
        spent = SpentPilots(settings["pilot_frames"], settings["pilot_symbols"])
        return spent, PilotSettings(settings.get("pilot_snr_db"), coherence)

    def conditions(self) -> dict[str, Any]:
        """The seed and the conditions that the flags name. The file's impairments hold unless they are set aside."""
        options, settings = self._options, self._record.settings
        if options.csi is not None:
            raise ValueError(
                "--csi says what a design is made from, and this one is made already; give it to solve, "
                "or give --digital-csi to make its digital stages again"
            )
        found, named = conditions.given(options), self.choose("impairments")
        if named is not None and "impairments" not in found:
            if "given in Python" in str(named):
                raise ValueError(
                    f"the design was rated with impairments of your own ({named}), which no file can load; "
                    "name them with --impairments, or give --ignore-stored impairments"
                )
            found["impairments"] = str(named)
        if not found:
            solvers.reject(options, ["seed"], "a run without --digital-csi or --impairments")
        seed = settings.get("seed", settings.get("pilot_seed", 0)) if options.seed is None else options.seed
        return found | {"seed": check_count("--seed", seed, minimum=0)}

    def digital_scheme(self) -> str | None:
        """The scheme of the design's digital stages, where it is known."""
        options, stored = self._options, self._record.settings.get("digital_scheme")
        if options.digital_csi is None:
            solvers.reject(options, ["digital"], "a run without --digital-csi")
        elif options.digital is None and stored not in SCHEMES:
            if stored is not None:
                raise ValueError(f"--digital-csi cannot make a {stored} digital stage again; choose one with --digital")
            self.notes.append("its digital stages become water-filling, or WMMSE for several users; --digital chooses")
        return options.digital or stored

    def objective(self) -> Measured | None:
        """The objective of the flag, or a shipped one that the file names. A file never has code imported or run."""
        source = self.choose("objective")
        if source is not None and self._options.objective is None and str(source) not in SHIPPED:
            self.notes.append(f"its file names the objective {source!r}, which only --objective loads and measures")
            source = None
        if source is None:
            solvers.reject(self._options, ["objective_effort"], "a run without --objective")
        return maximizing.measured(source, self.choose("objective_effort"))

    def frontend(self, design: Design, end: str) -> Frontend | None:
        """The hardware of "tx" or "rx". Without any, each phase shifter may be set to any phase, or be absent."""
        side, prefix = ("precoder", "") if end == "tx" else ("combiner", "rx_")
        analog, delays = getattr(design, f"analog_{side}"), getattr(design, f"{side}_delays")
        names = ("connection", "phase_bits")
        if analog is None:
            solvers.reject(self._options, [prefix + name for name in names], f"a design without an analog {side}")
            return None
        flags = {name: prefix + name if getattr(self._options, prefix + name) is not None else name for name in names}
        flags = {name: flag for name, flag in flags.items() if getattr(self._options, flag) is not None}
        kept = self._record.frontend(end)
        if kept is not None and "hardware" in self._ignored:
            self._override("hardware", "--ignore-stored hardware", f"{end}={kept}")
            kept = None
        given = {name: getattr(self._options, flag) for name, flag in flags.items()}
        if kept is None:
            lines = None if delays is None else delays.shape[-2]
            return Frontend(analog.shape[-1], delays=lines, **given) if given else None
        for name, flag in flags.items():
            if given[name] != getattr(kept, name):
                self._override(name, f"--{flag.replace('_', '-')} {given[name]}", f"{end}={kept}")
        return dataclasses.replace(kept, **given)


def _spelled_out(value: Any) -> Any:
    return PRESETS.get(value, value) if isinstance(value, str) else value


def _takes(source: Source, indices: Tensor) -> bool:
    """Whether the samples are the file's links with these numbers. A source without indices takes them in order."""
    if source.indices is None:
        return torch.equal(indices.flatten(), torch.arange(indices.numel()))
    return torch.equal(source.indices, indices)


def _part(source: FileSource, split: Any) -> Source:
    return held_out(source, split and Split(split), {}, "--split test")


def _serves(design: Design, source: Source) -> bool:
    """Whether a design has the kind and the sizes of a source's channels."""
    precoder = design.digital_precoder if design.analog_precoder is None else design.analog_precoder
    sizes = (design.batch_shape.numel(), design.digital_precoder.shape[-3], precoder.shape[-2])
    if sizes != (source.shape[0], source.shape[-3], source.shape[-1]):
        return False
    return source.kind is None or (source.kind.name == design.kind and source.kind.fits(design, source.shape))
