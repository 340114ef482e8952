"""What holds across all jobs: they agree on the same input, and knowing nothing gains nothing."""

import numpy as np
import pytest
import torch

import torchbf
import torchbf_training as training
from tests import commands
from tests.helpers import gaussian, reference_file
from tests.pairs import jobs, links
from tests.pairs.settings import PLAIN, label
from torchbf import Cell, Frontend, MultiUserDigital, MultiUserHybrid, Sounding, pilots
from torchbf.jobs.trial import run_trial

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def all_five(path, reading, flags, beamformer, snr_db, users):
    """Each sample's rate from solve, which the four other paths must give too."""
    commands.torchbf("solve", path, *jobs.flags_of(reading), "--snr-db", snr_db, *flags, "-o", "solved.npz")
    commands.torchbf("score", path, "solved.npz", "-o", "scored.npz")
    solved, scored = (torchbf.load_results(name).arrays for name in ("solved.npz", "scored.npz"))
    np.testing.assert_allclose(scored["rate"], solved["rate"], rtol=1e-4)
    for more in ({}, {"scheduling": {"users": users}}):
        compared = torchbf.compare({"it": beamformer}, path, snr_db=snr_db, **reading, **more)
        np.testing.assert_allclose(compared.samples("it"), solved["rate"], rtol=1e-4)
    data = training.ChannelData(file={"path": str(path), **reading}, snr_db=snr_db)
    held_out = data.numbers[1]
    assert jobs.validate(beamformer, data)[0] == pytest.approx(solved["rate"][held_out].mean().item(), rel=1e-4)
    bound = run_trial(beamformer, data.examples(len(held_out)).samples).bound()
    np.testing.assert_allclose(bound, solved["fully_digital_rate"][held_out], rtol=1e-4)
    return solved["rate"]


@pytest.mark.parametrize("constraint", ["subcarrier", "total"])
def test_five_paths_agree(constraint):
    reading = links.write_file(PLAIN | {"job": "training", "blocked": True, "taps": True})
    beamformer = MultiUserHybrid(Frontend(4), power_constraint=constraint)
    assert all_five("h.npz", reading, ["--power-constraint", constraint], beamformer, 3, links.USERS).min() > 1


def test_five_paths_agree_on_a_street():
    reading = {"layout": "sionna-rt", "users": 4}
    rates = all_five(reference_file("street_users.npy"), reading, [], MultiUserHybrid(Frontend(4)), 100, 4)
    assert rates.mean() > 8.70


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "changes", [{"csi_error_db": -8}, {"estimates": True}, {"pilots": "coherence_symbols"}, {"tx_antennas": 6}], ids=str
)
def test_one_slot_that_serves_the_whole_pool_is_no_scheduling(changes):
    case = PLAIN | changes
    config, method = jobs.config_of(case) | links.write_file(case), {"model": links.beamformer_of(case)}
    method["tx_antennas"] = config.pop("tx_antennas", None)
    scheduled = torchbf.compare({"it": method}, "h.npz", scheduling={"users": links.USERS}, **config)
    np.testing.assert_allclose(scheduled.samples("it"), jobs.compare(case), rtol=1e-6, err_msg=label(case))


def mean_rate(beamformer, **settings):
    result = torchbf.compare({"it": beamformer}, "h.npz", layout="torchbf", variable="H", multi_user=True, **settings)
    return result.samples("it").mean()


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "blind",
    [
        {"estimates": {"variable": "E"}},
        {"csi_error_db": 100},
        {"pilot_snr_db": -100},
    ],
    ids=str,
)
@pytest.mark.parametrize("scheduler", [None, "random", "greedy"])
def test_who_knows_nothing_gains_nothing(blind, scheduler):
    """One user of four is strong, so any glimpse of the truth would pay, for the scheduler too."""
    truth = gaussian(300, 1, 4, 16) * torch.tensor([3, 0.3, 0.3, 0.3])[:, None]
    if "csi_error_db" in blind:  # an error that is relative to each user's own power gives that power away
        truth = gaussian(300, 1, 4, 16)
    np.savez("h.npz", H=truth, E=gaussian(300, 1, 4, 16, seed=1))
    beamformer, served = MultiUserHybrid(Frontend(4), "mrt"), 4 if scheduler is None else 1
    settings = blind | ({} if scheduler is None else {"scheduling": {"users": 1, "scheduler": scheduler}})
    if "pilot_snr_db" in blind:
        beamformer = pilots.MultiUserBeamSweep(Sounding(1, Frontend(4), 16), "mrt")
        if scheduler == "greedy":
            with pytest.raises(ValueError, match=r"greedy scheduler .* pilots"):
                mean_rate(beamformer, **settings)
            return
    beams = gaussian(50, 300, 1, 16, served, seed=2)
    heard = (truth @ (beams / beams.norm(dim=(-2, -1), keepdim=True))).abs().square()
    by_chance = torch.log2(1 + heard[..., 0] / (1 + heard[..., 1:].sum(-1))).mean() * served
    assert mean_rate(beamformer, **settings) == pytest.approx(by_chance.item(), rel=0.25)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("cell", [Cell(8, 2, 2, population=5), Cell(4, 2, 2, population=5, num_rx=2)], ids=["1", "2"])
def test_turning_on_one_source_of_randomness_leaves_the_others(cell):
    solver = MultiUserDigital() if cell.num_rx == 1 else torchbf.BlockDiagonalization(1)

    def rates(others=(), **settings):
        methods = {"it": solver, **dict(others)}
        return torchbf.compare(methods, cell, samples=3, snr_db=100, scheduling={"slots": 4}, **settings).samples("it")

    greedy = {"greedy": {"model": solver, "scheduler": "greedy"}}
    np.testing.assert_allclose(rates(csi_error_db=-100), rates(), rtol=1e-3)
    np.testing.assert_allclose(rates(greedy), rates(), rtol=1e-5)
    np.testing.assert_allclose(rates(greedy, csi_error_db=-5, memory=1e-4), rates(csi_error_db=-5), rtol=1e-4)
    assert not np.allclose(rates(csi_error_db=-5), rates(), rtol=0.05)
