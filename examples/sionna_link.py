"""Draw 3GPP CDL-C channels in Sionna, design beamformers here, and send 16-QAM through them: to one user, then to two.

Needs ``pip install sionna-no-rt``. With a file name as its argument, it also saves 256 channels there.
"""

import sys

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from torch import Tensor

import torchbf
from torchbf import Frontend

CARRIER_HZ, SUBCARRIERS, STREAMS, BITS = 28e9, 32, 2, 4


def draw_channels(samples: int, users: int = 1) -> Tensor:
    """Sionna's ``(batch, rx, rx_ant, tx, tx_ant, time, subcarrier)``, from a 4×16 panel to users with 2×4 ones."""
    config.seed = 1
    base, user = (AntennaArray(*size, "single", "V", "38.901", CARRIER_HZ) for size in ((4, 16), (2, 4)))
    gains, delays = CDL("C", 100e-9, CARRIER_HZ, user, base, "downlink")(samples * users, 1, 1e3)
    response = cir_to_ofdm_channel(subcarrier_frequencies(SUBCARRIERS, 960e3), gains, delays, normalize=True)
    return response.squeeze(1).unflatten(0, (samples, users))


def simulate(response: Tensor, noise: float = 1.0, symbols: int = 2000) -> tuple[Tensor, Tensor, float]:
    """Predicted and measured SINR, both ``(batch, subcarriers, users · streams)``, and the bit error rate."""
    users = response.shape[1]
    solver: torch.nn.Module
    if users == 1:
        channel, solver = torchbf.as_channel(response, "sionna"), torchbf.RateAscent(STREAMS, Frontend(4), Frontend(4))
    else:
        channel = torchbf.as_channel(response, "sionna", users=users)  # (batch, users, subcarriers, rx, tx)
        solver = torchbf.MultiUserMimoAscent(STREAMS, Frontend(8), Frontend(4))
    design = solver(channel, 1.0, noise)

    bits = BinarySource()([len(channel), SUBCARRIERS, users * STREAMS, symbols * BITS])
    sent = Mapper("qam", BITS)(bits)
    # Sionna applies its own tensor in its own axis order, so a wrong layout here would show.
    radiated = (design.precoder @ sent).permute(0, 2, 3, 1).unsqueeze(1)
    arrived = ApplyOFDMChannel()(radiated, response, noise).permute(0, 1, 4, 2, 3)
    combiners = design.combiner.reshape(*arrived.shape[:-1], STREAMS)
    combined = (combiners.mH @ arrived).transpose(1, 2).flatten(2, 3)

    gain = (combined * sent.conj()).mean(-1, keepdim=True) / sent.abs().square().mean(-1, keepdim=True)
    error = (combined / gain - sent).abs().square().mean(-1, keepdim=True)
    decided = Demapper("app", "qam", BITS, hard_out=True)(combined / gain, error)
    return torchbf.stream_sinr(channel, design, noise), 1 / error.squeeze(-1), (decided != bits).float().mean().item()


if __name__ == "__main__":
    for users in (1, 2):
        predicted, measured, error_rate = simulate(draw_channels(2, users))
        print(f"Users: {users}; bit error rate: {error_rate:.1e}")
        for name, sinr in (("predicted", predicted), ("measured", measured)):
            levels = [round(db, 2) for db in (10 * sinr.log10()).mean((0, 1)).tolist()]
            print(f"  {name} SINR of each stream (dB): {levels}")
    if len(sys.argv) > 1:
        np.save(sys.argv[1], draw_channels(256).numpy(force=True))
