"""Error rates of modulated symbols."""

from __future__ import annotations

import math

import torch
from torch import Tensor

QAM_ORDERS = (4, 16, 64, 256, 1024)


def qam_bit_error_rate(sinr: Tensor, order: int = 16) -> Tensor:
    """The exact uncoded bit error rate of square Gray-coded QAM in Gaussian noise. Differentiable above 0.

    Each axis carries one of ``√order`` amplitudes. Noise moves the received amplitude across ``d`` decision
    boundaries or more with probability ``Q((2d − 1) · sqrt(3 · sinr / (order − 1)))``, and each further
    boundary turns one bit wrong, or right again.

    Args:
        sinr: Linear, of any shape, such as the result of :func:`stream_sinr`. At 0, half the bits are wrong.
        order: The number of symbols: 4, 16, 64, 256 or 1024.

    Returns:
        The shape of ``sinr``.
    """
    if order not in QAM_ORDERS:
        raise ValueError(f"the QAM order must be one of {', '.join(map(str, QAM_ORDERS))}, got {order!r}")
    levels = math.isqrt(order)
    codes = [level ^ (level >> 1) for level in range(levels)]
    # The wrong bits, summed over the sent amplitudes, that the d-th boundary above them adds. Below is the same.
    added = [
        sum(
            (codes[s] ^ codes[s + d]).bit_count() - (codes[s] ^ codes[s + d - 1]).bit_count() for s in range(levels - d)
        )
        for d in range(1, levels)
    ]
    distance = (1.5 / (order - 1) * sinr).sqrt()
    errors = torch.zeros_like(distance)
    for crossed, bits in enumerate(added):
        errors = errors + bits * torch.special.erfc((2 * crossed + 1) * distance)
    return errors / (levels * math.log2(levels))
