"""Hybrid analog/digital beamforming for mmWave MIMO-OFDM."""

from torchbf import functional, units
from torchbf.beamformer import Beamformer, HybridBeamformer, MultiUserBeamformer
from torchbf.channels import ClusteredChannel, Multipath
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional import spectral_efficiency, transmit_power, user_rates
from torchbf.io import as_channel, load_channels, load_design, load_results, save_design
from torchbf.solvers import CoordinateDescent, FullyDigital

__version__ = "0.1.0"

__all__ = [
    "Beamformer",
    "ClusteredChannel",
    "CoordinateDescent",
    "Design",
    "Frontend",
    "FullyDigital",
    "HybridBeamformer",
    "MultiUserBeamformer",
    "Multipath",
    "functional", "as_channel", "load_channels", "load_design", "load_results", "save_design", "units",
    "spectral_efficiency",
    "transmit_power",
    "user_rates",
]
