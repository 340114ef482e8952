"""What TensorBoard shows of a run: the same channels everywhere, and a folder for each name."""

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchbf
from tests.training.small import fit
from torchbf import Frontend
from torchbf_training.boards import Board

pytestmark = pytest.mark.filterwarnings("ignore:.*many workers", "ignore:.*LeafSpec", "ignore:.*logging interval")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "count"), [({}, 50), ({"limit_val_batches": 0.7, "precision": "bf16-mixed"}, 40)], ids=["all", "part"]
)
def test_the_curve_passes_through_the_validation_rate(settings, count, tmp_path, monkeypatch):
    monkeypatch.setattr(Board, "add_beams", lambda *_: None)
    torch.manual_seed(0)
    network = torchbf.networks.Perceptron(1, Frontend(1), None, 4, 1, layers=1, width=4)
    data = {"model": torchbf.ClusteredChannel(4, 1, 1), "held_out_samples": 50, "batch_size": 20, "snr_db": 3}
    trainer = fit(network, data, settings | {"logger": TensorBoardLogger(tmp_path, "", "student")})
    curves = {}
    for name in ("student", "fully-digital"):
        log = EventAccumulator(str(tmp_path / name)).Reload()
        curves[name] = {point.step: point.value for point in log.Scalars("rate_against_snr")}
        assert curves[name][3] == pytest.approx(log.Scalars("val/rate")[-1].value, rel=1e-6)
    gains = (np.abs(trainer.datamodule.examples(count).channel.numpy()) ** 2).sum((1, 2, 3))
    capacity = {db: np.log2(1 + 10 ** (db / 10) * gains).mean() for db in range(-12, 19, 5)}
    assert curves["fully-digital"] == pytest.approx(capacity, rel=1e-5)


@pytest.mark.parametrize("version", ["student", 0])
def test_each_name_has_a_folder_of_its_own_inside_the_run(version, tmp_path):
    names = [
        "Teacher",
        "teacher",
        "Sohrabi/Yu",
        "Sohrabi_Yu",
        "..",
        "",
        "Student",
        "model.pt",
        "x" * 300,
        "fully-digital",
    ]
    board = Board(TensorBoardLogger(tmp_path / "run", "", version), names)
    board.add_validation(0, {name: float(position) for position, name in enumerate([*names, "student"])})
    board.close()
    folders = {path.parent for path in tmp_path.rglob("events.*")}
    assert {folder.parent for folder in folders} == {tmp_path / "run"}
    rates = {one.name.casefold(): EventAccumulator(str(one)).Reload().Scalars("val/rate")[0].value for one in folders}
    assert sorted(rates.values()) == [*range(len(names) + 1)]
    assert rates["teacher" if version == "student" else "version_0-teacher"] == 1 and "model.pt" not in rates
