import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

from tests import commands
from tests.helpers import gaussian, seeded
from torchbf import ClusteredChannel, GreedyScheduler, IndependentUsers
from torchbf.kinds import KINDS

pytestmark = pytest.mark.slow

POOL = 7


def literal_rate(stacked, users, weights, streams, share):
    """The weighted sum of ``log(1 + SINR)`` behind uplink MMSE receivers, for ``(pool, subcarriers, rx, tx)``."""
    total = 0
    for h in stacked[list(users)].swapaxes(0, 1):
        rows = (np.linalg.svd(h)[0][..., :streams].conj().swapaxes(1, 2) @ h).reshape(-1, h.shape[-1]) * share**0.5
        for n, row in enumerate(rows):
            others = np.delete(rows, n, 0)
            sinr = row @ np.linalg.solve(np.eye(len(row)) + others.conj().T @ others, row.conj())
            total += weights[users[n // streams]] * np.log1p(sinr.real)
    return total


@pytest.fixture(params=[("multi-user", 1, 1), ("multi-user-mimo", 3, 2)], ids=str)
def pools(request):
    kind, antennas, streams = request.param
    channel = IndependentUsers(ClusteredChannel(8, antennas, 2, 2), POOL).sample(8, seeded(), dtype=torch.complex128)
    return (
        GreedyScheduler(3, kind, streams),
        channel,
        0.5 + torch.rand(8, POOL, generator=seeded(), dtype=torch.float64),
    )


def test_each_pick_is_the_best_addition(pools):
    scheduler, channel, weights = pools
    streams, stacked = scheduler.num_streams, KINDS[scheduler.kind].stacked(channel).numpy()
    for h, w, picked in zip(stacked, weights.numpy(), scheduler(channel, 6.0, 0.5, weights).tolist(), strict=True):
        chosen = []
        for _ in range(3):
            rates = {n: literal_rate(h, [*chosen, n], w, streams, 4 / streams) for n in range(POOL) if n not in chosen}
            chosen.append(max(rates, key=rates.get))
        assert picked == chosen


def test_it_comes_close_to_exhaustive_search_on_the_true_rate(pools):
    scheduler, channel, weights = pools
    kind = KINDS[scheduler.kind]

    def rate(users):
        chosen, priorities = scheduler.select(channel[None], users), weights[None].take_along_dim(users, -1)
        return kind.reference_rate(chosen, scheduler.num_streams, 10.0, 1.0, priorities)

    every = rate(torch.tensor([*itertools.combinations(range(POOL), 3)])[:, None].expand(-1, 8, -1))
    greedy = rate(scheduler(channel, 10.0, 1.0, weights)[None])
    assert greedy.mean() > 0.97 * every.amax(0).mean() and greedy.mean() > 1.2 * every.mean()


def test_blocked_and_identical_users_come_last():
    channel = gaussian(2, 5, 6) * 1e-6
    channel[:, 0], channel[:, 2] = 0, channel[:, 1]
    assert GreedyScheduler(3)(channel, 1e14).sort().values.tolist() in ([1, 3, 4], [2, 3, 4])
    assert sorted(GreedyScheduler(5)(channel * 0).tolist()) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="num_users=6 is more than the pool of 5 users"):
        GreedyScheduler(6)(channel)


CELL = "channel: {class_path: torchbf.Cell, init_args: {num_tx: 4, num_subcarriers: 2, population: 6, num_rx: %d}}"
DIGITAL = "class_path: torchbf.MultiUserDigital"


@pytest.mark.parametrize(
    ("data", "method"),
    [
        (CELL % 1, DIGITAL),
        (CELL % 2, "class_path: torchbf.BlockDiagonalization, init_args: {num_streams: 1}"),
        ("file: {path: h.npy, layout: user subcarrier tx, users: 6}", DIGITAL),
    ],
    ids=["cell", "cell with several antennas", "file"],
)
def test_compare_shows_greedy_beside_random_scheduling(data, method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    users = IndependentUsers(ClusteredChannel(4, 1, 2, 1), 12).sample(1, seeded())[0].transpose(0, 1) * 1e-5
    users[0] = 0
    np.save("h.npy", users)
    methods = ", ".join(f"{{name: {name}, scheduler: {name}, {method}}}" for name in ("random", "greedy"))
    plan = "scheduling: {weights: proportional-fair, slots: 30, users: 2}"
    Path("c.yaml").write_text(f"{data}\nsamples: 2\nsnr_db: 110\n{plan}\nmethods: [{methods}]")
    commands.torchbf("compare", "c.yaml")
    by_user, sums = (
        np.array([float(row["rate"]) for row in csv.DictReader(Path("results/c", name).read_text().splitlines())])
        for name in ("user_rates.csv", "results.csv")
    )
    by_user = by_user.reshape(2, 2, 6)
    np.testing.assert_allclose(by_user.sum(-1).mean(-1), sums, rtol=1e-4)
    at_random, greedy = by_user.reshape(2, -1)[:, 1:]
    assert (greedy > 0).all() and np.log(greedy).mean() > np.log(at_random).mean() + 0.05
