"""What the GPU's path costs the host, followed on meta tensors and with the kernels' results stood in for."""

import pytest
import torch

import torchbf
from tests.helpers import gaussian
from torchbf import Frontend, functional
from torchbf.benchmarks import operations
from torchbf.benchmarks.counting import OperationCounter, count

pytest.importorskip("triton")
pytestmark = pytest.mark.slow


def meta_channel(module, samples):
    sizes = (32, 4, 64) if module.multi_user else (64, 32, 64)
    return torch.empty(samples, *sizes, dtype=torch.complex64, device="meta")


@pytest.mark.parametrize("name", operations.TARGETED)
def test_launches_keep_their_bound_at_any_batch_size(name):
    make, target = operations.TARGETED[name]
    module = make()
    small, large = (count(lambda n=n: module(meta_channel(module, n))) for n in (2, 100_000))
    assert small.launches == large.launches and not large.waits
    assert 0 < large.launches.total() <= target
    assert not [operation for operation in large.launches if "linalg" in operation and "norm" not in operation]


@pytest.mark.parametrize("name", ["`RateAscent`, subarrays", "`MultiUserRateAscent`"])
def test_checking_every_argument_keeps_the_waits_within_their_bound(name):
    module = operations.TARGETED[name][0]()
    module.effort = 0.01
    channel, levels = gaussian(2, 2, 4, 8), torch.ones(2)
    options = {"weights": torch.ones(2, 4)} if module.multi_user else {}
    assert 0 < count(lambda: module(channel, levels, levels, **options)).waits.total() <= operations.MAX_WAITS


@pytest.mark.parametrize(("backend", "auto_is_triton"), [("triton", False), ("torch", True)])
def test_a_solvers_backend_holds_for_its_inner_calls(backend, auto_is_triton, monkeypatch):
    monkeypatch.setattr(torchbf.kernels, "_has_triton", lambda: auto_is_triton)
    module = (
        torchbf.EigenPhase(2, Frontend(4), backend=backend)
        if auto_is_triton
        else torchbf.RateAscent(2, Frontend(4), backend=backend)
    )
    with OperationCounter() as counter:
        module(meta_channel(module, 2))
    assert counter.waits["_linalg_eigh"] == (3 if auto_is_triton else 0)


def test_a_training_step_keeps_its_bounds():
    from torchbf_training.launches import count_step

    launches, waits = count_step()
    assert 1000 < launches <= operations.TRAINING_LAUNCHES and 0 < waits <= operations.MAX_WAITS


def test_sizes_beyond_a_kernel_take_the_torch_path():
    def launched(chains):
        view, analog = (torch.empty(s, dtype=torch.complex64, device="meta") for s in ((2, 3, 4, 70), (2, 70, chains)))
        counter = count(lambda: functional.rate_gradient(view, analog, 2))
        return {name for name in counter.launches if "triton" in name or "linalg" in name}

    assert [launched(chains) for chains in (16, 17, 65)] == [{"triton ascend"}, {"triton decompose"}, {"_linalg_eigh"}]


def test_a_matrix_that_does_not_fit_the_channel_never_reaches_a_kernel():
    view, analog = (torch.empty(s, dtype=torch.complex64, device="meta") for s in ((2, 3, 4, 7), (2, 6, 2)))
    with pytest.raises(ValueError, match="differ in antennas"):
        functional.rate_gradient(view, analog, 2)


@pytest.mark.parametrize("dense", [True, False])
def test_the_capacity_finds_no_vectors_and_calls_no_library_decomposition(dense):
    paths = torchbf.ClusteredChannel().sample_paths(2, device="meta")
    counter = count(lambda: functional.capacity(paths.dense() if dense else paths, 2))
    decompositions = {name for name in counter.launches if "triton" in name or "linalg" in name}
    assert decompositions == {"triton bracket"} | (set() if dense else {"triton invert"})


@pytest.mark.parametrize("variant", ["manifold", "phase-extraction"])
def test_altmin_waits_only_for_its_input_and_ends_where_the_cpu_does(variant):
    module, channel, designs = torchbf.AltMin(1, Frontend(2), variant=variant), gaussian(2, 2, 2, 4), []
    module.max_iterations, module.tolerance = 6, 0.1
    assert count(lambda: designs.append(module(channel))).waits.total() == 1
    with torchbf.kernels.default_backend("torch"):
        torch.testing.assert_close(designs[-1].precoder, module(channel).precoder)
