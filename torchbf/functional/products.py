"""A channel's products with thin matrices, for dense tensors and Multipath alike. All are differentiable."""

from __future__ import annotations

from torch import Tensor

from torchbf import kernels
from torchbf.channels.multipath import Channel, Multipath, factored


def effective_channel(channel: Channel, analog_precoder: Tensor, *, backend: str = "auto") -> Tensor:
    """``H[k] V_RF`` for ``(..., tx, chains)``: ``(..., subcarriers, rx, chains)``."""
    channel = factored(channel)
    if isinstance(channel, Multipath):
        return channel.sum_paths(channel.rx_steering, channel.tx_steering.mH @ analog_precoder)
    if twin := kernels.find("effective_channel", backend, channel, analog_precoder):
        return twin(channel, analog_precoder)
    return (channel.flatten(-3, -2) @ analog_precoder).unflatten(-2, channel.shape[-3:-1])


def combined_channel(channel: Channel, analog_combiner: Tensor, *, backend: str = "auto") -> Tensor:
    """``W_RFᴴ H[k]`` for ``(..., rx, chains)``: ``(..., subcarriers, chains, tx)``."""
    channel = factored(channel)
    if isinstance(channel, Multipath):
        return channel.sum_paths(analog_combiner.mH @ channel.rx_steering, channel.tx_steering.mH)
    if twin := kernels.find("combined_channel", backend, channel, analog_combiner):
        return twin(channel, analog_combiner)
    return analog_combiner.mH.unsqueeze(-3) @ channel


def apply_digital(channel: Channel, digital: Tensor, *, backend: str = "auto") -> Tensor:
    """``H[k] V[k]`` for ``(..., subcarriers, tx, streams)``: ``(..., subcarriers, rx, streams)``."""
    channel = factored(channel)
    if isinstance(channel, Multipath):
        launched = channel.tx_steering.mH.unsqueeze(-3) @ digital
        return channel.rx_steering.unsqueeze(-3) @ (channel.coefficients().unsqueeze(-1) * launched)
    if twin := kernels.find("apply_digital", backend, channel, digital):
        return twin(channel, digital)
    return channel @ digital


def precoded_channel(
    channel: Channel, analog_precoder: Tensor | None, digital_precoder: Tensor, *, backend: str = "auto"
) -> Tensor:
    """``H[k] V_RF V_D[k]``, what each stream brings to the receiver: ``(..., subcarriers, rx, streams)``."""
    if analog_precoder is not None:
        channel = effective_channel(channel, analog_precoder, backend=backend)
    return apply_digital(channel, digital_precoder, backend=backend)
