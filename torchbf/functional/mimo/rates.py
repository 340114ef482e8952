"""What users with several antennas receive when the others' streams interfere."""

from __future__ import annotations

from torch import Tensor

from torchbf.functional.linalg import identity_like, positive_inverse, shifted_log2det


def own_and_foreign(received: Tensor) -> tuple[Tensor, Tensor]:
    """Split ``(..., users, rows, users · streams)`` into each user's own columns, and the rest with those zeroed."""
    users = received.shape[-3]
    by_sender = received.unflatten(-1, (users, -1))
    own = by_sender.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    others = 1 - identity_like(by_sender.real.mT)
    return own, (by_sender * others[:, None, :, None]).flatten(-2)


def filters_and_sinr(received: Tensor) -> tuple[Tensor, Tensor]:
    """``Z = J⁻¹ Y`` and ``Yᴴ Z``, for a user's own columns ``Y`` and its interference plus unit noise ``J``.

    The user's rate is ``log2 det(I + Yᴴ Z)``, and its MMSE combiner ``Z (I + Yᴴ Z)⁻¹``.
    """
    own, foreign = own_and_foreign(received)
    interference = foreign @ foreign.mH
    filters = positive_inverse(interference + identity_like(interference)) @ own
    sinr = own.mH @ filters
    return filters, (sinr + sinr.mH) / 2


def mimo_rates(received: Tensor) -> Tensor:
    """Each user's rate in bit/s/Hz, ``(..., users)``, from ``(..., users, rows, users · streams)`` in unit noise."""
    return shifted_log2det(filters_and_sinr(received)[1])


def subcarrier_rates(white: Tensor, precoder: Tensor, weights: Tensor) -> Tensor:
    """The weighted sum rate ``(..., subcarriers)``, for weights ``(..., users)``."""
    return (mimo_rates(white @ precoder.unsqueeze(-3)) * weights.unsqueeze(-2)).sum(-1)
