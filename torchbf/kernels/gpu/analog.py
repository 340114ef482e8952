"""Coordinate descent as one Triton kernel, with a program for each sample.

``V`` and ``F V`` stay in registers as (chains, antennas) tiles of real and imaginary parts, padded to powers of
two, and a phase shifter costs one row of ``F`` from memory. The arithmetic is float64, as on the other paths.
"""

import contextlib
import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.frontend import Frontend, phase_settings
from torchbf.kernels.thresholds import LOADING_EPSILONS, NEGLIGIBLE_PULL


def coordinate_descent(
    covariance: Tensor, frontend: Frontend, max_sweeps: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The analog matrix, and the objective after each sweep."""
    batch, antennas, device = covariance.shape[:-2], covariance.shape[-1], covariance.device
    analog = covariance.new_empty((*batch, antennas, frontend.rf_chains))
    history = covariance.new_empty((*batch, max_sweeps + 1), dtype=covariance.dtype.to_real())
    # Triton would round Python floats to single precision, so they travel in a tensor.
    settings = [LOADING_EPSILONS * torch.finfo(covariance.dtype).eps, NEGLIGIBLE_PULL, tolerance, 1 / math.log(2)]
    alphabet = [part for setting in phase_settings(frontend.phase_bits or 1) for part in (setting.real, setting.imag)]
    if batch.numel():
        with torch.cuda.device(device) if covariance.is_cuda else contextlib.nullcontext():
            descend[(batch.numel(),)](
                torch.view_as_real(covariance.resolve_conj().contiguous()),
                torch.view_as_real(analog),
                history,
                torch.tensor(frontend.spans(antennas), dtype=torch.int32, device=device),
                torch.tensor(alphabet, dtype=torch.float64, device=device),
                torch.tensor(settings, dtype=torch.float64, device=device),
                antennas,
                max_sweeps,
                **specialization(frontend, antennas),
            )
    return analog, history


def specialization(frontend: Frontend, antennas: int) -> dict[str, int]:
    """The kernel's compile-time constants, and its warps: about eight tile entries for each thread."""
    rows, columns = triton.next_power_of_2(frontend.rf_chains), triton.next_power_of_2(antennas)
    warps = min(16, max(1, rows * columns // 256))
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
    v_re: tl.tensor,
    v_im: tl.tensor,
    g_re: tl.tensor,
    g_im: tl.tensor,
    chain: tl.tensor,
    skip: tl.tensor,
    chains: tl.constexpr,
) -> tuple:
    """Eliminate every chain but ``skip`` from ``g = F V``, as a Cholesky factorisation of ``I + Vᴴ F V`` does.

    The result is ``G_j V``, the factor ``B`` of ``G_j = F − B Bᴴ``, and the log-determinant of what went.
    """
    b_re, b_im = tl.zeros_like(g_re), tl.zeros_like(g_im)
    log_det = tl.zeros((), tl.float64)
    for m in range(chains):
        u_re, u_im = _pick(g_re, chain == m, 0)[None, :], _pick(g_im, chain == m, 0)[None, :]
        overlap_re = tl.sum(u_re * v_re + u_im * v_im, 1)[:, None]
        overlap_im = tl.sum(u_re * v_im - u_im * v_re, 1)[:, None]
        pivot = 1.0 + tl.sum(_pick(overlap_re, chain == m, 0), 0)
        inverse = tl.where(m == skip, 0.0, 1.0 / pivot)
        g_re -= (u_re * overlap_re - u_im * overlap_im) * inverse
        g_im -= (u_re * overlap_im + u_im * overlap_re) * inverse
        b_re = tl.where(chain == m, u_re * tl.sqrt(inverse), b_re)
        b_im = tl.where(chain == m, u_im * tl.sqrt(inverse), b_im)
        log_det += tl.where(m == skip, 0.0, tl.log(pivot))
    return g_re, g_im, b_re, b_im, log_det


@triton.jit
def _nearest(re: tl.tensor, im: tl.tensor, alphabet: tl.tensor, bits: tl.constexpr) -> tuple:
    """The setting nearest to a non-zero number. Each further bit moves the code by at most one of its steps."""
    if bits == 0:
        inverse = 1.0 / tl.sqrt(re * re + im * im)
        best_re, best_im = re * inverse, im * inverse
    else:
        code = tl.zeros((), tl.int32)
        best_re, best_im = tl.load(alphabet), tl.load(alphabet + 1)
        for bit in tl.static_range(bits):
            step = 1 << (bits - 1 - bit)
            trial = (code + tl.where(im * best_re - re * best_im > 0, step, -step)) & ((1 << bits) - 1)
            trial_re, trial_im = tl.load(alphabet + 2 * trial), tl.load(alphabet + 2 * trial + 1)
            nearer = re * trial_re + im * trial_im > re * best_re + im * best_im
            code = tl.where(nearer, trial, code)
            best_re, best_im = tl.where(nearer, trial_re, best_re), tl.where(nearer, trial_im, best_im)
    return best_re, best_im


@triton.jit(do_not_specialize=["antennas", "max_sweeps"])
def descend(
    covariance: tl.tensor,
    analog: tl.tensor,
    history: tl.tensor,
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
    antenna, chain = tl.arange(0, columns), tl.arange(0, rows)[:, None]
    inside = (chain < chains) & (antenna[None, :] < antennas)
    out = analog + 2 * (sample * antennas * chains + antenna[None, :] * chains + chain)

    diagonal = tl.load(covariance + 2 * antenna * (antennas + 1), antenna < antennas, 0.0).to(tl.float64)
    trace = tl.sum(diagonal, 0)
    loading, negligible = tl.load(settings) * trace, tl.load(settings + 1) * trace
    tolerance, to_bits = tl.load(settings + 2), tl.load(settings + 3)
    first, last = tl.load(spans + 2 * chain, chain < chains, 0), tl.load(spans + 2 * chain + 1, chain < chains, 0)
    v_re = ((antenna[None, :] >= first) & (antenna[None, :] < last)).to(tl.float64)
    v_im, image_re, image_im = tl.zeros_like(v_re), tl.zeros_like(v_re), tl.zeros_like(v_re)
    for n in range(antennas):
        start_re, start_im = _column(covariance, n, antenna, antennas, loading)
        image_re += tl.where((n >= first) & (n < last), start_re[None, :], 0.0)
        image_im += tl.where((n >= first) & (n < last), start_im[None, :], 0.0)

    objective = _deflate(v_re, v_im, image_re, image_im, chain, -1, chains)[4] * to_bits
    tl.store(history, objective)
    tl.store(out, v_re, inside)
    tl.store(out + 1, v_im, inside)
    active = max_sweeps > 0
    for sweep in range(1, max_sweeps + 1):
        if active:
            for j in range(chains):
                g_re, g_im, b_re, b_im, _ = _deflate(v_re, v_im, image_re, image_im, chain, j, chains)
                pull_re, pull_im = _pick(g_re, chain == j, 0), _pick(g_im, chain == j, 0)
                x_re, x_im = _pick(v_re, chain == j, 0), _pick(v_im, chain == j, 0)
                own = diagonal + loading - tl.sum(b_re * b_re + b_im * b_im, 0)
                for i in range(tl.load(spans + 2 * j), tl.load(spans + 2 * j + 1)):
                    here = antenna == i
                    eta_re, eta_im = _pick(pull_re - own * x_re, here, 0), _pick(pull_im - own * x_im, here, 0)
                    pulled = eta_re * eta_re + eta_im * eta_im > negligible * negligible
                    new_re, new_im = _nearest(
                        tl.where(pulled, eta_re, 1.0), tl.where(pulled, eta_im, 0.0), alphabet, bits
                    )
                    step_re, step_im = new_re - _pick(x_re, here, 0), new_im - _pick(x_im, here, 0)
                    f_re, f_im = _column(covariance, i, antenna, antennas, loading)
                    image_re += tl.where(chain == j, (step_re * f_re - step_im * f_im)[None, :], 0.0)
                    image_im += tl.where(chain == j, (step_re * f_im + step_im * f_re)[None, :], 0.0)
                    w_re, w_im = _pick(b_re, here[None, :], 1)[:, None], _pick(b_im, here[None, :], 1)[:, None]
                    f_re -= tl.sum(b_re * w_re + b_im * w_im, 0)
                    f_im -= tl.sum(b_im * w_re - b_re * w_im, 0)
                    pull_re += step_re * f_re - step_im * f_im
                    pull_im += step_re * f_im + step_im * f_re
                    x_re, x_im = tl.where(here, new_re, x_re), tl.where(here, new_im, x_im)
                v_re, v_im = tl.where(chain == j, x_re[None, :], v_re), tl.where(chain == j, x_im[None, :], v_im)
            swept = _deflate(v_re, v_im, image_re, image_im, chain, -1, chains)[4] * to_bits
            # Only rounding can make a sweep lose. Such a sweep is not stored.
            active = swept - objective > tolerance * swept
            if swept >= objective:
                tl.store(out, v_re, inside)
                tl.store(out + 1, v_im, inside)
                objective = swept
        tl.store(history + sweep, objective)
