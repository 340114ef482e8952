"""Every beamformer that the contract suite runs over. A new one joins by adding a line."""

import torchbf
from torchbf import Frontend

FULL, PARTIAL = Frontend(3), Frontend(3, "partial")
ONE_BIT, COARSE_PARTIAL = Frontend(3, phase_bits=1), Frontend(2, "partial", 2)

BEAMFORMERS = {
    "fully-digital": lambda: torchbf.FullyDigital(2),
    "descent": lambda: torchbf.CoordinateDescent(2, FULL, FULL),
    "descent-torch": lambda: torchbf.CoordinateDescent(2, FULL, PARTIAL, backend="torch"),
    "descent-digital-rx": lambda: torchbf.CoordinateDescent(2, PARTIAL),
    "descent-quantised": lambda: torchbf.CoordinateDescent(2, ONE_BIT, COARSE_PARTIAL),
    "descent-quantised-torch": lambda: torchbf.CoordinateDescent(2, COARSE_PARTIAL, ONE_BIT, backend="torch"),
    "descent-total": lambda: torchbf.CoordinateDescent(2, FULL, FULL, power_constraint="total"),
}
