"""Dynamic subarrays, against exhaustive search and a plain transcription of the greedy partition."""

import itertools

import numpy as np
import pytest
import torch

from tests.helpers import clustered, gaussian, seeded
from torchbf import (
    ClusteredChannel,
    EigenPhase,
    Frontend,
    MultiUserRateAscent,
    RateAscent,
    functional,
    networks,
    spectral_efficiency,
    user_rates,
)

DYNAMIC = Frontend(2, "dynamic")


def partitions(antennas, chains):
    """Every assignment that uses all chains, as boolean (assignments, antennas, chains)."""
    labels = [each for each in itertools.product(range(chains), repeat=antennas) if len(set(each)) == chains]
    return np.array([each for each in labels if each[0] == 0])[..., None] == np.arange(chains)


def eigenvalue_sum(covariance, wired):
    blocks = covariance * np.einsum("...ic,...jc->...cij", wired, wired)
    return np.linalg.eigvalsh(blocks)[..., -1].sum(-1)


def greedy_loop(strength, chains):
    """One pair at a time. Set 0 holds the unassigned antennas."""
    sets = [set(range(len(strength)))]

    def value(members, index):
        if not members or (index == 0 and len(sets) > chains):
            return 0
        return sum(strength[i, j] for i in members for j in members) / len(members)

    for i, j in sorted(itertools.combinations(range(len(strength)), 2), key=lambda pair: -strength[pair]):
        m, n = (next(index for index, members in enumerate(sets) if antenna in members) for antenna in (i, j))
        if m == n == 0:
            sets[0] -= {i, j}
            if len(sets) <= chains:
                sets.append({i, j})
            else:
                best = max(range(1, chains + 1), key=lambda r: value(sets[r] | {i, j}, r) - value(sets[r], r))
                sets[best] |= {i, j}
        elif m != n:
            now = value(sets[m], m) + value(sets[n], n)
            j_moves = value(sets[m] | {j}, m) + value(sets[n] - {j}, n)
            i_moves = value(sets[m] - {i}, m) + value(sets[n] | {i}, n)
            if j_moves > max(i_moves, now) and m:
                sets[m], sets[n] = sets[m] | {j}, sets[n] - {j}
            elif i_moves > max(j_moves, now) and n:
                sets[m], sets[n] = sets[m] - {i}, sets[n] | {i}
    return sets[1:]


def test_greedy_partition_is_the_pairwise_loop():
    covariance = functional.transmit_covariance(clustered(6, 2, 2, 20))
    for wired, strength in zip(functional.greedy_partition(covariance, 3), covariance.abs().numpy(), strict=True):
        expected = greedy_loop(np.round(strength / strength.max() * 1e5), 3)
        assert sum(map(len, expected)) >= 16 and (wired.sum(-1) == 1).all()
        assert all(wired[sorted(members), chain].all() for chain, members in enumerate(expected))


def test_greedy_partition_is_close_to_exhaustive_search_on_8_antennas():
    covariance = functional.transmit_covariance(clustered(30, 4, 2, 8))
    greedy = eigenvalue_sum(covariance.numpy()[:, None], functional.greedy_partition(covariance, 2).numpy())
    best = np.array([eigenvalue_sum(each, partitions(8, 2)).max() for each in covariance.numpy()])
    assert (greedy <= best * (1 + 1e-9)).all()
    assert greedy.mean() > 0.97 * best.mean()


def test_eigen_phase_takes_each_subarrays_eigenvector():
    channel = clustered(1, 4, 2, 8)[0]
    covariance, analog = (
        functional.transmit_covariance(channel).numpy(),
        EigenPhase(2, DYNAMIC)(channel).analog_precoder,
    )
    for column in analog.T.numpy():
        members = column.nonzero()[0]
        vector = np.linalg.eigh(covariance[np.ix_(members, members)])[1][:, -1]
        np.testing.assert_allclose(column[members], np.exp(1j * np.angle(vector / vector[0])), atol=1e-7)


@pytest.mark.slow
def test_the_ascent_is_close_to_exhaustive_search_over_switches_and_1_bit_phases():
    channel = clustered(8, 2, 2, 7)
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=6)])
    analog = (partitions(7, 2)[:, None] * signs[..., None]).reshape(-1, 1, 7, 2)
    bases, best = analog / np.linalg.norm(analog, axis=-2, keepdims=True), []
    for sample in channel.numpy():
        gains = np.linalg.svd(sample @ bases, compute_uv=False)[..., 0] ** 2
        best.append(np.log2(1 + gains).mean(-1).max())
    rate = spectral_efficiency(channel, RateAscent(1, Frontend(2, "dynamic", 1))(channel)).numpy()
    assert (rate <= np.array(best) + 1e-9).all()
    assert rate.mean() > 0.98 * np.mean(best)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [None, 1])
def test_the_ascent_beats_fixed_subarrays_at_both_ends_and_never_loses(bits):
    channel = clustered(6, 4, 12, 24)
    fixed, dynamic = (
        spectral_efficiency(channel, RateAscent(2, end, end, effort=0.3)(channel))
        for end in (Frontend(3, "partial", bits), Frontend(3, "dynamic", bits))
    )
    assert (dynamic >= fixed - 1e-9).all() and dynamic.mean() > 1.05 * fixed.mean()


def test_the_multi_user_ascent_beats_fixed_subarrays_and_never_loses():
    channel, weights = clustered(6, 3, 3, 24), torch.tensor([1.0, 2.0, 0.5])
    fixed, dynamic = (
        user_rates(channel, MultiUserRateAscent(Frontend(3, wiring), effort=0.3)(channel, 10.0, 1.0, weights)).float()
        @ weights
        for wiring in ("partial", "dynamic")
    )
    assert (dynamic >= fixed - 1e-5).all() and dynamic.mean() > 1.03 * fixed.mean()


@pytest.mark.parametrize("antennas", [3, 4, 9])
def test_no_chain_is_left_without_an_antenna(antennas):
    frontend = Frontend(3, "dynamic")
    line_of_sight = ClusteredChannel(antennas, 2, 2, 1, 1).sample(2, seeded())
    channel = torch.cat([line_of_sight, 0 * line_of_sight])
    lopsided = gaussian(5, antennas, 3) * torch.tensor([1e3, 1, 0])
    for analog in (
        EigenPhase(1, frontend)(channel).analog_precoder,
        RateAscent(1, frontend, effort=0.1)(channel).analog_precoder,
        functional.project_analog(lopsided, frontend),
        networks.AnalogOutput(frontend)(lopsided),
        networks.AnalogOutput(frontend)(lopsided.real),
    ):
        assert ((analog != 0).sum(-1) == 1).all() and (analog != 0).any(-2).all()


def test_an_empty_chain_takes_the_antenna_that_loses_least():
    scores = torch.tensor([[5.0, 1, 0], [4, 0, 3.5], [3, 0, 1], [0, 2, 1.9]])
    assert functional.assign_switches(scores).int().argmax(-1).tolist() == [0, 2, 0, 1]


def test_the_output_layer_learns_the_switches():
    """Each receive antenna hears every other transmit antenna, and two of those start on the wrong chain."""
    wanted, start = torch.eye(2).repeat(4, 1), torch.eye(2)[[0, 0, 0, 1, 0, 1, 1, 1]]
    channel = wanted.T.to(torch.complex64)[None] * 2
    values = torch.nn.Parameter(torch.view_as_real(0.5 + start.to(torch.complex64)))
    output, digital, optimizer = (
        networks.AnalogOutput(DYNAMIC),
        networks.DigitalStage(2),
        torch.optim.Adam([values], 0.1),
    )
    for _ in range(40):
        design = digital(channel, output(torch.view_as_complex(values)))
        optimizer.zero_grad()
        (-spectral_efficiency(channel, design)).backward()
        optimizer.step()
    assert torch.equal(design.analog_precoder != 0, wanted.bool())
