"""Choosing a GPU twin, and giving it up."""

import functools
import importlib
import threading

import pytest
import torch

from tests.helpers import gaussian
from torchbf import CoordinateDescent, Frontend, functional, kernels
from torchbf.functional.linalg import _eigh, _inverse_cholesky
from torchbf.kernels import self_test
from torchbf.kernels.guard import Guard, OutOfRange, declare


def guard(twin, checked=True):
    """A guard of a twin that has a binary for each size."""

    def launch(matrix):
        declare(matrix.shape[-1])
        return twin(matrix)

    check = functools.partial(self_test.check, "inverse_cholesky", _inverse_cholesky)
    return Guard("inverse_cholesky", lambda: launch, _inverse_cholesky, check if checked else None)


def positive(size, samples=5):
    rows = gaussian(samples, 2 * size, size)
    return rows.mH @ rows


def raising(error):
    def twin(matrix):
        raise error

    return twin


def wrong_at_the_end(matrix):
    result = _inverse_cholesky(matrix)
    result[4:] = 0
    return result


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda matrix: _inverse_cholesky(matrix).conj(), "disagrees"),
        (lambda matrix: _inverse_cholesky(matrix) * 1.0001, "disagrees"),
        (lambda matrix: matrix * torch.nan, "disagrees"),
        (wrong_at_the_end, "disagrees"),
        (raising(RuntimeError("out of resources")), "resources"),
    ],
)
def test_only_the_faulty_binary_is_given_up_and_with_one_warning(fault, cause):
    sizes = []

    def twin(matrix):
        sizes.append(matrix.shape[-1])
        return (fault if sizes[-1] == 64 else _inverse_cholesky)(matrix)

    guarded = guard(twin)
    guarded(positive(4))
    with pytest.warns(UserWarning, match=f"Triton kernel is not used for inverse_cholesky .*{cause}") as caught:
        for size in (64, 64, 4):
            torch.testing.assert_close(guarded(positive(size)), _inverse_cholesky(positive(size)))
    assert len(caught) == 1 and sizes == [4, 4, 64, 4]


@pytest.mark.parametrize("first", [torch.eye(3), torch.full((3, 3), torch.nan)])
def test_a_first_input_that_shows_nothing_lets_no_faulty_binary_pass(first):
    guarded = guard(lambda matrix: _inverse_cholesky(matrix).conj())
    with pytest.warns(UserWarning, match="disagrees"):
        guarded(first.to(torch.complex128))


def test_a_twin_that_cannot_be_loaded_is_given_up_with_one_warning():
    guarded = Guard("eigh", lambda: importlib.import_module("no_triton"), _eigh, lambda *_: None)
    with pytest.warns(UserWarning, match="No module named") as caught:
        for size in (2, 3):
            torch.testing.assert_close(guarded(positive(size)), _eigh(positive(size)))
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_each_binary_is_checked_once_and_outlives_bad_input_and_sizes_beyond_the_range():
    calls = []

    def twin(matrix):
        calls.append(tuple(matrix.shape[:2]))
        if matrix.shape[-1] > 7:
            raise OutOfRange
        return _inverse_cholesky(matrix)

    guarded = guard(twin)
    with pytest.raises(RuntimeError, match="square"):
        guarded(gaussian(1, 3, 2))
    for size, samples in ((8, 5), (2, 5), (2, 9), (3, 5)):
        torch.testing.assert_close(guarded(positive(size, samples)), _inverse_cholesky(positive(size, samples)))
    assert calls == [(1, 3), (5, 8), (5, 2), (3, 2), (9, 2), (5, 3), (3, 3)]


@pytest.mark.parametrize(("error", "checked"), [(torch.OutOfMemoryError, True), (RuntimeError, False)])
def test_a_full_device_and_a_forced_kernel_raise(error, checked):
    with pytest.raises(error):
        guard(raising(error("cause")), checked)(positive(8))


@pytest.mark.slow
def test_the_check_runs_each_binary_that_a_solve_launches(monkeypatch):
    """Binaries are told apart as Triton's own launcher does it."""
    jit = pytest.importorskip("triton.runtime.jit")
    from triton.backends.compiler import GPUTarget
    from triton.compiler import make_backend

    backend, launcher = make_backend(GPUTarget("cuda", 80, 32)), importlib.import_module("torchbf.kernels.gpu.launch")
    launched, checked, retried = [], set(), set()

    def run(kernel, programs, arguments, constants):
        bind = jit.create_function_from_signature(kernel.signature, kernel.params, backend)
        launched.append(f"{kernel.__name__} {bind(*arguments, **constants)[1:]}")

    def check(name, twin, arguments, results):
        checked.add(launched[-1])
        twin(*self_test.random_like(name, arguments))
        retried.add(launched[-1])

    @functools.cache
    def guarded(name, reference, *_):
        return Guard(name, lambda: kernels._gpu_twin(name), reference, functools.partial(check, name))

    monkeypatch.setattr(launcher, "run", run)
    monkeypatch.setattr(kernels, "_guarded", guarded)
    for samples, dtype in ((1, torch.complex64), (16, torch.complex64), (5, torch.complex128)):
        channel = torch.empty(samples, 64, 32, 64, dtype=dtype, device="meta")
        CoordinateDescent(2, Frontend(4), Frontend(4))(channel)
        functional.capacity(channel, 2)
        functional.rate_gradient(channel, channel[:, 0, :4].mT, 1 + samples % 2, power_constraint="total")
        functional.orthonormal_basis(channel.flatten()[1:129].view(32, 4))
    assert set(launched) == checked == retried and len(checked) > 8


def test_cuda_tensors_get_the_checked_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "_is_untraced", lambda _: True)
    with torch._subclasses.FakeTensorMode():
        matrix = torch.empty(3, 3, dtype=torch.complex64, device="cuda")
    first, second, forced = (kernels.find("eigh", way, matrix, reference=_eigh) for way in ("auto", "auto", "triton"))
    assert first is second and first._check is not None and forced._check is None
    assert kernels.find("covariance", "auto", matrix) is None
    with kernels.default_backend("torch"):
        assert kernels.find("eigh", "auto", matrix, reference=_eigh) is None


def test_the_default_backend_is_for_one_thread_and_context():
    matrix, elsewhere = positive(2), []
    with kernels.default_backend("triton"), kernels.default_backend("auto"):
        assert [kernels.gpu_backend(way, matrix) for way in ("auto", "torch")] == ["triton", None]
        thread = threading.Thread(target=lambda: elsewhere.append(kernels.gpu_backend("auto", matrix)))
        thread.start()
        thread.join()
    assert elsewhere == [None] and kernels.gpu_backend("auto", matrix) is None
