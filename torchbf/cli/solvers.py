"""Choosing a beamformer on the command line."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from torch import nn

import torchbf
from torchbf.frontend import CONNECTIONS, Frontend
from torchbf.kinds import MULTI_USER, SINGLE_USER, LinkKind

Tuning: TypeAlias = dict[str, Any]

_SINGLE_USER: dict[str, Callable[..., nn.Module]] = {
    "coordinate-descent": torchbf.CoordinateDescent,
    "rate-ascent": torchbf.RateAscent,
    "eigen-phase": torchbf.EigenPhase,
    "altmin": torchbf.AltMin,
    "pe-altmin": functools.partial(torchbf.AltMin, variant="phase-extraction"),
    "omp": torchbf.OrthogonalMatchingPursuit,
    "asymptotic": torchbf.Asymptotic,
    "fully-digital": lambda streams, tx, rx, **options: torchbf.FullyDigital(streams, **options),
}
_MULTI_USER: dict[str, Callable[..., nn.Module]] = {
    "coordinate-descent": torchbf.MultiUserHybrid,
    "rate-ascent": torchbf.MultiUserRateAscent,
    "fully-digital": lambda tx, **options: torchbf.MultiUserDigital(**options),
}
_TUNING = {  # an option, and the solvers that take it
    "effort": ("rate-ascent",),
    "power_constraint": ("coordinate-descent", "rate-ascent", "fully-digital"),
    "digital": ("coordinate-descent", "fully-digital"),
}
_RECEIVER = ("rx_chains", "rx_connection", "rx_phase_bits", "rx_delays", "rx_max_delay")
_HARDWARE = ("streams", "chains", "connection", "phase_bits", "delays", "max_delay", "digital_receiver", *_RECEIVER)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that :func:`build` reads."""
    group = parser.add_argument_group("beamformer")
    group.add_argument("--solver", choices=_SINGLE_USER, help="default: coordinate-descent, the paper's")
    group.add_argument(
        "--model", metavar="NAME_OR_FILE", help="a pretrained network or a checkpoint, instead of a solver"
    )
    group.add_argument("--streams", type=int, help="default: 2, or as many as the hardware allows")
    group.add_argument("--chains", type=int, help="RF chains at each end (default: 4, or one for each antenna)")
    group.add_argument(
        "--connection", choices=CONNECTIONS, help="default: full; dynamic needs rate-ascent or eigen-phase"
    )
    group.add_argument("--phase-bits", type=int, help="default: unlimited resolution")
    group.add_argument("--delays", type=int, help="delay lines in each transmit chain, for rate-ascent or asymptotic")
    group.add_argument("--max-delay", type=float, help="their longest delay, in units of 1 / bandwidth")
    group.add_argument("--rx-chains", type=int, help="where the receiver differs")
    group.add_argument("--rx-connection", choices=CONNECTIONS)
    group.add_argument("--rx-phase-bits", type=int)
    group.add_argument("--rx-delays", type=int, help="default: none, whatever the transmitter has")
    group.add_argument("--rx-max-delay", type=float)
    group.add_argument("--digital-receiver", action="store_true", default=None, help="a fully digital receiver")
    group.add_argument(
        "--multi-user", action="store_true", help="serve the layout's user axis, or else the rows, as separate users"
    )
    group.add_argument(
        "--digital", choices=("wmmse", "zf", "rzf", "mrt"), help="the multi-user precoder (default wmmse)"
    )
    group.add_argument("--effort", type=float, help="of rate-ascent: more time for more rate (default 1)")
    group.add_argument("--power-constraint", choices=("subcarrier", "total"), help="default: subcarrier")


def build(options: argparse.Namespace, rx: int, tx: int, kind: LinkKind) -> nn.Module:
    """The solver that the options describe, for a channel of these sizes."""
    name = options.solver or "coordinate-descent"
    for option, solvers in _TUNING.items():
        if name not in solvers:
            reject(options, [option], f"--solver {name}")
    if name == "fully-digital":
        reject(options, _HARDWARE[1:], "--solver fully-digital")
    tuning = {key: getattr(options, key) for key in _TUNING if getattr(options, key) is not None}
    transmitter = Frontend(
        _first(options.chains, min(4, tx)),
        options.connection or "full",
        options.phase_bits,
        options.delays,
        options.max_delay,
    )
    return _BUILDERS[kind](name, options, transmitter, rx, tuning)


def _multi_user(name: str, options: argparse.Namespace, transmitter: Frontend, rx: int, tuning: Tuning) -> nn.Module:
    reject(options, ["streams", "digital_receiver", *_RECEIVER], "several users")
    if name not in _MULTI_USER:
        raise ValueError(f"--solver {name} is single-user; several users take {', '.join(_MULTI_USER)}")
    return _MULTI_USER[name](transmitter, **tuning)


def _single_user(name: str, options: argparse.Namespace, transmitter: Frontend, rx: int, tuning: Tuning) -> nn.Module:
    reject(options, ["digital"], "a single user")
    receiver = None
    if options.digital_receiver:
        reject(options, _RECEIVER, "--digital-receiver")
    else:
        chains = _first(options.rx_chains, min(transmitter.rf_chains, rx))
        receiver = Frontend(
            chains,
            options.rx_connection or transmitter.connection,
            _first(options.rx_phase_bits, options.phase_bits),
            options.rx_delays,
            options.rx_max_delay,
        )
    streams = _first(options.streams, min(2, transmitter.rf_chains, receiver.rf_chains if receiver else rx))
    return _SINGLE_USER[name](streams, transmitter, receiver, **tuning)


_BUILDERS = {SINGLE_USER: _single_user, MULTI_USER: _multi_user}


def open_network(options: argparse.Namespace) -> nn.Module:
    """The network of ``--model``, which fixes the hardware itself."""
    reject(options, ["solver", *_HARDWARE, *_TUNING], "--model")
    return torchbf.networks.open_model(options.model)


def describe(beamformer: nn.Module) -> str:
    """The beamformer and its hardware in one line."""
    words = [type(beamformer).__name__]
    if hasattr(beamformer, "num_streams"):
        words.append(f"streams: {beamformer.num_streams}")
    for end in ("tx", "rx"):
        if isinstance(frontend := getattr(beamformer, end, None), Frontend):
            bits = f", {frontend.phase_bits}-bit" if frontend.phase_bits else ""
            lines = f", {frontend.delays} delay lines" if frontend.delays else ""
            words.append(f"{end} chains: {frontend.rf_chains} ({frontend.connection}{bits}{lines})")
    return ", ".join(words)


def reject(options: argparse.Namespace, names: Any, context: str) -> None:
    """An option that would be ignored is an error."""
    for name in names:
        if getattr(options, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {context}")


def _first(value: Any, default: Any) -> Any:
    return default if value is None else value
