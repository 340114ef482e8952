"""Making a design's digital stages again, from what is known of the channel between its RF chains."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbf import functional
from torchbf.budget import TOTAL
from torchbf.checks import broadcast_positive, broadcast_weights
from torchbf.design import Design
from torchbf.functional.linalg import orthonormalizer
from torchbf.functional.multi_user import MULTI_USER_SCHEMES
from torchbf.kernels.thresholds import COMBINER_RANK_TOLERANCE
from torchbf.kinds import MULTI_USER, MULTI_USER_MIMO, SINGLE_USER, LinkKind
from torchbf.kinds.base import DigitalTerms
from torchbf.networks.layers import hold_digital
from torchbf.tensors import no_autocast, widen
from torchbf.traits import Traits


def _equal_power(channel: Tensor, terms: DigitalTerms) -> Design:
    """The singular vectors, which ``AltMin`` and the matching pursuit approximate."""
    directions = functional.singular_vectors(channel, terms.num_streams)[1]
    precoder = functional.scale_to_power(Design(None, directions), terms.power).digital_precoder.to(channel.dtype)
    return Design(None, precoder, None, functional.mmse_combiner(channel @ precoder, None, terms.noise))


def _for_users(scheme: str, channel: Tensor, terms: DigitalTerms, **limits: float) -> Design:
    options: dict[str, Any] = {"scheme": scheme, "power_constraint": terms.power_constraint, **limits}
    precoder = functional.multi_user_precoder(channel, None, terms.power, terms.noise, terms.weights, **options)
    return Design(None, precoder)


def _block_diagonal(channel: Tensor, terms: DigitalTerms) -> Design:
    return functional.mimo_design(channel, None, None, scheme="bd", **terms._asdict())


_OTHER_THAN_BEST: dict[tuple[LinkKind, str | None], Callable[..., Design]] = {
    (SINGLE_USER, "equal-power"): _equal_power,
    (MULTI_USER_MIMO, "bd"): _block_diagonal,
    **{(MULTI_USER, scheme): functools.partial(_for_users, scheme) for scheme in MULTI_USER_SCHEMES},
}
SCHEMES = ("water-filling", "equal-power", *MULTI_USER_SCHEMES, "bd")
"""The digital schemes that follow from the channel between the chains alone."""


def between_chains(kind: LinkKind, channel: Tensor, design: Design) -> Tensor:
    """``W_RFᴴ H[k] V_RF`` with any delays, for a flat batch. A fully digital end keeps its antennas."""
    if (precoder := design.delayed_precoder) is not None:
        channel = channel @ kind.spread(precoder)
    return channel if (combiner := design.delayed_combiner) is None else combiner.mH @ channel


def with_digital_stages(traits: Traits, kind: LinkKind, design: Design, known: Tensor, terms: DigitalTerms) -> Design:
    """A flat design with the digital stages that its beamformer's scheme gives for ``known``.

    They are constant in the backward pass but for their power, as those of ``DigitalStage`` are.

    Args:
        traits: The beamformer's.
        kind: The kind of link.
        design: Gives the analog stages, and has the subcarriers of ``known`` if it has delays.
        known: An estimate of :func:`between_chains`.
        terms: The streams, the power and so on.
    """
    scheme = _OTHER_THAN_BEST.get((kind, traits.digital_scheme))
    if scheme is None and traits.digital_scheme in set(SCHEMES) - {"water-filling", "wmmse"}:
        raise ValueError(f"{traits.name} is {kind}, which has no digital scheme {traits.digital_scheme!r}")
    closed = terms._replace(power_constraint=TOTAL.name) if traits.budget.is_searched else terms
    with torch.no_grad(), no_autocast(known.device):
        precoder, combiner = design.delayed_precoder, design.delayed_combiner
        at_tx = None if precoder is None else orthonormalizer(precoder)
        at_rx = None if combiner is None else orthonormalizer(combiner, COMBINER_RANK_TOLERANCE)
        white = widen(known) if at_tx is None else widen(known) @ kind.spread(at_tx)
        white = (white if at_rx is None else at_rx.mH @ white).to(known.dtype)
        inner = kind.reference(white, *closed) if scheme is None else scheme(white, closed, **traits.digital_options)
        sent, heard = inner.digital_precoder, inner.digital_combiner
        made = replace(
            design,
            digital_precoder=sent if at_tx is None else (at_tx @ widen(sent)).to(known.dtype),
            digital_combiner=heard if at_rx is None or heard is None else (at_rx @ widen(heard)).to(known.dtype),
            kind=kind.name,
        )
    if traits.refine_digital is None:
        return hold_digital(made, terms.power, terms.power_constraint)
    # An objective may look at the antennas, so it gets the channel of least norm that shows as this one.
    if precoder is not None and at_tx is not None:
        white = white @ kind.spread((widen(precoder) @ at_tx).mH.to(white.dtype))
    if combiner is not None and at_rx is not None:
        white = (widen(combiner) @ at_rx).to(white.dtype) @ white
    batch, users = known.shape[:1], kind.num_users(known.shape)
    power, noise = (broadcast_positive(name, getattr(terms, name), batch, known.device) for name in ("power", "noise"))
    weights = None if users is None else broadcast_weights(terms.weights, (*batch, users), known.device)
    return traits.refine_digital(made.detach(), white.detach(), power, noise, weights)
