import numpy as np
import pytest
import torch

from tests.helpers import assert_same_design, clustered
from torchbf import ClusteredChannel, CoordinateDescent, Frontend
from torchbf.jobs.sources import ChannelFile
from torchbf_training import CachedTeacher, ChannelData

MODEL = ClusteredChannel(6, 3, 4)


def marks(loader):
    """One number for each sample."""
    return [value for batch in loader for value in batch.channel[:, 0, 0, 0].tolist()]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_splits_epochs_and_workers_never_repeat_a_sample():
    data = ChannelData(MODEL, batch_size=4, epoch_samples=14, held_out_samples=5, num_workers=2)
    train = data.train_dataloader()
    first = marks(train)
    train.sampler.set_epoch(1)
    assert len({*first, *marks(train), *marks(data.val_dataloader()), *marks(data.test_dataloader())}) == 38
    assert first == marks(ChannelData(MODEL, batch_size=3, epoch_samples=14).train_dataloader())


def test_a_file_is_split_without_overlap(tmp_path):
    channel = clustered(30)
    np.save(tmp_path / "h.npy", channel)
    data = ChannelData(file=ChannelFile(str(tmp_path / "h.npy"), "torchbf"))
    splits = [marks(loader) for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())]
    assert list(map(len, splits)) == [24, 3, 3]
    assert {mark for split in splits for mark in split} == set(channel[:, 0, 0, 0].tolist())


def test_snr_range_and_estimation_error():
    (batch,) = ChannelData(
        MODEL, snr_db=(-10, 20), csi_error_db=-10, batch_size=200, held_out_samples=200
    ).val_dataloader()
    levels = 10 * batch.power.log10()
    assert -10 <= levels.min() < -9 and 19 < levels.max() <= 20
    assert (batch.estimate - batch.channel).norm() ** 2 / batch.channel.norm() ** 2 == pytest.approx(0.1, rel=0.05)


def test_the_label_cache_notices_every_change(tmp_path):
    solved = []

    def cached(**options):
        teacher = CoordinateDescent(2, Frontend(3), **options)
        teacher.register_forward_pre_hook(lambda _, arguments: solved.append(len(arguments[0])))
        return CachedTeacher(teacher, tmp_path)

    channel = clustered(4)
    cached()(channel[:3], 2.0)
    assert_same_design(cached()(channel.flip(0), 2.0), CoordinateDescent(2, Frontend(3))(channel.flip(0), 2.0), 0)
    cached()(channel, 2.0)
    assert solved == [3, 1]
    assert len([*tmp_path.rglob("*.npy")]) == 2
    min(tmp_path.rglob("*.npy"), key=lambda path: path.stat().st_size).write_bytes(b"damaged")
    cached()(channel, 2.0)
    cached(max_sweeps=1)(channel, 2.0)
    cached()(channel, 3.0)
    cached()(channel * 1.001, 2.0)
    assert solved[2:] == [1, 4, 4, 4]


def test_the_label_cache_notices_new_weights(tmp_path):
    teacher = torch.nn.Linear(2, 2)
    before = CachedTeacher(teacher, tmp_path).directory
    assert CachedTeacher(teacher, tmp_path).directory == before
    torch.nn.init.zeros_(teacher.bias)
    assert CachedTeacher(teacher, tmp_path).directory != before
