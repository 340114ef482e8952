"""Draw 3GPP CDL-C channels in Sionna, design beamformers here, and send 16-QAM through them.

Needs ``pip install sionna-no-rt``. With a file name as its argument, it also saves 256 channels there.
"""

import sys

import numpy as np
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from torch import Tensor

import torchbf

CARRIER_HZ, SUBCARRIERS, BITS = 28e9, 32, 4


def draw_channels(samples: int) -> Tensor:
    """Sionna's ``(batch, rx, rx_ant, tx, tx_ant, time, subcarrier)``, from a 4×16 panel to a 2×4 one."""
    config.seed = 1
    base, user = (AntennaArray(*size, "single", "V", "38.901", CARRIER_HZ) for size in ((4, 16), (2, 4)))
    gains, delays = CDL("C", 100e-9, CARRIER_HZ, user, base, "downlink")(samples, 1, 1e3)
    return cir_to_ofdm_channel(subcarrier_frequencies(SUBCARRIERS, 960e3), gains, delays, normalize=True)


def simulate(response: Tensor, noise: float = 1.0, symbols: int = 2000) -> tuple[Tensor, Tensor, float]:
    """Predicted and measured SINR, both ``(batch, subcarriers, streams)``, and the bit error rate."""
    channel = torchbf.as_channel(response, "sionna")
    design = torchbf.RateAscent(2, torchbf.Frontend(4), torchbf.Frontend(4))(channel, 1.0, noise)
    assert design.combiner is not None

    bits = BinarySource()([len(channel), SUBCARRIERS, 2, symbols * BITS])
    sent = Mapper("qam", BITS)(bits)
    # Sionna applies its own tensor in its own axis order, so a wrong layout here would show.
    radiated = (design.precoder @ sent).permute(0, 2, 3, 1).unsqueeze(1)
    arrived = ApplyOFDMChannel()(radiated, response, noise).squeeze(1).permute(0, 3, 1, 2)
    combined = design.combiner.mH @ arrived

    gain = (combined * sent.conj()).mean(-1, keepdim=True) / sent.abs().square().mean(-1, keepdim=True)
    error = (combined / gain - sent).abs().square().mean(-1, keepdim=True)
    decided = Demapper("app", "qam", BITS, hard_out=True)(combined / gain, error)
    return torchbf.stream_sinr(channel, design, noise), 1 / error.squeeze(-1), (decided != bits).float().mean().item()


if __name__ == "__main__":
    predicted, measured, error_rate = simulate(draw_channels(2))
    for name, sinr in (("predicted", predicted), ("measured", measured)):
        print(f"{name} SINR of each stream (dB):", [round(db, 2) for db in (10 * sinr.log10()).mean((0, 1)).tolist()])
    print(f"bit error rate: {error_rate:.1e}")
    if len(sys.argv) > 1:
        np.save(sys.argv[1], draw_channels(256).numpy(force=True))
