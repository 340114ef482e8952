"""The optimiser and the schedule of its learning rate."""

from __future__ import annotations

import math
from typing import Any

from lightning.pytorch import Trainer
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau


def cosine_schedule(optimizer: Optimizer, trainer: Trainer) -> dict[str, Any]:
    """Lightning's description of a learning rate that falls along a cosine, to zero at the end of the run."""

    def share(step: int) -> float:
        # Counting the steps starts the data loader, which must not happen before a resumed run knows its epoch.
        steps = trainer.estimated_stepping_batches if step else math.inf
        return (1 + math.cos(math.pi * step / steps)) / 2 if steps > 0 else 1.0

    return {"scheduler": LambdaLR(optimizer, share), "interval": "step"}


def chosen_schedule(scheduler: Any, interval: str, metric: str = "rate") -> dict[str, Any]:
    """Lightning's description of a user's scheduler. One that waits for a plateau watches the metric or the loss."""
    if not isinstance(scheduler, ReduceLROnPlateau):
        return {"scheduler": scheduler, "interval": interval}
    watched = f"val/{metric}" if scheduler.mode == "max" else "val/loss"
    return {"scheduler": scheduler, "interval": "epoch", "monitor": getattr(scheduler, "monitor", watched)}
