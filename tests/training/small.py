"""A training of two steps an epoch."""

from lightning.pytorch import Trainer

from torchbf_training import BeamformingModule, ChannelData

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
SIZES = {"epoch_samples": 8, "batch_size": 4, "held_out_samples": 4}


def fit(network, data, trainer=(), checkpoint=None, **model):
    """The trainer after it has fitted. ``data`` and ``trainer`` hold their arguments."""
    trainer = Trainer(**{"max_epochs": 1, "accelerator": "cpu", **QUIET, **dict(trainer)})
    trainer.fit(BeamformingModule(network, **model), ChannelData(**SIZES | data), ckpt_path=checkpoint)
    return trainer
