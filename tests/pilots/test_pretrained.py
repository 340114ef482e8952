"""The shipped pilot networks."""

import re
from pathlib import Path

import pytest
import torch

import torchbf
from tests import commands
from tests.helpers import seeded
from torchbf import ClusteredChannel, Frontend, IndependentUsers, Sounding, networks, pilots


def sum_rate(beamformer, channel):
    with torch.no_grad():
        return torchbf.user_rates(channel, beamformer(channel, 10.0, generator=seeded())).sum(-1).mean()


@pytest.mark.parametrize(("frames", "gain"), [(2, 1.2), (4, 1.1)])
def test_they_beat_their_untrained_selves_and_bayesian_learning(frames, gain):
    channel = IndependentUsers(ClusteredChannel(64, 1, 16, 4), 4).sample(64, seeded(1))
    network, sounding = torchbf.pretrained(f"pilots-{frames}"), Sounding(frames, Frontend(4), 64)
    assert network.sounding.matrices.shape == (frames, 64, 4)
    assert (Path(networks.__file__).with_name("weights") / f"pilots-{frames}.pt").stat().st_size < 5e5
    learned, bayesian = sum_rate(network, channel), pilots.SparseBayesian(taps=4)
    assert learned > sum_rate(networks.PilotNetwork(sounding), channel)
    assert learned > gain * sum_rate(pilots.MultiUserEstimateAndSolve(sounding, bayesian), channel)


@pytest.mark.parametrize(("users", "subcarriers"), [(2, 50), (3, 1)])
def test_they_take_any_number_of_users_and_subcarriers(users, subcarriers):
    channel = IndependentUsers(ClusteredChannel(64, 1, subcarriers, 4), users).sample(16, seeded())
    linear = pilots.MultiUserEstimateAndSolve(Sounding(2, Frontend(4), 64), pilots.LeastSquares())
    assert sum_rate(torchbf.pretrained("pilots-2"), channel) > 1.1 * sum_rate(linear, channel)


def test_fine_tuning_starts_from_a_pretrained_name():
    training = pytest.importorskip("torchbf_training")
    network = networks.PilotNetwork(Sounding(2, Frontend(4), 64, learned=True))
    training.BeamformingModule(network, initial_weights="pilots-2")
    assert torch.equal(network.sounding.matrices, torchbf.pretrained("pilots-2").sounding.matrices)


@pytest.mark.slow
def test_the_benchmark_runs(capsys):
    commands.torchbf("bench", "--quick", "--only", "pilots")
    ratios = re.findall(r"together \| ([\d.]+)", capsys.readouterr().out)
    assert len(ratios) == 2 and all(float(ratio) > 1 for ratio in ratios)
