"""Batch normalisation for the NumPy transcriptions of networks."""

import numpy as np
import torch

from tests.helpers import randomized, seeded


def as_if_trained(network):
    """The network in evaluation mode and double precision, with no weight or running statistic at its start."""
    generator = seeded()
    for module in network.modules():
        if isinstance(module, torch.nn.BatchNorm1d):
            module.running_mean.normal_(0, 0.1, generator=generator)
            module.running_var.uniform_(0.3, 1.0, generator=generator)
    return randomized(network).double().eval()


def normalize(norm, values):
    mean, variance, weight, bias = (
        tensor.detach().numpy() for tensor in (norm.running_mean, norm.running_var, norm.weight, norm.bias)
    )
    return (values - mean) / np.sqrt(variance + 1e-5) * weight + bias
