"""Advice on path lists and on the arrays of ray tracers."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import torchbf
from tests.advice.following import advice, close, one_stream, run
from tests.channels.test_tracers import DATA, DEEPMIMO, RecordedDataset
from torchbf import UniformArray

GAINS, DELAYS = np.array([3e-5 + 4e-5j, -2e-5j]), np.array([13.3e-9, 210.1e-9])
AZIMUTHS, ELEVATIONS, OFFSETS = np.array([20.0, -50.0]), np.array([-10.0, 35.0]), np.array([-1e7, 0, 1e7])
RAYS = {
    "power_dbm": 20 * np.log10(abs(GAINS)) + 30,
    "phase_deg": np.angle(GAINS, deg=True),
    "delay_s": DELAYS,
    "aod_azimuth_deg": AZIMUTHS,
    "aod_elevation_deg": ELEVATIONS,
    "aoa_azimuth_deg": 0 * AZIMUTHS,
}
NUMPY = {name: getattr(np, name) for name in ("log10", "degrees", "angle")}


def channel(**changes):
    given = RAYS | {"frequencies": OFFSETS} | changes
    return torchbf.multipath_from_rays(**given, tx_array=UniformArray(2, 2), rx_array=UniformArray(1)).dense()[:, 0]


def truth(carrier=np.inf):
    azimuths, elevations = np.radians([AZIMUTHS, ELEVATIONS])
    leads = np.outer([0, 1, 0, 1], np.sin(azimuths) * np.cos(elevations)) + np.outer([0, 0, 1, 1], np.sin(elevations))
    return [np.exp(-1j * np.pi * (leads * (1 + f / carrier) + 2 * f * DELAYS)) @ GAINS for f in OFFSETS]


@pytest.mark.parametrize("traced", [30.0, 0.0, -7.5])
def test_gains_become_dbm_at_the_power_that_was_traced(traced):
    given = {"traced_power_dbm": traced}
    for name in ("power_dbm", "phase_deg"):
        formulas = advice(
            "a complex gain g has power_dbm = (.*) and phase_deg = (.*)", channel, **{name: GAINS}, **given
        )
        power, phase = (eval(formula, NUMPY | {"g": GAINS}) for formula in formulas)
        close(channel(power_dbm=power, phase_deg=phase, **given), truth())
    linear = abs(GAINS) ** 2, abs(GAINS), abs(GAINS) ** 2 * 10 ** (traced / 10 - 3)
    for place, values in enumerate(linear):
        words = "linear gains g, give (.*) for ratios of power, or (.*) for amplitudes. For watts, give (.*)"
        formula = advice(words, channel, power_dbm=values, **given)[place]
        close(channel(power_dbm=eval(formula, NUMPY | {"g": values}), **given), truth())
    advice("delay_s must be real, got complex values$", channel, delay_s=GAINS)


def test_angles_delays_and_padding():
    zenith, nanoseconds = 90 - ELEVATIONS, DELAYS * 1e9
    advice("pass 90 − zenith angle", channel, aod_elevation_deg=zenith)
    advice("convert the delays to seconds", channel, delay_s=nanoseconds)
    close(channel(aod_elevation_deg=90 - zenith, delay_s=nanoseconds / 1e9), truth())
    advice("mark empty slots with NaN", channel, **{name: [*values, 0] for name, values in RAYS.items()})
    close(channel(**{name: [*values, np.nan] for name, values in RAYS.items()}), truth())


@pytest.mark.parametrize("squint", [None, 2e9])
def test_absolute_frequencies(squint):
    absolute = OFFSETS + 2e9
    advice("so subtract the carrier from absolute ones", channel, frequencies=absolute, squint_carrier_hz=squint)
    close(channel(frequencies=absolute - 2e9, squint_carrier_hz=squint), truth(squint or np.inf))


def test_a_file_of_path_lists():
    np.savez("rays.npz", **{name: [values] * 2 for name, values in RAYS.items()})
    advice("if these are path lists, pass them to torchbf.multipath_from_rays", torchbf.load_channels, "rays.npz")
    close(channel(**{name: values[1] for name, values in np.load("rays.npz").items()}), truth())


def test_the_tracers_own_arrays_stand_in_for_paths():
    paths, response = (
        SimpleNamespace(cir=None, synthetic_array=False),
        np.load(DATA / "sionna.npz")["isotropic/True/cfr"],
    )
    (layout,) = advice("pass paths.cfr.* with the layout '(.*)'", torchbf.multipath_from_sionna, paths, [0.0])
    links = np.einsum("rmtnsk->rtskmn", response)
    close(torchbf.as_channel(response, layout), links.reshape(-1, *links.shape[3:]))
    dataset = RecordedDataset("isotropic", ofdm={"rx_filter": 1})
    (layout,) = advice(
        "pass dataset.compute_channels.* with the layout '(.*)'", torchbf.multipath_from_deepmimo, dataset
    )
    close(torchbf.as_channel(dataset["channel"], layout), np.einsum("urtk->ukrt", dataset["channel"]))


def test_one_of_several_deepmimo_datasets():
    several = SimpleNamespace(datasets=[RecordedDataset(name) for name in DEEPMIMO["CASES"]])
    (place,) = advice(r"choose one, as in dataset\[(\d)\]", torchbf.multipath_from_deepmimo, several)
    chosen = several.datasets[int(place)]
    close(torchbf.multipath_from_deepmimo(chosen).dense(), np.einsum("urtk->ukrt", chosen["channel"]), atol=1e-9)


def test_deepmimos_link_budget():
    """User 1 has one path. Each of 16 subcarriers sends a 16th of 1 W over it, from 8 antennas to 3."""
    dataset, line = RecordedDataset("isotropic"), "solve h.npy --layout deepmimo --solver fully-digital --streams 1"
    np.save("h.npy", dataset["channel"][1:2])
    advice("so give the transmit power of the whole band and the noise of one subcarrier", run, line)
    path = np.full((1, 1, 3, 8), dataset["_power_linear_ant_gain"][1, 0] ** 0.5)
    warnings.filterwarnings("ignore", "DeepMIMO has already")  # it is said of every such file
    close(run(f"{line} --power-dbm 30 --noise-dbm -90"), one_stream(path, 1 / 16 / 1e-12))
