"""The hardware that the methods of a comparison have, and where it differs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchbf.channels.multipath import Channel, dense
from torchbf.design import Design
from torchbf.experiments.outcomes import Panel
from torchbf.experiments.schema import Method, Point
from torchbf.frontend import WIRINGS, Frontend
from torchbf.functional.codebooks import DftCodebook
from torchbf.jobs.running import is_ours, try_beamformer
from torchbf.kinds import SINGLE_USER
from torchbf.memory import is_out_of_memory
from torchbf.traits import held_frontends, traits_of

_SIDES = {"tx": "precoder", "rx": "combiner"}
_STAGE = ("chains", "connection", "bits", "delays", "max delay", "codebook")
_ASPECTS = ("tx antennas", *(f"{end} {aspect}" for end in _SIDES for aspect in _STAGE), "streams", "power limit")
_TOLD_BITS = (1, 2, 3, 4, 5, 6, None)  # the resolutions that a design's phases can be told apart by


def equipment_of(point: Point, method: Method, example: Callable[[], Channel]) -> dict[str, str]:
    """What a method states about its hardware. If it states none, what its design for ``example()`` shows."""
    beamformer, traits = method.beamformer, traits_of(method.beamformer)
    is_stated = traits.tx is not None or (is_ours(beamformer) and not held_frontends(beamformer))
    shown = None if is_stated else _design(point, method, example())
    found: dict[str, Any] = {"tx antennas": method.tx_antennas or point.source.shape[-1]}
    for end, frontend in traits.ends.items():
        stage = _stage(frontend) if frontend or shown is None else _shown(beamformer, shown, _SIDES[end])
        if stage != _stage(None):
            stage["codebook"] = _beams(traits.codebooks[end]) if end in traits.codebooks else "none"
        found |= {f"{end} {aspect}": value for aspect, value in stage.items()}
    shows_streams = shown is not None and method.kind is SINGLE_USER
    found["streams"] = shown.digital_precoder.shape[-1] if shown and shows_streams else traits.num_streams
    found["power limit"] = traits.budget.name
    return {aspect: str(value) for aspect, value in found.items() if value is not None}


def differing_aspects(panel: Panel) -> list[str]:
    """Those in which two methods differ at any one point. What a sweep changes for all alike is no difference."""

    def differs(aspect: str, point: Point) -> bool:
        return len({method.equipment.get(aspect) for method in point.methods} - {None}) > 1

    return [aspect for aspect in _ASPECTS if any(differs(aspect, outcome.point) for outcome in panel.outcomes)]


def _design(point: Point, method: Method, channel: Channel) -> Design | None:
    """For as many users as are served together. The random numbers of later designs stay as they were."""
    if point.scheduling is not None:
        users = torch.arange(min(point.users_per_slot, method.kind.num_users(channel.shape) or 1))
        channel = method.kind.select_users(dense(channel), users[None].to(channel.device))
    try:
        with torch.random.fork_rng(devices=[]):
            power, noise, extras = point.conditions.power, point.conditions.noise, point.conditions.extras
            return try_beamformer(method.beamformer, lambda: channel, power, noise, extras)
    except ValueError as error:
        if not is_out_of_memory(error):
            raise
        return None  # the run itself tells that, on its own device


def _stage(frontend: Frontend | None) -> dict[str, Any]:
    if frontend is None:
        return {"chains": "digital"}
    longest = "unlimited" if frontend.max_delay is None else f"{frontend.max_delay:g}"
    return {
        "chains": frontend.rf_chains,
        "connection": frontend.connection,
        "bits": frontend.phase_bits or "unlimited",
        "delays": frontend.delays or 0,
        "max delay": longest if frontend.delays else None,
    }


def _beams(codebook: Any) -> str:
    if isinstance(codebook, Tensor):
        return f"{codebook.shape[1]} beams"
    oversampling = (codebook or DftCodebook()).oversampling
    return "DFT" if oversampling == 1 else f"{oversampling}-fold DFT"


def _shown(beamformer: nn.Module, design: Design, side: str) -> dict[str, Any]:
    """The first hardware that can set a design's analog "precoder" or "combiner"."""
    analog, delays = getattr(design, f"analog_{side}"), getattr(design, f"{side}_delays")
    if analog is None:
        return _stage(None)
    antennas, chains = analog.shape[-2:]
    for frontend in _candidates(beamformer, chains, None if delays is None else delays.shape[-2]):
        try:
            frontend.check_antennas(antennas)
        except ValueError:
            continue
        if frontend.wiring.fault(side, analog, delays) is None:
            return _stage(frontend)
    return {"chains": chains, "connection": "other"}


def _candidates(beamformer: nn.Module, chains: int, lines: int | None) -> Iterator[Frontend]:
    """Those of its layers and then any, each time the coarsest first."""
    yield from held_frontends(beamformer)
    for connection in WIRINGS if lines is None else ("full", "partial"):
        yield from (Frontend(chains, connection, bits, lines) for bits in _TOLD_BITS)
