"""Antenna arrays, channel models, and channels kept as their paths."""

from torchbf.channels.clustered import ClusteredChannel
from torchbf.channels.multipath import Channel, Multipath

__all__ = ["Channel", "ClusteredChannel", "Multipath"]
