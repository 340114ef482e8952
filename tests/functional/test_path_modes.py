"""The modes of a Multipath, which are found between bases of its steering vectors."""

import dataclasses

import pytest
import torch

from torchbf import ClusteredChannel, functional


@pytest.mark.parametrize("rays", [1, 3, 20])
@pytest.mark.parametrize("spread", [1.0, 1e-4, 1e-7, 0.0])
def test_they_equal_the_tensors_however_nearly_paths_coincide(rays, spread, monkeypatch):
    monkeypatch.delattr(torch.linalg, "qr")
    model = ClusteredChannel(48, 24, 2, num_clusters=1, num_rays=rays)
    paths = model.sample_paths(3, torch.Generator().manual_seed(0)).to(torch.complex128)
    steering = paths.tx_steering[..., :1] + spread * paths.tx_steering
    steering[1, :, -1] = 0
    paths = dataclasses.replace(paths, tx_steering=steering, gains=paths.gains * 1e-6)
    channel = paths.dense()
    expected = torch.linalg.svdvals(channel)[..., :4].square()
    slack = {"atol": 1e-11 * expected.max().item(), "rtol": 0}
    gains, vectors = functional.singular_modes(paths, 4, backend="torch")
    torch.testing.assert_close(gains, expected, **slack)
    torch.testing.assert_close(functional.mode_gains(paths, 4, backend="torch"), expected, **slack)
    torch.testing.assert_close(channel.mH @ channel @ vectors, vectors * gains.unsqueeze(-2), **slack)
    assert ((vectors.norm(dim=-2) - 1).abs()[gains > 1e-6 * expected.max()] < 1e-8).all()
