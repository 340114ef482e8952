"""Writes deepmimo.npz beside it: made-up paths, with the channels that DeepMIMO 4.0.5 builds from them."""

from pathlib import Path

import numpy as np

OFDM = {"subcarriers": 16, "selected_subcarriers": [0, 3, 15], "bandwidth": 50e6, "rx_filter": 0}
CASES = {
    "isotropic": {
        "bs_antenna": {"shape": [4, 2], "spacing": 0.5},
        "ue_antenna": {"shape": [1, 3], "spacing": 0.5},
        "ofdm": OFDM,
        "num_paths": 25,
        "freq_domain": 1,
    },
    "turned dipoles": {
        "bs_antenna": {
            "shape": [3, 2],
            "spacing": 0.7,
            "rotation": [10, -20, 130],
            "radiation_pattern": "halfwave-dipole",
        },
        "ue_antenna": {"shape": [2, 1], "spacing": 0.4, "rotation": [[0, 30], [0, 30], [0, 360]]},
        "ofdm": OFDM,
        "num_paths": 2,
        "freq_domain": 1,
    },
}
KEPT = ("phase", "delay", "_power_linear_ant_gain", "_aoa_az_rot", "_aoa_el_rot", "_aod_az_rot", "_aod_el_rot")


def make_dataset():
    """Four users: one has fewer paths, one has a path that ends after the symbol, and one is blocked."""
    import deepmimo

    generator = np.random.default_rng(0)
    ranges = {"power": (-110, -90), "phase": (-180, 180), "delay": (1e-8, 3e-7)}
    ranges |= {"aoa_az": (-180, 180), "aoa_el": (0, 180), "aod_az": (-180, 180), "aod_el": (0, 180)}
    paths = {name: generator.uniform(*limits, (4, 3)).astype(np.float32) for name, limits in ranges.items()}
    paths["delay"][0, 1] = 4e-7
    for values in paths.values():
        values[1, 1:] = values[2] = np.nan
    places = {"rx_pos": np.ones((4, 3)), "tx_pos": np.zeros((1, 3))}
    return deepmimo.Dataset({**paths, **places, "scene": deepmimo.Scene()})


if __name__ == "__main__":
    import deepmimo

    arrays = {}
    for name, settings in CASES.items():
        dataset = make_dataset()
        arrays[f"{name}/channel"] = dataset.compute_channels(deepmimo.ChannelParameters(settings))
        arrays |= {f"{name}/{key}": np.asarray(dataset[key]) for key in KEPT}
    np.savez_compressed(Path(__file__).with_name("deepmimo.npz"), **arrays)
