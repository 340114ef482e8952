import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.helpers import gaussian
from torchbf import Design, spectral_efficiency, user_rates
from torchbf.benchmarks import literal


def random_link():
    shapes = [(3, 4, 5), (5, 3), (3, 3, 2), (4, 3), (3, 3, 2)]
    return [gaussian(*shape, seed=seed) for seed, shape in enumerate(shapes)]


@pytest.mark.parametrize("scale", [1.0, 1e-9, 0.0])
def test_equation_6_whatever_a_combiner_columns_scale(scale):
    channel, *stages = random_link()
    plain = Design(*stages)
    combiner = plain.combiner.numpy()[..., : 2 if scale else 1]
    expected = literal.spectral_efficiency(channel.numpy(), plain.precoder.numpy(), combiner, 0.3)
    scaled = Design(*stages[:3], stages[3] * torch.tensor([1.0, scale], dtype=torch.float64))
    assert spectral_efficiency(channel, scaled, 0.3) == pytest.approx(expected)


def test_no_combiner_is_an_ideal_receiver():
    channel, *stages = random_link()
    design = Design(*stages[:2])
    expected = literal.spectral_efficiency(channel.numpy(), design.precoder.numpy(), np.eye(4))
    assert spectral_efficiency(channel, design) == pytest.approx(expected)


def test_user_rates_by_hand():
    channel = torch.tensor([[[2, 1j], [0, 3]]])
    rates = user_rates(channel, Design(None, torch.eye(2).cfloat()[None]), noise=3.0)
    assert rates.tolist() == pytest.approx([1.0, 2.0])


def test_one_design_is_scored_on_many_channels():
    _, *stages = random_link()
    channels, design = gaussian(6, 3, 4, 5), Design(*stages)
    expected = torch.stack([spectral_efficiency(channel, design) for channel in channels])
    torch.testing.assert_close(spectral_efficiency(channels, design), expected)


@pytest.mark.slow
def test_gradcheck():
    inputs = [x.requires_grad_() for x in (*random_link(), torch.tensor(0.7).double())]
    assert gradcheck(lambda h, *rest: spectral_efficiency(h, Design(*rest[:4]), rest[4]), inputs)
    assert gradcheck(lambda h, v, d: user_rates(h[:, :2], Design(v, d)), inputs[:3])


def test_bad_arguments_are_named():
    channel, *stages = random_link()
    design = Design(*stages)
    with pytest.raises(ValueError, match=r"design's precoder .* does not fit a channel of shape \(3, 5, 4\)"):
        spectral_efficiency(channel.mT, design)
    with pytest.raises(ValueError, match=r"design's precoder .* does not fit"):
        spectral_efficiency(channel[:1], design)
    with pytest.raises(ValueError, match="design has 2 streams for the channel's 4 users"):
        user_rates(channel, design)
    with pytest.raises(ValueError, match="noise must be positive"):
        spectral_efficiency(channel, design, 0.0)
    with pytest.raises(ValueError, match=r"design\.digital_combiner has NaN"):
        spectral_efficiency(channel, Design(*stages[:3], stages[3] * math.nan))
    channel[1, 2, 3] = math.inf
    with pytest.raises(ValueError, match=r"channel\[1, 2, 3\]"):
        spectral_efficiency(channel, design)
