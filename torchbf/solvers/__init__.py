"""Analytic beamformers."""

from torchbf.solvers.coordinate_descent import ConvergenceHistory, CoordinateDescent
from torchbf.solvers.fully_digital import FullyDigital

__all__ = ["ConvergenceHistory", "CoordinateDescent", "FullyDigital"]
