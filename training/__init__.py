"""Training beamforming networks with Lightning, with the solvers as teachers and baselines."""

from torchbf.jobs.estimates import EstimateFile
from torchbf.jobs.labels import LabelFile
from torchbf.jobs.sources import ChannelFile

from .ablation import StudyResult
from .batch import Batch
from .data import ChannelData
from .labels import CachedTeacher
from .module import BeamformingModule
from .report import ComparisonReport
from .studies import study

__all__ = [
    "Batch",
    "BeamformingModule",
    "CachedTeacher",
    "ChannelData",
    "ChannelFile",
    "ComparisonReport",
    "EstimateFile",
    "LabelFile",
    "StudyResult",
    "study",
]
