"""A call of every kernel at given sizes, with the torch form that it must agree with."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbf import functional
from torchbf.budget import budget_of
from torchbf.channels.multipath import CHANNEL_AXES
from torchbf.frontend import Frontend
from torchbf.functional import altmin, descent, gradients, linalg, multi_user
from torchbf.functional.mimo.wmmse import at_unit_power, mimo_wmmse
from torchbf.functional.subspace_rate import subspace_rate
from torchbf.hardware import steps
from torchbf.kernels import self_test
from torchbf.kernels.agreement import Arguments, Comparison, Part
from torchbf.kernels.problem import MimoProblem, Problem, Turn
from torchbf.kernels.thresholds import RANK_TOLERANCE, WMMSE_ITERATIONS
from torchbf.kinds.analog_rates import MIMO_ITERATIONS, MimoObjective, unflatten
from torchbf.kinds.link import Link
from torchbf.memory import check_array
from torchbf.tensors import widen


@dataclass(frozen=True)
class Sizes:
    """A link, and the samples in a batch. Without ``phase_bits`` the tabu search has two."""

    antennas: int = 64
    rx_antennas: int = 32
    subcarriers: int = 64
    chains: int = 4
    streams: int = 2
    users: int = 4
    samples: int = 16
    phase_bits: int | None = None
    dtype: torch.dtype = torch.complex64

    def check_fit(self) -> None:
        """Refuse sizes whose input does not fit. It is drawn on the CPU, whatever the device."""
        band, size = (self.samples, self.subcarriers), self.dtype.itemsize
        check_array("the channel", (*band, max(self.rx_antennas, self.users), self.antennas), CHANNEL_AXES, size)
        check_array("the covariance", (self.samples, self.antennas, self.antennas), "antennas, antennas", 48)
        check_array("the users' overlap", (*band, self.users, self.users), "subcarriers, users, users", 32)


class KernelCall(NamedTuple):
    """The twin ``name``, and what it is given. ``setting`` tells several calls of one twin apart."""

    name: str
    reference: Callable[..., Any]
    arguments: Arguments
    comparison: Comparison
    setting: str = ""


def kernel_calls(sizes: Sizes, device: torch.device) -> Iterator[KernelCall]:
    """Seeded, well-conditioned calls of the twins of both the CPU and the GPU. Searches take a few steps only."""
    yield from _with_self_tests(sizes, device)
    yield from _of_the_cpu(sizes, device)


def _with_self_tests(sizes: Sizes, device: torch.device) -> Iterator[KernelCall]:
    """The twins that a GPU has, with the random input of the guard's own self-test."""

    def shaped(*shape: int, dtype: torch.dtype = sizes.dtype) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=device)

    def call(name: str, reference: Callable[..., Any], *like: Any, setting: str = "") -> KernelCall:
        arguments = self_test.random_like(name, like, sizes.samples)
        return KernelCall(name, reference, arguments, self_test.COMPARISONS[name], setting)

    band, antennas, chains, streams, users = sizes.subcarriers, sizes.antennas, sizes.chains, sizes.streams, sizes.users
    view, downlink, analog = shaped(band, chains, antennas), shaped(band, users, antennas), shaped(antennas, chains)
    level, weights = shaped(dtype=torch.float64), shaped(users, dtype=torch.float64)
    frontend, quantised = (Frontend(chains, phase_bits=bits) for bits in (sizes.phase_bits, sizes.phase_bits or 2))
    rank = min(antennas, sizes.rx_antennas)
    small, modes = (shaped(size, size, dtype=torch.complex128) for size in (chains, rank))

    yield call("coordinate_descent", descent._descend, shaped(antennas, antennas), frontend)
    yield call("orthonormal_basis", linalg._orthonormal_basis, analog, level, RANK_TOLERANCE)
    yield call("eigh", linalg._eigh, small, setting="chains")
    yield call("eigh", linalg._eigh, shaped(antennas, antennas, dtype=torch.complex128), setting="antennas")
    yield call("leading_eigenvalues", linalg._leading_eigenvalues, modes, streams)
    yield call("inverse_cholesky", linalg._inverse_cholesky, small)
    yield call("rate_gradient", gradients._rate_gradient, view, analog, streams, False)
    yield call("rate_gradient_backward", gradients._rate_gradient_backward, view, analog, level, analog, streams)
    yield call("sum_rate_gradient", gradients._sum_rate_gradient, downlink, analog, weights, WMMSE_ITERATIONS, False)
    gram = shaped(band, users, users, dtype=torch.complex128)
    yield call("best_wmmse_mixing", multi_user.best_wmmse_mixing, gram, weights, False)
    problems = {
        "one user": (view, None, streams, 0, False),
        "several users": (downlink, weights, 0, WMMSE_ITERATIONS, False),
    }
    for setting, problem in problems.items():
        yield call("climb", steps._climb_flat, problem, analog, Frontend(chains), setting=setting)
        yield call("tabu_search", steps._tabu_search_flat, problem, analog, quantised, 0, 1, setting=setting)


def _of_the_cpu(sizes: Sizes, device: torch.device) -> Iterator[KernelCall]:
    """The twins that only the CPU has."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randn(sizes.samples, *shape, dtype=sizes.dtype, device="cpu", generator=generator).to(device)

    def call(name: str, reference: Callable[..., Any], axes: tuple[int, ...], *arguments: Any) -> KernelCall:
        return KernelCall(name, reference, arguments, Comparison(axes))

    band, tx, rx = sizes.subcarriers, sizes.antennas, sizes.rx_antennas
    chains, streams, users = sizes.chains, sizes.streams, sizes.users
    channel, precoder, combiner = draw(band, rx, tx), draw(tx, chains).sgn(), draw(rx, min(rx, chains)).sgn()
    level, weights = 1 + widen(draw().abs()), 1 + widen(draw(users).abs())
    effective, received = draw(band, rx, chains), draw(band, rx, streams)

    yield call("covariance", _covariance, (3, 0), channel, level.to(sizes.dtype.to_real()), False)
    yield call("effective_channel", functional.effective_channel, (3, 2), channel, precoder)
    yield call("combined_channel", functional.combined_channel, (3, 2), channel, combiner)
    yield call("apply_digital", functional.apply_digital, (3, 3), channel, draw(band, tx, streams))
    yield call("digital_precoder", _digital, (3, 2, 0, 0), effective, precoder, streams, level, level, False)
    yield call("mmse_combiner", functional.mmse_combiner, (3, 2, 0), received, combiner, level)
    yield call("mode_gains", functional.mode_gains, (3,), channel, streams)
    yield KernelCall("singular_triplets", _triplets, (channel, streams), Comparison((3,), _leading_part))
    rows, pairs = draw(tx, tx), Comparison((2,), self_test.eigenspaces, hermitian=True)
    yield KernelCall("leading_eigenpairs", _eigenpairs, (rows @ rows.mH, chains), pairs)
    arguments: Arguments = (widen(received), widen(draw(band, rx, streams)), True)
    yield KernelCall("subcarrier_rates", _rates_and_gradients, arguments, Comparison((3, 3), _joined))
    target = functional.singular_vectors(channel, streams, backend="torch")[1]
    yield call("extract_phases", _extracted, (3, 2), target, widen(precoder), Frontend(chains), 3, 1e-5)
    downlink = draw(band, users, chains)
    yield call("wmmse", _wmmse, (3, 2, 0, 0, 1), downlink, precoder, level, level, weights, False, 2, 1e-5)
    white = widen(draw(band, users, streams, chains))
    start = at_unit_power(widen(draw(band, chains, users * streams)), budget_of(False))
    yield call("mimo_wmmse", _mimo_wmmse, (4, 3, 1), white, start, weights, False, 2, 1e-5)
    problem = MimoProblem(draw(band, users * streams, tx), weights, streams, MIMO_ITERATIONS, False, False)
    yield KernelCall(
        "mimo_gradient", _mimo_gradient, (problem, precoder), Comparison((3, 1, 2), self_test.rate_and_slope)
    )
    view, sizes_and_momenta = draw(band, chains, tx), (draw(2).abs() / 4, draw(2).abs() / 4)
    arguments = (view, None, streams, 0, False), precoder, Frontend(chains), *sizes_and_momenta
    yield call("take_steps", _stepped, (3, 1, 2, 1, 1), *arguments)
    turns = [
        Turn(False, Frontend(chains), slice(None, None, 2), (0.2, 0.1), 0.5),
        Turn(True, Frontend(combiner.shape[-1]), slice(None), (0.2, 0.1), 0.5),
    ]
    arguments = channel, precoder, combiner, level, streams, False, turns
    yield KernelCall("take_turns", _turned, arguments, Comparison((3, 2, 2, 0), _final_rate))


def _stepped(problem: Problem, analog: Tensor, frontend: Frontend, sizes: Tensor, momenta: Tensor) -> Tensor:
    objective, previous = unflatten(problem), analog
    for size, momentum in zip(sizes.T[..., None, None], momenta.T[..., None, None], strict=True):
        analog, previous = steps.ascent_step(analog, previous, objective(analog)[1], frontend, size, momentum), analog
    return analog


def _turned(channel: Tensor, precoder: Tensor, combiner: Tensor, snr: Tensor, *terms: Any) -> tuple[Tensor, ...]:
    (streams, total, turns), ends = terms, [precoder, combiner]
    for receives, frontend, subcarriers, *climb in turns:
        link = Link(channel[:, subcarriers], snr, streams, None, budget_of(total).name)
        objective = link.receiver(ends[0]) if receives else link.transmitter(ends[1])
        ends[receives], rate = steps.climb(objective, ends[receives], frontend, *climb)
    return *ends, rate


def _final_rate(reference: Callable[..., Any], arguments: Arguments, results: Any) -> list[Part]:
    """Where an end has as many chains as antennas, rounding alone decides which of its matrices is the best."""
    return [Part(results[-1])]


def _covariance(channel: Tensor, amplitude: Tensor, receive: bool) -> Tensor:
    of = functional.receive_covariance if receive else functional.transmit_covariance
    return of(channel, amplitude.square() * channel.shape[-3])


def _digital(*arguments: Any) -> Tensor:
    return functional.digital_precoder(*arguments[:-1], power_constraint=budget_of(arguments[-1]).name)


def _triplets(channel: Tensor, count: int) -> tuple[Tensor, ...]:
    gains, right = functional.singular_modes(channel, count)
    return gains, widen(channel) @ right * gains.rsqrt().unsqueeze(-2), right


def _leading_part(reference: Callable[..., Any], arguments: Arguments, results: Any) -> list[Part]:
    gains, left, right = results
    return [Part(gains), Part(left @ right.mH)]


def _eigenpairs(matrix: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return linalg.leading_eigenpairs(widen(matrix), count)


def _rates_and_gradients(received: Tensor, combiner: Tensor, wanted: bool) -> tuple[Tensor, ...]:
    with torch.enable_grad():
        inputs = received.detach().requires_grad_(), combiner.detach().requires_grad_()
        rates = subspace_rate(*inputs)
        return rates.detach(), *torch.autograd.grad(rates.sum(), inputs)


def _joined(reference: Callable[..., Any], arguments: Arguments, results: Any) -> list[Part]:
    """A square combiner has no gradient but rounding, so the two gradients share one scale."""
    return [Part(results[0]), Part(torch.cat(results[1:], -1))]


def _extracted(target: Tensor, start: Tensor, frontend: Frontend, *stop: Any) -> Tensor:
    wide = target.transpose(-3, -2).flatten(-2)
    return altmin._alternate(wide, target.shape[-1], start, frontend, altmin._semi_unitary_fit, *stop)


def _wmmse(*arguments: Any) -> Tensor:
    effective, analog, power, noise, weights, total, iterations, tolerance = arguments
    settings = {"power_constraint": budget_of(total).name, "max_iterations": iterations, "tolerance": tolerance}
    return functional.multi_user_precoder(effective, analog, power, noise, weights, **settings)


def _mimo_wmmse(white: Tensor, start: Tensor, weights: Tensor, total: bool, *stop: Any) -> Tensor:
    return mimo_wmmse(white, start, weights, budget_of(total), *stop)


def _mimo_gradient(problem: MimoProblem, analog: Tensor) -> tuple[Tensor, Tensor]:
    return MimoObjective(problem.view, problem.weights, problem.streams, requested_backend="torch")(analog)
