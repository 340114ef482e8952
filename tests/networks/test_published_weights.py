"""The shipped weights of the published baselines, against the solvers that they are measured by."""

import pytest
import torch

from tests.helpers import seeded
from torchbf import (
    AltMin,
    Cell,
    ClusteredChannel,
    MultiUserHybrid,
    compare,
    pretrained,
    spectral_efficiency,
    user_rates,
)
from torchbf.functional import capacity


@torch.no_grad()
def test_mannet_beats_phase_extraction_on_every_channel():
    network, channel = pretrained("mannet"), ClusteredChannel(num_subcarriers=12).sample(8, seeded())
    solver = AltMin(2, network.tx, network.rx, variant="phase-extraction")
    ours, theirs = (spectral_efficiency(channel, method(channel)) for method in (network, solver))
    assert (ours > theirs).all()
    assert ours.mean() > 1.05 * theirs.mean()


@torch.no_grad()
def test_mannet_solves_line_of_sight():
    channel = ClusteredChannel(64, 32, 2, 1, 1).sample(8, seeded())
    rate = spectral_efficiency(channel, pretrained("mannet")(channel))
    assert (rate > 0.97 * capacity(channel, 2)).all()


@pytest.mark.parametrize(("name", "share"), [("mdgnn", 0.45), ("mdgnn-wmmse", 0.72)])
@torch.no_grad()
def test_the_graph_networks_serve_every_user_on_a_larger_array_than_they_trained_on(name, share):
    network, channel = pretrained(name), Cell(num_tx=64, num_subcarriers=16).sample(32, seeded())
    ours, theirs = (user_rates(channel, method(channel, 10**9.4)) for method in (network, MultiUserHybrid(network.tx)))
    assert ours.sum() >= share * theirs.sum()
    assert ours.mean(0).min() > 0.5


@pytest.mark.filterwarnings("ignore:The digital stages differ")
def test_only_the_shipped_graph_weights_are_marked_in_tables_and_legends():
    tuned = pretrained("mdgnn")
    next(tuned.parameters()).data.mul_(1.01)
    methods = {"named": "mdgnn", "given": pretrained("mdgnn-wmmse"), "tuned": tuned}
    result = compare(methods, Cell(num_tx=8, num_subcarriers=1), samples=2, sweep={"snr_db": [90, 100]})
    legend = " ".join(text.get_text() for text in result.plot().get_legend().get_texts())
    for text in (str(result), result.latex(), legend):
        assert [f"{name} (briefly trained)" in text for name in methods] == [True, True, False]
    assert {record["method"] for record in result.records()} == {*methods}
