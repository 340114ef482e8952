"""Hybrid analog/digital beamforming for mmWave MIMO-OFDM."""

import importlib
from typing import Any

from torchbf import ascent, csi, functional, hardware, impairments, kinds, moved, networks, objectives, pilots, units  # noqa: F401
from torchbf.beamformer import Beamformer, HybridBeamformer, MultiUserBeamformer, MultiUserMimoBeamformer
from torchbf.channels import (
    Cell,
    ChannelModel,
    ClusteredChannel,
    IndependentUsers,
    Multipath,
    RayleighChannel,
    UniformArray,
    multipath_from_deepmimo,
    multipath_from_rays,
    multipath_from_sionna,
    noisy_estimate,
    subcarrier_frequencies,
)
from torchbf.design import Design
from torchbf.frontend import Frontend
from torchbf.functional import nmse, spectral_efficiency, stream_sinr, transmit_power, user_rates
from torchbf.functional.codebooks import DftCodebook, dft_codebook
from torchbf.hardware import PowerModel, energy_efficiency
from torchbf.io import as_channel, beam_indices, load_channels, load_codebook, load_design, load_results, save_design
from torchbf.networks import load_model, pretrained, save_model
from torchbf.pilots import Sounding
from torchbf.solvers import (
    AltMin,
    Asymptotic,
    BlockDiagonalization,
    CodebookSelection,
    CoordinateDescent,
    EigenPhase,
    FullyDigital,
    GreedyScheduler,
    Maximize,
    MultiUserCodebookSelection,
    MultiUserDigital,
    MultiUserHybrid,
    MultiUserMimoAscent,
    MultiUserMimoCodebookSelection,
    MultiUserMimoDigital,
    MultiUserRateAscent,
    OrthogonalMatchingPursuit,
    RateAscent,
)
from torchbf.version import VERSION

__version__ = VERSION

__all__ = [
    "AltMin",
    "Asymptotic",
    "Beamformer",
    "BlockDiagonalization",
    "Cell",
    "ChannelModel",
    "ClusteredChannel",
    "CodebookSelection",
    "CoordinateDescent",
    "Design",
    "DftCodebook",
    "EigenPhase",
    "Frontend",
    "FullyDigital",
    "GreedyScheduler",
    "HybridBeamformer",
    "IndependentUsers",
    "Maximize",
    "MultiUserBeamformer",
    "MultiUserCodebookSelection",
    "MultiUserDigital",
    "MultiUserHybrid",
    "MultiUserMimoAscent",
    "MultiUserMimoBeamformer",
    "MultiUserMimoCodebookSelection",
    "MultiUserMimoDigital",
    "MultiUserRateAscent",
    "Multipath",
    "OrthogonalMatchingPursuit",
    "PowerModel",
    "RateAscent",
    "RayleighChannel",
    "Sounding",
    "UniformArray",
    "as_channel",
    "ascent",
    "beam_indices",
    "compare",
    "csi",
    "dft_codebook",
    "energy_efficiency",
    "functional",
    "hardware",
    "impairments",
    "kinds",
    "load_channels",
    "load_codebook",
    "load_design",
    "load_model",
    "load_results",
    "multipath_from_deepmimo",
    "multipath_from_rays",
    "multipath_from_sionna",
    "networks",
    "nmse",
    "noisy_estimate",
    "objectives",
    "pilots",
    "pretrained",
    "save_design",
    "save_model",
    "spectral_efficiency",
    "stream_sinr",
    "subcarrier_frequencies",
    "transmit_power",
    "units",
    "user_rates",
]


def __getattr__(name: str) -> Any:
    """``compare`` needs Matplotlib, SciPy and jsonargparse, so it is imported when it is first used."""
    if name == "compare":
        return importlib.import_module("torchbf.experiments.api").compare
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
