"""Writes sionna.npz beside it: a few links in a street, with the channel that Sionna RT 2.2 gives them.

Without a GPU, Sionna needs DRJIT_LIBLLVM_PATH to name a recent LLVM; 19 works, and 15 crashes.
"""

from pathlib import Path

import numpy as np

FREQUENCIES = np.arange(-2, 1) * 7e6


def traces():
    """Each case's name and paths."""
    import sionna.rt as rt

    def trace(tx_array, rx_array, stations, users, **options):
        scene = rt.load_scene(rt.scene.simple_street_canyon)
        scene.frequency, scene.tx_array, scene.rx_array = 28e9, tx_array, rx_array
        for number, (position, orientation) in enumerate(stations):
            scene.add(rt.Transmitter(f"tx{number}", position, orientation))
        for number, (position, orientation) in enumerate(users):
            scene.add(rt.Receiver(f"rx{number}", position, orientation))
        return rt.PathSolver()(scene, max_depth=1, samples_per_src=2000, refraction=False, seed=1, **options)

    def array(rows, columns, pattern="iso", polarization="V"):
        return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern=pattern, polarization=polarization)

    level, turned = [0.0, 0.0, 0.0], [0.7, 0.3, -0.4]
    stations = [([-30.0, 2.0, 12.0], level), ([25.0, -3.0, 9.0], turned)]
    underground = ([0.0, 0.0, -20.0], level)
    users = [([10.0, 5.0, 1.5], turned), ([-5.0, -4.0, 1.5], level), underground]
    yield "isotropic", trace(array(2, 3), array(2, 2), stations, users)
    yield "polarised", trace(array(2, 2, "tr38901", "cross"), array(1, 2, "dipole", "VH"), stations[1:], users[:1])
    yield "one end polarised", trace(array(2, 2, "tr38901", "cross"), array(1, 2), stations[1:], users[:1])
    yield "blocked", trace(array(2, 2), array(1, 2), stations[:1], [underground])
    yield (
        "direct",
        trace(
            array(4, 16), array(3, 2), stations[:1], [([-19.0, 8.0, 9.0], [3.0, 0.0, 0.0])], specular_reflection=False
        ),
    )


if __name__ == "__main__":
    arrays = {"frequencies": FREQUENCIES}
    for name, paths in traces():
        arrays[f"{name}/polarisations"] = [len(a.antenna_pattern.patterns) for a in (paths.rx_array, paths.tx_array)]
        for normalize in (True, False):
            response, delays = paths.cir(normalize_delays=normalize, out_type="numpy")
            channel = paths.cfr(FREQUENCIES, normalize_delays=normalize, out_type="numpy")
            if normalize or name == "isotropic":
                arrays |= {
                    f"{name}/{normalize}/{k}": v for k, v in (("a", response), ("tau", delays), ("cfr", channel))
                }
    np.savez_compressed(Path(__file__).with_name("sionna.npz"), **arrays)
