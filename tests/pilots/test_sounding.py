import math

import numpy as np
import pytest
import torch

from tests.helpers import FRONTENDS, gaussian, seeded
from torchbf import ClusteredChannel, Frontend
from torchbf.functional import project_analog
from torchbf.functional.sounding import add_pilot_noise, strongest_taps
from torchbf.pilots import Sounding

HYBRID = {"rx": Frontend(2, "partial"), "rx_antennas": 4}


@pytest.mark.parametrize("frontend", FRONTENDS)
@pytest.mark.parametrize("pattern", ["random", "codebook"])
def test_matrices_are_feasible_and_their_phases_learn(frontend, pattern):
    sounding = Sounding(2, frontend, 9, pattern, learned=True, rx=frontend, rx_antennas=5)
    for matrices, phases in ((sounding.matrices, sounding.phases), (sounding.rx_matrices, sounding.rx_phases)):
        assert matrices.shape == (2, len(phases[0]), frontend.rf_chains)
        torch.testing.assert_close(matrices, project_analog(matrices, frontend))
        (matrices * gaussian(*matrices.shape)).real.sum().backward()
        assert torch.equal(phases.grad != 0, matrices != 0)
    assert not list(Sounding(2, frontend, 9, pattern).parameters())


def test_a_full_codebook_is_the_dft_and_pairs_every_beam_of_both_ends():
    sounding = Sounding(8, Frontend(2), 8, "codebook", rx=Frontend(2), rx_antennas=4)
    pairs = torch.einsum("lrc,ltm->lcmrt", sounding.rx_matrices, sounding.matrices).reshape(32, 32)
    torch.testing.assert_close(pairs @ pairs.mH, 32 * torch.eye(32, dtype=pairs.dtype), rtol=0, atol=1e-4)


def test_more_random_frames_keep_the_first_ones():
    few, many = (Sounding(frames, Frontend(2), 16, **HYBRID) for frames in (2, 4))
    assert torch.equal(few.matrices, many.matrices[:2]) and torch.equal(few.rx_matrices, many.rx_matrices[:2])
    assert not torch.equal(few.matrices, Sounding(2, Frontend(2), 16, seed=1).matrices)


@pytest.mark.parametrize("receiver", [{}, HYBRID])
def test_a_frame_shows_the_channel_through_its_matrices(receiver):
    sounding = Sounding(3, Frontend(2), 6, **receiver)
    paths = ClusteredChannel(6, 4, 5).sample_paths(2, seeded(), dtype=torch.complex128)
    channel = paths.dense().numpy()
    for given in (paths, paths.dense()):
        values = sounding(given, 1e-20).values
        for frame, matrix in enumerate(sounding.matrices.numpy()):
            sent = sounding.rx_matrices[frame].numpy().conj().T / math.sqrt(2) if receiver else np.eye(4)
            np.testing.assert_allclose(values[:, frame], sent @ channel @ matrix, atol=1e-5)


def test_noise_enters_at_the_antennas():
    """Overlapping beams share noise; frames, rows and samples do not."""
    sounding, variances = Sounding(2, Frontend(3), 4), torch.tensor([0.5, 2.0])
    values = sounding(torch.zeros(2, 5000, 2, 4, dtype=torch.complex64), variances, seeded()).values
    rows = values.permute(2, 0, 1, 3, 4).flatten(1)
    blocks = [variance * matrix.mH @ matrix for variance in variances for matrix in sounding.matrices for _ in range(2)]
    scale = torch.block_diag(*blocks).diagonal().real.sqrt()
    error = (rows.mH @ rows / len(rows) - torch.block_diag(*blocks)) / (scale[:, None] * scale)
    assert error.abs().max() < 0.05
    assert (rows.mT @ rows / len(rows) / (scale[:, None] * scale)).abs().max() < 0.06


def test_coinciding_beams_hear_the_same_noise():
    heard = add_pilot_noise(torch.zeros(1, 9, 2, 2, dtype=torch.complex128), torch.ones(1, 5, 2) + 0j, 1.0, seeded())
    assert heard.abs().mean() > 1
    torch.testing.assert_close(heard[..., 0], heard[..., 1], rtol=0, atol=1e-5)


@pytest.mark.parametrize("receiver", [{}, HYBRID])
def test_whitened_measurements_are_the_sensed_channel_in_unit_noise(receiver):
    sounding, channel = Sounding(2, Frontend(3), 5, **receiver), gaussian(1, 3000, 4, 5) * 1e-6
    values, sensing = sounding(channel, 4e-14, seeded()).whitened()
    rx = 4 if receiver else 1
    matrix = sensing.responses(torch.eye(rx, dtype=values.dtype), torch.eye(5, dtype=values.dtype))
    noise = (values - channel.reshape(1, 3000, -1, rx * 5).transpose(1, 2) @ matrix / 2e-7).flatten(0, 2)
    assert (noise.mH @ noise / len(noise) - torch.eye(noise.shape[1])).abs().max() < 0.06


def test_a_generator_for_each_sample_makes_its_noise_its_own():
    sounding, channel = Sounding(2, Frontend(2), 6), gaussian(3, 4, 2, 6)
    together = sounding(channel, 1.0, [seeded(seed) for seed in range(3)]).values
    torch.testing.assert_close(sounding(channel[2:], 1.0, [seeded(2)]).values, together[2:])
    single = sounding(channel[2:].to(torch.complex64), 1.0, [seeded(2)]).values
    torch.testing.assert_close(single, together[2:].to(torch.complex64), rtol=0, atol=1e-4)


def test_the_strongest_taps_rebuild_a_channel_of_few_delays():
    channel = ClusteredChannel(6, 1, 8, num_clusters=2, delays=[1, 6]).sample(3, seeded(), dtype=torch.complex128)[
        :, :, 0
    ]
    taps, to_subcarriers = strongest_taps(channel, 2)
    torch.testing.assert_close(to_subcarriers @ taps, channel)
    torch.testing.assert_close(taps.norm(), channel.norm())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sounding(0, Frontend(2), 6), "frames must be at least 1"),
        (lambda: Sounding(1, 2, 6), "frontend must be a Frontend"),
        (lambda: Sounding(1, Frontend(7), 6), "rf_chains=7, more than its 6 antennas"),
        (lambda: Sounding(1, Frontend(2), 6, "dft"), "pattern must be one of 'random', 'codebook'"),
        (lambda: Sounding(1, Frontend(2), 6, rx=Frontend(2)), "give both or neither"),
        (lambda: Sounding(1, Frontend(2), 6)(gaussian(1, 1, 2, 5), 1.0), "for 6 tx antennas, but the channel has 5"),
        (lambda: Sounding(1, Frontend(2), 6, **HYBRID)(gaussian(1, 1, 2, 6), 1.0), "for 4 rx antennas"),
        (lambda: Sounding(1, Frontend(2), 6)(gaussian(1, 2, 6), 1.0), r"must be \(batch, subcarriers"),
        (lambda: Sounding(1, Frontend(2), 6)(gaussian(2, 1, 2, 6), 1.0, [seeded()]), "list of 1 for a batch of 2"),
        (lambda: Sounding(1, Frontend(2), 6)(gaussian(2, 1, 2, 6), 1.0, 7), "generator must be a torch.Generator"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
