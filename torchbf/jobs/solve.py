"""Solving more channels than fit in memory, on any number of processes, resumably."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchbf
from torchbf.channels.multipath import dense
from torchbf.io.results import Column, check_output, design_arrays, write_columns
from torchbf.io.variables import Array
from torchbf.jobs.chunks import Task, chunk_size, finished_tasks
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.scoring import kind_of, run_beamformer
from torchbf.jobs.sources import Source
from torchbf.kinds import SINGLE_USER, LinkKind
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
        kind: The kind of link, from ``scoring.settle_kind``.
    """

    source: Source
    beamformer: nn.Module
    power: float
    noise: float
    output: Path | None
    memory: float
    device: torch.device
    kind: LinkKind = SINGLE_USER

    def run(
        self, group: ProcessGroup, report: Callable[[float], None] = lambda _: None, restart: bool = False
    ) -> dict[str, Array]:
        """Solve what is not solved yet, and write the output.

        Args:
            group: The processes that share the job.
            report: Is told the finished share, at the start and after each chunk.
            restart: Discard unfinished work beside the output.

        Returns:
            The ``SUMMARY_ARRAYS`` on the leading process, and nothing on the others.
        """
        if self.output is not None:
            return self._run_in(
                check_output(self.output).with_name(f"{self.output.name}.parts"), group, report, restart
            )
        if group.size > 1:
            raise ValueError("several processes need an output file (--output) to share their results")
        with tempfile.TemporaryDirectory() as scratch:
            return self._run_in(Path(scratch) / "parts", group, report, restart)

    def _run_in(
        self, directory: Path, group: ProcessGroup, report: Callable[[float], None], restart: bool
    ) -> dict[str, Array]:
        total, budget = self.source.shape[0], {"power": self.power, "noise": self.noise}

        def identity() -> dict[str, Any]:
            return {**self.source.identity(), **budget, "beamformer": fingerprint(self.beamformer)}

        def evaluate(start: int, stop: int) -> dict[str, Tensor]:
            arrays = self.solve_range(start, stop)
            return arrays if self.output is not None else {name: arrays[name] for name in SUMMARY_ARRAYS}

        task = Task(total, chunk_size(self.source, self.memory), evaluate)
        with finished_tasks([task], directory, identity, group, report, restart) as stores:
            if not stores:
                return {}
            if self.output is not None:
                settings: dict[str, Any] = {"torchbf": torchbf.__version__, "channels": str(self.source), **budget}
                settings["beamformer"] = f"{type(self.beamformer).__name__}({self.beamformer.extra_repr()})"
                columns, indices = stores[0].columns(), getattr(self.source, "indices", None)
                if indices is not None:
                    columns["channel_indices"] = Column.of(indices.numpy())
                write_columns(self.output, columns, settings, (total,), self.memory / 4, self.kind.name)
            return stores[0].gather(SUMMARY_ARRAYS)

    @torch.no_grad()
    def solve_range(self, start: int, stop: int) -> dict[str, Tensor]:
        """What the output holds for the samples from ``start`` up to ``stop``."""
        beamformer = self.beamformer.to(self.device).eval()
        given = self.source.read(start, stop).to(self.device)
        design, channel = run_beamformer(beamformer, given, self.power, self.noise), dense(given)
        kind = kind_of(beamformer, design, channel, self.kind)
        kind.check_feasible(beamformer, design, channel.shape, self.power)
        arrays = design_arrays(design, getattr(beamformer, "tx", None), getattr(beamformer, "rx", None))
        rates, streams = kind.user_rates(channel, design, self.noise), kind.num_streams(design, channel.shape)
        constraint = getattr(beamformer, "power_constraint", "subcarrier")
        reference = kind.reference_rate(channel, streams, self.power, self.noise, None, constraint)
        # A fully digital array can send this design too, so the search for the reference must not end below it.
        reference = torch.maximum(reference, rates.sum(-1))
        if kind.num_users(channel.shape) is not None:
            arrays["user_rates"] = rates
        return arrays | {
            "rate": rates.sum(-1),
            "fully_digital_rate": reference,
            "channel_gain": kind.channel_gain(channel),
        }
