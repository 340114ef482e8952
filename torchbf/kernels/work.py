"""What a call or a job is about to do, as far as the choice between the kernels and plain torch depends on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

# The paper's solver on one core, with plain torch operations. Estimates are good to a factor of about three.
_SECONDS_FOR_A_MATRIX = 1e-4
_SECONDS_FOR_AN_ENTRY = 3e-8


class Workload(NamedTuple):
    """What is known of a kind of work before it runs.

    Attributes:
        cost: Its time with plain torch operations, over that of the paper's solver.
        price: The seconds that it may spend on those before its kernels are worth compiling: about what that takes.
        kernels: The names, in ``examples.EXAMPLES``, of kernels that other processes can compile for it meanwhile.
            Those that it needs last come first.
    """

    cost: float = 1.0
    price: float = 15.0
    kernels: tuple[str, ...] = ()


FUNCTION = Workload(cost=0.2, price=4.0)
BEAMFORMER = Workload()
DESCENT = Workload(kernels=("digital_precoder", "mmse_combiner", "effective_channel"))
ALTERNATION = Workload(8.0, kernels=("digital_precoder", "mmse_combiner", "extract_phases"))
ASCENT = Workload(5.0, 25.0, ("rate_gradient", "leading_eigenpairs", "subcarrier_rates", *DESCENT.kernels))
WMMSE = Workload(5.0, kernels=("wmmse",))
MULTI_USER_ASCENT = Workload(10.0, 25.0, ("sum_rate_gradient", "wmmse"))
MIMO_WMMSE = Workload(10.0, kernels=("mimo_wmmse",))
MIMO_ASCENT = Workload(40.0, 30.0, ("mimo_gradient", "mimo_wmmse"))
SELECTION = Workload(40.0, kernels=("digital_precoder", "mmse_combiner", "effective_channel"))
MULTI_USER_SELECTION = Workload(500.0, kernels=WMMSE.kernels)
MIMO_SELECTION = Workload(1000.0, kernels=MIMO_WMMSE.kernels)


class Work(NamedTuple):
    """A beamformer or a function, by its name, on channels of one precision and shape."""

    name: str
    dtype: torch.dtype
    shape: Sequence[int]
    workload: Workload = BEAMFORMER

    @property
    def key(self) -> str:
        """Its name in the ledger."""
        return work_key(self.name, self.dtype)

    @property
    def seconds(self) -> float:
        """An estimate of its time with plain torch operations."""
        matrices, entries = math.prod(self.shape[:-2]), math.prod(self.shape)
        return self.workload.cost * (_SECONDS_FOR_A_MATRIX * matrices + _SECONDS_FOR_AN_ENTRY * entries)


def work_key(name: str, dtype: torch.dtype) -> str:
    """The ledger's name for something in one precision."""
    return f"{name}-{str(dtype).removeprefix('torch.')}"
