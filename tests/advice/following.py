"""Taking the advice out of a message, and channels whose best rates have a closed form."""

import functools
import re
import warnings

import numpy as np
import pytest
import torch
import yaml

import torchbf
from tests import commands
from tests.cli.scoring import scored
from tests.helpers import gaussian

close = functools.partial(np.testing.assert_allclose, rtol=1e-4)

H = gaussian(6, 2, 2, 4)

GAINS = np.array([0.5, 1.0, 3.0])
# Two users of equal gain on orthogonal beams, which phase shifters can set: (3 samples, 1 subcarrier, 2 users, 4 tx).
APART = torch.tensor(np.sqrt(GAINS / 4)[:, None, None, None] * np.fft.fft(np.eye(4))[1:3])


def shared(power=1.0):
    """The sum rate on ``APART``."""
    return 2 * np.log2(1 + power * GAINS / 2)


def one_stream(channel, power=1.0):
    """The fully digital rate of one stream, at noise 1."""
    return np.log2(1 + power * np.linalg.svd(np.asarray(channel), compute_uv=False)[..., 0] ** 2).mean(-1)


def advice(pattern, call, *arguments, **options):
    """What the groups of ``pattern`` match in the error or the warning of a call."""
    with warnings.catch_warnings(), pytest.raises(Exception, match=pattern) as caught:
        warnings.filterwarnings("error", f".*{pattern}")
        call(*arguments, **options)
    return re.search(pattern, str(caught.value)).groups()


def run(line):
    """The rates that ``torchbf solve`` or ``torchbf score`` saves."""
    return scored(*line.split())


def rates(method, channels, **settings):
    """One method's metric for each sample of a comparison."""
    return torchbf.compare({"it": method}, channels, **settings).samples("it")


def configured(text, *flags):
    """The mean rates that ``torchbf compare`` saves for a config."""
    with open("c.yaml", "w", encoding="utf-8") as file:
        file.write(text)
    commands.torchbf("compare", "c.yaml", "-o", "out", *flags)
    return np.atleast_1d(np.genfromtxt("out/results.csv", delimiter=",", names=True, usecols=["rate"])["rate"])


def keys(text):
    """Advice that is written as in a config, as keywords."""
    return yaml.safe_load(text)
