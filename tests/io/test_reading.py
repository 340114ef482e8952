"""Conventions, groups of users, folders and nested members."""

import contextlib
import shutil
import uuid

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.helpers import gaussian, reference_file
from tests.io.test_channels import OCTAVE, TRUTH, matlab_dataset, write_v73
from torchbf import MultiUserDigital, as_channel, load_channels, user_rates
from torchbf.io import folders, open_channels, reader

equal = np.testing.assert_array_equal


@pytest.fixture(params=["array", "tensor", "file"])
def read(request, tmp_path, monkeypatch):
    """Each way in. A file is read in two ranges, and a few links at a time."""

    def from_file(array, layout, **options):
        monkeypatch.setattr(reader, "_BYTES_AT_ONCE", 1000)
        np.save(tmp_path / "a.npy", array)
        opened = open_channels(tmp_path / "a.npy", layout, **options)
        whole = torch.cat([opened.read(0, 1), opened.read(1)])
        assert whole.shape == opened.shape
        return whole

    def from_tensor(array, layout, **options):
        return as_channel(torch.tensor(array), layout, **options)

    return {"array": as_channel, "tensor": from_tensor, "file": from_file}[request.param]


def test_a_conjugated_file_gets_the_rate_in_its_own_model(read):
    stored = gaussian(8, 4, 5).numpy()
    channel = read(stored, "tx user batch", conjugate=True)
    design = MultiUserDigital("rzf")(channel, 100.0)
    gains = np.abs(np.einsum("tub,bts->bus", stored.conj(), design.precoder[:, 0].numpy())) ** 2  # y = H(:,k)' * x
    wanted = np.einsum("buu->bu", gains)
    np.testing.assert_allclose(user_rates(channel, design), np.log2(1 + wanted / (1 + gains.sum(-1) - wanted)))


@pytest.mark.parametrize("subcarriers", [1, 3, 7, 16])
@pytest.mark.parametrize("conjugate", [False, True])
def test_taps_become_subcarriers_and_none_is_cut_off(read, subcarriers, conjugate):
    taps = gaussian(4, 2, 3, 7).numpy()
    phases = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers), np.arange(7)) / subcarriers)
    expected = np.einsum("brtd,kd->bkrt", taps.conj() if conjugate else taps, phases)
    channel = read(taps, "batch rx tx tap", subcarriers=subcarriers, conjugate=conjugate)
    np.testing.assert_allclose(channel, expected, atol=1e-12)


@pytest.mark.parametrize("subcarriers", [1, 4, 5, 16])
def test_centered_subcarriers_rise_in_frequency(read, subcarriers):
    taps = gaussian(4, 2, 3, 7).numpy()
    phases = np.exp(-2j * np.pi * np.outer(np.arange(subcarriers) - subcarriers // 2, np.arange(7)) / subcarriers)
    channel = read(taps, "batch rx tx tap", subcarriers=subcarriers, centered=True)
    np.testing.assert_allclose(channel, np.einsum("brtd,kd->bkrt", taps, phases), atol=1e-12)
    with pytest.raises(ValueError, match=r"centered= .* needs subcarriers="):
        read(taps, "batch rx tx subcarrier", centered=True)


@pytest.mark.parametrize("axis", range(4))
def test_parts_as_halves_of_an_axis_or_interleaved(read, axis):
    names = ["batch", "subcarrier", "rx", "tx"]
    halves = np.concatenate([TRUTH.real, TRUTH.imag], axis)
    interleaved = np.stack([TRUTH.real, TRUTH.imag], axis + 1).reshape(halves.shape)
    for array, name in ((halves, f"complex*{names[axis]}"), (interleaved, f"{names[axis]} * complex")):
        equal(read(array, " ".join([*names[:axis], name, *names[axis + 1 :]])), TRUTH)


def test_polarisations_fold_into_the_antennas(read):
    x = gaussian(3, 2, 4, 2, 5, 6).numpy()
    layout = "rx rx_pol tx tx_pol subcarrier batch"
    equal(read(x, layout), np.einsum("rptqkb->bkprqt", x).reshape(6, 5, 6, 8))
    equal(read(x, layout, uplink=True), np.einsum("rptqkb->bkqtpr", x).reshape(6, 5, 8, 6))
    equal(read(x[..., 0, 0, 0], "user rx_pol tx", users=3), x[None, :, None, :, :, 0, 0, 0])


def test_users_with_several_antennas(read):
    x = gaussian(2, 4, 3, 2, 5, 2, 6).numpy()
    equal(read(x, "sionna", users=2), np.einsum("brmtnsk->btsrkmn", x).reshape(16, 2, 6, 3, 5))
    equal(read(x, "sionna", multi_user=True), np.einsum("brmtnsk->btsrkmn", x).reshape(8, 4, 6, 3, 5))
    x = gaussian(5, 3, 2, 16).numpy()
    equal(read(x, "batch user rx tx", multi_user=True), x[:, :, None])
    equal(read(x[:, :, :1], "batch user rx tx", multi_user=True), x[:, None, :, 0])
    equal(read(x, "batch user rx tx"), x.reshape(15, 1, 2, 16))


@pytest.mark.parametrize(
    ("shape", "layout", "options", "kind"),
    [
        ((4, 2, 8), "batch rx tx", {}, None),
        ((4, 2, 8), "batch rx tx", {"multi_user": True}, "multi-user"),
        ((4, 2, 8), "batch user tx", {}, "multi-user"),
        ((4, 2, 8), "user rx tx", {}, "single-user"),
        ((4, 2, 8, 3), "deepmimo", {}, "single-user"),
        ((4, 1, 8, 3), "deepmimo", {}, None),
        ((4, 1, 8, 3), "deepmimo", {"users": 2}, "multi-user"),
        ((4, 2, 8, 3), "deepmimo", {"users": 2}, "multi-user-mimo"),
        ((4, 2, 8, 3), "deepmimo", {"multi_user": True}, "multi-user-mimo"),
        ((1, 2, 1, 8, 1, 3), "sionna-rt", {"multi_user": True}, "multi-user"),
    ],
)
def test_the_kind_of_link(shape, layout, options, kind, tmp_path):
    np.save(tmp_path / "a.npy", np.ones(shape, complex))
    opened = open_channels(tmp_path / "a.npy", layout, **options)
    assert (opened.kind, opened.rows_are_users) == (kind, kind == "multi-user")


def test_blocked_users_are_dropped_before_grouping(read):
    x = gaussian(9, 1, 4, 3).numpy()
    x[[0, 3, 4]] = 0
    kept = x[[1, 2, 5, 6, 7, 8]]
    equal(read(x, "deepmimo", drop_blocked=True), np.einsum("urtk->ukrt", kept))
    equal(read(x, "deepmimo", drop_blocked=True, users=3), np.einsum("gutk->gkut", kept.reshape(2, 3, 4, 3)))
    with pytest.raises(ValueError, match="more than the 6 unblocked users"):
        read(x, "deepmimo", drop_blocked=True, users=7)
    with pytest.raises(ValueError, match=r"every channel .* is zero"):
        read(0 * x, "deepmimo", drop_blocked=True)


def test_a_sample_of_fixed_users_is_dropped_only_if_all_are_blocked(read):
    x = gaussian(3, 2, 2, 4).numpy()
    x[0], x[1, 0] = 0, 0
    equal(read(x, "batch user rx tx", multi_user=True, drop_blocked=True), x[1:, :, None])


@pytest.mark.parametrize("skipped", [0, 2**18])
def test_random_groups_share_an_instant_and_say_who_is_in_them(skipped, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_BYTES_SKIPPED", skipped)
    x = gaussian(21, 1, 4, 3, 2).numpy()
    x[[2, 7, 8], ..., 0] = 0
    np.save(tmp_path / "a.npy", x)

    def grouped(seed):
        with pytest.warns(UserWarning, match="3 of 39 unblocked users fill no group"):
            return open_channels(tmp_path / "a.npy", "deepmimo", users=4, drop_blocked=True, group_seed=seed)

    opened, links = grouped(1), load_channels(tmp_path / "a.npy", "deepmimo")
    indices = opened.indices
    assert (indices.shape, len(indices.unique()), opened.blocked) == ((9, 4), 36, 3)
    assert (indices % 2 == indices[:, :1] % 2).all()
    assert links[indices].abs().min() > 0
    equal(opened.read(), links[indices][:, :, :, 0].transpose(1, 2))
    equal(opened.read(3, 7), opened.read()[3:7])
    assert torch.equal(grouped(1).indices, indices)
    assert not torch.equal(grouped(2).indices, indices)
    assert open_channels(tmp_path / "a.npy", "deepmimo", users=3).indices is None


def test_every_option_keeps_the_gradient():
    array = gaussian(4, 6, 3, dtype=torch.float64).requires_grad_()
    options = {"users": 2, "conjugate": True, "subcarriers": 2, "drop_blocked": True, "group_seed": 0}
    assert torch.autograd.gradcheck(lambda x: as_channel(x, "user complex*tx tap", **options), array, fast_mode=True)


@pytest.mark.parametrize("suffix", [".npy", ".mat"])
def test_a_folder_with_one_file_a_sample(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_MOST_KEPT", 500)
    x = gaussian(12, 3, 2, 4).numpy()
    for number, sample in enumerate(x, 1):
        path = tmp_path / f"h{number}{suffix}"
        np.save(path, sample) if suffix == ".npy" else scipy.io.savemat(path, {f"H{number}": sample})
    (tmp_path / f"._h1{suffix}").write_text("macOS")
    (tmp_path / "notes.txt").write_text("no channel")
    for path in (tmp_path, tmp_path / f"h*{suffix}", sorted(tmp_path.glob("h*"))):
        equal(load_channels(path, "subcarrier rx tx"), x)
    equal(open_channels(tmp_path, "subcarrier rx tx batch").read(8, 11), x[8:11])
    equal(load_channels(tmp_path, "subcarrier rx tx", users=4), x.reshape(3, 4, 3, 2, 4))
    with pytest.raises(ValueError, match="leave out 'batch'") if suffix == ".mat" else contextlib.nullcontext():
        equal(load_channels(tmp_path, "torchbf"), x)


def test_files_of_unequal_batches_and_what_does_not_fit(tmp_path):
    np.save(tmp_path / "a9.npy", TRUTH[:3].astype(np.complex64))
    np.save(tmp_path / "a10.npy", TRUTH[3:])
    torch.testing.assert_close(load_channels(tmp_path, "torchbf"), torch.tensor(TRUTH))
    with pytest.warns(UserWarning, match="1 of 5 users"):
        equal(load_channels(tmp_path, "user subcarrier rx tx", users=2), TRUTH[[[0, 1], [3, 4]]])
    with pytest.raises(ValueError, match="from 2 to 3 users"):
        load_channels(tmp_path, "user subcarrier rx tx", multi_user=True)
    with pytest.raises(ValueError, match=r"a9\.npy is named twice"):
        load_channels([tmp_path, tmp_path / "a9.npy"], "torchbf")
    with pytest.raises(FileNotFoundError, match="matches no file"):
        load_channels(tmp_path / "b*.npy", "torchbf")
    np.save(tmp_path / "a11.npy", TRUTH[..., :2])
    with pytest.raises(ValueError, match=r"differ in size: .*a11\.npy holds array \(5×4×2×2"):
        load_channels(tmp_path, "torchbf")
    np.save(tmp_path / "a11.npy", np.ones(3))
    with pytest.raises(ValueError, match=r"a11\.npy: layout .* names 4 axes"):
        load_channels(tmp_path, "torchbf")
    shutil.copy(OCTAVE / "plain_v7.mat", tmp_path)
    with pytest.raises(ValueError, match=r"holds \.mat and \.npy files; choose with a pattern"):
        load_channels(tmp_path, "torchbf")


def cell(members, shape=None):
    array = np.empty(len(members), object)
    for index, member in enumerate(members):
        array[index] = member
    return array.reshape(shape or (1, -1))


def write_node(group, name, value):
    """A value as MATLAB's version 7.3 stores it."""
    if isinstance(value, dict):
        node = group.create_group(name)
        for field, member in value.items():
            write_node(node, field, member)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        references = [write_node(store, uuid.uuid4().hex, member).ref for member in value.T.ravel()]
        node = group.create_dataset(name, data=np.reshape(references, value.T.shape), dtype=h5py.ref_dtype)
    else:
        return matlab_dataset(group, name, value)
    node.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "cell")
    return node


X = gaussian(2, 3, 2, 4).numpy()


@pytest.fixture(scope="module", params=["v7", "v7.3"])
def nested(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("nested") / "a.mat"
    contents = {
        "one": cell([X[0, 0]]),
        "lone": {"channel": X[0, 0]},
        "H": cell(list(X.reshape(6, 2, 4)), (2, 3)),
        "set": cell([{"user": cell([{"channel": user} for user in users])} for users in X]),
        "ragged": cell([cell(list(X[0])), cell(list(X[1, :2]))]),
        "unequal": cell([X[0, 0], X[0, 1], X[0, 2, :1]]),
    }
    if request.param == "v7":
        scipy.io.savemat(path, contents)
    else:
        write_v73(path, lambda file: [write_node(file, name, value) for name, value in contents.items()])
    return path


@pytest.mark.parametrize(
    ("variable", "colons", "expected"),
    [
        ("one{:}", 1, X[0, :1]),
        ("lone(:).channel", 1, X[0, :1]),
        ("lone(1).channel", 0, X[0, 0]),
        ("H{:,1}", 1, X[:, 0]),
        ("H{2, :}", 1, X[1]),
        ("H{1,3}", 0, X[0, 2]),
        ("H{:,:}", 2, X),
        ("H{:}", 1, X.swapaxes(0, 1)),
        ("set{:}.user{:}.channel", 2, X),
        ("set{2}.user{:}.channel", 1, X[1]),
        ("set{:}.user{3}.channel", 1, X[:, 2]),
    ],
)
def test_subscripts_mean_what_they_do_in_matlab(nested, variable, colons, expected):
    equal(load_channels(nested, "batch " * colons + "rx tx", variable), expected.reshape(-1, 1, 2, 4))


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ("unequal{:}", r"unequal\{1\} is 2×4 and unequal\{3\} is 1×4"),
        ("ragged{:}{:}", r"ragged\{1\}\{:\} is 3×2×4 and ragged\{2\}\{:\} is 2×2×4"),
        ("H{3,:}", r"no numeric variable 'H\{3,:\}'"),
        (None, r"set\{:\}\.user\{:\}\.channel \(2×3×2×4"),
    ],
)
def test_members_that_cannot_be_stacked_are_named(nested, variable, message):
    with pytest.raises(ValueError, match=message):
        load_channels(nested, "batch rx tx", variable)


def test_parts_by_subscript_gaps_and_octaves_cells(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"C": cell([X[0, 0].real, X[0, 0].imag]), "D": cell([X[0, 0], "", X[0, 1]])})
    equal(load_channels(tmp_path / "a.mat", "batch rx tx", "C{:,1}, C{:,2}"), X[:1, :1])
    with pytest.warns(UserWarning, match=r"leaves out 1 empty .* D\{2\}"):
        equal(load_channels(tmp_path / "a.mat", "batch rx tx", "D{:}"), X[0, :2, None])
    equal(load_channels(OCTAVE / "nested_hdf5.mat", "deepmimo", "cells{1,:}"), TRUTH)


def test_path_lists_are_named_as_such(tmp_path):
    np.savez(tmp_path / "power_t001_tx000_r000.npz", power=np.ones((5, 10)))
    scipy.io.savemat(tmp_path / "BS1_UE_0-2.mat", {"channels": cell([{"p": np.ones((8, n))} for n in (3, 4)])})
    np.savez(tmp_path / "rays.npz", **dict.fromkeys(["power", "delay", "aod"], np.ones((5, 10))))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="path lists"):
            load_channels(path, "user tx")


def test_a_channel_beside_matlabs_objects(tmp_path):
    def fill(file):
        matlab_dataset(file, "H", X[0, 0].real)
        file["array"] = np.ones((6, 2), np.uint32)
        file["array"].attrs.update({"MATLAB_class": np.bytes_("phased.ULA"), "MATLAB_object_decode": 3})

    write_v73(tmp_path / "a.mat", fill)
    equal(load_channels(tmp_path / "a.mat", "rx tx")[0, 0], X[0, 0].real)

    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    def matrix(kind, *fields):
        return element(14, element(6, np.array([kind, 0], "<u4").tobytes()) + b"".join(fields))

    handle = matrix(13, element(5, np.array([6, 1], "<i4").tobytes()), element(1, b""), element(6, bytes(24)))
    instance = matrix(17, element(1, b"array"), element(1, b"MCOS"), element(1, b"phased.ULA"), handle)
    scipy.io.savemat(tmp_path / "b.mat", {"H": X[0, 0]})
    plain = (tmp_path / "b.mat").read_bytes()
    (tmp_path / "b.mat").write_bytes(plain[:128] + instance + plain[128:] + instance)
    equal(load_channels(tmp_path / "b.mat", "rx tx")[0, 0], X[0, 0])


def test_a_workspace_with_a_class_instance():
    path = reference_file("workspace_with_object.mat")
    equal(load_channels(path, "rx tx")[0, 0], scipy.io.loadmat(path)["H"])
