"""Coordinate descent as one Triton kernel, with a program for each sample.

``V`` and ``F V`` are the program's state in memory, with a row for each chain, padded to powers of two. While a chain's
phases are chosen, all that they depend on stays in registers, and a phase shifter reads its row of ``F`` from memory.
The arithmetic is float64, as on the other paths.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.frontend import Frontend, shared_alphabet
from torchbf.kernels.gpu.launch import doubles, launch, packed
from torchbf.kernels.gpu.tiles import add_product, load, store
from torchbf.kernels.guard import OutOfRange
from torchbf.kernels.thresholds import GPU_MAX_PHASE_SHIFTERS, LOADING_EPSILONS, NEGLIGIBLE_PULL
from torchbf.tensors import constant


def coordinate_descent(
    covariance: Tensor, frontend: Frontend, max_sweeps: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The analog matrix, and the objective after each sweep."""
    batch, antennas = covariance.shape[:-2], covariance.shape[-1]
    constants = specialization(frontend, antennas)
    analog = covariance.new_empty((*batch, antennas, frontend.rf_chains))
    history = covariance.new_empty((*batch, max_sweeps + 1), dtype=covariance.dtype.to_real())
    loading = LOADING_EPSILONS * torch.finfo(covariance.dtype).eps
    launch(
        descend,
        batch.numel(),
        packed(covariance, batch, 2),
        analog,
        history,
        covariance.new_empty((*batch, 2, constants["rows"], constants["columns"]), dtype=torch.complex128),
        *describe(frontend, antennas, covariance.device),
        doubles(covariance, loading, NEGLIGIBLE_PULL, tolerance, 1 / math.log(2)),
        antennas,
        max_sweeps,
        **constants,
    )
    return analog, history


def describe(frontend: Frontend, antennas: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """A front end as kernels take it: each chain's span of antennas, and the settings of a phase shifter."""
    spans = constant(tuple(frontend.spans(antennas)), torch.int32, device)
    return spans, shared_alphabet(frontend.phase_bits or 1, torch.complex128, device)


def specialization(frontend: Frontend, antennas: int) -> dict[str, int]:
    """The kernel's compile-time constants, and its warps: about eight tile entries for each thread."""
    rows, columns = triton.next_power_of_2(frontend.rf_chains), triton.next_power_of_2(antennas)
    if rows * columns > GPU_MAX_PHASE_SHIFTERS:
        raise OutOfRange
    warps = min(8, max(1, rows * columns // 256))
    return {
        "chains": frontend.rf_chains,
        "bits": frontend.phase_bits or 0,
        "rows": rows,
        "columns": columns,
        "num_warps": warps,
    }


@triton.jit
def _pick(values: tl.tensor, chosen: tl.tensor, axis: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(chosen, values, 0.0), axis)


@triton.jit
def _column(covariance: tl.tensor, i: tl.tensor, antenna: tl.tensor, antennas: tl.tensor, loading: tl.tensor) -> tuple:
    """Column ``i`` of the loaded ``F``, which is its row ``i`` conjugated."""
    entries = covariance + 2 * (i * antennas + antenna)
    re = tl.load(entries, antenna < antennas, 0.0).to(tl.float64)
    im = tl.load(entries + 1, antenna < antennas, 0.0).to(tl.float64)
    return tl.where(antenna == i, re + loading, re), tl.where(antenna == i, 0.0, -im)


@triton.jit
def _deflate(
    state: tl.tensor, skip: tl.tensor, chains: tl.constexpr, rows: tl.constexpr, columns: tl.constexpr
) -> tuple:
    """Eliminate every chain but ``skip`` from ``F V``, as a Cholesky factorisation of ``I + Vᴴ F V`` does.

    In the resulting tile, row ``skip`` is that of ``G_j V``, and the others are the factor ``B`` of
    ``G_j = F − B Bᴴ``. The log-determinant of what went follows it.
    """
    chain, antenna = tl.arange(0, rows)[:, None], tl.arange(0, columns)[None, :]
    g_re, g_im = load(state, (rows + chain) * columns + antenna, chain < chains, tl.float64)
    log_det = tl.zeros((), tl.float64)
    for m in range(chains):
        if m != skip:
            v_re, v_im = load(state, chain * columns + antenna, chain < chains, tl.float64)
            u_re, u_im = _pick(g_re, chain == m, 0)[None, :], _pick(g_im, chain == m, 0)[None, :]
            overlap_re = tl.sum(u_re * v_re + u_im * v_im, 1)[:, None]
            overlap_im = tl.sum(u_re * v_im - u_im * v_re, 1)[:, None]
            pivot = 1.0 + tl.sum(_pick(overlap_re, chain == m, 0), 0)
            inverse = tl.where((chain > m) | (chain == skip), 1.0 / pivot, 0.0)
            kept = tl.where(chain == m, 1.0 / tl.sqrt(pivot), 1.0)
            overlap_re, overlap_im = overlap_re * inverse, overlap_im * inverse
            g_re = g_re * kept - (u_re * overlap_re - u_im * overlap_im)
            g_im = g_im * kept - (u_re * overlap_im + u_im * overlap_re)
            log_det += tl.log(pivot)
    return g_re, g_im, log_det


@triton.jit
def nearest_setting(re: tl.tensor, im: tl.tensor, alphabet: tl.tensor, bits: tl.constexpr) -> tuple:
    """The setting nearest to a non-zero number. Each further bit moves the code by at most one of its steps."""
    if bits == 0:
        inverse = 1.0 / tl.sqrt(re * re + im * im)
        best_re, best_im = re * inverse, im * inverse
    else:
        code = tl.zeros((), tl.int32)
        best_re, best_im = tl.load(alphabet), tl.load(alphabet + 1)
        for bit in tl.static_range(bits):
            step = 1 << (bits - 1 - bit)
            other = (code + tl.where(im * best_re - re * best_im > 0, step, -step)) & ((1 << bits) - 1)
            other_re, other_im = tl.load(alphabet + 2 * other), tl.load(alphabet + 2 * other + 1)
            nearer = re * other_re + im * other_im > re * best_re + im * best_im
            code = tl.where(nearer, other, code)
            best_re, best_im = tl.where(nearer, other_re, best_re), tl.where(nearer, other_im, best_im)
    return best_re, best_im


@triton.jit(do_not_specialize=["antennas", "max_sweeps"])
def descend(
    covariance: tl.tensor,
    analog: tl.tensor,
    history: tl.tensor,
    state: tl.tensor,
    spans: tl.tensor,
    alphabet: tl.tensor,
    settings: tl.tensor,
    antennas: tl.tensor,
    max_sweeps: tl.tensor,
    chains: tl.constexpr,
    bits: tl.constexpr,
    rows: tl.constexpr,
    columns: tl.constexpr,
) -> None:
    """Eqs. (20) and (21) on one sample, until it stops."""
    sample = tl.program_id(0).to(tl.int64)
    covariance += sample * antennas * antennas * 2
    history += sample * (max_sweeps + 1)
    analog += sample * antennas * chains * 2
    state += sample * 2 * rows * columns * 2
    antenna, chain = tl.arange(0, columns), tl.arange(0, rows)[:, None]
    exists = antenna < antennas

    trace = tl.sum(tl.load(covariance + 2 * antenna * (antennas + 1), exists, 0.0).to(tl.float64), 0)
    loading, negligible = tl.load(settings) * trace, tl.load(settings + 1) * trace
    tolerance, to_bits = tl.load(settings + 2), tl.load(settings + 3)
    for j in range(chains):
        first, last = tl.load(spans + 2 * j), tl.load(spans + 2 * j + 1)
        ones = ((antenna >= first) & (antenna < last)).to(tl.float64)
        store(state, j * columns + antenna, antenna >= 0, (ones, tl.zeros_like(ones)))
        _set_image(state, covariance, spans, j, antennas, loading, rows, columns)

    objective = _deflate(state, -1, chains, rows, columns)[2] * to_bits
    tl.store(history, objective)
    _keep(analog, state, antennas, chains, columns)
    active = max_sweeps > 0
    for sweep in range(1, max_sweeps + 1):
        if active:
            for j in range(chains):
                b_re, b_im, _ = _deflate(state, j, chains, rows, columns)
                pull_re, pull_im = _pick(b_re, chain == j, 0), _pick(b_im, chain == j, 0)
                b_re, b_im = tl.where(chain == j, 0.0, b_re), tl.where(chain == j, 0.0, b_im)
                for i in range(tl.load(spans + 2 * j), tl.load(spans + 2 * j + 1)):
                    here = antenna == i
                    old_re, old_im = load(state, j * columns + i, i >= 0, tl.float64)
                    w_re, w_im = _pick(b_re, here[None, :], 1)[:, None], _pick(b_im, here[None, :], 1)[:, None]
                    own = tl.load(covariance + 2 * i * (antennas + 1)).to(tl.float64) + loading
                    own -= tl.sum(tl.sum(w_re * w_re + w_im * w_im, 0), 0)
                    eta_re, eta_im = _pick(pull_re, here, 0) - own * old_re, _pick(pull_im, here, 0) - own * old_im
                    pulled = eta_re * eta_re + eta_im * eta_im > negligible * negligible
                    new_re, new_im = nearest_setting(
                        tl.where(pulled, eta_re, 1.0), tl.where(pulled, eta_im, 0.0), alphabet, bits
                    )
                    step = (new_re - old_re, new_im - old_im)
                    f_re, f_im = _column(covariance, i, antenna, antennas, loading)
                    f_re -= tl.sum(b_re * w_re + b_im * w_im, 0)
                    f_im -= tl.sum(b_im * w_re - b_re * w_im, 0)
                    pull_re, pull_im = add_product((pull_re, pull_im), step, (f_re, f_im))
                    store(state, j * columns + i, i >= 0, (new_re, new_im))
                _set_image(state, covariance, spans, j, antennas, loading, rows, columns)
            swept = _deflate(state, -1, chains, rows, columns)[2] * to_bits
            # Only rounding can make a sweep lose. Such a sweep is not stored.
            active = swept - objective > tolerance * swept
            if swept >= objective:
                _keep(analog, state, antennas, chains, columns)
                objective = swept
        tl.store(history + sweep, objective)


@triton.jit
def _set_image(
    state: tl.tensor,
    covariance: tl.tensor,
    spans: tl.tensor,
    j: tl.tensor,
    antennas: tl.tensor,
    loading: tl.tensor,
    rows: tl.constexpr,
    columns: tl.constexpr,
) -> None:
    """Bring chain ``j`` of ``F V`` up to date. Doing so along with the phases would overfill the registers."""
    antenna = tl.arange(0, columns)
    image = (tl.zeros((columns,), tl.float64), tl.zeros((columns,), tl.float64))
    for i in range(tl.load(spans + 2 * j), tl.load(spans + 2 * j + 1)):
        setting = load(state, j * columns + i, i >= 0, tl.float64)
        image = add_product(image, setting, _column(covariance, i, antenna, antennas, loading))
    store(state, (rows + j) * columns + antenna, antenna >= 0, image)


@triton.jit
def _keep(
    analog: tl.tensor, state: tl.tensor, antennas: tl.tensor, chains: tl.constexpr, columns: tl.constexpr
) -> None:
    """Make the current ``V`` the result."""
    antenna = tl.arange(0, columns)
    for j in range(chains):
        column = load(state, j * columns + antenna, antenna < antennas, tl.float64)
        store(analog, antenna * chains + j, antenna < antennas, column)
