"""Advice on arrays, estimates, splits and configs. That of the readers themselves is in tests/io/test_remedies.py."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchbf
from tests.advice.following import H, advice, close, configured, keys, one_stream, rates
from tests.helpers import gaussian
from tests.io.test_channels import OCTAVE, TRUTH
from torchbf import FullyDigital, as_channel, load_channels
from torchbf.io.config import read_config
from torchbf.jobs.sources import ChannelFile, FileSource
from torchbf.jobs.splits import split_record
from torchbf.networks.recipes import add_training_split
from torchbf_training import ChannelData

DIGITAL = "methods: [{class_path: torchbf.FullyDigital, init_args: {num_streams: 1}}]\n"
FILE = "file: {path: h.npy, layout: torchbf}\n"


def test_an_array_is_arranged_first():
    uplink = H.permute(3, 2, 1, 0).numpy()
    reading = {"layout": "rx tx subcarrier batch", "uplink": True}
    advice("is for a file; arrange an array with torchbf.as_channel", rates, FullyDigital(1), uplink, **reading)
    close(rates(FullyDigital(1), as_channel(uplink, **reading)), one_stream(H))
    advice("torchbf.as_channel arranges other layouts", rates, FullyDigital(1), H[:, 0])
    close(rates(FullyDigital(1), as_channel(H[:, 0], "batch rx tx")), one_stream(H[:, :1]))


def test_an_axis_that_matlab_dropped():
    scipy.io.savemat("h0.mat", {"H": H.numpy()[:3, :, 0]}), scipy.io.savemat("h1.mat", {"H": H.numpy()[3:, :, 0]})
    layout = "batch subcarrier tx rx"
    (axis,) = advice(r"or '(\w+)' if MATLAB dropped that axis", load_channels, ".", layout)
    close(load_channels(".", layout.replace(axis, "")), H[:, :, :1])


def test_members_of_unequal_shapes_are_padded():
    taps = [gaussian(2, 2, 4), gaussian(3, 2, 4, seed=1)]
    torch.save(taps, "h.pt")
    advice("pad them to one shape", load_channels, "h.pt", "batch tap rx tx", "[:]", subcarriers=4)
    torch.save([torch.cat([taps[0], torch.zeros(1, 2, 4)]), taps[1]], "h.pt")
    close(load_channels("h.pt", "batch tap rx tx", "[:]", subcarriers=4), [np.fft.fft(each, 4, 0) for each in taps])


def test_octaves_own_format():
    """write.m saves the second file with that option."""
    (option,) = advice("write it with save (.*)", load_channels, OCTAVE / "text.mat", "rx tx")
    assert any(option in line and "plain_v7" in line for line in (OCTAVE / "write.m").read_text().splitlines())
    close(load_channels(OCTAVE / "plain_v7.mat", "rx tx subcarrier batch"), TRUTH)


@pytest.mark.parametrize("rising", [False, True])
def test_estimates_in_taps_beside_subcarriers(rising):
    """The estimates are exact, so only a wrong order of the subcarriers can cost rate."""
    band = np.fft.fft(H, 4, 1)
    np.save("h.npy", np.fft.fftshift(band, 1) if rising else band), np.save("taps.npy", H)
    given = {"layout": "torchbf", "estimates": {"path": "taps.npy", "layout": "batch tap rx tx"}}
    words = r"turn the taps into subcarriers with .* Give it (\w+)=True if the other array's subcarriers rise"
    (option,) = advice(words, rates, FullyDigital(1), "h.npy", **given)
    np.save("e.npy", load_channels("taps.npy", "batch tap rx tx", subcarriers=4, **{option: rising}))
    close(rates(FullyDigital(1), "h.npy", layout="torchbf", estimates={"path": "e.npy"}), one_stream(band))


class Trained(torch.nn.Module):
    """As if trained on h.npy with this split."""

    def __init__(self, held_out_samples=1, seed=3):
        super().__init__()
        self.solver = FullyDigital(1)
        add_training_split(self, split_record(FileSource(ChannelFile("h.npy", "torchbf")), held_out_samples, seed))

    def forward(self, channel, power=1.0, noise=1.0):
        return self.solver(channel, power, noise)


def test_only_what_training_held_out_is_scored():
    np.save("h.npy", gaussian(20, 1, 2, 4))
    (batch,) = ChannelData(file=ChannelFile("h.npy", "torchbf"), held_out_samples=2, seed=3).test_dataloader()
    model, expected, read = Trained(2), one_stream(batch.channel), {"layout": "torchbf"}
    for words, changes in [
        ("overstates its rate; (.*) takes only those", {}),
        ("read the file as in training, and give (.*)", {"conjugate": True}),
    ]:
        (split,) = advice(words, rates, model, "h.npy", **read, **changes)
        close(rates(model, "h.npy", **read, **keys(split)), expected)
    for other in (Trained(1), Trained(2, seed=0)):
        words = "train them with the same data.seed and data.held_out_samples"
        advice(words, torchbf.compare, {"a": model, "b": other}, "h.npy", split="test", **read)
    close(torchbf.compare({"a": model, "b": Trained(2)}, "h.npy", split="test", **read).samples("b"), expected)


def test_blocked_users_have_no_nmse():
    channel = H.clone()
    channel[1] = 0
    np.savez("h.npz", H=channel, E=1.1 * H)
    given = {"layout": "torchbf", "variable": "H", "metric": "nmse"}
    (key,) = advice(r"put it behind pilots, or give csi_error_db or (\w+)", rates, FullyDigital(1), "h.npz", **given)
    given[key] = {"variable": "E"}
    (key,) = advice(r"leave those users out, which (\w+) does", rates, FullyDigital(1), "h.npz", **given)
    close(rates(FullyDigital(1), "h.npz", **given, **{key: True}), [0.01] * 5)


def test_the_text_of_a_config():
    def read(text, encoding="utf-8"):
        Path("c.yaml").write_text(text, encoding)
        return read_config("c.yaml")

    advice("save it as UTF-8", read, "title: µ\nsnr_db: 3", "cp1252")
    assert read("title: µ\nsnr_db: 3") == {"title": "µ", "snr_db": 3}
    advice("indent with spaces, not tabs", read, "quick:\n\tsamples: 2")
    assert read("quick:\n  samples: 2") == {"quick": {"samples": 2}}
    advice("put a Windows path in single quotes", read, r'path: "C:\data\new.mat"')
    assert read(r"path: 'C:\data\new.mat'") == {"path": r"C:\data\new.mat"}


@pytest.mark.slow
def test_the_keys_of_a_config():
    channel = gaussian(10, 1, 2, 4)
    np.save("h.npy", channel)
    (key,) = advice("did you mean '(.*)'", configured, f"{FILE}{DIGITAL}snr_bd: 10")
    text = f"{FILE}{DIGITAL}{key}: 10\n"
    (quick,) = advice("needs a quick key in the config, such as (.*)", configured, text, "--quick")
    close(configured(text + quick, "--quick"), one_stream(channel[:8], 10).mean())
