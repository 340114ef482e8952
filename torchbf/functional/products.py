"""A channel's products with thin matrices, for dense tensors and Multipath alike. All are differentiable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel, Multipath, factored
from torchbf.checks import check_shapes
from torchbf.tensors import uncompiled


@uncompiled
@kernels.takes_backend
def effective_channel(channel: Channel, analog_precoder: Tensor, *, backend: str = "auto") -> Tensor:
    """``H[k] V_RF`` for ``(..., tx, chains)``: ``(..., subcarriers, rx, chains)``."""
    check_shapes(channel=(channel, "subcarriers rx tx"), analog_precoder=(analog_precoder, "tx chains"))
    channel = factored(channel)
    if isinstance(channel, Multipath):
        return channel.sum_paths(channel.rx_steering, channel.tx_steering.mH @ analog_precoder)
    if twin := kernels.find_with_gradient("effective_channel", backend, channel, analog_precoder):
        return _compiled_product(twin, channel, analog_precoder)
    *batch, subcarriers, rx, tx = channel.shape
    product = channel.reshape(*batch, subcarriers * rx, tx) @ analog_precoder
    return product.reshape(*product.shape[:-2], subcarriers, rx, product.shape[-1])


@uncompiled
@kernels.takes_backend
def combined_channel(channel: Channel, analog_combiner: Tensor, *, backend: str = "auto") -> Tensor:
    """``W_RFᴴ H[k]`` for ``(..., rx, chains)``: ``(..., subcarriers, chains, tx)``."""
    check_shapes(channel=(channel, "subcarriers rx tx"), analog_combiner=(analog_combiner, "rx chains"))
    channel = factored(channel)
    if isinstance(channel, Multipath):
        return channel.sum_paths(analog_combiner.mH @ channel.rx_steering, channel.tx_steering.mH)
    if twin := kernels.find("combined_channel", backend, channel, analog_combiner):
        return twin(channel, analog_combiner)
    return analog_combiner.mH.unsqueeze(-3) @ channel


@uncompiled
@kernels.takes_backend
def apply_digital(channel: Channel, digital: Tensor, *, backend: str = "auto") -> Tensor:
    """``H[k] V[k]`` for ``(..., subcarriers, tx, streams)``: ``(..., subcarriers, rx, streams)``."""
    check_shapes(channel=(channel, "subcarriers? rx tx"), digital=(digital, "subcarriers? tx streams"))
    channel = factored(channel)
    if isinstance(channel, Multipath):
        launched = channel.tx_steering.mH.unsqueeze(-3) @ digital
        return channel.rx_steering.unsqueeze(-3) @ (channel.coefficients().unsqueeze(-1) * launched)
    if twin := kernels.find_with_gradient("effective_channel", backend, channel, digital):
        # Each subcarrier is a channel of its own.
        return _compiled_product(twin, channel.unsqueeze(-3), digital).squeeze(-3)
    return channel @ digital


@kernels.takes_backend
def precoded_channel(
    channel: Channel, analog_precoder: Tensor | None, digital_precoder: Tensor, *, backend: str = "auto"
) -> Tensor:
    """``H[k] V_RF V_D[k]``, what each stream brings to the receiver: ``(..., subcarriers, rx, streams)``."""
    if analog_precoder is not None:
        channel = effective_channel(channel, analog_precoder)
    return apply_digital(channel, digital_precoder)


def _compiled_product(twin: Callable[[Tensor, Tensor], Tensor], channel: Tensor, matrix: Tensor) -> Tensor:
    if torch.is_grad_enabled() and (channel.requires_grad or matrix.requires_grad):
        return _CompiledProduct.apply(twin, channel, matrix)
    return twin(channel, matrix)


class _CompiledProduct(torch.autograd.Function):
    """``H[k] V`` by its kernel. The gradients are such products too, so the channel is never copied to conjugate it."""

    @staticmethod
    def forward(ctx: Any, twin: Callable[[Tensor, Tensor], Tensor], channel: Tensor, matrix: Tensor) -> Tensor:
        ctx.save_for_backward(matrix if ctx.needs_input_grad[1] else None, channel if ctx.needs_input_grad[2] else None)
        return twin(channel, matrix)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        matrix, channel = ctx.saved_tensors
        by_channel = None if matrix is None else effective_channel(grad, matrix.mH)
        by_matrix = None if channel is None else combined_channel(channel.unsqueeze(-3), grad).sum((-4, -3)).mH
        return None, by_channel, by_matrix
