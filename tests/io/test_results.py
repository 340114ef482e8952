import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.helpers import assert_same_design, clustered
from torchbf import CoordinateDescent, Frontend, FullyDigital, MultiUserHybrid, load_design, load_results, save_design
from torchbf.io import results

TX, RX = Frontend(3, "partial", 2), Frontend(2, phase_bits=1)


@pytest.fixture(params=["a.npz", "a.mat", "v73.mat", "a.H5"])
def path(request, tmp_path, monkeypatch):
    if request.param == "v73.mat":
        monkeypatch.setattr(results, "_MOST_MAT5_BYTES", 0)
    return tmp_path / "new folder" / request.param


@pytest.mark.parametrize("index", [slice(None), 0, slice(0, 1), torch.arange(4).reshape(2, 2)], ids=str)
def test_designs_load_back_whole(path, index):
    for solver, channel in [
        (CoordinateDescent(2, TX, RX), clustered(4)),
        (FullyDigital(1), clustered(4, 1, dtype=torch.complex64)),
        (MultiUserHybrid(Frontend(1)), clustered(4)),
    ]:
        design, rate = solver(channel[index]), torch.arange(4.0)[index]
        save_design(path, design, settings={"note": "é", "power": 2.5}, rate=rate)
        loaded = load_results(path)
        assert_same_design(loaded.design, design, 0)
        torch.testing.assert_close(loaded.arrays, {"rate": rate})
        assert loaded.settings == {"note": "é", "power": 2.5}


def test_codes_are_the_phase_shifter_settings(path):
    design = CoordinateDescent(2, TX, RX)(clustered())
    save_design(path, design, tx=TX, rx=RX)
    arrays = load_results(path).arrays
    for name, levels in (("analog_precoder", 4), ("analog_combiner", 2)):
        codes = arrays[f"{name}_codes"].numpy()
        assert codes.dtype == np.int32
        np.testing.assert_allclose(
            np.exp(2j * np.pi * codes / levels) * (codes >= 0), getattr(design, name), atol=1e-15
        )


@pytest.mark.skipif(shutil.which("octave") is None, reason="Octave is not installed")
@pytest.mark.parametrize("path", ["a.mat", "v73.mat"], indirect=True)
def test_octave_multiplies_the_stages_in_its_own_order(path):
    design = CoordinateDescent(2, TX, RX)(clustered())
    save_design(path, design, tx=TX, rate=torch.tensor([4.0, 5, 6]))
    script = f"""d = load('{path}'); V = d.analog_precoder(:, :, 3) * d.digital_precoder(:, :, 4, 3);
        printf('%.15g ', real(V(10, 2)), imag(V(10, 2)), d.rate(2), size(d.analog_precoder_codes))"""
    output = subprocess.run(["octave", "--no-gui", "--eval", script], capture_output=True, text=True, check=True).stdout
    entry = design.precoder[2, 3, 9, 1].item()
    assert list(map(float, output.split())) == pytest.approx([entry.real, entry.imag, 5, 11, 3, 3])


def test_a_failed_write_leaves_the_earlier_file(path):
    design = FullyDigital(1)(clustered())
    save_design(path, design)

    def failing():
        yield np.zeros(1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        results.write_columns(path, {"rate": results.Column((2,), np.dtype(float), failing)}, {}, (2,))
    assert_same_design(load_design(path), design, 0)
    assert list(path.parent.iterdir()) == [path]


def test_foreign_and_newer_files_are_named(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", H=np.ones(3))
    with pytest.raises(ValueError, match="is not a torchbf design"):
        load_design(tmp_path / "a.npz")
    with monkeypatch.context() as patch:
        patch.setattr(results, "_VERSION_WITHOUT_DELAYS", 3)
        save_design(tmp_path / "a.npz", FullyDigital(1)(clustered()))
    with pytest.raises(ValueError, match=r"format version 3, .* upgrade torchbf"):
        load_design(tmp_path / "a.npz")


def test_an_unquantised_design_has_no_codes(tmp_path):
    with pytest.raises(ValueError, match="analog_precoder is not a setting of"):
        save_design(tmp_path / "a.npz", CoordinateDescent(2, Frontend(2))(clustered()), tx=RX)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_version_1_files_open_whole(suffix):
    """These files stay as they are: they stand for what users have stored."""
    loaded = load_results(Path(__file__).with_name("data") / f"design_v1{suffix}")
    assert loaded.design.precoder.tolist() == [[[[0.5], [0.5j]], [[0.25j], [-0.25]]]]
    assert {name: array.tolist() for name, array in loaded.arrays.items()} == {
        "analog_precoder_codes": [[[0], [1]]],
        "rate": [1.5],
    }
    assert loaded.settings == {"power": 0.5}
