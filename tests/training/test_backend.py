"""A training run takes one path throughout, and leaves the choice as it found it."""

import contextlib

import pytest
from lightning.pytorch import Trainer

from torchbf import ClusteredChannel, Frontend, kernels, networks
from torchbf_training import BeamformingModule, ChannelData


@pytest.mark.parametrize(
    ("fixed", "taken", "fails"), [("auto", "numba", False), ("auto", "numba", True), ("torch", "torch", False)]
)
def test_a_run_takes_the_kernels_unless_the_path_is_fixed(monkeypatch, tmp_path, fixed, taken, fails):
    monkeypatch.setenv(kernels.VARIABLE, fixed)
    seen = set()

    class Watched(BeamformingModule):
        def on_after_backward(self):
            seen.add(kernels.current_backend())
            if fails:
                raise ZeroDivisionError

    module = Watched(networks.Perceptron(1, Frontend(2), num_tx=4, num_rx=2, width=4))
    data = ChannelData(ClusteredChannel(4, 2, 2), batch_size=2, epoch_samples=2, held_out_samples=2)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_epochs=1, accelerator="cpu", default_root_dir=tmp_path, **quiet)
    with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        trainer.fit(module, data)
    assert seen == {taken} and kernels.current_backend() == fixed
