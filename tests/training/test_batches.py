"""A batch that is made at once holds the samples that would be made one by one."""

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import clustered
from torchbf import Cell, ClusteredChannel, Frontend, IndependentUsers, RayleighChannel
from torchbf.jobs.seeds import seeded_generators
from torchbf.networks import GraphNetwork
from torchbf_training import BeamformingModule, ChannelData, ChannelFile

KEY = st.integers(0, 2**32 + 5) | st.integers(0, 9)


def generator(*keys):
    return torch.Generator().manual_seed(
        int(np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)[0])
    )


class Own(ClusteredChannel):
    def draw(self, num_samples, generator):
        return super().draw(num_samples, generator) * torch.rand((), generator=generator).item()


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(KEY, min_size=1, max_size=3), st.lists(KEY, min_size=1, max_size=3), st.lists(KEY, max_size=2))
def test_the_seeds_are_numpys(before, numbers, after):
    found = [each.initial_seed() for each in seeded_generators(before, numbers, after)]
    assert found == [generator(*before, number, *after).initial_seed() for number in numbers]


@pytest.mark.parametrize(
    "model",
    [
        ClusteredChannel(6, 2, 3, 2, 3),
        ClusteredChannel(6, 4, 3, tx_rows=2, rx_rows=2, fractional_bandwidth=0.1, distance=(5, 9)),
        IndependentUsers(ClusteredChannel(6, 1, 2), 3),
        IndependentUsers(RayleighChannel(3, 2, 2, 2), 2),
        IndependentUsers(Own(6, 1, 2), 2),
        Cell(num_tx=6, num_subcarriers=2, num_rx=2),
    ],
    ids=lambda model: repr(model)[:40],
)
def test_a_drawn_sample_follows_from_its_number(model):
    batch = ChannelData(model, snr_db=(0, 10), csi_error_db=0, seed=3).examples(5)
    for number in range(5):
        channel = model.sample(1, own := generator(3, 1, number, 4))[0]
        torch.testing.assert_close(batch.channel[number], channel, rtol=0, atol=1e-6 * channel.abs().max())
        assert batch.power[number].item() == pytest.approx(10 ** torch.rand((), generator=own).item(), rel=1e-5)
        error = torch.randn(channel.shape, dtype=channel.dtype, generator=own)
        torch.testing.assert_close((batch.estimate - batch.channel)[number].sgn(), error.sgn(), atol=1e-3, rtol=0)
    assert batch.pilot_seeds == [generator(3, number, 3, 1, 4).initial_seed() for number in range(5)]


@pytest.mark.parametrize("reading", [{}, {"users": 2, "group_seed": 1, "conjugate": True}])
def test_a_file_that_does_not_fit_streams_the_same_batches(reading, tmp_path, monkeypatch):
    np.save(tmp_path / "h.npy", clustered(40, 2, 1, 4))

    def epoch():
        data = ChannelData(file=ChannelFile(str(tmp_path / "h.npy"), "torchbf", **reading), batch_size=6)
        return torch.cat([batch.channel for batch in data.train_dataloader()]), data._held[0]._whole is not None

    held, is_held = epoch()
    monkeypatch.setattr("torchbf.jobs.held.memory_limit", lambda: 1000)
    streamed, is_still_held = epoch()
    assert torch.equal(held, streamed) and is_held and not is_still_held


@pytest.mark.parametrize("channels", [ClusteredChannel(4, 2, 1), clustered(30, 1, 2, 4)], ids=["drawn", "stored"])
def test_the_training_seed_leaves_the_held_out_samples_alone(channels):
    plain, same, other = (ChannelData(channels, seed=1, training_seed=seed, batch_size=4) for seed in (None, 1, 2))
    first = [next(iter(data.train_dataloader())).channel for data in (plain, same, other)]
    assert torch.equal(first[0], first[1]) and not torch.equal(first[0], first[2])
    assert torch.equal(plain.examples(3).channel, other.examples(3).channel)


@pytest.mark.filterwarnings("ignore:.*(LeafSpec|num_workers|logging interval)")
def test_a_callback_finds_every_steps_own_loss():
    class Reader(lightning.Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            seen.append((trainer.callback_metrics["train/loss"].item(), outputs["loss"].item()))

    seen, data = [], ChannelData(ClusteredChannel(4, 2, 1), epoch_samples=8, batch_size=2, held_out_samples=2)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    lightning.Trainer(max_epochs=1, callbacks=[Reader()], **quiet).fit(
        BeamformingModule(GraphNetwork(1, Frontend(1))), data
    )
    assert len({*seen}) == 4 and all(logged == loss for logged, loss in seen)
