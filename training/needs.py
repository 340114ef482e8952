"""What a training run surely needs, worked out before any channel is made."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import nn

from torchbf.jobs.needs import check_beamformer_fits, check_channel_fits
from torchbf.memory import check_array

from .data import ChannelData

_NUMBER_BYTES = 40  # a Python integer and its place in a list


def check_run_fits(data: ChannelData, beamformers: Iterable[nn.Module], stage: str) -> None:
    """Refuse an epoch that cannot be listed, and on a CPU a batch or a sample that cannot fit."""
    assert data.trainer is not None
    training, held_out = (len(numbers) for numbers in data.numbers[:2])
    training *= stage == "fit"
    check_array("listing an epoch", (max(training, held_out),), "samples", _NUMBER_BYTES)
    if data.trainer.strategy.root_device.type == "cpu":
        source = data._outline
        dtype = torch.complex128 if data.trainer.precision == "64-true" else source.dtype
        samples = training // data.trainer.world_size or held_out
        check_channel_fits(source.shape, dtype, min(data.batch_size, samples))
        for beamformer in beamformers:
            check_beamformer_fits(beamformer, source.shape, source.dtype)
