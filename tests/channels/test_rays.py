import math

import numpy as np
import pytest
import torch

from tests.helpers import reference_file, seeded
from torchbf import (
    Asymptotic,
    ClusteredChannel,
    CoordinateDescent,
    Frontend,
    FullyDigital,
    UniformArray,
    load_channels,
    multipath_from_rays,
    spectral_efficiency,
    subcarrier_frequencies,
)
from torchbf.experiments.plots import plot_beams

RAYS = {
    "power_dbm": [-70.0, -80.0, math.nan],
    "phase_deg": [30.0, -100.0, math.nan],
    "delay_s": [1.01e-6, 2e-7, math.nan],
    "aod_azimuth_deg": [20.0, -50.0, math.nan],
    "aod_elevation_deg": [10.0, -35.0, math.nan],
    "aoa_azimuth_deg": [5.0, 70.0, math.nan],
}


@pytest.mark.parametrize("carrier", [None, 3e9])
def test_planar_arrays_and_squint_follow_the_geometry(carrier):
    arrays = {"tx_array": UniformArray(3, 2, 0.4, 0.7), "rx_array": UniformArray(2)}
    paths = multipath_from_rays(**RAYS, **arrays, frequencies=subcarrier_frequencies(4, 4e8), squint_carrier_hz=carrier)
    expected = np.zeros((4, 2, 6), complex)
    for k, frequency in enumerate([-2e8, -1e8, 0, 1e8]):
        wavenumber = 2j * np.pi * (1 + frequency / carrier if carrier else 1)
        for power, phase, delay, *degrees in list(zip(*RAYS.values(), strict=True))[:2]:
            azimuth, elevation, arrival = np.radians(degrees)
            lead = [
                0.4 * x * np.sin(azimuth) * np.cos(elevation) + 0.7 * z * np.sin(elevation)
                for z in range(2)
                for x in range(3)
            ]
            outer = np.exp(wavenumber * np.subtract.outer([0, 0.5 * np.sin(arrival)], lead))
            expected[k] += (
                10 ** ((power - 30) / 20) * np.exp(1j * np.radians(phase) - 2j * np.pi * frequency * delay) * outer
            )
    np.testing.assert_allclose(paths.dense(), expected, atol=1e-11)


def test_a_missing_value_on_a_real_path_is_named():
    with pytest.raises(ValueError, match=r"delay_s has NaN or Inf: delay_s\[1\]"):
        multipath_from_rays(
            **RAYS | {"delay_s": [0, math.nan, 0]}, tx_array=UniformArray(2), rx_array=UniformArray(2), frequencies=[0]
        )


def from_rays(**changes):
    ends = {"tx_array": UniformArray(3, 2), "rx_array": UniformArray(2), "frequencies": [-1e7, 0, 1e7]}
    return multipath_from_rays(**RAYS | ends | changes)


def test_delays_may_be_counted_from_their_mean():
    delays = np.array(RAYS["delay_s"])
    turn = np.exp(2j * np.pi * np.array([-1e7, 0, 1e7]) * np.nanmean(delays))
    expected = from_rays().dense().numpy() * turn[:, None, None]
    centered = from_rays(delay_s=delays - np.nanmean(delays)).dense()
    np.testing.assert_allclose(centered, expected, atol=1e-5 * abs(expected).max())


def test_sionnas_padding_is_no_path():
    padded = {name: [*values[:2], -1.0 if name == "delay_s" else 0.0] for name, values in RAYS.items()}
    assert torch.equal(from_rays(**padded).dense(), from_rays().dense())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"power_dbm": np.array([1e-5j, 1e-6, 0])}, "power_dbm must be real"),
        ({"power_dbm": torch.tensor([1e-5j, 1e-6, 0])}, "power_dbm must be real"),
        ({"aod_elevation_deg": [80, 100, 0]}, r"aod_elevation_deg\[1\] is 100, .* zenith"),
        ({"aoa_elevation_deg": 100}, r"aoa_elevation_deg\[0\] is 100"),
        ({"frequencies": [27.9e9, 28e9], "squint_carrier_hz": 28e9}, "offsets from the carrier"),
        ({"squint_carrier_hz": 28}, "squint_carrier_hz is 28;"),
        ({"delay_s": [0, -200, 0]}, r"delay_s\[1\] is -200, .* seconds"),
        ({"delay_s": [1010, 200, 0]}, "convert the delays to seconds"),
        ({name: np.nan_to_num(values) for name, values in RAYS.items()}, r"power_dbm\[2\] is 0, .* padding"),
    ],
)
def test_impossible_values_are_refused_by_name(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_rays(**changes)


def test_the_advised_conversion_of_a_complex_gain():
    gain = np.array([3e-5 - 4e-5j])
    one = {"delay_s": 0, "aod_azimuth_deg": 0, "aoa_azimuth_deg": 0, "aod_elevation_deg": 0, "aoa_elevation_deg": 0}
    channel = from_rays(power_dbm=20 * np.log10(abs(gain)) + 30, phase_deg=np.angle(gain, deg=True), **one)
    np.testing.assert_allclose(channel.dense(), gain[0], rtol=1e-5)


def test_doubtful_units_get_a_warning():
    with pytest.warns(UserWarning, match="linear gains"):
        from_rays(power_dbm=[1e-5, 1e-6, 0], delay_s=[0, 1e-7, -1])
    with pytest.warns(UserWarning, match="counts twice"):
        from_rays(frequencies=[27.9e9, 28e9])


def test_squint_costs_a_hybrid_rate_and_works_as_paths():
    def rates(bandwidth):
        model = ClusteredChannel(64, 4, 16, 1, 1, fractional_bandwidth=bandwidth)
        paths = model.sample_paths(8, seeded(), dtype=torch.complex128)
        solvers = CoordinateDescent(1, Frontend(1)), Asymptotic(1, Frontend(1)), FullyDigital(1)
        torch.testing.assert_close(solvers[0](paths).precoder, solvers[0](paths.dense()).precoder)
        return [spectral_efficiency(paths, solver(paths)).mean().item() for solver in solvers]

    plain, squinted = rates(0.0), rates(0.2)
    assert plain == pytest.approx([squinted[2]] * 3, rel=1e-3)
    assert max(squinted[:2]) < 0.9 * squinted[2]


def test_a_planar_model_has_separable_steering_vectors():
    steering = ClusteredChannel(12, 2, 1, tx_rows=3).sample_paths(1, seeded()).tx_steering[0, :, 0].reshape(3, 4)
    torch.testing.assert_close(steering, steering[:, :1] * steering[:1] * 12**0.5)
    assert not torch.allclose(steering[0], steering[1])


def test_plotted_beams_point_along_the_path():
    one = {name: values[:1] for name, values in RAYS.items()} | {"aod_elevation_deg": 0.0}
    paths = multipath_from_rays(**one, tx_array=UniformArray(16), rx_array=UniformArray(8), frequencies=[0.0])
    figure = plot_beams(CoordinateDescent(1, Frontend(1), Frontend(1), tolerance=1e-9)(paths, 1e10))
    for axes, angle, antennas in zip(figure.axes, (20, 5), (16, 8), strict=True):
        degrees, gain = axes.lines[-1].get_data()
        assert degrees[gain.argmax()] == pytest.approx(angle, abs=0.2)
        assert gain.max() == pytest.approx(10 * math.log10(antennas), abs=0.01)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "layout", "snr", "expected"),
    [
        ("raytraced_73ghz.mat", "rx tx subcarrier batch", 1e10, (4.3108, 4.280, 4.276)),
        ("raytraced_paths.npz", None, 1e10, (4.5053, 4.485, 4.355)),
        ("sionna_cdl_c.npy", "sionna", 1.0, (10.7578, 10.614, 10.174)),
    ],
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_reference_rates_on_other_tools_channels(name, layout, snr, expected, dtype):
    if layout:
        channel = load_channels(reference_file(name), layout, dtype=dtype)
    else:
        arrays = {
            "tx_array": UniformArray(64),
            "rx_array": UniformArray(16),
            "frequencies": subcarrier_frequencies(32, 4e8),
        }
        channel = multipath_from_rays(**np.load(reference_file(name)), **arrays, dtype=dtype)
    solvers = [FullyDigital(2), *(CoordinateDescent(2, Frontend(4, c), Frontend(4, c)) for c in ("full", "partial"))]
    digital, *hybrids = (spectral_efficiency(channel, solver(channel, snr)).mean().item() for solver in solvers)
    assert digital == pytest.approx(expected[0], abs=1e-3)
    assert hybrids == pytest.approx(expected[1:], rel=5e-3)
