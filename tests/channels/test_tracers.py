"""Against each tool's own channel: as recorded by the scripts in data/, and live where the tool is installed."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchbf import Asymptotic, Frontend, FullyDigital, UniformArray, as_channel, spectral_efficiency
from torchbf.channels import multipath_from_deepmimo, multipath_from_sionna
from torchbf.functional import beam_pattern

DATA = Path(__file__).with_name("data")
SIONNA, DEEPMIMO = (runpy.run_path(str(DATA / f"trace_{tool}.py")) for tool in ("sionna", "deepmimo"))


def assert_same_channel(paths, theirs, layout):
    expected = as_channel(theirs, layout)
    assert paths.shape == expected.shape
    for ours, link in zip(paths.dense(), expected, strict=True):
        torch.testing.assert_close(ours, link, rtol=0, atol=1e-4 * link.abs().max().item())


def recorded_paths(name):
    arrays = dict(np.load(DATA / "sionna.npz"))

    def cir(*, normalize_delays, out_type):
        return arrays[f"{name}/{normalize_delays}/a"], arrays[f"{name}/{normalize_delays}/tau"]

    rx, tx = (
        SimpleNamespace(antenna_pattern=SimpleNamespace(patterns=[0] * n)) for n in arrays[f"{name}/polarisations"]
    )
    return SimpleNamespace(cir=cir, synthetic_array=True, rx_array=rx, tx_array=tx)


class RecordedDataset(dict):
    compute_channels = None

    def __init__(self, name, **changes):
        with np.load(DATA / "deepmimo.npz") as arrays:
            super().__init__({key: arrays[f"{name}/{key}"] for key in (*DEEPMIMO["KEPT"], "channel")})
        self.ch_params = DEEPMIMO["CASES"][name] | changes


@pytest.mark.parametrize(
    ("name", "normalize"),
    [("isotropic", False), *((name, True) for name in ("isotropic", "polarised", "one end polarised", "blocked"))],
)
def test_sionnas_recorded_channel(name, normalize):
    paths = multipath_from_sionna(recorded_paths(name), SIONNA["FREQUENCIES"], normalize_delays=normalize)
    theirs = np.load(DATA / "sionna.npz")[f"{name}/{normalize}/cfr"]
    assert theirs.any() == (name != "blocked")
    assert_same_channel(paths, theirs, "sionna-rt")
    assert spectral_efficiency(paths, Asymptotic(1, Frontend(1))(paths, 1e10)).isfinite().all()


@pytest.mark.parametrize("name", DEEPMIMO["CASES"])
def test_deepmimos_recorded_channel(name):
    dataset = RecordedDataset(name)
    assert dataset["channel"].any((1, 2, 3)).tolist() == [True, True, False, True]
    assert_same_channel(multipath_from_deepmimo(dataset), dataset["channel"], "deepmimo")


def test_beams_on_sionnas_panels_point_at_the_other_end():
    design = FullyDigital(1)(multipath_from_sionna(recorded_paths("direct"), [0.0]), 1e10)[0]
    azimuth, elevation = math.atan2(6, 11), -math.atan2(3, math.hypot(6, 11))  # from the positions in the script
    for beam, array, direction in (
        (design.precoder, UniformArray(16, 4, order="column", top_down=True, conjugate=True), (azimuth, elevation)),
        (design.combiner, UniformArray(2, 3, order="column", top_down=True), (azimuth + math.pi - 3, -elevation)),
    ):
        gain = beam_pattern(beam[0], torch.tensor(direction[:1]), array, torch.tensor(direction[1:]))
        assert gain.item() == pytest.approx(array.antennas, rel=1e-4)


def test_what_paths_cannot_describe_is_refused():
    with pytest.raises(ValueError, match="synthetic_array=False"):
        multipath_from_sionna(SimpleNamespace(cir=None, synthetic_array=False), [0.0])
    with pytest.raises(TypeError, match="PathSolver returns, got ndarray"):
        multipath_from_sionna(np.ones(3), [0.0])
    with pytest.raises(TypeError, match="Dataset, got ndarray"):
        multipath_from_deepmimo(np.ones(3))
    with pytest.raises(ValueError, match="rx_filter=0"):
        multipath_from_deepmimo(RecordedDataset("isotropic", ofdm={"rx_filter": 1}))


@pytest.mark.slow
def test_sionna_itself():
    rt = pytest.importorskip("sionna.rt", exc_type=ImportError)
    frequencies = rt.subcarrier_frequencies(4, 7e6)
    for _, paths in SIONNA["traces"]():
        theirs = paths.cfr(frequencies, out_type="numpy")
        assert_same_channel(multipath_from_sionna(paths, frequencies), theirs, "sionna-rt")


@pytest.mark.slow
def test_deepmimo_itself():
    deepmimo = pytest.importorskip("deepmimo")
    for settings in (*DEEPMIMO["CASES"].values(), None):
        dataset = DEEPMIMO["make_dataset"]()
        paths = multipath_from_deepmimo(dataset, settings and deepmimo.ChannelParameters(settings))
        assert_same_channel(paths, dataset.compute_channels(), "deepmimo")
    assert_same_channel(multipath_from_deepmimo(deepmimo.MacroDataset([dataset])), dataset.channel, "deepmimo")
    with pytest.raises(ValueError, match=r"2 pairs .* dataset\[0\]"):
        multipath_from_deepmimo(deepmimo.MacroDataset([dataset, dataset]))
