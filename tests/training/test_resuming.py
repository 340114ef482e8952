"""Resuming notices what has changed behind equal settings."""

import logging

import numpy as np
import pytest
import torch
import yaml

import torchbf
from tests import commands
from tests.training.small import SIZES, fit
from torchbf import Frontend
from torchbf_training.checkpoints import DIGESTS_KEY
from torchbf_training.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*LeafSpec")]

MODEL = torchbf.ClusteredChannel(4, 2, 1)
LOG = logging.getLogger(__name__)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(epochs, checkpoint=None, data=(("model", MODEL),), **model):
    """The weights after so many epochs, at a constant learning rate."""
    torch.manual_seed(0)
    network = torchbf.networks.Perceptron(1, Frontend(1), None, 4, 2, layers=1, width=4)
    model["lr_scheduler"] = lambda optimizer: torch.optim.lr_scheduler.StepLR(optimizer, 100)
    fit(network, dict(data), {"max_epochs": epochs}, checkpoint, **model).save_checkpoint(f"{epochs}.ckpt")
    return torch.nn.utils.parameters_to_vector(network.parameters())


def rate(channel, design, noise):
    """The rate."""
    LOG.debug("called")
    return torchbf.spectral_efficiency(channel, design, noise)


def documented(channel, design, noise):
    """The rate, in other words."""
    LOG.debug("called")
    return torchbf.spectral_efficiency(channel, design, noise)


def shifted(channel, design, noise):
    return 1 + torchbf.spectral_efficiency(channel, design, noise)


def test_a_run_resumes_after_a_docstring_and_the_loggers_have_changed():
    run(1, objective=rate)
    logging.getLogger(f"{__name__}.further")
    torch.testing.assert_close(run(2, "1.ckpt", objective=documented), run(2, objective=rate))


def test_a_changed_objective_is_refused_and_both_ways_past_work():
    first = run(1, objective=rate)
    with pytest.raises(ValueError, match=r"another objective.*strict_resume to false.*initial_weights"):
        run(2, "1.ckpt", objective=shifted)
    with pytest.warns(UserWarning, match="another objective.*the run resumes"):
        resumed = run(2, "1.ckpt", objective=shifted, strict_resume=False)
    torch.testing.assert_close(resumed, run(2, objective=rate))  # the two have one gradient
    torch.testing.assert_close(run(2, objective=shifted, initial_weights="1.ckpt", learning_rate=1e-12), first)


def test_an_early_checkpoint_on_a_users_objective_resumes_with_a_warning():
    run(1, objective=rate)
    checkpoint = torch.load("1.ckpt")
    del checkpoint[DIGESTS_KEY]
    torch.save(checkpoint | {"torchbf_objective": "0" * 32}, "1.ckpt")
    for other in (None, torchbf.objectives.SumRate()):
        with pytest.raises(ValueError, match="another objective"):
            run(2, "1.ckpt", objective=other)
    with pytest.warns(UserWarning, match="cannot show whether your objective has changed"):
        torch.testing.assert_close(run(2, "1.ckpt", objective=rate), run(2, objective=rate))


def test_a_changed_teacher_that_is_only_shown_gets_a_warning():
    run(1, teacher=torchbf.CodebookSelection(1, Frontend(1)))
    with pytest.warns(UserWarning, match="another teacher"):
        resumed = run(2, "1.ckpt", teacher=torchbf.CodebookSelection(1, Frontend(1), codebook=torchbf.DftCodebook(2)))
    torch.testing.assert_close(resumed, run(2))


def test_a_changed_channel_file_is_refused():
    data = {"file": {"path": "h.npy", "layout": "torchbf"}}
    np.save("h.npy", MODEL.sample(10, seed=0))
    run(1, data=data)
    torch.testing.assert_close(run(2, "1.ckpt", data), run(2, data=data))
    np.save("h.npy", MODEL.sample(10, seed=1))
    with pytest.raises(ValueError, match="other channels than the file now holds"):
        run(2, "1.ckpt", data)


@pytest.mark.filterwarnings("default:.*another teacher")
def test_the_command_notices_the_teachers_codebook_file(tmp_path, capsys):
    link = {"num_streams": 1, "tx": {"rf_chains": 1}}
    model = {
        "network": {"class_path": "torchbf.networks.Perceptron", "init_args": link | {"num_tx": 4, "num_rx": 2}},
        "teacher": {"class_path": "torchbf.CodebookSelection", "init_args": link | {"codebook": "beams.npy"}},
        "loss": "distillation",
        "label_cache": "labels",
    }
    channels = {"class_path": "torchbf.ClusteredChannel", "init_args": {"num_tx": 4, "num_rx": 2, "num_subcarriers": 1}}
    trainer = {"default_root_dir": "run", "logger": False, "enable_progress_bar": False, "accelerator": "cpu"}
    config = {"model": model, "data": {"model": channels, "fresh": False, **SIZES}, "trainer": trainer}
    (tmp_path / "run.yaml").write_text(yaml.safe_dump(config))

    def train(epochs, *flags):
        main(["fit", "--config=run.yaml", f"--trainer.max_epochs={epochs}", *flags])

    beams = torchbf.dft_codebook(4).numpy()
    np.save("beams.npy", beams[:, :3])
    train(1)
    train(2, "--ckpt_path=last")
    np.save("beams.npy", beams[:, 3:])
    assert "another teacher" in commands.refusal(capsys, 3, "--ckpt_path=last", command=train)
    before = {*tmp_path.glob("labels/*")}
    train(3, "--ckpt_path=last", "--model.strict_resume=false")
    assert "warning: the checkpoint was trained with another teacher" in capsys.readouterr().err
    assert torch.load("run/last.ckpt")["global_step"] == 6
    (labels,) = {*tmp_path.glob("labels/*")} - before
    analog = np.concatenate([np.load(path)["analog_precoder"] for path in labels.iterdir()])
    np.testing.assert_allclose(analog, np.broadcast_to(beams[:, 3:] / abs(beams[:, 3:]), (12, 4, 1)), atol=1e-6)
