"""One path, kernels or plain torch operations, for the whole of a training run."""

from __future__ import annotations

import contextlib

from lightning.pytorch import Callback, LightningModule, Trainer

from torchbf import kernels


class OneBackend(Callback):
    """Training repeats its work, so it takes the kernels from its first step, unless the user has fixed the path.

    All its processes, and a resumed run, then agree without having to ask one another.
    """

    def __init__(self) -> None:
        self._contexts = contextlib.ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._contexts.enter_context(kernels.preferring_kernels())

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._contexts.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._contexts.close()
