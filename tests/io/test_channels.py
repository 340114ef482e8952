import itertools
import pickle
import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import gaussian
from torchbf import as_channel, load_channels
from torchbf.io import AssumedLayoutWarning, formats, open_channels

OCTAVE = Path(__file__).with_name("data")
MATLAB_ORDER = "rx tx subcarrier batch"
_n, _k, _r, _t = np.indices((5, 4, 2, 3)) + 1
TRUTH = (1000 * _r + 100 * _t + 10 * _k + _n) * (1 + 2j)  # as data/write.m makes it
H = TRUTH.transpose(2, 3, 1, 0)


def write_v73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def matlab_dataset(group, name, array):
    stored = np.empty(array.T.shape, [("real", "<f8"), ("imag", "<f8")])
    stored["real"], stored["imag"] = array.T.real, array.T.imag
    dataset = group.create_dataset(name, data=stored)
    dataset.attrs["MATLAB_class"] = np.bytes_("double")
    return dataset


def write_h5(path, array):
    with h5py.File(path, "w") as file:
        file["run/H"] = array


def write_with(save):
    def write(path, array):
        with open(path, "wb") as file:
            save(file, array)

    return write


WRITERS = {
    "c.npy": write_with(lambda file, array: np.save(file, np.ascontiguousarray(array))),
    "fortran.npy": write_with(lambda file, array: np.save(file, np.asfortranarray(array))),
    "big endian é.NPY": write_with(lambda file, array: np.save(file, array.astype(">c16"))),
    "a.npz": write_with(lambda file, array: np.savez_compressed(file, H=array, carrier=28e9)),
    "größe 1.MAT": write_with(lambda file, array: scipy.io.savemat(file, {"H": array, "places": np.ones((5, 3))})),
    "v73.mat": lambda path, array: write_v73(path, lambda file: matlab_dataset(file, "H", array)),
    "a.h5": write_h5,
    "a.pt": lambda path, array: torch.save({"run": [torch.tensor(array)], "note": "x"}, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_whole_and_in_ranges(name, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_MOST_MAPPED", 200)
    WRITERS[name](tmp_path / name, H)
    np.testing.assert_array_equal(load_channels(tmp_path / name, MATLAB_ORDER), TRUTH)
    np.testing.assert_array_equal(open_channels(tmp_path / name, "quadriga").read(1, 4), TRUTH[1:4])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("keep", [0, 0.03, 0.5, 0.97])
def test_a_truncated_file_gets_one_line(name, keep, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, H)
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    with pytest.raises(ValueError, match=re.escape(str(path))) as caught:
        load_channels(path, MATLAB_ORDER)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "suffix"), list(itertools.product(["c.npy", "a.npz", "a.pt"], [".mat", ".h5", ".csv"]))
)
def test_a_wrong_kind_of_file_is_named(content, suffix, tmp_path):
    WRITERS[content](tmp_path / content, H)
    with pytest.raises(ValueError, match=f"wrong{suffix}"):
        load_channels((tmp_path / content).rename(tmp_path / f"wrong{suffix}"), MATLAB_ORDER)


@pytest.mark.parametrize("name", ["plain_v6.mat", "plain_v7.mat", "single_v7.mat"])
def test_octaves_files(name):
    expected = torch.tensor(TRUTH, dtype=torch.complex64 if "single" in name else torch.complex128)
    torch.testing.assert_close(load_channels(OCTAVE / name, MATLAB_ORDER), expected, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["nested_v7.mat", "nested_hdf5.mat"])
@pytest.mark.parametrize(
    ("variable", "layout", "expected"),
    [
        ("data.link.H", MATLAB_ORDER, TRUTH),
        ("cells{2}", MATLAB_ORDER, TRUTH[1:2]),
        ("cells{:}", "deepmimo", TRUTH),
        ("one", "quadriga", TRUTH[:1]),
        ("flat", MATLAB_ORDER, TRUTH[:1, :1]),
        ("re, im", MATLAB_ORDER, TRUTH),
        ("re", MATLAB_ORDER, TRUTH.real + 0j),
    ],
)
def test_octaves_nested_variables(name, variable, layout, expected):
    torch.testing.assert_close(load_channels(OCTAVE / name, layout, variable), torch.tensor(expected))


def test_struct_arrays_and_v73_cells(tmp_path):
    np.testing.assert_array_equal(load_channels(OCTAVE / "nested_v7.mat", "deepmimo", "users(:).channel"), TRUTH)

    def fill(file):
        references = [[matlab_dataset(file.require_group("#refs#"), str(n), H[..., n]).ref] for n in range(5)]
        file.create_dataset("cells", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
        file.create_dataset("users/channel", data=references, dtype=h5py.ref_dtype)

    write_v73(tmp_path / "a.mat", fill)
    for variable in ("cells{:}", "users(:).channel"):
        np.testing.assert_array_equal(load_channels(tmp_path / "a.mat", "deepmimo", variable), TRUTH)


@pytest.mark.parametrize("name", ["testhdf5_7.4_GLNX86.mat", "testdouble_6.1_SOL2.mat"])
def test_matlabs_own_v73_and_big_endian_files(name):
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / name
    if not path.exists():
        pytest.skip("SciPy was installed without its test files")
    np.testing.assert_allclose(load_channels(path, "rx tx"), np.linspace(0, 2 * np.pi, 9).reshape(1, 1, 1, 9))


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_presets_and_options_entry_by_entry(kind):
    x = gaussian(2, 4, 3, 2, 5, 2, 6).numpy()
    for array, layout, options, equation, samples in [
        (x, "sionna", {}, "brmtnsk->brtskmn", 32),
        (x[0], "sionna-rt", {}, "rmtnsk->rtskmn", 16),
        (x[0, :, :, 0], "deepmimo", {}, "urtks->uskrt", 24),
        (x[0, :, :, 0, :, 0], "deepmimo", {}, "urtk->ukrt", 4),
        (x[0, :, :, 0, :, 0], "quadriga", {"uplink": True}, "rtks->sktr", 6),
        (x[:, :, :1], "sionna", {"users": 4}, "brmtnsk->btskrn", 8),
        (x[:, :, :, :, :1], "sionna", {"users": 2, "uplink": True}, "brmtnsk->brsktm", 16),
        (x[0, :, :, 0, :, 0], "batch users subcarriers tx", {}, "bukt->bkut", 4),
    ]:
        expected = np.einsum(equation, array)
        np.testing.assert_array_equal(
            as_channel(kind(array), layout, **options), expected.reshape(samples, *expected.shape[-3:])
        )
    parts = kind(np.stack([H.real, H.imag], 1).astype(np.float32))
    np.testing.assert_array_equal(as_channel(parts, "rx complex tx subcarrier batch"), TRUTH)


def test_a_tensor_keeps_its_gradient():
    array = gaussian(2, 3, 4).requires_grad_()
    as_channel(array, "rx tx subcarrier").real.sum().backward()
    assert (array.grad == 1).all()


@pytest.fixture(scope="module")
def folded(tmp_path_factory):
    path, array = tmp_path_factory.mktemp("folded") / "a.npy", gaussian(3, 7, 1, 2, 4, 2, 3).numpy()
    np.save(path, array)
    with pytest.warns(UserWarning, match="the last 1 of 7 users"):
        reader = open_channels(path, "sionna", users=2)
    return reader, np.einsum("bgumtnsk->btsgkun", array[:, :6].reshape(3, 3, 2, 1, 2, 4, 2, 3)).reshape(36, 3, 2, 4)


@given(st.integers(0, 36), st.integers(0, 36))
def test_any_range_of_folded_and_grouped_axes(folded, start, stop):
    np.testing.assert_array_equal(folded[0].read(start, stop), folded[1][start:stop])


def test_the_regions_of_a_range_hold_its_samples(folded):
    reader, expected = folded
    parts = [reader.arrange(reader.variable.read(box)) for box in reader.boxes(4, 29)]
    np.testing.assert_array_equal(np.concatenate(parts), expected[4:29])


def test_nothing_is_guessed_silently(tmp_path):
    with pytest.raises(ValueError, match=r"several arrays: .*cells\{:\} \(5×2×3×4 complex128\).*variable="):
        load_channels(OCTAVE / "nested_v7.mat", MATLAB_ORDER)
    with pytest.raises(ValueError, match=r"no numeric variable 'G'; it holds H \(2×3×4×5"):
        load_channels(OCTAVE / "plain_v7.mat", MATLAB_ORDER, "G")
    with pytest.raises(ValueError, match=r"axes of H \(2×3×4×5 complex128\) are unclear; layout="):
        load_channels(OCTAVE / "plain_v7.mat")
    with pytest.raises(ValueError, match="save -v7"):
        load_channels(OCTAVE / "text.mat", "rx tx")
    np.save(tmp_path / "a.npy", TRUTH)
    with pytest.warns(AssumedLayoutWarning, match="batch subcarrier rx tx"):
        np.testing.assert_array_equal(load_channels(tmp_path / "a.npy"), TRUTH)


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ("rx tx subcarrier", {}, "names 3 axes, but .* has 4"),
        ("sionna", {}, "names 7 axes"),
        ("rx tx freq batch", {}, "unknown axis 'freq'"),
        ("rx rx tx batch", {}, "names 'rx' twice"),
        ("rx subcarrier time batch", {}, "names no tx axis"),
        ("complex tx subcarrier batch", {}, "size 2 in a real array"),
        (MATLAB_ORDER, {"users": 6}, "more than the 5 users"),
        ("time tx subcarrier batch", {"users": 2}, "needs one axis named 'user'"),
        (MATLAB_ORDER, {"group_seed": 0}, "needs users="),
        ("rx tx tap batch", {}, "has delay taps; give subcarriers="),
        (MATLAB_ORDER, {"subcarriers": 8}, "has no 'tap' axis"),
        ("rx tx tap batch", {"subcarriers": 0}, "subcarriers must be at least 1"),
        ("rx tx tap subcarrier", {}, "both 'tap' and 'subcarrier'"),
        ("complex*rx tx subcarrier batch", {}, "even size in a real array"),
        ("rx*tx subcarrier time batch", {}, "needs the size of one"),
        ("user*rx*tx subcarrier time batch", {}, "can only join two axes"),
        ("user*rx=5 tx subcarrier batch", {}, "has size 2, which cannot be split"),
        ("user*rx=0 tx subcarrier batch", {}, "positive whole number"),
    ],
)
def test_a_layout_that_does_not_fit_says_why(layout, options, message):
    with pytest.raises(ValueError, match=message):
        as_channel(H, layout, **options)


class Marker:
    """Unpickling this makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".pt", "raw.npy", "raw.pt"])
def test_pickled_objects_never_run(suffix, tmp_path):
    marker, path = Marker(tmp_path / "ran"), tmp_path / f"a{suffix}"
    savers = {".npy": np.save, ".npz": np.savez, ".pt": lambda p, x: torch.save(x, p)}
    savers.get(suffix, lambda p, x: p.write_bytes(pickle.dumps(x)))(path, np.array([marker]))
    with pytest.raises(ValueError, match="pickled objects"):
        load_channels(path, "tx")
    assert not marker.path.exists()


def test_a_size_beyond_memory_is_refused(tmp_path):
    shape = (10**8, 64, 32, 64)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("H", shape, np.complex64, chunks=(1, *shape[1:]))
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("H.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
    for name in ("a.h5", "a.npz"):
        with pytest.raises(MemoryError, match="GiB, but memory is"):
            load_channels(tmp_path / name, "torchbf")
    with pytest.raises(MemoryError, match="which are read in chunks"):
        open_channels(tmp_path / "a.npz", "torchbf").read(0, 1)
    assert open_channels(tmp_path / "a.h5", "torchbf").read(7, 9).shape == (2, 64, 32, 64)


def test_a_preset_is_not_padded_onto_too_few_axes():
    with pytest.raises(ValueError, match="names 7 axes"):
        load_channels(OCTAVE / "nested_v7.mat", "sionna", "one")
