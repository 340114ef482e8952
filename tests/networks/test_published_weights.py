"""The shipped weights of the published baselines, against the solvers that they are measured by."""

import pytest
import torch

from tests.helpers import seeded
from torchbf import AltMin, Cell, ClusteredChannel, MultiUserHybrid, pretrained, spectral_efficiency, user_rates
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
