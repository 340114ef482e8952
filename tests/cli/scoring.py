"""Rates in plain NumPy, at noise 1, and those that a command saves."""

import numpy as np

from tests.commands import torchbf


def link_rate(channel, precoder, combiner=None):
    received = channel @ precoder
    received = received if combiner is None else combiner @ np.linalg.pinv(combiner) @ received
    return np.log2(np.linalg.det(np.eye(precoder.shape[-1]) + received.conj().swapaxes(-1, -2) @ received).real).mean(
        -1
    )


def users_rates(channel, precoder):
    powers = np.abs(channel @ precoder) ** 2
    wanted = np.einsum("...uu->...u", powers)
    return np.log2(1 + wanted / (1 + powers.sum(-1) - wanted)).mean(-2)


def scored(*options):
    torchbf(*options, "-o", "rates.npz")
    return np.load("rates.npz")["rate"]
