"""A teacher's designs, kept on disk."""

from __future__ import annotations

import contextlib
from pathlib import Path

import torch
from torch import Tensor, nn

import torchbf
from torchbf.channels.multipath import Channel, dense
from torchbf.design import Design
from torchbf.io.files import FileFormatError, PathLike
from torchbf.jobs.running import run_beamformer
from torchbf.networks.recipes import fingerprint, tensor_digest


class CachedTeacher(nn.Module):
    """A beamformer that solves each sample once.

    A label's file name is a digest of the teacher (class, source, settings, weights and torchbf's version) and of
    the sample (channel, power, noise and weights). A changed teacher or data set therefore finds no stale label.

    Args:
        teacher: Any beamformer.
        directory: Holds the labels. Processes may share it.
    """

    def __init__(self, teacher: nn.Module, directory: PathLike) -> None:
        super().__init__()
        self.teacher, self.directory = teacher, Path(directory) / fingerprint(teacher)

    def forward(
        self, channel: Channel, power: float | Tensor = 1.0, noise: float | Tensor = 1.0, weights: Tensor | None = None
    ) -> Design:
        """The teacher's design for a flat batch ``(batch, subcarriers, rx, tx)``, and weights ``(batch, users)``."""
        budget = torch.stack(
            [torch.as_tensor(x, dtype=torch.float64).cpu().expand(len(channel)) for x in (power, noise)], 1
        )
        paths = [
            self.directory / f"{tensor_digest(*sample)}.npz"
            for sample in zip(dense(channel).cpu(), budget, *([] if weights is None else [weights]), strict=True)
        ]
        labels = {}
        for index, path in enumerate(paths):
            with contextlib.suppress(FileNotFoundError, FileFormatError):
                labels[index] = torchbf.load_design(path)
        if missing := [index for index in range(len(paths)) if index not in labels]:
            power, noise = budget[missing].to(channel.device).T
            chosen = None if weights is None else weights[missing]
            solved = run_beamformer(self.teacher, channel[missing], power, noise, chosen).detach().to("cpu")
            for position, index in enumerate(missing):
                labels[index] = solved[position : position + 1]
                torchbf.save_design(paths[index], labels[index])
        return Design.cat([labels[index] for index in range(len(paths))]).to(channel.device)
