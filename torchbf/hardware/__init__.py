"""One object for each kind of analog stage, behind the ``Frontend`` that describes it; and the power that it draws.

Importing a kind's file here makes it a ``connection``.
"""

from torchbf.hardware.base import AnalogStage, Ends, stage_of
from torchbf.hardware.consumption import PowerModel, energy_efficiency
from torchbf.hardware.delay_lines import DelayLines
from torchbf.hardware.switches import Switches
from torchbf.hardware.wiring import FixedWiring, FullyConnected, Subarrays

from . import consumption, steps  # noqa: F401

__all__ = [
    "AnalogStage",
    "DelayLines",
    "Ends",
    "FixedWiring",
    "FullyConnected",
    "PowerModel",
    "Subarrays",
    "Switches",
    "energy_efficiency",
    "stage_of",
]
