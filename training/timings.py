"""The label cache against the solver, and Lightning against a bare loop, for ``torchbf bench``."""

from __future__ import annotations

import contextlib
import io
import itertools
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

import torchbf
from torchbf import Frontend, kernels
from torchbf.functional import design_distance
from torchbf.jobs.timing import clock, median_seconds
from torchbf.networks import ConvolutionalNetwork

from .data import ChannelData
from .labels import CachedTeacher
from .module import BeamformingModule

_BATCH_SIZE = 64
_EPOCHS = 6


def cache_hit(device: str, batches: int) -> tuple[float, float]:
    """The seconds for a sample from a cache that is opened anew and read in another order, and from the solver."""
    place, teacher = torch.device(device), torchbf.RateAscent(2, Frontend(2), Frontend(2))
    channels = torchbf.ClusteredChannel(16, 4, 4).sample(batches * _BATCH_SIZE, seed=0, device=place)
    shuffled = channels[torch.randperm(len(channels))].split(_BATCH_SIZE)
    with tempfile.TemporaryDirectory() as scratch, kernels.preferring_kernels(), torch.no_grad():
        [*map(CachedTeacher(teacher, scratch), channels.split(_BATCH_SIZE))]
        cached, started = CachedTeacher(teacher, scratch), time.perf_counter()
        [*map(cached, shuffled)]
        hit = clock(place) - started
        return hit / len(channels), median_seconds(lambda: [*map(teacher, shuffled)], place, 3) / len(channels)


class _InTurn(Callback):
    """Times each epoch of a Trainer, and after each one an epoch of the bare loop."""

    def __init__(self, bare_epoch: Callable[[], None]) -> None:
        self.bare_epoch, self.marks = bare_epoch, list[float]()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.marks.append(clock(pl_module.device))
        self.bare_epoch()
        self.marks.append(clock(pl_module.device))


def epoch(device: str, sizes: list[int], chains: int, loss: Any, is_drawn: bool, batches: int) -> tuple[float, float]:
    """The median seconds for a step of Lightning and of a bare loop over tensors, without validation or a logger."""
    place, model, ends = torch.device(device), torchbf.ClusteredChannel(*sizes), [Frontend(chains)] * 2  # type: ignore[arg-type]
    channels = model.sample(batches * _BATCH_SIZE + 2, seed=0)
    labels = torchbf.CoordinateDescent(2, *ends)(channels) if loss == "distillation" else None
    network, bare = (ConvolutionalNetwork(2, ends[0], ends[1], *sizes[:2]).to(place) for _ in range(2))
    optimizer, held, targets = torch.optim.Adam(bare.parameters()), channels.to(place), labels and labels.to(place)

    def bare_epoch() -> None:
        for rows in torch.randperm(batches * _BATCH_SIZE).split(_BATCH_SIZE):
            design = bare(channel := held[rows])
            if targets is None:
                value = -torchbf.spectral_efficiency(channel, design)
            else:
                value = design_distance(design, targets.map(lambda stage, rows=rows: stage[rows]))
            optimizer.zero_grad()
            value.mean().backward()
            optimizer.step()

    timer = _InTurn(bare_epoch)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sized: dict[str, Any] = {
            "batch_size": _BATCH_SIZE,
            "epoch_samples": batches * _BATCH_SIZE,
            "held_out_samples": 1,
        }
        data = ChannelData(model if is_drawn else channels, labels=labels, **sized)
        Trainer(
            accelerator=place.type,
            devices=[place.index or 0] if place.type == "cuda" else 1,
            max_epochs=_EPOCHS + 1,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[timer],
        ).fit(BeamformingModule(network, loss=loss), data)
    spans = [(later - earlier) / batches for earlier, later in itertools.pairwise(timer.marks)][2:]
    return statistics.median(spans[1::2]), statistics.median(spans[::2])
