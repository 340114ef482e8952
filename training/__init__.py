"""Training beamforming networks with Lightning, with the solvers as teachers and baselines."""

from torchbf.jobs.estimates import EstimateFile
from torchbf.jobs.sources import ChannelFile

from .batch import Batch
from .data import ChannelData
from .labels import CachedTeacher
from .module import BeamformingModule
from .report import ComparisonReport

__all__ = [
    "Batch",
    "BeamformingModule",
    "CachedTeacher",
    "ChannelData",
    "ChannelFile",
    "ComparisonReport",
    "EstimateFile",
]
