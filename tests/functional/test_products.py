import numpy as np
import pytest
import torch

from tests.helpers import BACKENDS, gaussian, seeded
from torchbf import ClusteredChannel, functional


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("as_paths", [False, True])
@pytest.mark.parametrize("subcarriers", [2, 19])
def test_channel_operations_equal_numpy(subcarriers, as_paths, backend):
    paths = ClusteredChannel(9, 5, subcarriers).sample_paths(2, seeded(), dtype=torch.complex128)
    channel, h = paths if as_paths else paths.dense(), paths.dense().numpy()
    scale, v, w, d = (torch.tensor([2.0, 3.0]), gaussian(2, 9, 3), gaussian(2, 5, 2), gaussian(2, subcarriers, 9, 2))
    mean = scale.double().numpy() / subcarriers
    for actual, expected in [
        (functional.transmit_covariance(channel, scale, backend=backend), ("b,bkri,bkrj->bij", mean, h.conj(), h)),
        (functional.receive_covariance(channel, scale, backend=backend), ("b,bkit,bkjt->bij", mean, h, h.conj())),
        (functional.effective_channel(channel, v, backend=backend), ("bkrt,btc->bkrc", h, v.numpy())),
        (functional.combined_channel(channel, w), ("brc,bkrt->bkct", w.numpy().conj(), h)),
        (functional.apply_digital(channel, d, backend=backend), ("bkrt,bkts->bkrs", h, d.numpy())),
    ]:
        np.testing.assert_allclose(actual, np.einsum(*expected), atol=1e-11)
