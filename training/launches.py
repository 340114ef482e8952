"""The launches and host waits of a training step on the path that CUDA takes, for ``torchbf bench``."""

from __future__ import annotations

from typing import Any

import torch
from lightning.pytorch import Trainer

import torchbf
from torchbf.benchmarks.counting import OperationCounter, gpu_path

from .data import ChannelData
from .module import BeamformingModule


class _Counted(BeamformingModule):
    """Counts each step, from the batch on the device to the updated weights."""

    def __init__(self, counter: OperationCounter) -> None:
        super().__init__(torchbf.pretrained("unfolded-full").train())
        self.counter, self.launches, self.waits = counter, 0, 0

    def on_train_batch_start(self, batch: Any, batch_index: int) -> None:
        for group in self.trainer.optimizers[0].param_groups:
            group["foreach"] = True  # what Adam chooses on CUDA
        self.counter.launches.clear()
        self.counter.waits.clear()
        self.counter.__enter__()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        super().on_before_optimizer_step(optimizer)
        # From here on Adam reads only its step counts, which it keeps on the host.
        self.waits = self.counter.waits.total()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        self.counter.__exit__(None, None, None)
        self.launches = self.counter.launches.total()


def count_step(device: str = "cpu", batch_size: int = 2) -> tuple[int, int]:
    """The counts of Lightning's second step on the shipped network at the Fig. 4 size, with the rate as the loss."""
    module, place = _Counted(OperationCounter()), torch.device(device)
    data = ChannelData(torchbf.ClusteredChannel(), batch_size=batch_size, epoch_samples=2 * batch_size)
    trainer = Trainer(
        accelerator=place.type,
        devices=[place.index or 0] if place.type == "cuda" else 1,
        max_epochs=1,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    with gpu_path(module.counter):
        trainer.fit(module, datamodule=data)
    return module.launches, module.waits
