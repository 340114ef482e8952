"""A list of models is one method, whose interval covers its seeds."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchbf
from tests.advice.following import close, configured, rates
from tests.helpers import gaussian
from torchbf import Frontend, FullyDigital
from torchbf.experiments.statistics import estimate, over_seeds
from torchbf.networks import MDGNN, Perceptron

H = gaussian(40, 1, 2, 4)


def seeds(count=3, build=lambda: Perceptron(1, Frontend(1), num_tx=4, num_rx=2, width=4)):
    return [torch.manual_seed(seed) and build() for seed in range(count)]


def test_the_record_the_table_and_the_band():
    each = np.stack([rates(model, H) for model in seeds()], 1)
    result = torchbf.compare({"digital": FullyDigital(1), "mine": seeds()}, H, sweep={"snr_db": [0]})
    plain, record = result.records()
    std = each.mean(0).std(ddof=1)
    of_seeds = stats.t.ppf(0.975, 2) * std / 3**0.5
    half = np.hypot(stats.t.ppf(0.975, 39) * stats.sem(each.mean(1)), of_seeds)
    close(
        [record[key] for key in ("rate", "seeds", "seed_std", "ci95_high")], [each.mean(), 3, std, each.mean() + half]
    )
    gaps = each.mean(1) - result.samples("digital", 0)
    close(record["difference_ci95_low"], gaps.mean() - np.hypot(stats.t.ppf(0.975, 39) * stats.sem(gaps), of_seeds))
    close(result.samples("mine", 0), each.mean(1))
    close(result.cdf()["mine"].values, np.sort(each, None))
    assert "seeds" not in plain and f"{std:.2g}" in str(result)
    (band,) = result.figure().axes[0].collections
    close(band.get_segments()[0][:, 1], [each.mean() - std, each.mean() + std])


def test_the_interval_covers_the_mean_over_all_seeds_and_channels():
    random, found = np.random.default_rng(0), []
    for _ in range(400):
        table = random.normal(size=(50, 1)) + 0.5 * random.normal(size=3) + random.normal(size=(50, 3))
        found.append([over_seeds(estimate, table), estimate(table.mean(1))])
    ours, channels_alone = (np.prod(np.array(found)[..., 1:], -1) < 0).mean(0)
    assert 0.93 < ours < 1 and channels_alone < 0.8


def test_an_outage_rate_is_each_seeds_own():
    (record,) = torchbf.compare({"mine": seeds()}, H, metric="outage").records()
    each = [np.quantile(rates(model, H), 0.1) for model in seeds()]
    close([record["outage"], record["outage_seed_std"]], [np.mean(each), np.std(each, ddof=1)])


def test_each_seed_is_scheduled_by_its_own_past():
    models, plan = (
        seeds(2, lambda: MDGNN(Frontend(2), dimensions=3, layers=1, width=4)),
        {"slots": 3, "users": 2, "weights": "proportional-fair", "scheduler": "greedy"},
    )
    pool = gaussian(2, 1, 3, 4)
    close(rates(models, pool, scheduling=plan), np.mean([rates(model, pool, scheduling=plan) for model in models], 0))


@pytest.mark.slow
def test_lists_in_a_config_and_for_each_swept_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H)
    for seed, model in enumerate(seeds()):
        torchbf.save_model(f"{seed}.pt", model)
    text = "file: {path: h.npy, layout: torchbf}\nsweep: {parameter: snr_db, values: [0, 5]}\n"
    text += "methods: [{model: {0: [0.pt, 1.pt], 5: [2.pt]}}]"
    close(configured(text), [rates(seeds(2), H).mean(), rates(seeds()[2], H, snr_db=5).mean()])


@pytest.mark.parametrize(
    ("models", "words"),
    [
        ([], "one or more different"),
        (seeds(1) * 2, "different models"),
        ([*seeds(1), FullyDigital(1)], "differ in their hardware"),
    ],
)
def test_a_wrong_list_is_refused(models, words):
    with pytest.raises(ValueError, match=words):
        rates(models, H)


def test_a_difference_pairs_the_seeds():
    first, second = seeds(), seeds()
    for model in second:
        model.tx_head.linear.bias.data *= 1.01
    record = torchbf.compare({"first": first, "second": second}, H).records()[1]
    gaps = np.stack([rates(b, H) - rates(a, H) for a, b in zip(first, second, strict=True)], 1)
    half = np.hypot(stats.t.ppf(0.975, 39) * stats.sem(gaps.mean(1)), stats.t.ppf(0.975, 2) * stats.sem(gaps.mean(0)))
    close(record["difference_ci95_high"] - record["difference"], half, rtol=1e-3)
    assert half < 0.2 * record["seed_std"]
