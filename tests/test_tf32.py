"""With TF32, which GPUs may use for single-precision products, designs stay good and are not refused."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import seeded
from torchbf import ClusteredChannel, CoordinateDescent, Frontend, spectral_efficiency, transmit_power
from torchbf.budget import PER_SUBCARRIER
from torchbf.tensors import widen

SOLVER = CoordinateDescent(2, Frontend(4), Frontend(4), max_sweeps=3, backend="torch")


def ten_bits(tensor):
    if tensor.dtype == torch.complex64:
        return torch.complex(ten_bits(tensor.real), ten_bits(tensor.imag))
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.resolve_neg().contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class TF32(TorchDispatchMode):
    """Rounds the factors of a matrix product, as tensor cores do."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "bmm"):
            args = [ten_bits(argument) for argument in args]
        return func(*args, **(kwargs or {}))


def one_cluster(samples):
    return ClusteredChannel(16, 8, 4, num_clusters=1).sample_paths(samples, seeded())


def test_a_design_within_its_power_is_accepted():
    channel = one_cluster(64).dense()
    with TF32():
        design = SOLVER(channel, 0.5)
        assert design.precoder.abs().square().sum((-2, -1)).max() > 0.5 * 1.001, (
            "the case must be one that TF32 gets wrong"
        )
        PER_SUBCARRIER.check("it", design, 0.5)
        with pytest.raises(ValueError, match=r"transmits 1\.002 times the power"):
            PER_SUBCARRIER.check("it", design, 0.499)
    assert transmit_power(design.map(widen)).max() == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("as_paths", [False, True])
def test_the_rate_holds_at_50_db(as_paths):
    paths = one_cluster(8)
    channel = paths if as_paths else paths.dense()
    with TF32():
        design = SOLVER(channel, 1e5)
    rates = [spectral_efficiency(paths, each).mean().item() for each in (design, SOLVER(channel, 1e5))]
    assert rates[0] == pytest.approx(rates[1], rel=0.005)
