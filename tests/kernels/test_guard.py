"""Choosing a GPU twin, and giving it up."""

import threading

import pytest
import torch

from tests.helpers import gaussian
from torchbf import kernels
from torchbf.functional.linalg import _eigh, _inverse_cholesky
from torchbf.kernels import trials
from torchbf.kernels.guard import Guard, OutOfRange

CPU = torch.device("cpu")


def guard(load, checked=True):
    def check(twin):
        trials.compare("inverse_cholesky", twin, _inverse_cholesky, CPU, torch.complex128)

    return Guard("inverse_cholesky", load, _inverse_cholesky, check if checked else None)


def positive(size):
    rows = gaussian(2 * size, size)
    return rows.mH @ rows


def missing():
    raise ImportError("no module named triton")


def beyond_seven(error):
    def twin(matrix):
        if matrix.shape[-1] > 7:
            raise error
        return _inverse_cholesky(matrix)

    return lambda: twin


@pytest.mark.parametrize(
    ("load", "cause"),
    [
        (missing, "no module"),
        (lambda: lambda matrix: _inverse_cholesky(matrix).conj(), "disagrees"),
        (lambda: lambda matrix: matrix * torch.nan, "disagrees"),
        (beyond_seven(RuntimeError("out of resources")), "resources"),
    ],
)
def test_a_faulty_twin_is_given_up_with_one_warning(load, cause):
    guarded, matrix = guard(load), positive(8)
    with pytest.warns(UserWarning, match=f"Triton kernel is not used for inverse_cholesky .*{cause}") as caught:
        results = [guarded(matrix) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(results, [_inverse_cholesky(matrix)] * 2)


@pytest.mark.filterwarnings("error")
def test_a_twin_is_checked_once_and_outlives_a_size_beyond_its_range():
    sizes, twin = [], beyond_seven(OutOfRange)()
    guarded = guard(lambda: lambda matrix: sizes.append(matrix.shape[-1]) or twin(matrix))
    for size in (8, 2):
        torch.testing.assert_close(guarded(positive(size)), _inverse_cholesky(positive(size)))
    assert sizes == [3, 7, 8, 2]


@pytest.mark.parametrize(("error", "checked"), [(torch.OutOfMemoryError, True), (RuntimeError, False)])
def test_a_full_device_and_a_forced_kernel_raise(error, checked):
    with pytest.raises(error):
        guard(beyond_seven(error("cause")), checked)(positive(8))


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
