"""The baselines give the same designs on their kernels as on the torch path."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_same_design, gaussian
from tests.kernels.test_cpu import ends
from torchbf import AltMin, EigenPhase, FullyDigital, OrthogonalMatchingPursuit, kernels


@pytest.mark.slow
@given(ends(), ends(), st.integers(2, 11))
def test_baselines_equal_their_torch_paths(transmitter, receiver, subcarriers):
    (tx, num_tx), (rx, num_rx) = transmitter, receiver
    channel, streams = gaussian(2, subcarriers, num_rx, num_tx), min(tx.rf_chains, rx.rf_chains)
    for solver in (
        FullyDigital(streams),
        EigenPhase(streams, tx, rx),
        OrthogonalMatchingPursuit(streams, tx.unquantised()),
        AltMin(streams, tx, rx, variant="phase-extraction", max_iterations=12, tolerance=1e-2),
    ):
        with kernels.default_backend("torch"):
            expected = solver(channel, 2.0, 0.7)
        assert_same_design(solver(channel, 2.0, 0.7), expected)
