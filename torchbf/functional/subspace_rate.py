"""The rate of what arrives at a receiver, within the range of its combiner."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.checks import check_shapes
from torchbf.functional.linalg import identity_like, orthonormalizer, shifted_log2det
from torchbf.tensors import safe_rsqrt, squared_magnitude


def subspace_rate(received: Tensor, combiner: Tensor | None) -> Tensor:
    """``log2 det(I + Rᴴ P R)``, where ``P`` projects onto the combiner's range. Differentiable.

    Args:
        received: ``R``, ``(..., rx, streams)`` in double precision and unit noise.
        combiner: ``(..., rx, outputs)`` in double precision; None is an ideal receiver.

    Returns:
        ``(...)``.
    """
    check_shapes(received=(received, "rx streams"), combiner=(combiner, "rx outputs"))
    if twin := kernels.find_with_gradient("subcarrier_rates", "auto", received, combiner):
        if not torch.is_grad_enabled():
            return twin(received, combiner, False)[0]
        return _CompiledRate.apply(twin, received, combiner)
    return _rate(received, combiner)


def unit_columns(matrix: Tensor) -> Tensor:
    """The matrix with columns of norm 1 or 0."""
    norms = squared_magnitude(matrix).sum(-2, keepdim=True)
    return matrix * safe_rsqrt(norms, norms > 0)


def _rate(received: Tensor, combiner: Tensor | None) -> Tensor:
    if combiner is not None:
        combiner = unit_columns(combiner)
        received = orthonormalizer(combiner).mH @ (combiner.mH @ received)
    gram = received.mH @ received
    # Above 150 dB rounding could make a singular matrix indefinite.
    return shifted_log2det(gram * (1 + 16 * torch.finfo(gram.dtype).eps * identity_like(gram)))


class _CompiledRate(torch.autograd.Function):
    """The kernel finds the gradients together with the rate. For higher derivatives the torch form stands in."""

    @staticmethod
    def forward(ctx: Any, twin: Callable[..., list[Tensor]], received: Tensor, combiner: Tensor | None) -> Tensor:
        rate, *gradients = twin(received, combiner, any(ctx.needs_input_grad))
        ctx.save_for_backward(received, combiner, *gradients)
        return rate

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (*inputs, by_received, by_combiner), needed = ctx.saved_tensors, ctx.needs_input_grad[1:3]
        if torch.is_grad_enabled():
            # Views keep the two apart where one was computed from the other.
            inputs = [None if tensor is None else tensor.view_as(tensor) for tensor in inputs]
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            found = iter(torch.autograd.grad(_rate(*inputs), wanted, grad, create_graph=True))
        else:
            pairs = zip((by_received, by_combiner), needed, strict=True)
            found = (gradient * grad[..., None, None] for gradient, need in pairs if need)
        return None, *(next(found) if need else None for need in needed)
