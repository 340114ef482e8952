"""The kind of link travels with data and designs, and nothing is scored as another kind."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch import nn

import torchbf
from tests import commands
from tests.helpers import gaussian
from torchbf import Design, Frontend, MultiUserHybrid, networks
from torchbf.benchmarks import literal
from torchbf.experiments.sources import ChannelFile
from torchbf.jobs.running import settle_kind
from torchbf.kinds import KINDS, MULTI_USER, SINGLE_USER
from torchbf_training import BeamformingModule, ChannelData

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
PAPER = "{class_path: torchbf.CoordinateDescent, init_args: {num_streams: 4, tx: {rf_chains: 4}}}"
HYBRID = "{class_path: torchbf.MultiUserHybrid, init_args: {tx: {rf_chains: 4}}}"
FILE = "file: {path: h.npy, layout: batch user tx}"


class FixedBeams(nn.Module):
    """Says nothing of its kind, and takes no weights."""

    def __init__(self):
        super().__init__()
        self.phases, self.digital = nn.Parameter(gaussian(8, 4).angle().float()), networks.MultiUserDigitalStage()

    def forward(self, channel, power=1.0, noise=1.0):
        return self.digital(channel, (1j * self.phases).exp().expand(len(channel), 8, 4), power, noise)


class MatchedFilter(nn.Module):
    def forward(self, channel, power=1.0, noise=1.0):
        return torchbf.functional.scale_to_power(Design(None, channel.mH), power)


@pytest.fixture
def channel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channel = gaussian(10, 1, 4, 8, dtype=torch.complex64)
    np.save("h.npy", channel[:, 0])
    return channel


def sum_rate(channel, design):
    pairs = zip(channel.numpy(), design.precoder.numpy(force=True), strict=True)
    return np.mean([literal.user_rates(h, v).sum() for h, v in pairs])


@pytest.mark.parametrize("data", [FILE, "channel: {class_path: torchbf.Cell}\nsnr_db: 94"])
def test_compare_refuses_a_single_user_method_on_separate_users(channel, data, capsys):
    Path("c.yaml").write_text(f"{data}\nmethods: [{HYBRID}, {PAPER}]")
    line = commands.refusal(capsys, "compare", "c.yaml")
    assert "CoordinateDescent is single-user, but the channel's rows are separate users" in line and "'rx'" in line
    assert not Path("results").exists()


def test_compare_warns_where_methods_read_unnamed_rows_differently(channel, capsys):
    Path("c.yaml").write_text(f"{FILE.replace('user', 'rx')}\nmethods: [{HYBRID}, {PAPER}]")
    commands.torchbf("compare", "c.yaml")
    assert "not for the same link" in capsys.readouterr().err


def test_training_refuses_it_too(channel):
    data = ChannelData(file=ChannelFile("h.npy", "batch user tx"))
    for module in (
        BeamformingModule(networks.UnfoldedAscent(2, Frontend(4))),
        BeamformingModule(FixedBeams(), torchbf.CoordinateDescent(2, Frontend(4))),
    ):
        with pytest.raises(ValueError, match="is single-user, but the channel's rows are separate users"):
            Trainer(max_epochs=1, **QUIET).fit(module, data)


@pytest.mark.parametrize("layout", ["batch user tx", "batch rx tx"])
def test_a_network_that_ends_in_the_multi_user_stage_is_trained_on_the_sum_rate(channel, layout):
    network, data = FixedBeams(), ChannelData(file=ChannelFile("h.npy", layout))
    trainer = Trainer(max_epochs=1, **QUIET)
    trainer.fit(BeamformingModule(network), data)
    held_out = data.examples(1).channel
    assert trainer.callback_metrics["val/rate"] == pytest.approx(sum_rate(held_out, network(held_out)), rel=1e-4)


@pytest.mark.slow
def test_a_plain_design_on_separate_users_is_scored_as_theirs(channel):
    Path("c.yaml").write_text(f"{FILE}\nmethods: [class_path: {__name__}.MatchedFilter]")
    commands.torchbf("compare", "c.yaml")
    (row,) = csv.DictReader(Path("results/c/results.csv").read_text().splitlines())
    assert float(row["rate"]) == pytest.approx(sum_rate(channel, MatchedFilter()(channel)), rel=1e-4)
    assert settle_kind(MatchedFilter(), None, lambda: channel) is SINGLE_USER


def test_solve_draws_a_cell_for_a_network_that_ends_in_the_multi_user_stage(channel):
    torchbf.save_model("m.pt", FixedBeams())
    commands.torchbf("solve", "--model", "m.pt", "--num-tx", 8, "--samples", 2, "-o", "d.npz")
    assert torchbf.load_results("d.npz").arrays["user_rates"].shape == (2, 4)


def test_the_single_user_rate_of_a_multi_user_design_warns(channel):
    design = MultiUserHybrid(Frontend(4))(channel)
    torchbf.save_design("d.mat", design)
    for kept in (design, Design.cat([design[:4], design[4:]]).detach().to("cpu"), torchbf.load_design("d.mat")):
        with pytest.warns(UserWarning, match="user_rates"):
            torchbf.spectral_efficiency(channel, kept)


def test_kinds_stay_themselves_in_another_process():
    assert pickle.loads(pickle.dumps(MULTI_USER)) is KINDS["multi-user"]
