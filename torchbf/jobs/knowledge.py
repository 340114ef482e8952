"""Running a job's ``csi`` and ``digital_csi``, and refusing them where they cannot hold."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import nn

from torchbf.calls import as_text
from torchbf.channels.multipath import Channel, Multipath, check_channel_finite, dense
from torchbf.conversion import as_tensor
from torchbf.csi import Exact, LongTerm, Noisy, keeps_paths, needs_paths
from torchbf.jobs.digital import SCHEMES
from torchbf.jobs.running import is_ours
from torchbf.jobs.sources import Source
from torchbf.traits import Traits, traits_of


def with_error(csi: Any, csi_error_db: float | None) -> Any:
    """The ``csi`` of a front door that also takes its short form ``csi_error_db``."""
    if csi_error_db is None:
        return csi
    if csi is not None:
        raise ValueError("csi_error_db=x is short for csi=Noisy(x), so give one of csi and csi_error_db")
    try:
        return Noisy(csi_error_db)
    except ValueError as error:
        raise ValueError(f"csi_{error}") from None


def name_of(csi: Any) -> str:
    """What messages call a ``csi``, which may have been given in its short form."""
    return "csi or csi_error_db" if isinstance(csi, Noisy) else "csi"


def estimated(
    name: str,
    csi: Callable[..., Channel],
    truth: Channel,
    paths: Multipath | None,
    generators: Iterable[torch.Generator | None],
    may_be_wider: bool = False,
) -> Channel:
    """What the setting ``name`` shows of a flat batch, with each sample's own generator.

    Args:
        name: For errors.
        csi: The setting.
        truth: The batch.
        paths: The same as its paths, where those are known.
        generators: One for each sample.
        may_be_wider: Whether the estimate may have another number of subcarriers.
    """
    if isinstance(csi, Exact):
        return truth if paths is None else paths
    given = paths if needs_paths(csi) else dense(truth)
    if given is None:
        raise ValueError(f"{name} needs paths, and these channels are a tensor")
    is_foreign, parts = as_text(csi) is None, list[Any]()
    for place, generator in enumerate(generators):
        sample = given[place : place + 1]
        # A user's function finds its channel beside its generator, and cannot change the truth.
        part = as_tensor(csi(sample.to("cpu") * 1 if is_foreign else sample, generator))
        if not isinstance(part, Channel) or not part.dtype.is_complex or not _fits(part, sample, may_be_wider):
            got = f"{part.dtype} {tuple(part.shape)}" if isinstance(part, Channel) else type(part).__name__
            raise ValueError(f"{name} must return a complex channel of the shape {tuple(sample.shape)}, got {got}")
        parts.append(part)
    estimate = (Multipath.cat if isinstance(parts[0], Multipath) else torch.cat)(parts).to(truth.device, truth.dtype)
    if is_foreign:
        try:
            check_channel_finite(estimate)
        except ValueError as error:
            raise ValueError(f"{name} gave an estimate that is not finite: {error}") from None
    return estimate


def _fits(estimate: Channel, sample: Channel, may_be_wider: bool) -> bool:
    others = (estimate.shape[:-3], estimate.shape[-2:]) == (sample.shape[:-3], sample.shape[-2:])
    return others and estimate.ndim == sample.ndim and (may_be_wider or estimate.shape == sample.shape)


def check_source(csi: Any, digital_csi: Any, source: Source) -> None:
    """Refuse what these channels cannot give."""
    for name, value in (("csi", csi), ("digital_csi", digital_csi)):
        if needs_paths(value) and not source.has_paths:
            raise ValueError(
                f"{name}={as_text(value) or 'this function'} needs paths, which a file or a tensor does not hold; "
                "take a channel model, or in Python a Multipath such as that of multipath_from_rays"
            )
    if isinstance(digital_csi, LongTerm):
        raise ValueError(
            "LongTerm holds no one channel to make a digital stage from, so it is for csi, not digital_csi"
        )
    if isinstance(csi, LongTerm) and digital_csi is None:
        raise ValueError("csi=LongTerm gives only the analog stages, so it needs a digital_csi, such as Exact()")


def check_reader(csi: Any, digital_csi: Any, beamformer: nn.Module) -> None:
    """Refuse what this beamformer cannot work from."""
    if not (traits := traits_of(beamformer)).reads_estimates:
        return
    if traits.needs_paths and not keeps_paths(csi):
        raise ValueError(
            f"{traits.name} needs the paths of a channel model, and {name_of(csi)} turns them into tensors"
        )
    if isinstance(csi, LongTerm) and traits.has_delay_lines:
        raise ValueError("delay lines need the subcarriers of one band, and LongTerm puts several bands side by side")
    if digital_csi is None or traits.is_digital or traits.refine_digital is not None:
        return
    if traits.digital_scheme is None and not is_ours(beamformer):
        warnings.warn(
            f"{traits.name} states no digital scheme, so behind any analog stages digital_csi gives it water-filling, "
            "or WMMSE for several users; to choose, give it an attribute such as digital_scheme = 'zf'",
            stacklevel=1,
        )
    elif traits.digital_scheme not in (None, *SCHEMES):
        raise ValueError(
            f"digital_csi cannot make the {traits.digital_scheme} digital stage of {traits.name} again from the "
            f"channel behind the beams; the schemes that it can make are {', '.join(SCHEMES)}"
        )


def require_readers(described: Sequence[Traits], settings: Sequence[str]) -> None:
    """Refuse these settings unless one of the beamformers would read what they give."""
    if settings and not any(traits.reads_estimates for traits in described):
        raise ValueError(
            f"{settings[0]} would change nothing: every beamformer here makes its own estimate from pilots, "
            "whose quality pilot_snr_db sets"
        )


def check_has_estimate(traits: Traits, given: bool) -> None:
    """Refuse a beamformer whose estimate cannot be measured. ``given`` says whether the job supplies estimates."""
    if traits.sounding is not None:
        if not traits.shows_estimate:
            raise ValueError(
                f"the metric nmse needs a channel estimate, and {traits.name} shows none; a method that makes one "
                "from pilots needs the attribute sounding and the method estimate_channel(measurements)"
            )
    elif traits.is_reference:
        raise ValueError("the metric nmse needs a channel estimate, and the reference always knows the true channel")
    elif not given:
        raise ValueError(
            f"the metric nmse needs a channel estimate, and {traits.name} knows the true channel; put it behind "
            "pilots, or give csi_error_db or estimates, or another csi"
        )
