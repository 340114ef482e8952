"""NumPy arrays and integer seeds, where tensors and generators are taken."""

import numpy as np
import pytest
import torch

import torchbf
from tests.helpers import assert_same_design, clustered, seeded


@pytest.mark.parametrize("model", [torchbf.ClusteredChannel(4, 2, 3), torchbf.Cell(4, 2, 3)])
def test_an_integer_is_a_generator_with_that_seed(model):
    expected = model.sample(2, seeded(7))
    for drawn in (model.sample(2, 7), model.sample(2, seed=7), model.sample_paths(2, seed=7).dense()):
        torch.testing.assert_close(drawn, expected)
    with pytest.raises(ValueError, match="not both"):
        model.sample(2, 7, seed=7)
    with pytest.raises(TypeError, match="seed must be an integer"):
        model.sample(2, 0.5)


def test_a_design_goes_to_arrays_and_back(tmp_path):
    design = torchbf.CoordinateDescent(2, torchbf.Frontend(3))(clustered().requires_grad_())
    arrays = design.numpy()
    np.testing.assert_allclose(arrays.precoder, arrays["analog_precoder"][:, None] @ arrays.digital_precoder)
    assert arrays.analog_combiner is None and "analog_combiner" not in arrays
    np.savez(tmp_path / "d.npz", **arrays)
    assert_same_design(torchbf.Design(**np.load(tmp_path / "d.npz")), design, 0)


@pytest.mark.parametrize("solver", [torchbf.FullyDigital(2), torchbf.MultiUserDigital("zf")])
@pytest.mark.parametrize(
    "stored",
    [
        np.asfortranarray,
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">c16"),
        lambda a: np.broadcast_to(a, a.shape),
    ],
)
def test_beamformers_take_arrays_however_they_lie_in_memory(solver, stored):
    channel, power = clustered(rx=2), torch.tensor([1.0, 2.0, 3.0])
    assert_same_design(solver(stored(channel.numpy()), power=power.numpy()), solver(channel, power))


@pytest.mark.parametrize("metric", [torchbf.spectral_efficiency, torchbf.user_rates, torchbf.stream_sinr])
def test_metrics_take_arrays(metric):
    channel, precoder, noise = clustered(rx=2), clustered(rx=2, seed=1).mH, torch.tensor([1.0, 2.0, 3.0])
    found = metric(channel.numpy(), torchbf.Design(None, precoder.numpy(force=True)), noise.numpy())
    torch.testing.assert_close(found, metric(channel, torchbf.Design(None, precoder), noise))
