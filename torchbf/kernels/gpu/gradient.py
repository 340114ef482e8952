"""The true rate and its gradient by one analog matrix, and the backward pass through both.

Products with the channel are in its own precision, and the rest in double.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchbf.kernels import thresholds
from torchbf.kernels.gpu.factor import orthonormalize
from torchbf.kernels.gpu.launch import launch, packed, padded
from torchbf.kernels.gpu.matrices import SLAB, after, hermitian, matrix, multiply
from torchbf.kernels.gpu.modes import mode_slopes, slope_changes
from torchbf.kernels.gpu.multi_user import user_slopes

_RANK_TOLERANCE = tl.constexpr(thresholds.RANK_TOLERANCE)
_LN2 = tl.constexpr(math.log(2))


def tiling(chains: int, users: int = 0) -> dict[str, int]:
    """The padded number of chains, the subcarriers in a block, and the warps: one or two entries for each thread."""
    width = padded(chains, thresholds.GPU_MAX_CHAINS)
    factored = padded(users, thresholds.GPU_MAX_CHAINS) if users else width
    return {"width": width, "block": 8 if factored <= 8 else 2, "num_warps": 4 if max(width, factored) <= 4 else 8}


def workspace_size(subcarriers: int, rows: int, antennas: int, chains: int) -> int:
    """The complex numbers that :func:`evaluate` needs in the channel's precision."""
    return chains * (2 * antennas + 2 * subcarriers * rows + chains)


@triton.jit
def evaluate(
    gradient: tl.tuple,
    view: tl.tuple,
    analog: tl.tuple,
    narrow: tl.tensor,
    wide: tl.tensor,
    sizes: tl.tuple,
    weights: tl.tensor,
    count: tl.tensor,
    total: tl.constexpr,
    block: tl.constexpr,
    width: tl.constexpr,
    users: tl.constexpr,
) -> tl.tensor:
    """Set ``gradient``, and return the rate in bit/s/Hz.

    Args:
        gradient: Antennas × chains.
        view: The rows of all subcarriers × antennas.
        analog: Antennas × chains.
        narrow: A workspace in the channel's precision.
        wide: One in double precision, for the whitener and then for the rate's own use.
        sizes: Subcarriers, rows and chains.
        weights: Of the users.
        count: Streams, or for several users WMMSE iterations.
        total: Whether only the mean power is bounded.
        block: Subcarriers at a time.
        width: Padded chains.
        users: Padded users, or 0 for a single user.
    """
    own: tl.constexpr = narrow.dtype.element_ty
    subcarriers, _, chains = sizes
    basis, whitener = matrix(narrow, analog[1], chains), matrix(wide, chains, chains)
    pull = after(basis, analog[1], chains)
    white = after(pull, view[1], chains)
    slope = after(white, view[1], chains)
    overlap = after(slope, chains, chains)
    rest, factor = wide + 2 * chains * chains, 2.0 / (_LN2 * subcarriers.to(tl.float64))

    orthonormalize(basis, whitener, analog, tl.full((), _RANK_TOLERANCE, tl.float64), width)
    multiply(white, view, basis, SLAB // width, width, own)
    if users == 0:
        nats = mode_slopes(slope[0], white[0], rest, sizes, count, factor, total, block, width)
    else:
        nats = user_slopes(slope[0], white[0], rest, sizes, weights, count, factor, total, block, users)
    multiply(pull, hermitian(view), slope, SLAB // width, width, own)
    _remove(pull, basis, basis, pull, overlap, width)
    multiply(gradient, pull, hermitian(whitener), SLAB // width, width, tl.float64)
    return nats * factor / 2


@triton.jit
def _remove(
    out: tl.tuple, left: tl.tuple, right: tl.tuple, source: tl.tuple, overlap: tl.tuple, width: tl.constexpr
) -> None:
    """``out −= left @ overlap``, where ``overlap`` is set to ``rightᴴ source``."""
    own: tl.constexpr = out[0].dtype.element_ty
    multiply(overlap, hermitian(right), source, width, width, own)
    multiply(out, left, overlap, SLAB // width, width, own, -1)


def rate_gradient_backward(
    view: Tensor, analog: Tensor, rate_grad: Tensor, gradient_grad: Tensor, streams: int
) -> tuple[Tensor, Tensor]:
    """The gradients by ``view`` and ``analog`` of a function of the single-user rate and its gradient."""
    batch, (subcarriers, rows, antennas), chains = rate_grad.shape, view.shape[-3:], analog.shape[-1]
    constants = tiling(chains)
    view, analog = packed(view, batch, 3), packed(analog, batch, 2)
    view_grad, analog_grad = torch.empty_like(view), torch.empty_like(analog)
    narrow = view.new_empty((*batch, 2 * workspace_size(subcarriers, rows, antennas, chains)))
    whiteners = view.new_empty((*batch, chains, chains), dtype=torch.complex128)
    inputs = (view, analog, packed(rate_grad, batch, 0), packed(gradient_grad, batch, 2))
    sizes = (narrow.shape[-1], subcarriers, rows, antennas, chains, streams)
    launch(differentiate, batch.numel(), *inputs, view_grad, analog_grad, narrow, whiteners, *sizes, **constants)
    return view_grad, analog_grad


@triton.jit(do_not_specialize=["narrow_size", "subcarriers", "rows", "antennas", "chains", "streams"])
def differentiate(
    views: tl.tensor,
    analogs: tl.tensor,
    rate_grads: tl.tensor,
    gradient_grads: tl.tensor,
    view_grads: tl.tensor,
    analog_grads: tl.tensor,
    narrow: tl.tensor,
    whiteners: tl.tensor,
    narrow_size: tl.tensor,
    subcarriers: tl.tensor,
    rows: tl.tensor,
    antennas: tl.tensor,
    chains: tl.tensor,
    streams: tl.tensor,
    block: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """One sample's backward pass.

    Second derivatives are symmetric, so this is the change of the rate's gradients when ``V`` moves along the incoming
    gradient ``W``. With ``C = Bᴴ W T``, the basis then moves by ``D = W T − B C``. With ``Z = Hᴴ S``, the gradient by
    ``V`` changes by ``((I − B Bᴴ)(dZ − Z Cᴴ) − D Bᴴ Z − B Dᴴ Z) Tᴴ``, and that by ``H`` by ``dS Bᴴ + S Dᴴ``.
    """
    own: tl.constexpr = views.dtype.element_ty
    tall: tl.constexpr = SLAB // width
    sample, length = tl.program_id(0).to(tl.int64), subcarriers * rows
    view_start, analog_start = 2 * sample * length * antennas, 2 * sample * antennas * chains
    view, view_grad = matrix(views + view_start, length, antennas), matrix(view_grads + view_start, length, antennas)
    analog = matrix(analogs + analog_start, antennas, chains)
    whitener = matrix(whiteners + 2 * sample * chains * chains, chains, chains)
    basis = matrix(narrow + 2 * sample * narrow_size, antennas, chains)
    basis_change = after(basis, antennas, chains)
    pull = after(basis_change, antennas, chains)
    pull_change = after(pull, antennas, chains)
    white = after(pull_change, length, chains)
    white_change = after(white, length, chains)
    slope = after(white_change, length, chains)
    slope_change = after(slope, length, chains)
    mixing = after(slope_change, chains, chains)
    overlap = after(mixing, chains, chains)

    orthonormalize(basis, whitener, analog, tl.full((), _RANK_TOLERANCE, tl.float64), width)
    multiply(basis_change, matrix(gradient_grads + analog_start, antennas, chains), whitener, tall, width, tl.float64)
    _remove(basis_change, basis, basis, basis_change, mixing, width)
    multiply(white, view, basis, tall, width, own)
    multiply(white_change, view, basis_change, tall, width, own)
    factor, share = 2.0 / (_LN2 * subcarriers.to(tl.float64)), tl.load(rate_grads + sample)
    sizes = (subcarriers, rows, chains)
    slope_changes(slope[0], slope_change[0], white[0], white_change[0], sizes, streams, factor, share, block, width)

    multiply(view_grad, slope_change, hermitian(basis), SLAB // 32, 32, own)
    multiply(view_grad, slope, hermitian(basis_change), SLAB // 32, 32, own, 1)
    multiply(pull, hermitian(view), slope, tall, width, own)
    multiply(pull_change, hermitian(view), slope_change, tall, width, own)
    multiply(pull_change, pull, hermitian(mixing), tall, width, own, -1)
    _remove(pull_change, basis, basis, pull_change, overlap, width)
    _remove(pull_change, basis_change, basis, pull, overlap, width)
    _remove(pull_change, basis, basis_change, pull, overlap, width)
    result = matrix(analog_grads + analog_start, antennas, chains)
    multiply(result, pull_change, hermitian(whitener), tall, width, tl.float64)
