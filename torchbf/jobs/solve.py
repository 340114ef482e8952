"""Solving more channels than fit in memory, on any number of processes, resumably."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import dense
from torchbf.io.codebooks import beam_indices
from torchbf.io.results import Column, check_output, design_arrays, write_columns
from torchbf.io.variables import Array
from torchbf.jobs.allowance import DEFAULT_MIB
from torchbf.jobs.backend import works_of
from torchbf.jobs.chunks import Task, chunk_size, finished_tasks
from torchbf.jobs.conditions import Conditions
from torchbf.jobs.measured import Measured, check_conditions
from torchbf.jobs.processes import ProcessGroup
from torchbf.jobs.records import rating_settings
from torchbf.jobs.resuming import guarding
from torchbf.jobs.samples import Samples
from torchbf.jobs.sizing import Sizer
from torchbf.jobs.sources import Source
from torchbf.jobs.trial import Trial, run_trial
from torchbf.kinds import SINGLE_USER, LinkKind
from torchbf.networks.recipes import fingerprint, objective_digest
from torchbf.networks.storage import is_briefly_trained
from torchbf.traits import traits_of
from torchbf.version import VERSION

SUMMARY_ARRAYS = ("rate", "fully_digital_rate", "channel_gain")
OBJECTIVE_ARRAYS = ("objective", "fully_digital_objective")


@dataclass(frozen=True, kw_only=True)
class SolveJob:
    """One beamformer on every channel of a source.

    Attributes:
        source: The channels.
        beamformer: Any beamformer.
        conditions: The link budget and all else that holds for every sample.
        output: The results file; None keeps only the summary.
        memory: Bytes that a process may use for its chunk of channels; None is the device's default.
        device: Where to solve.
        kind: The kind of link, from ``running.settle_kind``.
        save_channels: Write the channels into the output too.
        measured: An objective to report beside the rate.
    """

    source: Source
    beamformer: nn.Module
    conditions: Conditions
    output: Path | None
    memory: float | None
    device: torch.device
    kind: LinkKind = SINGLE_USER
    save_channels: bool = False
    measured: Measured | None = None

    def run(
        self, group: ProcessGroup, report: Callable[[float], None] = lambda _: None, restart: bool = False
    ) -> dict[str, Array]:
        """Solve what is not solved yet, and write the output.

        Args:
            group: The processes that share the job.
            report: Is told the finished share, at the start and after each chunk.
            restart: Discard unfinished work beside the output.

        Returns:
            The ``SUMMARY_ARRAYS`` and any ``OBJECTIVE_ARRAYS`` on the leading process, and nothing on the others.
        """
        if self.measured is not None:
            check_conditions(self.measured.objective, self.conditions, self.conditions.weights is not None)
        if self.output is not None:
            directory = check_output(self.output).with_name(f"{self.output.name}.parts")
            with guarding(self.output, directory, group):
                return self._run_in(directory, group, report, restart)
        if group.size > 1:
            raise ValueError("several processes need an output file (--output) to share their results")
        with tempfile.TemporaryDirectory() as scratch:
            return self._run_in(Path(scratch) / "parts", group, report, restart)

    def _run_in(
        self, directory: Path, group: ProcessGroup, report: Callable[[float], None], restart: bool
    ) -> dict[str, Array]:
        total, sizer = self.source.shape[0], Sizer(self.memory, self.device)
        summary = SUMMARY_ARRAYS + (OBJECTIVE_ARRAYS if self.measured else ())

        def evaluate(start: int, stop: int) -> dict[str, Tensor]:
            with sizer.spare.offered():
                arrays = self.solve_range(start, stop)
            return arrays if self.output is not None else {name: arrays[name] for name in summary}

        task = Task(total, evaluate, works=works_of([self.beamformer], self.source, total, self.device))
        with finished_tasks([task], sizer, directory, self.identity, group, report, restart) as stores:
            sizer.spare.drop()
            if not stores:
                return {}
            if self.output is not None:
                columns = stores[0].columns()
                for name, array in self.given_arrays().items():
                    columns.setdefault(name, Column.of(array.numpy()))
                memory = self.memory or DEFAULT_MIB * 2**20
                if self.save_channels:
                    solved = max(stop - start for start, stop in stores[0].finished())
                    columns["channel"] = self._channel_column(min(solved, chunk_size(self.source, memory)))
                write_columns(self.output, columns, self.settings(), (total,), memory / 4, self.kind.name)
            return stores[0].gather(summary)

    def given_arrays(self) -> dict[str, Tensor]:
        """What the output holds for each sample without any work."""
        return {} if (indices := self.source.indices) is None else {"channel_indices": indices}

    def identity(self) -> dict[str, Any]:
        """Plain values that change whenever the results would."""
        conditions = self.conditions
        weights = {} if conditions.weights is None else {"weights": conditions.weights.fixed or conditions.seed}
        found = self.source.identity() | conditions.record(traits_of(self.beamformer)) | conditions.digests() | weights
        found["beamformer"] = fingerprint(self.beamformer)
        if self.measured is not None:
            found["objective"] = [objective_digest(self.measured.objective), self.measured.effort]
        return found

    def settings(self) -> dict[str, Any]:
        """What the output says about the run."""
        described: dict[str, Any] = {"torchbf": VERSION, "channels": str(self.source)}
        described["beamformer"] = f"{type(self.beamformer).__name__}({self.beamformer.extra_repr()})"
        if self.measured is not None:
            described |= {"objective": self.measured.source, "objective_effort": self.measured.effort}
        if self.briefly_trained:
            described["briefly_trained"] = True
        described |= self.conditions.record(traits_of(self.beamformer))
        return described | rating_settings(self.source, self.beamformer)

    @property
    def briefly_trained(self) -> bool:
        """Whether the designs come from shipped weights that fall far short of their method."""
        return is_briefly_trained(self.beamformer)

    def _channel_column(self, chunk: int) -> Column:
        """The channels, read again a chunk at a time, so that they never lie among the unfinished work."""
        total = self.source.shape[0]

        def chunks() -> Iterator[Array]:
            for start in range(0, total, chunk):
                samples = Samples.read(
                    Conditions(), self.source, start, min(start + chunk, total), self.device, self.kind
                )
                yield dense(samples.arranged_for(self.beamformer).channel).numpy(force=True)

        return Column(self.source.shape, torch.empty(0, dtype=self.source.dtype).numpy().dtype, chunks)

    def read_range(self, start: int, stop: int) -> Samples:
        """The samples from ``start`` up to ``stop``, on the job's device."""
        return Samples.read(self.conditions, self.source, start, stop, self.device, self.kind)

    def trial(self, start: int, stop: int) -> Trial:
        """The beamformer on the samples from ``start`` up to ``stop``."""
        return run_trial(self.beamformer.to(self.device).eval(), self.read_range(start, stop))

    @torch.no_grad()
    def solve_range(self, start: int, stop: int) -> dict[str, Tensor]:
        """What the output holds for the samples from ``start`` up to ``stop``."""
        trial = self.trial(start, stop)
        channel, weights = dense(trial.samples.channel), trial.samples.weights
        arrays = design_arrays(trial.design, *trial.traits.ends.values())
        if trial.traits.codebooks:
            arrays |= beam_indices(self.beamformer, trial.design)
        if trial.kind.num_users(channel.shape) is not None:
            arrays["user_rates"] = trial.user_rates
        if weights is not None:
            arrays["weights"] = weights
        if self.measured is not None:
            objective = self.measured.objective
            digital = run_trial(trial.reference_for(objective, self.measured.effort), trial.samples)
            arrays |= zip(OBJECTIVE_ARRAYS, (trial.value(objective), digital.value(objective)), strict=True)
        return arrays | {
            "rate": trial.rate,
            "fully_digital_rate": trial.bound(),
            "channel_gain": trial.kind.channel_gain(channel),
        }
