"""Analytic beamformers."""

from torchbf.solvers.altmin import AltMin
from torchbf.solvers.asymptotic import Asymptotic
from torchbf.solvers.coordinate_descent import ConvergenceHistory, CoordinateDescent
from torchbf.solvers.eigen_phase import EigenPhase
from torchbf.solvers.fully_digital import FullyDigital
from torchbf.solvers.multi_user import MultiUserDigital, MultiUserHybrid
from torchbf.solvers.pursuit import OrthogonalMatchingPursuit
from torchbf.solvers.rate_ascent import MultiUserRateAscent, RateAscent

__all__ = [
    "AltMin",
    "Asymptotic",
    "ConvergenceHistory",
    "CoordinateDescent",
    "EigenPhase",
    "FullyDigital",
    "MultiUserDigital",
    "MultiUserHybrid",
    "MultiUserRateAscent",
    "OrthogonalMatchingPursuit",
    "RateAscent",
]
