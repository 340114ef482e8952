"""Stored designs as labels, and side information."""

import dataclasses

import h5py
import lightning
import numpy as np
import pytest
import scipy.io
import torch

import torchbf
from tests import commands
from tests.advice.following import advice, close, rates, run
from tests.helpers import assert_same_design, clustered, gaussian
from torchbf import CoordinateDescent, Frontend, MultiUserHybrid
from torchbf.functional import design_distance
from torchbf.networks import AnalogOutput, ConvolutionalNetwork, DigitalStage, MultiUserUnfoldedAscent
from torchbf_training import BeamformingModule, CachedTeacher, ChannelData, ChannelFile, LabelFile

TWO, H = Frontend(2), clustered(40, 2, 2, 6, dtype=torch.complex64)
SOLVE = "solve h.npy --layout torchbf --streams 1 --chains 2 --digital-receiver"
FILE = ChannelFile("h.npy", "torchbf")
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|num_workers|logging interval|fork)")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", H.numpy())


class Placed(torch.nn.Module):
    """Its first antenna's phase is a weight, and its others come from the extra."""

    def __init__(self):
        super().__init__()
        self.turn, self.output, self.digital = (
            torch.nn.Parameter(torch.zeros(1)),
            AnalogOutput(Frontend(1)),
            DigitalStage(1),
        )

    def forward(self, channel, power=1.0, noise=1.0, position=None):
        phases = torch.cat([self.turn.expand(len(position), 1), position], 1)
        return self.digital(channel, self.output(phases[..., None]), None, power, noise)


POSITIONS = gaussian(40, 5).real.numpy()
BEAMS = np.exp(1j * np.c_[np.zeros(40), POSITIONS])[:, None, :, None] / 6**0.5
PLACED = np.log2(1 + (abs(H.numpy() @ BEAMS) ** 2).sum((2, 3))).mean(1)


def student(tx=TWO, rx=None, streams=1):
    torch.manual_seed(0)
    return ConvolutionalNetwork(streams, tx, rx, 6, 2, width=2, hidden=4)


def solve(flags="", output="labels.npz"):
    commands.torchbf(*f"{SOLVE} {flags} -o {output}".split())
    return torchbf.load_results(output)


def tested(data, network=None, **options):
    module = BeamformingModule(network or student(), **options)
    return lightning.Trainer(**QUIET).test(module, data, verbose=False)[0]


tested.__test__ = False


def fit(module, data, epochs=1, **options):
    trainer = lightning.Trainer(max_epochs=epochs, **QUIET)
    trainer.fit(module, data, **options)
    return trainer


@pytest.mark.parametrize(("suffix", "workers"), [("npz", 0), ("mat", 0), ("h5", 2)])
def test_each_label_stays_with_its_channel(suffix, workers):
    solve("--power-dbm 13 --noise-dbm 3 --save-channels", f"labels.{suffix}")
    data = ChannelData(labels=f"labels.{suffix}", snr_db=10, batch_size=16, num_workers=workers)
    batches = [*data.train_dataloader(), data.examples(4)]
    for batch in batches:
        assert_same_design(batch.label, CoordinateDescent(1, TWO)(batch.channel, 10.0), 2e-3)
    assert sum(len(batch.power) for batch in batches) == 36


@pytest.mark.slow
def test_labels_train_a_student_as_their_teacher_would():
    solve()
    taught, stored = student(), student()
    fit(BeamformingModule(taught, CoordinateDescent(1, TWO), loss="mix"), ChannelData(file=FILE, batch_size=8))
    logged = fit(
        BeamformingModule(stored, loss="distillation"), data := ChannelData(H, labels="labels.npz")
    ).callback_metrics
    batch = data.examples(4)
    close(logged["val/training_loss"], design_distance(stored(batch.channel), batch.label).mean().item())
    fit(BeamformingModule(stored := student(), loss="mix"), ChannelData(H.numpy(), labels="labels.npz", batch_size=8))
    torch.testing.assert_close(stored.state_dict(), taught.state_dict(), atol=1e-4, rtol=0)
    assert not torch.equal(stored.transmitter.head.linear.bias, student().transmitter.head.linear.bias)


@pytest.mark.parametrize("source", ["labels", "teacher"])
def test_a_loss_sees_the_label_and_its_beams(source):
    solve("--solver codebook")
    seen, teacher = [], torchbf.CodebookSelection(1, TWO)

    def loss(design, batch):
        seen.append(batch)
        return design_distance(design, batch.label)

    module = BeamformingModule(student(), teacher if source == "teacher" else None, loss=loss)
    assert (
        "val/training_loss"
        in fit(module, ChannelData(H, labels="labels.npz" if source == "labels" else None)).callback_metrics
    )
    for batch in seen:
        beams = torchbf.dft_codebook(6).to(batch.channel.dtype)[:, batch.beams].movedim(0, 1)
        torch.testing.assert_close(beams, teacher(batch.channel).analog_precoder)
        assert batch.rx_beams is None
    assert len(seen) >= 2


@pytest.mark.parametrize("stages", [("FRF", "FBB"), ("FRF",)])
def test_designs_from_matlab(stages):
    design = CoordinateDescent(1, TWO)(H, 10.0)
    arrays = {
        "FRF": design.analog_precoder.permute(1, 2, 0) / 6**0.5,
        "FBB": design.digital_precoder.permute(2, 3, 1, 0),
    }
    scipy.io.savemat("theirs.mat", {name: arrays[name].numpy() for name in stages})
    data = ChannelData(H, labels=LabelFile("theirs.mat", design_order="batch-last"), snr_db=10)
    close(tested(data)["test/rate of labels"], torchbf.spectral_efficiency(H, design)[data.numbers[2]].mean())


@pytest.mark.parametrize(
    "channels", [H.roll(1, 0), H.conj_physical(), clustered(40, 2, 2, 6, 1)], ids=["moved", "conjugated", "other"]
)
@pytest.mark.parametrize("origin", ["solve", "elsewhere"])
def test_labels_of_other_channels_are_refused(channels, origin):
    design = solve().design
    np.savez("theirs.npz", **design.numpy())
    with pytest.raises(ValueError, match="do not belong to these channels"):
        tested(ChannelData(channels, labels="labels.npz" if origin == "solve" else "theirs.npz"))


def test_one_changed_sample_is_found():
    solve()
    with pytest.raises(ValueError, match="sample 17 had another"):
        tested(ChannelData(H.index_fill(0, torch.tensor(17), 1), labels="labels.npz"))


def test_the_advice_on_the_snr_and_on_reading():
    recorded = solve("--snr-db 7 --conjugate").arrays["rate"]
    (level,) = advice("set snr_db to (.*), or", ChannelData, file=FILE, labels="labels.npz")
    key, value = advice(
        r"read its file with (\w+): (\w+)", tested, ChannelData(file=FILE, labels="labels.npz", snr_db=float(level))
    )
    data = ChannelData(
        file=dataclasses.replace(FILE, **{key: value == "True"}), labels="labels.npz", snr_db=float(level)
    )
    close(tested(data)["test/rate of labels"], recorded[data.numbers[2]].mean())


@pytest.mark.parametrize(
    ("flags", "network", "hint"),
    [
        ("--chains 3", {}, "--chains 2"),
        ("--streams 2", {}, "--streams 1"),
        ("--rx-chains 1", {"rx": TWO}, "--rx-chains 2"),
    ],
)
def test_the_advice_on_the_hardware(flags, network, hint):
    command = SOLVE.replace("--digital-receiver", "") if network else SOLVE
    run(f"{command} {flags}")
    (told,) = advice("solve with (.*)", tested, ChannelData(H, labels="rates.npz"), student(**network))
    recorded, data = run(f"{command} {told}"), ChannelData(H, labels="rates.npz")
    assert told == hint
    close(tested(data, student(**network))["test/rate of labels"], recorded[data.numbers[2]].mean())


@pytest.mark.parametrize(
    "network", [lambda: student(Frontend(2, "partial")), lambda: student(Frontend(2, phase_bits=1))]
)
@pytest.mark.parametrize("is_stated", [True, False])
def test_labels_that_the_student_cannot_set_are_refused(network, is_stated):
    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = network()

        def forward(self, channel, power=1.0, noise=1.0):
            return self.inner(channel, power, noise)

    solve()
    with pytest.raises(ValueError, match="for other hardware"):
        tested(ChannelData(H, labels="labels.npz"), network() if is_stated else Wrapper())


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"model": H[:30]}, "40 designs, and there are 30"),
        ({"model": H, "snr_db": (0, 10)}, "one SNR"),
        ({"model": torchbf.ClusteredChannel(6, 2, 2)}, "a model draws others"),
        ({}, "holds no channels"),
    ],
)
def test_labels_that_cannot_pair_are_refused(data, words):
    solve()
    with pytest.raises(ValueError, match=words):
        ChannelData(**data, labels="labels.npz")


@pytest.mark.parametrize("weights", ["2,1", "random"])
def test_labels_keep_their_users_weights(weights):
    recorded = run(f"solve h.npy --layout torchbf --multi-user --chains 2 --save-channels --weights {weights}")
    (told,) = advice("set weights to (.*)", ChannelData, labels="rates.npz")
    data = ChannelData(labels="rates.npz", weights=told if weights == "random" else [2, 1])
    logged = tested(data, MultiUserUnfoldedAscent(TWO, steps=1), teacher=MultiUserHybrid(TWO))
    close([logged["test/rate of labels"], logged["test/rate of teacher"]], recorded[data.numbers[2]].mean(), rtol=1e-3)


def test_distillation_needs_a_teacher_or_labels_and_resumes_only_with_the_same():
    with pytest.raises(ValueError, match="needs a teacher, or labels"):
        fit(BeamformingModule(student(), loss="distillation"), ChannelData(H))
    solve()
    fit(BeamformingModule(student(), loss="distillation"), ChannelData(H, labels="labels.npz")).save_checkpoint(
        "a.ckpt"
    )
    solve("--solver eigen-phase")
    with pytest.raises(ValueError, match="other labels"):
        fit(
            BeamformingModule(student(), loss="distillation"),
            ChannelData(H, labels="labels.npz"),
            2,
            ckpt_path="a.ckpt",
        )


@pytest.mark.slow
def test_an_extra_reaches_a_module_in_every_job():
    np.savez("site.npz", H=H.numpy(), position=POSITIONS)
    scipy.io.savemat("site.mat", {"xy": POSITIONS.T})
    for given in (POSITIONS, torch.from_numpy(POSITIONS), {"path": "site.npz"}, "site.mat:xy"):
        close(rates(Placed(), H, extras={"position": given}, memory=0.01), PLACED)
    data = ChannelData(file={"path": "site.npz", "variable": "H", "layout": "torchbf"}, extras={"position": {}})
    close(tested(data, Placed())["test/rate"], PLACED[data.numbers[2]].mean())
    fit(BeamformingModule(network := Placed(), learning_rate=1e-9), data)
    torchbf.save_model("placed.pt", network)
    flags = "--model placed.pt --layout torchbf --variable H --split test"
    close(run(f"solve site.npz {flags} --extra position"), PLACED[data.numbers[2]])
    close(rates("placed.pt", H, extras={"position": POSITIONS}, split="test"), PLACED[data.numbers[2]])


def test_an_extra_follows_the_samples_that_are_dropped_or_grouped():
    with h5py.File("blocked.h5", "w") as file:
        file["H"], file["position"] = H.index_fill(0, torch.tensor(3), 0).numpy(), POSITIONS
    reading = {"layout": "torchbf", "variable": "H", "drop_blocked": True}
    close(rates(Placed(), "blocked.h5", extras={"position": {}}, **reading), np.delete(PLACED, 3))
    file = ChannelFile("h.npy", "torchbf", users=2, group_seed=1)
    batch = ChannelData(file=file, extras={"number": np.arange(40)}).examples(2)
    torch.testing.assert_close(batch.channel, H[batch.extras["number"]])


@pytest.mark.parametrize(
    ("method", "channels", "extras", "words"),
    [
        (Placed(), H, {"position": POSITIONS[:9]}, "a row for each of the 40"),
        (Placed(), H, {"position": POSITIONS, "speed": POSITIONS}, "no forward names the extra speed"),
        (Placed(), H, {"power": POSITIONS}, "other than"),
        (Placed(), H, {"position": POSITIONS * np.nan}, "NaN"),
        (Placed(), torchbf.ClusteredChannel(6, 2, 2), {"position": POSITIONS}, "a model's draws"),
        (torchbf.Maximize(torchbf.objectives.SumRate(), Placed()), H, {"position": POSITIONS}, "cannot hand the extra"),
    ],
)
def test_a_wrong_extra_is_named(method, channels, extras, words):
    with pytest.raises(ValueError, match=words):
        rates(method, channels, extras=extras)


@pytest.mark.parametrize("held", [0, 2**20])
def test_the_cache_tells_extras_apart_and_leaves_other_files_alone(held, tmp_path, monkeypatch):
    monkeypatch.setattr("torchbf_training.labels._HELD_BYTES", held)
    cache, positions = CachedTeacher(Placed(), "cache"), torch.from_numpy(POSITIONS).float()
    cache.directory.mkdir(parents=True)
    (older := cache.directory / "0123.npz").write_bytes(b"an older label")
    for given in (positions, -positions, positions):
        assert_same_design(CachedTeacher(Placed(), "cache")(H, position=given), Placed()(H, position=given), 0)
    assert older.read_bytes() == b"an older label" and len([*cache.directory.iterdir()]) == 3


@pytest.mark.parametrize("source", ["labels", "teacher"])
def test_labels_of_taps_follow_the_order_of_a_student_with_delay_lines(source):
    file, seen = ChannelFile("h.npy", "batch tap rx tx", subcarriers=4), []
    commands.torchbf(
        "solve",
        "h.npy",
        "--layout",
        file.layout,
        *["--subcarriers", "4", "--solver", "fully-digital", "--streams", "1", "-o", "d.npz"],
    )

    def loss(design, batch):
        seen.append(
            (torchbf.spectral_efficiency(batch.channel, batch.label), torchbf.functional.capacity(batch.channel, 1))
        )
        return design_distance(design, batch.label)

    module = BeamformingModule(
        student(Frontend(2, delays=2)), torchbf.FullyDigital(1) if source == "teacher" else None, loss=loss
    )
    fit(module, ChannelData(file=file, labels="d.npz" if source == "labels" else None))
    close(*seen[0])
    with pytest.raises(ValueError, match="centered: true"):
        fit(
            BeamformingModule(student(), torchbf.RateAscent(1, Frontend(2, delays=2), effort=0), loss=loss),
            ChannelData(file=file),
        )


def test_labels_that_lack_only_delays_or_equal_weights_are_taken():
    recorded, data = solve().arrays["rate"], ChannelData(FILE, labels="labels.npz")
    close(tested(data, student(Frontend(2, delays=2)))["test/rate of labels"], recorded[data.numbers[2]].mean())
    run("solve h.npy --layout torchbf --multi-user --chains 2 --save-channels")
    assert ChannelData(labels="rates.npz", weights=[1, 1]).examples(1).weights.tolist() == [[1, 1]]


def test_a_design_states_its_snr_also_as_a_tensor():
    with pytest.raises(ValueError, match="set snr_db to 20"):
        ChannelData(H, labels=CoordinateDescent(1, TWO)(H, torch.tensor(100.0)))


def test_distillation_needs_an_analog_stage_that_learns():
    network = torchbf.networks.UnfoldedWmmse(base=MultiUserHybrid(TWO))
    with pytest.raises(ValueError, match="does not train those"):
        fit(BeamformingModule(network, loss="distillation"), ChannelData(H, labels=network.base(H)))
