"""The mathematics, as pure functions of tensors.

Matrix axes come last, after any number of batch axes. Functions with a ``backend`` argument have a compiled
twin: "auto" uses it where it can, and "torch" forces the plain tensor operations that define the function.
"""

from torchbf.functional.analog import analog_objective, coordinate_descent, coordinate_descent_history
from torchbf.functional.covariance import receive_covariance, transmit_covariance
from torchbf.functional.digital import capacity, digital_precoder, eigen_precoder, mmse_combiner
from torchbf.functional.linalg import orthonormalizer
from torchbf.functional.metrics import spectral_efficiency, transmit_power, user_rates
from torchbf.functional.phases import phase_codes, project_analog, unit_phase
from torchbf.functional.products import apply_digital, combined_channel, effective_channel, precoded_channel
from torchbf.functional.waterfilling import water_filling

__all__ = [
    "analog_objective",
    "apply_digital",
    "capacity",
    "combined_channel",
    "coordinate_descent",
    "coordinate_descent_history",
    "digital_precoder",
    "effective_channel",
    "eigen_precoder",
    "mmse_combiner",
    "orthonormalizer",
    "phase_codes",
    "precoded_channel",
    "project_analog",
    "receive_covariance",
    "spectral_efficiency",
    "transmit_covariance",
    "transmit_power",
    "unit_phase",
    "user_rates",
    "water_filling",
]
