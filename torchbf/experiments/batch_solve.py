"""Solving more channels than fit in memory, on any number of processes, resumably."""

from __future__ import annotations

import contextlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchbf
from torchbf import functional
from torchbf.channels.multipath import dense
from torchbf.experiments.processes import Team
from torchbf.experiments.scoring import channel_gain, check_feasible, is_multi_user, naming_failures
from torchbf.experiments.sources import Source, chunk_size
from torchbf.io.parts import Parts, claim_directory
from torchbf.io.results import check_output, design_arrays, write_columns
from torchbf.io.variables import Array
from torchbf.networks.recipes import fingerprint

SUMMARY_ARRAYS = ("rate", "fully_digital_rate", "channel_gain")


@dataclass(frozen=True)
class SolveJob:
    """One beamformer on every channel of a source.

    Attributes:
        source: The channels.
        beamformer: Any beamformer.
        power: Per subcarrier, linear.
        noise: Linear.
        output: The results file; None keeps only the summary.
        memory: Bytes that a process may use for its chunk of channels.
        device: Where to solve.
    """

    source: Source
    beamformer: nn.Module
    power: float
    noise: float
    output: Path | None
    memory: float
    device: torch.device

    def run(
        self, team: Team, report: Callable[[int], None] = lambda _: None, restart: bool = False
    ) -> dict[str, Array]:
        """Solve what is not solved yet, and write the output.

        Args:
            team: The processes that share the job.
            report: Is told how many samples are finished, at the start and after each chunk.
            restart: Discard unfinished work beside the output.

        Returns:
            The ``SUMMARY_ARRAYS`` on the leading process, and nothing on the others.
        """
        if self.output is not None:
            return self._run_in(check_output(self.output).with_name(f"{self.output.name}.parts"), team, report, restart)
        if team.size > 1:
            raise ValueError("several processes need an output file (--output) to share their results")
        with tempfile.TemporaryDirectory() as scratch:
            return self._run_in(Path(scratch) / "parts", team, report, restart)

    def _run_in(self, directory: Path, team: Team, report: Callable[[int], None], restart: bool) -> dict[str, Array]:
        total, budget = self.source.shape[0], {"power": self.power, "noise": self.noise}
        if team.leads:
            claim_directory(
                directory, {**self.source.identity(), **budget, "beamformer": fingerprint(self.beamformer)}, restart
            )
        parts = Parts(directory, total)
        pending = team.agree(lambda: parts.pending(min(chunk_size(self.source, self.memory), -(-total // team.size))))
        finished = total - sum(stop - start for start, stop in pending)
        report(finished)
        for start, stop in team.share(pending):
            arrays = self.solve_range(start, stop)
            kept = arrays if self.output is not None else SUMMARY_ARRAYS
            parts.save(start, stop, {name: arrays[name].numpy(force=True) for name in kept})
            finished = min(total, finished + (stop - start) * team.size)
            report(finished)
        team.wait()
        if not team.leads:
            return {}
        summary = parts.gather(SUMMARY_ARRAYS)
        if self.output is not None:
            settings: dict[str, Any] = {"torchbf": torchbf.__version__, "channels": str(self.source), **budget}
            settings["beamformer"] = f"{type(self.beamformer).__name__}({self.beamformer.extra_repr()})"
            write_columns(self.output, parts.columns(), settings, (total,), self.memory / 4)
        shutil.rmtree(directory)
        return summary

    @torch.no_grad()
    def solve_range(self, start: int, stop: int) -> dict[str, Tensor]:
        """What the output holds for the samples from ``start`` up to ``stop``."""
        beamformer = self.beamformer.to(self.device).eval()
        given = self.source.read(start, stop).to(self.device)
        with _numbered_from(start), naming_failures(beamformer, given):
            design, channel = beamformer(given, self.power, self.noise), dense(given)
        check_feasible(beamformer, design, self.power)
        arrays = design_arrays(design, getattr(beamformer, "tx", None), getattr(beamformer, "rx", None))
        constraint = getattr(beamformer, "power_constraint", "subcarrier")
        if is_multi_user(beamformer):
            arrays["user_rates"] = functional.user_rates(channel, design, self.noise)
            digital = torchbf.MultiUserDigital(power_constraint=constraint)(channel, self.power, self.noise)
            rates = arrays["user_rates"].sum(-1), functional.user_rates(channel, digital, self.noise).sum(-1)
        else:
            streams = design.digital_precoder.shape[-1]
            bound = functional.capacity(channel, streams, self.power, self.noise, power_constraint=constraint)
            rates = functional.spectral_efficiency(channel, design, self.noise), bound
        arrays["rate"], arrays["fully_digital_rate"] = rates
        arrays["channel_gain"] = channel_gain(channel, is_multi_user(beamformer))
        return arrays


@contextlib.contextmanager
def _numbered_from(start: int) -> Iterator[None]:
    """A beamformer's errors and warnings count samples within the chunk. Make them count in the source."""

    def renumber(message: object) -> str:
        return re.sub(r"(?<=in sample )\d+", lambda number: str(start + int(number[0])), str(message))

    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except ValueError as error:
        raise ValueError(renumber(error)) from error
    for warning in caught:
        warnings.warn(renumber(warning.message), warning.category, stacklevel=1)
