"""The GPU path, as far as it can be checked with or without a GPU."""

import importlib.util

import pytest
import torch

from tests.helpers import gaussian
from torchbf import Frontend, functional, kernels
from torchbf.experiments.benchmarks.bench import in_fresh_process
from torchbf.experiments.benchmarks.operations import count_kernel_path
from torchbf.functional.analog import _descend
from torchbf.kernels.guard import GuardedDescent

needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="Triton is not installed")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
# Triton reads this once, as it is imported, so each use of it runs in a process of its own.
INTERPRET = {"TRITON_INTERPRET": str(int(DEVICE == "cpu"))}


def covariances(antennas):
    """A generic one, a zero one, one of rank one at 60 dB, and a faint one."""
    rows = gaussian(4, 6, antennas) * torch.tensor([1, 0, 1e3, 1e-2])[:, None, None]
    rows[2, 1:] = 0
    return (rows.mH @ rows).to(DEVICE)


def differences_from_torch():
    differences = []
    for antennas, frontend, dtype in [
        (7, Frontend(3), torch.complex128),
        (7, Frontend(3, "partial"), torch.complex64),
        (5, Frontend(2, phase_bits=1), torch.complex128),
        (9, Frontend(4, "partial", 2), torch.complex128),
        (4, Frontend(1, phase_bits=6), torch.complex64),
        (1, Frontend(1), torch.complex128),
    ]:
        covariance = covariances(antennas).to(dtype)
        fast, plain = (
            functional.coordinate_descent_history(covariance, frontend, max_sweeps=4, tolerance=0.02, backend=backend)
            for backend in ("triton", "torch")
        )
        # At rank one the columns after the first are free, so only the objective is determined.
        differences += [
            (fast[0] - plain[0])[[0, 1, 3]].abs().max().item(),
            ((fast[1] - plain[1]).abs() / (1 + plain[1])).max().item(),
        ]
    return differences


def guard_accepts_the_kernel():
    guarded = GuardedDescent(lambda: kernels._gpu_twin("coordinate_descent"), _descend)
    guarded(covariances(3), Frontend(2), 1, 0.0)
    return guarded._chosen is not _descend


def binary_sizes(capability):
    import triton
    from triton.backends.compiler import GPUTarget

    from torchbf.kernels.gpu.analog import descend, specialization

    sizes = []
    for pointer, frontend, antennas in [("*fp32", Frontend(4), 64), ("*fp64", Frontend(3, "partial", 2), 11)]:
        constants = specialization(frontend, antennas)
        options = {"num_warps": constants.pop("num_warps")}
        kinds = [pointer] * 3 + ["*i32", "*fp64", "*fp64", "i32", "i32"] + ["constexpr"] * len(constants)
        source = triton.compiler.ASTSource(descend, dict(zip(descend.arg_names, kinds, strict=True)), constants)
        sizes.append(
            len(triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options).asm["cubin"])
        )
    return sizes


@needs_triton
def test_kernel_equals_the_torch_path():
    assert max(in_fresh_process(differences_from_torch, **INTERPRET)) < 1e-6


@needs_triton
def test_the_guard_accepts_the_kernel():
    assert in_fresh_process(guard_accepts_the_kernel, **INTERPRET)


@needs_triton
@pytest.mark.parametrize("capability", [80, 90])
def test_kernel_builds(capability, tmp_path):
    assert min(in_fresh_process(binary_sizes, capability, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))) > 0


@needs_triton
def test_a_solve_takes_at_most_500_operations_at_any_batch_size():
    small, large = (in_fresh_process(count_kernel_path, samples, DEVICE, 0, **INTERPRET) for samples in (2, 9))
    assert small == large
    assert small[0] <= 500


def missing():
    raise ImportError("no module named triton")


def wrong():
    return lambda *arguments: [-result for result in _descend(*arguments)]


def breaks_on_large_input():
    def twin(covariance, *settings):
        if covariance.shape[-1] > 7:
            raise RuntimeError("out of resources")
        return _descend(covariance, *settings)

    return twin


@pytest.mark.parametrize(
    ("load", "cause"), [(missing, "no module"), (wrong, "disagrees"), (breaks_on_large_input, "resources")]
)
def test_the_guard_falls_back_with_one_warning(load, cause):
    guarded, arguments = GuardedDescent(load, _descend), (covariances(8), Frontend(2), 2, 0.0)
    with pytest.warns(UserWarning, match=f"Triton kernel is not used .*{cause}") as caught:
        results = [guarded(*arguments) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(results, [_descend(*arguments)] * 2)


def test_cuda_tensors_get_the_guarded_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "_is_plain", lambda _: True)
    with torch._subclasses.FakeTensorMode():
        covariance = torch.empty(3, 3, dtype=torch.complex64, device="cuda")
    first, second = (kernels.find("coordinate_descent", "auto", covariance, reference=_descend) for _ in range(2))
    assert isinstance(first, GuardedDescent) and first is second
    assert kernels.find("covariance", "auto", covariance) is None
