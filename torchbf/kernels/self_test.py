"""The self-test that each binary of a GPU twin must pass: what its results determine, and on which inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchbf.frontend import Frontend, shared_alphabet
from torchbf.kernels.agreement import SAMPLES, Arguments, Comparison, Part, compare, map_tensors
from torchbf.kernels.guard import Twin
from torchbf.kernels.thresholds import LOADING_EPSILONS, RANK_TOLERANCE

_FAINT = 1e-6  # the descent takes log(1 + x), which below this many bits is too coarse to hold to a share of itself
_CANCELLED = 1e-2  # a gradient below this share of the terms that it is the difference of is held to that share


def check(name: str, reference: Twin, twin: Twin, arguments: Arguments, results: Any) -> None:
    """Raise unless a twin has given the results of ``reference``, and does so on random input of these sizes too.

    The real input alone would let too much pass: it may be blocked, or a search may have nothing left to gain.
    """
    how = COMPARISONS[name]
    agreement = compare(how, reference, arguments, results, long_search=True)
    if agreement.holds:
        arguments = random_like(name, arguments)
        agreement = compare(how, reference, arguments, twin(*arguments))
    if not agreement.holds:
        raise ArithmeticError(f"it disagrees with the torch path by {agreement.error:.1e}")


def random_like(name: str, arguments: Arguments, samples: int = SAMPLES) -> Arguments:
    """Well-conditioned arguments for the same binary. A search is cut so short that rounding does not divert it."""
    how, generator = COMPARISONS[name], torch.Generator().manual_seed(0)

    def draw(like: Tensor, axes: int) -> Tensor:
        shape = (samples, *like.shape[like.ndim - axes :])
        values = torch.randn(shape, dtype=like.dtype, device="cpu", generator=generator)
        if not like.is_complex():
            values = 0.5 + values.abs()
        elif how.hermitian:
            values = values @ values.mH / shape[-1] + torch.eye(shape[-1], device="cpu") / 4
        return values.to(like.device)

    arguments = map_tensors(how, arguments, draw)
    return _SHORTENED[name](*arguments) if name in _SHORTENED else arguments


def _wired(analog: Tensor, frontend: Frontend) -> Tensor:
    return analog.sgn() * frontend.mask(analog.shape[-2], analog.device)


def _infeasibility(analog: Tensor, frontend: Frontend) -> Tensor:
    """For each sample, how far an entry lies from what its phase shifter can do."""
    nearest = torch.where(analog == 0, 1, analog)
    if frontend.phase_bits is not None:
        alphabet = shared_alphabet(frontend.phase_bits, analog.dtype, analog.device)
        nearest = alphabet[(analog.angle() * len(alphabet) / math.tau).nan_to_num().round().long() % len(alphabet)]
    return (analog - _wired(nearest, frontend)).abs().amax((-2, -1))


def _search(reached: Tensor, reported: Tensor, infeasibility: Tensor, floor: float = 0.0) -> list[Part]:
    """Two searches may end at different matrices. Each must be feasible, as good as it says, and as the other."""
    scale = reached.abs() + floor
    return [Part(reached, scale, True), Part(reported - reached, scale), Part(infeasibility, torch.ones_like(scale))]


def _descended(reference: Twin, arguments: Arguments, results: Any) -> list[Part]:
    (covariance, frontend, *_), (analog, history) = arguments, results
    loading = LOADING_EPSILONS * torch.finfo(covariance.dtype).eps * covariance.diagonal(0, -2, -1).real.sum(-1)
    gram = analog.mH @ (covariance.to(analog.dtype) @ analog + loading[:, None, None] * analog)
    reached = torch.linalg.slogdet(gram + torch.eye(gram.shape[-1], device=gram.device)).logabsdet / math.log(2)
    start = Part(history[:, 0], reached + _FAINT)
    return [*_search(reached, history[:, -1], _infeasibility(analog, frontend), _FAINT), start]


def _climbed(reference: Twin, arguments: Arguments, results: Any) -> list[Part]:
    (problem, start, frontend, _, momentum), (analog, rate) = arguments, results
    # A start that no step beats comes back as it was given.
    infeasibility = _infeasibility(analog, frontend.unquantised()).minimum((analog - start).abs().amax((-2, -1)))
    return _search(reference(problem, analog, frontend, (), momentum)[1], rate, infeasibility)


def _searched(reference: Twin, arguments: Arguments, results: Any) -> list[Part]:
    (problem, _, frontend, _, tenure), (analog, rate) = arguments, results
    return _search(reference(problem, analog, frontend, 0, tenure)[1], rate, _infeasibility(analog, frontend))


def _leverage(analog: Tensor) -> Tensor:
    """The most that the range of a matrix turns when one of its entries moves by 1, for each sample."""
    values = torch.linalg.svdvals(analog.nan_to_num())
    return 1 / torch.where(values.square() > RANK_TOLERANCE * values[:, :1].square(), values, math.inf).amin(-1)


def _cancelled(gradient: Tensor, terms: Tensor) -> Part:
    """At an optimum, or with as many chains as antennas, a gradient is nothing but the rounding of its terms."""
    return Part(gradient, gradient.abs().flatten(1).amax(-1) + _CANCELLED * terms)


def rate_and_slope(reference: Twin, arguments: Arguments, results: Any) -> list[Part]:
    """The parts of a rate and its gradient by the analog matrix, which is the second complex argument."""
    _, analog = (leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor) and leaf.is_complex())
    rate, gradient = results
    return [Part(rate), _cancelled(gradient, rate * _leverage(analog) / math.sqrt(analog.shape[-2]))]


def _differentiated(reference: Twin, arguments: Arguments, results: Any) -> list[Part]:
    view, analog, rate_grad, gradient_grad, _ = arguments
    leverage, size = _leverage(analog), view.flatten(1).norm(dim=-1).clamp(min=torch.finfo(torch.float64).tiny)
    rate = torch.log1p(size.square() / view.shape[-3])
    terms = rate * (rate_grad.abs() + leverage * gradient_grad.abs().amax((-2, -1))) / math.sqrt(analog.shape[-2])
    return [_cancelled(results[0], terms / size), _cancelled(results[1], terms * leverage)]


def _mixed(reference: Twin, arguments: Arguments, mixing: Tensor) -> list[Part]:
    gram, weights, total, *_ = arguments
    received = gram @ mixing
    signal = received.diagonal(0, -2, -1).abs().square()
    interference = (received - received.diagonal(0, -2, -1).diag_embed()).abs().square().sum(-1)
    rate = (weights.unsqueeze(-2) * torch.log1p(signal / (1 + interference))).sum(-1).mean(-1)
    powers = (mixing.conj() * received).real.sum((-2, -1))
    return [Part(rate, searched=True), Part(powers.mean(-1) if total else powers)]


def eigenspaces(reference: Twin, arguments: Arguments, results: Any) -> list[Part]:
    """The parts of eigenvalues and their vectors, whose phases are free."""
    values, vectors = results
    return [Part(values), Part(vectors * values.unsqueeze(-2) @ vectors.mH), Part(vectors.mH @ vectors)]


def _range(reference: Twin, arguments: Arguments, basis: Tensor) -> list[Part]:
    return [Part(basis @ basis.mH)]


COMPARISONS: dict[str, Comparison] = {
    # The descent loads the diagonal by its input's precision.
    "coordinate_descent": Comparison((2,), _descended, hermitian=True, widened=False),
    "rate_gradient": Comparison((3, 2), rate_and_slope),
    "rate_gradient_backward": Comparison((3, 2, 0, 2), _differentiated),
    "sum_rate_gradient": Comparison((3, 2, 1), rate_and_slope),
    "best_wmmse_mixing": Comparison((3, 1), _mixed, hermitian=True),
    "climb": Comparison((3, 1, 2), _climbed),
    "tabu_search": Comparison((3, 1, 2), _searched),
    "eigh": Comparison((2,), eigenspaces, hermitian=True),
    "leading_eigenvalues": Comparison((2,), hermitian=True),
    "inverse_cholesky": Comparison((2,), hermitian=True),
    "orthonormal_basis": Comparison((2, 0), _range),
}
"""For each GPU twin."""

_SHORTENED: dict[str, Callable[..., Arguments]] = {
    "coordinate_descent": lambda covariance, frontend, *_: (covariance, frontend, 2, 1e-4),
    "best_wmmse_mixing": lambda gram, weights, total, *_: (gram, weights, total, 2, 1e-5),
    "climb": lambda problem, analog, end, *_: (problem, _wired(analog, end), end, (0.3, 0.2), 0.5),
    "tabu_search": lambda problem, analog, end, _, tenure: (problem, _wired(analog, end), end, 3, tenure),
}
