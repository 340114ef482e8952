"""The conditions in ``solve``, ``score``, configs and training, and the advice of their refusals."""

import dataclasses

import lightning
import numpy as np
import pytest
import torch

import torchbf
from tests import commands
from tests.advice.following import APART, advice, close, configured, rates, run, shared
from tests.helpers import gaussian
from tests.runs import TRAINING
from torchbf import ClusteredChannel, CoordinateDescent, Frontend, IndependentUsers, MultiUserHybrid, csi
from torchbf.impairments import Dac, PhaseError
from torchbf.io.config import read_config
from torchbf.networks import MultiUserUnfoldedAscent
from torchbf_training import BeamformingModule, ChannelData
from torchbf_training.cli import main as train

USERS, PAPER = IndependentUsers(ClusteredChannel(8, 1, 2), 2), MultiUserHybrid(Frontend(2))
FILE = "h.npy --layout torchbf --multi-user"
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|num_workers|logging interval)")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", gaussian(3, 2, 2, 4).numpy())


def halved(design, normal):
    return dataclasses.replace(design, digital_precoder=design.digital_precoder / 2)


def solved(line):
    commands.torchbf("solve", *line.split(), "-o", "d.npz")
    return np.load("d.npz")["rate"]


def test_solve_turns_the_paths_of_its_drawn_channels():
    found = solved("--samples 2 --num-tx 8 --num-rx 4 --num-subcarriers 2 --csi Outdated(9,1e-3,28e9) --seed 3")
    solver, known = CoordinateDescent(2, Frontend(4), Frontend(4)), csi.Outdated(9, 1e-3, 28e9)
    close(found, rates(solver, ClusteredChannel(8, 4, 2), samples=2, seed=3, csi=known))


def test_score_adds_to_a_stored_design_what_solve_would_have():
    later = "--digital-csi Feedback(3) --impairments PhaseError(20),Adc(2)"
    together = solved(f"{FILE} --chains 2 --digital rzf --csi Noisy(-3) --seed 4 {later}")
    assert not np.allclose(together, solved(f"{FILE} --chains 2 --digital rzf --csi Noisy(-3) --seed 4"))
    close(run(f"score h.npy d.npz {later}"), together)


def test_score_keeps_the_stored_impairments_until_they_are_set_aside(capsys):
    ideal, own = solved(f"{FILE} --chains 2"), f"{__name__}.halved"
    close(solved(f"{FILE} --chains 2 --impairments Dac(2)"), run("score h.npy d.npz"))
    impaired = solved(f"{FILE} --chains 2 --impairments {own}")
    assert "--impairments, or give --ignore-stored impairments" in commands.refusal(capsys, "score", "h.npy", "d.npz")
    close(run(f"score h.npy d.npz --impairments {own}"), impaired)
    close(run("score h.npy d.npz --ignore-stored impairments"), ideal)
    assert "give it to solve" in commands.refusal(capsys, "score", "h.npy", "d.npz", "--csi", "Noisy(-3)")


@pytest.mark.parametrize(
    "text",
    [
        "csi: Outdated(9, 1e-3, 28e9)\nimpairments: [Dac(2), PhaseError(9)]",
        "csi: {class_path: torchbf.csi.Outdated, init_args: {speed_kmh: 9, delay_s: 1e-3, carrier_hz: 28e9}}\n"
        "impairments: [{class_path: torchbf.impairments.Dac, init_args: {bits: 2}}, PhaseError(std_deg=9)]",
    ],
)
@pytest.mark.mostly_slow
def test_a_config_takes_calls_and_classes(text):
    rest = """
channel: {class_path: torchbf.ClusteredChannel, init_args: {num_tx: 8, num_rx: 2, num_subcarriers: 2}}
methods: [{class_path: torchbf.CoordinateDescent, init_args: {num_streams: 1, tx: {rf_chains: 2}}}]
samples: 2"""
    settings = {"csi": csi.Outdated(9, 1e-3, 28e9), "impairments": [Dac(2), PhaseError(9)], "samples": 2}
    expected = rates(CoordinateDescent(1, Frontend(2)), ClusteredChannel(8, 2, 2), **settings)
    close(configured(text + rest), expected.mean())


def test_long_term_beams_need_a_digital_stage():
    """A single path keeps its direction, so the earlier channels give the present one's beam."""
    model, solver = ClusteredChannel(8, 1, 2, num_clusters=1, num_rays=1), CoordinateDescent(1, Frontend(1))
    (example,) = advice("needs a digital_csi, such as (.*)", rates, solver, model, csi=csi.LongTerm(3))
    close(rates(solver, model, samples=3, csi=csi.LongTerm(3), digital_csi=example), rates(solver, model, samples=3))


def test_a_module_of_the_users_chooses_its_digital_scheme():
    class Mine(torch.nn.Module):
        def forward(self, channel, power=1.0, noise=1.0, weights=None):
            return PAPER(channel, power, noise)

    h, mine = gaussian(3, 2, 2, 4), Mine()
    (mine.digital_scheme,) = advice("digital_scheme = '(.*)'", rates, mine, h, digital_csi="Exact()")
    close(rates(mine, h, digital_csi="Exact()"), rates(MultiUserHybrid(Frontend(2), digital="zf"), h))


def test_an_own_csi_is_swept_by_name():
    mine = {"true": lambda h, generator: h, "swapped": lambda h, generator: h.flip(-2)}
    advice(r"csi=lambda name: mine\[name\]", rates, PAPER, APART, sweep={"csi": [*mine.values()]})
    result = torchbf.compare({"it": PAPER}, APART, sweep={"Known": [*mine]}, csi=lambda name: mine[name])
    close([result.samples("it", name) for name in mine], [shared(), 0 * shared()], atol=1e-6)


def test_the_carrier_is_in_hertz():
    (example,) = advice("28 GHz is (.*);", csi.Outdated, 5, 1e-3, 28)
    assert csi.Outdated(5, 1e-3, float(example)).carrier_hz == 28e9


@pytest.mark.parametrize(
    "settings",
    [
        {"impairments": "PhaseError(20), GainError(1), Dac(2), Adc(2)"},
        {"csi": csi.Outdated(9, 1e-3, 28e9), "digital_csi": csi.Feedback(4)},
        {"csi": csi.LongTerm(2), "digital_csi": csi.Outdated(1, 1e-3, 28e9), "impairments": [Dac(2)]},
    ],
    ids=["impaired", "outdated", "long-term"],
)
def test_the_gradient_of_training_is_that_of_the_rate_under_its_conditions(settings):
    class Turned(torch.nn.Module):
        digital_scheme = "wmmse"

        def __init__(self):
            super().__init__()
            self.phases = torch.nn.Parameter(gaussian(8, 2).real)

        def forward(self, channel, power=1.0, noise=1.0, weights=None):
            analog = (1j * self.phases).exp().expand(len(channel), -1, -1)
            digital = torch.eye(2, dtype=analog.dtype) * (power / 16).double().sqrt()[:, None, None, None]
            return torchbf.Design(analog, digital.expand(-1, channel.shape[1], -1, -1), kind="multi-user")

    module, batch = BeamformingModule(network := Turned()), ChannelData(USERS, snr_db=10, **settings).examples(8)
    (slope,) = torch.autograd.grad(rate := module.rates(network, batch).mean(), network.phases)
    assert rate != module.rates(network, ChannelData(USERS, snr_db=10).examples(8)).mean()
    network.phases.data += 1e-3 * slope / slope.norm()
    gain = (module.rates(network, batch).mean() - rate).item() / 1e-3
    if "digital_csi" in settings:  # which is held constant
        assert gain > 0
    else:
        assert gain == pytest.approx(slope.norm().item(), rel=0.02)


@pytest.mark.slow
def test_a_run_trains_under_them_with_workers_and_resumes_only_under_the_same():
    def fit(bits, epochs, **options):
        conditions = {"csi": "Outdated(3, 1e-3, 28e9)", "digital_csi": "Feedback(6)", "impairments": [Dac(bits)]}
        data = ChannelData(USERS, epoch_samples=4, batch_size=2, held_out_samples=2, num_workers=1, **conditions)
        module = BeamformingModule(MultiUserUnfoldedAscent(Frontend(2), steps=1), baselines={"paper": PAPER})
        trainer = lightning.Trainer(max_epochs=epochs, enable_checkpointing=False, **QUIET)
        trainer.fit(module, data, **options)
        return trainer

    fit(3, 1).save_checkpoint("one.ckpt")
    assert fit(3, 2, ckpt_path="one.ckpt").global_step == 4
    with pytest.raises(ValueError, match="impairments"):
        fit(2, 2, ckpt_path="one.ckpt")


def test_repeated_flags_add_up():
    close(solved(f"{FILE} --impairments Dac(2) --impairments Adc(2)"), run(f"solve {FILE} --impairments Dac(2),Adc(2)"))


@pytest.mark.filterwarnings("error:.*serialize")
def test_a_runs_saved_config_has_its_conditions(tmp_path):
    (tmp_path / "c.yaml").write_text(TRAINING)
    flags = ["--data.csi=Noisy(-10)", "--data.digital_csi=Exact()", f"--data.impairments={__name__}.halved"]
    train(["fit", "--config", "c.yaml", "--trainer.logger=false", *flags])
    data = read_config("out/config.yaml")["data"]
    assert [f"--data.{name}={data[name]}" for name in ("csi", "digital_csi", "impairments")] == flags
