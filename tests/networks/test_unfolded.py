"""Networks that refine a start leave it alone where it is an optimum."""

import numpy as np
import pytest
import torch

import torchbf
from tests.helpers import DTYPES
from torchbf import ClusteredChannel


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("name", ["unfolded-full", "unfolded-partial", "unfolded-multi-user", "graph-full"])
def test_a_single_path_keeps_its_whole_array_gain(name, training, dtype):
    network = torchbf.pretrained(name).train(training)
    channel = ClusteredChannel(16, 1 if network.multi_user else 8, 2, 1, 1).sample(6, 0, dtype=dtype)
    power = torch.tensor([1e-4, 1e-2, 1.0]).repeat(2)
    with torch.set_grad_enabled(training):
        design = network(channel, power)
    rates = (
        torchbf.user_rates(channel, design)[:, 0]
        if network.multi_user
        else torchbf.spectral_efficiency(channel, design)
    )
    gains = np.linalg.norm(channel.numpy(), 2, (-2, -1)) ** 2
    np.testing.assert_allclose(rates.detach(), np.log2(1 + power.numpy()[:, None] * gains).mean(-1), rtol=2e-4)
    if training:
        rates.sum().backward()
        assert all(weight.grad.isfinite().all() for weight in network.parameters() if weight.grad is not None)
