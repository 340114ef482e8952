"""Doing what an error or a warning of the readers says gives the right channel."""

import re
import warnings

import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import gaussian
from torchbf import as_channel, load_channels
from torchbf.io import AssumedLayoutWarning, open_channels, reader
from torchbf.jobs.sources import ChannelFile, FileSource

pytestmark = pytest.mark.filterwarnings("error")

H = gaussian(5, 3, 2, 4).numpy()
equal = np.testing.assert_array_equal


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def advice(pattern, *arguments, **options):
    """What the groups of ``pattern`` match in the error of ``load_channels``."""
    with pytest.raises(ValueError, match=pattern) as caught:
        load_channels(*arguments, **options)
    return re.search(pattern, str(caught.value)).groups()


@pytest.mark.parametrize(("real", "imaginary"), [("H_real", "H_imag"), ("re", "im"), ("Re_H", "Im_H")])
def test_parts_in_two_files(real, imaginary):
    np.save(real, H.real), np.save(imaginary, H.imag)
    for path in (".", [f"{real}.npy", f"{imaginary}.npy"]):
        (words,) = advice(r"two parts .*--variable (\S+)\)", path, "torchbf")
        equal(load_channels(path, "torchbf", words), H)
        equal(load_channels(path, "torchbf", f"{real},{imaginary}"), H)
    with pytest.warns(UserWarning, match="another file, give both files"):
        FileSource(ChannelFile(f"{real}.npy", "torchbf"))
    advice("leave 'complex' out of the layout", ".", "complex batch subcarrier rx tx", "array")
    source = FileSource(ChannelFile(".", "torchbf", words))
    before = source.identity()
    np.save(imaginary, H.imag.astype(np.float32))
    assert source.identity() != before


def test_many_pairs_of_files_with_several_arrays():
    for number, sample in enumerate(H, 8):
        np.savez(f"h{number}_a", H=sample.real, other=sample.imag)
        np.savez(f"h{number}_b", H=sample.imag, other=sample.real)
    (names,) = advice("name each file's array, as in '(.*)'", ".", "subcarrier rx tx", "_a,_b")
    equal(load_channels(".", "subcarrier rx tx", names), H)


def test_parts_in_one_file():
    np.savez("two.npz", RE=H.real, IM=H.imag)
    (names,) = advice("real and imaginary parts as '(.*)'", "two.npz", "torchbf")
    with pytest.warns(UserWarning, match=f"name both with --variable {names}"):
        FileSource(ChannelFile("two.npz", "torchbf", "RE"))
    equal(FileSource(ChannelFile("two.npz", "torchbf", names)).read(0, 5), H)
    np.save("axis.npy", np.stack([H.real, H.imag], -1))
    with pytest.warns(UserWarning, match="name that 'complex'"):
        FileSource(ChannelFile("axis.npy", "batch subcarrier rx tx time"))
    equal(FileSource(ChannelFile("axis.npy", "batch subcarrier rx tx complex")).read(0, 5), H)
    np.save("halves.npy", np.concatenate([H.real, H.imag], -1))
    (axis,) = advice("name it as in '(.*)'", "halves.npy", "batch subcarrier tx complex")
    equal(load_channels("halves.npy", f"batch subcarrier rx {axis}"), H)


def test_files_with_unlike_arrays_are_not_merged():
    np.savez("a.npz", H_true=H[:2]), np.savez("b.npz", H_est=H[2:])
    one, every = advice(r"holds H_true, but b.npz holds H_est.*--variable (\w+)\).*--variable '(.*)'", ".", "torchbf")
    with pytest.warns(UserWarning, match="1 of 2 files are left out, since b.npz has no .*H_true"):
        equal(load_channels(".", "torchbf", one), H[:2])
    equal(load_channels(".", "torchbf", every), H)
    advice("a.npz has no numeric variable 'G'; it holds H_true", ".", "torchbf", "G")


def test_a_file_that_is_named_like_an_estimate():
    np.save("H_true.npy", H), np.save("H_test.npy", H), np.save("H_est.npy", 2 * H)
    with pytest.warns(UserWarning, match="H_est.npy is named like an estimate.* give only the files"):
        load_channels(".", "torchbf")
    equal(load_channels("H_t*.npy", "torchbf"), np.concatenate([H, H]))


def test_padded_paths_are_not_subcarriers():
    padded = np.zeros((4, 2, 4, 10), complex)
    padded[1:, ..., :2] = gaussian(3, 2, 4, 2)
    np.save("h.npy", padded)
    for read in (lambda: load_channels("h.npy", "deepmimo"), lambda: as_channel(torch.tensor(padded), "deepmimo")):
        with pytest.warns(UserWarning, match="8 of a channel's 10 subcarriers are all zero.*freq_domain=1.*'tap'"):
            read()
    band = np.fft.fft(padded, 8)
    np.testing.assert_allclose(load_channels("h.npy", "user rx tx tap", subcarriers=8), as_channel(band, "deepmimo"))
    band[..., [0, -1]] = 0  # guard bands, like blocked users, are no padding
    as_channel(band, "deepmimo")


@pytest.mark.parametrize("at_once", [1, 2**25])
def test_users_antennas_in_one_axis(at_once, monkeypatch):
    monkeypatch.setattr(reader, "_BYTES_AT_ONCE", at_once)
    x = gaussian(5, 3, 2, 2, 4).numpy()
    stacked = x.swapaxes(1, 2).reshape(5, 2, 6, 4)
    np.save("h.npy", stacked)
    (axis,) = advice(r"as in '(.*)', or give the number of users", "h.npy", "batch subcarrier user*rx tx")
    equal(load_channels("h.npy", f"batch subcarrier {axis} tx", multi_user=True), x)
    equal(load_channels("h.npy", "batch subcarrier user*rx tx", users=3), x)
    equal(load_channels("h.npy", "batch subcarrier user=3*rx tx"), x.reshape(15, 2, 2, 4))
    equal(as_channel(torch.tensor(stacked[0, 0]), "user*rx tx", users=3), x[:1, :, :1])
    interleaved = x.transpose(0, 2, 3, 1, 4).reshape(5, 2, 6, 4)
    np.save("h.npy", np.concatenate([interleaved.real, interleaved.imag], -1))
    equal(load_channels("h.npy", "batch subcarrier rx*user complex*tx", users=3), x)


def test_remedies_for_layouts():
    scipy.io.savemat("h.mat", {"H": H.transpose(2, 3, 1, 0)})
    (layout,) = advice("names the axes, as in '(.*)',", "h.mat")
    equal(load_channels("h.mat", layout), H)
    np.save("h.npy", H)
    with pytest.warns(AssumedLayoutWarning, match="one of torchbf"):
        load_channels("h.npy")
    equal(load_channels("h.npy", "torchbf"), H)
    advice("needs one axis named 'user'", "h.npy", "batch time rx tx", users=3)
    equal(load_channels("h.npy", "batch user rx tx", users=3), H[:, :, None])
    advice("needs users=", "h.npy", "torchbf", group_seed=0)
    opened = open_channels("h.npy", "torchbf", group_seed=0, users=5)
    equal(opened.read(), H[opened.indices])
    advice("give subcarriers=", "h.npy", "batch tap rx tx")
    advice("needs subcarriers= .* and a 'tap' axis", "h.npy", "torchbf", centered=True)
    band = load_channels("h.npy", "batch tap rx tx", subcarriers=4, centered=True)
    np.testing.assert_allclose(band, np.fft.fftshift(np.fft.fft(H, 4, 1), 1))


def test_remedies_for_folders(tmp_path):
    for number, sample in enumerate(H):
        scipy.io.savemat(f"h{number}.mat", {"H": sample})
    np.save("a.npy", H[:2]), np.save("b.npy", H[2:])
    (pattern,) = advice("choose with a pattern, as in '(.*)'", tmp_path, "subcarrier rx tx")
    advice("leave out 'batch' if each file holds one", pattern, "batch subcarrier rx tx")
    equal(load_channels(pattern, "subcarrier rx tx"), H)
    advice("group them with users=", "*.npy", "user subcarrier rx tx", multi_user=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* fill no group")
        equal(load_channels("*.npy", "user subcarrier rx tx", multi_user=True, users=2), H[[[0, 1], [2, 3]]])


def test_remedies_for_files(tmp_path):
    np.save("h.npy", H)
    (tmp_path / "h.npy").rename("h.mat")
    advice("give it the right extension", "h.mat", "torchbf")
    equal(load_channels((tmp_path / "h.mat").rename("h.npy"), "torchbf"), H)
    np.save("h.npy", H.astype(object))
    advice("save a numeric array", "h.npy", "torchbf")
    np.save("h.npy", H.astype(object).astype(complex))
    equal(load_channels("h.npy", "torchbf"), H)
    torch.save([*torch.tensor(H)], "h.pt")
    (stack,) = advice(r"several arrays: (\S+) .*variable=", "h.pt", "torchbf")
    equal(load_channels("h.pt", "torchbf", stack), H)
    torch.save([torch.tensor(H[:2]), torch.tensor(H[2:])], "h.pt")
    advice("read them one at a time", "h.pt", "torchbf", "[:]")
    equal(load_channels("h.pt", "torchbf", "[1]"), H[2:])


def test_what_is_too_large_is_read_in_parts(monkeypatch):
    np.savez("h.npz", H=H), np.save("h.npy", H)
    monkeypatch.setattr("torchbf.memory.memory_limit", lambda: H.nbytes // 2)
    with pytest.raises(MemoryError, match=r"save it as \.npy"):
        open_channels("h.npz", "torchbf").read(0, 1)
    with pytest.raises(MemoryError, match=r"in parts with torchbf\.io\.open_channels"):
        load_channels("h.npy", "torchbf")
    equal(open_channels("h.npy", "torchbf").read(1, 3), H[1:3])
