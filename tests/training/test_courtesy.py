"""What a run tells its user: the progress bar, the advice after Ctrl-C, and the hyperparameters."""

import lightning
import pytest
import yaml
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbf
from torchbf_training import BeamformingModule, ChannelData
from torchbf_training.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

SIZES = {"epoch_samples": 8, "batch_size": 8, "held_out_samples": 2}
NETWORK = {"dimensions": 3, "layers": 1, "width": 4}


@pytest.mark.parametrize(("epoch", "advice"), [(0, "No epoch was finished"), (1, "--ckpt_path last")])
def test_an_interrupted_run_says_how_to_go_on(epoch, advice, tmp_path, monkeypatch, capsys):
    shown = []

    def interrupt(module):
        shown.extend(module.trainer.progress_bar_callback.get_metrics(module.trainer, module))
        if module.current_epoch == epoch:
            raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(BeamformingModule, "on_train_epoch_start", interrupt)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would have this process ignore Ctrl-C
    network = {"class_path": "torchbf.networks.MDGNN", "init_args": {"tx": {"rf_chains": 2}, **NETWORK}}
    channel = {"class_path": "torchbf.Cell", "init_args": {"num_tx": 4, "num_users": 2, "num_subcarriers": 1}}
    config = {"model": {"network": network}, "data": {"model": channel, **SIZES}}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(SystemExit):
        main(["fit", "--config", "run.yaml"])
    assert advice in capsys.readouterr().err
    assert "v_num" not in shown and ("val/rate" in shown) == bool(epoch)


def test_a_plain_trainers_run_has_hyperparameters(tmp_path):
    module = BeamformingModule(torchbf.networks.MDGNN(torchbf.Frontend(2), **NETWORK))
    data = ChannelData(torchbf.IndependentUsers(torchbf.ClusteredChannel(4, 1, 1), 2), **SIZES)
    logger = TensorBoardLogger(tmp_path)
    lightning.Trainer(max_epochs=1, logger=logger, enable_checkpointing=False, accelerator="cpu").fit(module, data)
    written = b"".join(EventAccumulator(logger.log_dir).Reload().PluginTagToContent("hparams").values())
    assert b"MDGNN" in written and b"model.learning_rate" in written
