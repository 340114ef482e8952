"""Antenna arrays, channel models, and channels kept as their paths."""

from torchbf.channels.arrays import UniformArray
from torchbf.channels.cell import Cell, Population, ProportionalFair
from torchbf.channels.clustered import ClusteredChannel
from torchbf.channels.estimation import noisy_estimate
from torchbf.channels.model import ChannelModel
from torchbf.channels.multipath import Channel, Multipath
from torchbf.channels.rayleigh import RayleighChannel
from torchbf.channels.rays import multipath_from_rays, subcarrier_frequencies
from torchbf.channels.tracers import multipath_from_deepmimo, multipath_from_sionna
from torchbf.channels.users import IndependentUsers

__all__ = [
    "Cell",
    "Channel",
    "ChannelModel",
    "ClusteredChannel",
    "IndependentUsers",
    "Multipath",
    "Population",
    "ProportionalFair",
    "RayleighChannel",
    "UniformArray",
    "multipath_from_deepmimo",
    "multipath_from_rays",
    "multipath_from_sionna",
    "noisy_estimate",
    "subcarrier_frequencies",
]
