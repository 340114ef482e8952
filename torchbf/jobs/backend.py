"""The one path, kernels or plain torch operations, that a job takes from its first chunk to its last."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch import nn

from torchbf import kernels
from torchbf.beamformer import Beamformer, MultiUserBeamformer
from torchbf.jobs.resuming import has_unfinished_work, noted_backend
from torchbf.jobs.sources import Source
from torchbf.kernels.work import BEAMFORMER, Work


def works_of(beamformers: Iterable[nn.Module], source: Source, samples: int, device: torch.device) -> list[Work]:
    """What running beamformers on so many samples asks of the CPU's kernels. Each costs as its dearest part does."""
    works = []
    for beamformer in beamformers if device.type == "cpu" else ():
        parts = (part for part in beamformer.modules() if isinstance(part, Beamformer | MultiUserBeamformer))
        workload = max((part.workload for part in parts), default=BEAMFORMER)
        works.append(Work(type(beamformer).__name__, source.dtype, (samples, *source.shape[1:]), workload))
    return works


def job_backend(directory: Path, works: Sequence[Work], restart: bool) -> str:
    """The backend with which the work in ``directory`` began, or else the one for a new job."""
    if restart or not has_unfinished_work(directory):
        return kernels.choose_backend(works)
    begun, asked = noted_backend(directory), kernels.current_backend()
    if asked not in ("auto", begun):
        warnings.warn(
            f"the job in {directory} goes on with the backend {begun!r} that it began with, not {asked!r}; "
            "--restart begins it again",
            stacklevel=1,
        )
    return begun
