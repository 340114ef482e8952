"""The Triton kernels against the torch path: on a GPU if there is one, and otherwise in Triton's interpreter."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch

from tests.helpers import gaussian
from torchbf import Frontend, functional, kernels
from torchbf.benchmarks.bench import in_fresh_process
from torchbf.benchmarks.kernel_calls import Sizes, kernel_calls
from torchbf.functional import linalg
from torchbf.kernels import agreement, self_test
from torchbf.kernels.thresholds import RANK_TOLERANCE, WMMSE_ITERATIONS

pytest.importorskip("triton")
pytestmark = pytest.mark.slow

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def covariances(antennas):
    """A generic one, a zero one, one of rank one at 60 dB, and a faint one."""
    rows = gaussian(4, 6, antennas) * torch.tensor([1, 0, 1e3, 1e-2])[:, None, None]
    rows[2, 1:] = 0
    return (rows.mH @ rows).to(DEVICE)


def views(rows, antennas):
    """One sample, whose subcarriers are generic, blocked, of rank one at 40 dB, and faint."""
    view = gaussian(1, 4, rows, antennas) * torch.tensor([1, 0, 1e2, 1e-3])[:, None, None]
    view[:, 2, 1:] = 0
    return view.to(DEVICE)


def phases(antennas, chains):
    return gaussian(1, antennas, chains, seed=1).sgn().to(DEVICE)


def descent(antennas, frontend, dtype):
    def case(backend):
        covariance = covariances(antennas).to(dtype)
        analog, history = functional.coordinate_descent_history(
            covariance, frontend, max_sweeps=2, tolerance=0.02, backend=backend
        )
        # At rank one the columns after the first are free, so only the objective is determined.
        return analog[[0, 1, 3]], history

    return case


def eigenpairs(backend):
    values, vectors = linalg.eigh(covariances(3))
    return values, vectors @ vectors.mH, vectors * values.unsqueeze(-2) @ vectors.mH


def split_eigenpairs(backend):
    """A matrix so large that two programs share its vectors, and so sparse that one sweep does."""
    matrix = torch.diag(torch.arange(33.0)).to(DEVICE, torch.complex128)
    matrix[32, 1], matrix[1, 32] = 9j, -9j
    values, vectors = linalg.eigh(matrix)
    return values, vectors * values @ vectors.mH


def leading_gains(backend):
    """Each is held to its own subcarrier's largest. The last one's Gram matrix is diagonal, with a repeated value."""
    channel = torch.cat([views(4, 5), torch.eye(4, 5, device=DEVICE)[None, None]], 1)
    scales = channel.abs().square().sum((-2, -1)).clamp(min=1e-30)
    return [functional.mode_gains(channel, 2, backend=backend) / scales.unsqueeze(-1)]


def log_determinant(backend):
    rows = gaussian(2, 2, 3).to(DEVICE).requires_grad_()
    value = linalg.shifted_log2det(rows.mH @ rows)
    (slope,) = torch.autograd.grad(value.sum(), rows, create_graph=True)
    return value, slope, *torch.autograd.grad(slope.abs().sum(), rows)


def training(backend):
    view, analog = views(2, 3).requires_grad_(), phases(3, 2).requires_grad_()
    rate, gradient = functional.rate_gradient(view.mH.mH, analog, 1, backend=backend)
    return rate, gradient, *torch.autograd.grad((rate + (gradient * phases(3, 2).flip(1)).real).sum(), (view, analog))


def climb(backend):
    objective = functional.RateObjective(views(2, 5), 2, None, "total", backend)
    return functional.climb(objective, phases(5, 2), Frontend(2, "partial"), [0.5, 3.0], 0.6)


def search(backend):
    weights = torch.tensor([1.0, 2.0], dtype=torch.float64, device=DEVICE)
    objective = functional.RateObjective(views(2, 5), 0, weights, "total", backend)
    return functional.tabu_search(objective, phases(5, 2), Frontend(2, "partial", 3), 1)


def wmmse(users, subcarriers, **settings):
    def case(backend):
        # The first two users are nearly parallel, so the second start wins; the last has no weight.
        channel = views(users, 3)[:, :subcarriers] * 10
        channel[..., 1, :] = channel[..., 0, :] + channel[..., 1, :] / 50
        weights = torch.linspace(2, 0, users, device=DEVICE)
        return [functional.multi_user_precoder(channel, weights=weights, backend=backend, **settings)]

    return case


def long_array(backend):
    objective = functional.RateObjective(views(1, 130)[:, :1], 1, backend=backend)
    return functional.tabu_search(objective, phases(130, 1), Frontend(1, phase_bits=1), 2)


CASES = {
    "descent": descent(5, Frontend(3), torch.complex128),
    "descent on subarrays": descent(5, Frontend(3, "partial", 2), torch.complex128),
    "descent with fine phases": descent(2, Frontend(1, phase_bits=6), torch.complex128),
    "descent on one antenna": descent(1, Frontend(1), torch.complex128),
    "wmmse until it stops": wmmse(4, 4, tolerance=1e-2),
    "wmmse with a total power": wmmse(4, 4, power_constraint="total", max_iterations=1),
    "wmmse with greedy selection": wmmse(7, 1, max_iterations=0),
    **{
        case.__name__: case
        for case in (eigenpairs, split_eigenpairs, leading_gains, log_determinant, training, climb, search, long_array)
    },
}


@contextlib.contextmanager
def quick_interpreter():
    """The interpreter, without patching the language anew in each call of a device function: most of its time."""
    from triton.runtime import interpreter

    patch, patched = interpreter._patch_lang, set()

    def once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            patch(function)
        return SimpleNamespace(restore=lambda: None)

    with mock.patch.object(interpreter, "_patch_lang", once), np.errstate(all="ignore"):
        yield


def differences():
    """For each case, the largest error of the kernels as a share of the largest entry."""

    def on(backend, case):
        with kernels.default_backend(backend):
            return case(backend)

    with quick_interpreter():
        pairs = {name: list(zip(on("triton", case), on("torch", case), strict=True)) for name, case in CASES.items()}
    return {name: max(((a - b).abs().max() / b.abs().max()).item() for a, b in pair) for name, pair in pairs.items()}


def single_precision_calls():
    """Calls with several blocks of matrices or subcarriers, columns that coincide, and nearly parallel users."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, dtype=torch.complex64, generator=generator).to(DEVICE)

    def gram(rows):
        return rows.mH @ rows

    for frontend in (Frontend(3), Frontend(3, "partial", 2)):
        yield "coordinate_descent", gram(draw(2, 9, 7)), frontend, 2, 1e-4
    for matrices in (gram(draw(19, 6, 3)), gram(draw(2, 14, 7))):
        yield "eigh", matrices
        yield "inverse_cholesky", matrices
    yield "leading_eigenvalues", gram(draw(19, 6, 3)), 1
    view, analog, columns = draw(2, 9, 3, 7) / 2, draw(2, 7, 3).sgn(), draw(1, 2, 4, 3) * 3
    analog[1, :, 2] = analog[1, :, 0]
    columns[:, 1] = columns[:, 1, :, :1] + columns[:, 1] / 100
    levels, weights = draw(2).abs().double(), 1 + draw(2, 3).abs().double()
    yield "orthonormal_basis", analog, levels, RANK_TOLERANCE
    yield "rate_gradient", view, analog, 2, False
    yield "rate_gradient_backward", view, analog, levels, draw(2, 7, 3), 2
    yield "sum_rate_gradient", view, analog, weights, WMMSE_ITERATIONS, False
    yield "best_wmmse_mixing", gram(columns), weights[:1], False, 1, 1e-5
    for users in (None, weights[:1]):
        problem = (view[:1, :2], users, 2, WMMSE_ITERATIONS, False)
        yield "climb", problem, analog[:1], Frontend(3), (0.3, 0.2), 0.5
        yield "tabu_search", problem, analog[:1], Frontend(3, phase_bits=2), 2, 2


def refused():
    """The twins that fail the guard's comparison, or are left out of it."""
    from torchbf.kernels import gpu

    references = {one.name: one.reference for one in kernel_calls(Sizes(4, 4, 1, samples=1), torch.device("cpu"))}
    failures, left_out = [], set(gpu.__all__)
    with quick_interpreter(), kernels.default_backend("torch"):
        for name, *arguments in single_precision_calls():
            left_out.discard(name)
            results = getattr(gpu, name)(*arguments)
            found = agreement.compare(self_test.COMPARISONS[name], references[name], tuple(arguments), results)
            if not (found.holds and found.error < 1e-3):
                failures.append(name)
    return [*failures, *left_out]


def in_triton(function):
    # Triton reads this once, as it is imported, so each use of it runs in a process of its own.
    return in_fresh_process(function, TRITON_INTERPRET=str(int(DEVICE == "cpu")))


def test_kernels_equal_the_torch_path_on_degenerate_channels():
    assert in_triton(differences) == pytest.approx(dict.fromkeys(CASES, 0), abs=1e-8)


def test_the_guard_accepts_every_kernel():
    assert in_triton(refused) == []
