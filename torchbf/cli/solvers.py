"""Choosing a beamformer on the command line."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from torch import nn

import torchbf
from torchbf.budget import BUDGETS, TOTAL
from torchbf.cli import codebooks
from torchbf.frontend import WIRINGS, Frontend
from torchbf.kinds import MULTI_USER, MULTI_USER_MIMO, SINGLE_USER, LinkKind
from torchbf.traits import traits_of

Hardware: TypeAlias = tuple[Any, ...]

SWEEP = "beam-sweep"
"""The ``--estimator`` that stands in for the solver too."""

_SINGLE_USER: dict[str, Callable[..., nn.Module]] = {
    "coordinate-descent": torchbf.CoordinateDescent,
    "rate-ascent": torchbf.RateAscent,
    "eigen-phase": torchbf.EigenPhase,
    "altmin": torchbf.AltMin,
    "pe-altmin": functools.partial(torchbf.AltMin, variant="phase-extraction"),
    "omp": torchbf.OrthogonalMatchingPursuit,
    "asymptotic": torchbf.Asymptotic,
    "codebook": torchbf.CodebookSelection,
    "fully-digital": lambda streams, tx, rx, **options: torchbf.FullyDigital(streams, **options),
}
_MULTI_USER: dict[str, Callable[..., nn.Module]] = {
    "coordinate-descent": torchbf.MultiUserHybrid,
    "rate-ascent": torchbf.MultiUserRateAscent,
    "codebook": torchbf.MultiUserCodebookSelection,
    "fully-digital": lambda tx, **options: torchbf.MultiUserDigital(**options),
}
_MULTI_USER_MIMO: dict[str, Callable[..., nn.Module]] = {
    "rate-ascent": torchbf.MultiUserMimoAscent,
    "block-diagonalization": torchbf.BlockDiagonalization,
    "codebook": torchbf.MultiUserMimoCodebookSelection,
    "fully-digital": lambda streams, tx, rx, **options: torchbf.MultiUserMimoDigital(streams, **options),
}
_TUNING = {  # an option, and the solvers that take it
    "effort": ("rate-ascent",),
    "power_constraint": ("coordinate-descent", "rate-ascent", "block-diagonalization", "codebook", "fully-digital"),
    "digital": ("coordinate-descent", "fully-digital"),
}
_RECEIVER = ("rx_chains", "rx_connection", "rx_phase_bits", "rx_delays", "rx_max_delay")
_HARDWARE = ("streams", "chains", "connection", "phase_bits", "delays", "max_delay", "digital_receiver", *_RECEIVER)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that :func:`build` reads."""
    group = parser.add_argument_group("beamformer")
    group.add_argument(
        "--solver",
        choices=list(_SINGLE_USER | _MULTI_USER_MIMO),
        help="default: coordinate-descent, the paper's; rate-ascent for users with several antennas",
    )
    group.add_argument(
        "--model", metavar="NAME_OR_FILE", help="a pretrained network or a checkpoint, instead of a solver"
    )
    group.add_argument("--streams", type=int, help="default: 2, or as many as the hardware allows")
    group.add_argument(
        "--chains", type=int, help="RF chains (default: 4; for users with several antennas, one for each stream)"
    )
    group.add_argument("--connection", choices=WIRINGS, help="default: full; dynamic needs rate-ascent or eigen-phase")
    group.add_argument("--phase-bits", type=int, help="default: unlimited resolution")
    group.add_argument("--delays", type=int, help="delay lines in each transmit chain, for rate-ascent or asymptotic")
    group.add_argument("--max-delay", type=float, help="their longest delay, in units of 1 / bandwidth")
    group.add_argument("--rx-chains", type=int, help="where the receiver differs")
    group.add_argument("--rx-connection", choices=WIRINGS)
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
    group.add_argument(
        "--power-constraint", choices=BUDGETS, help="default: subcarrier; antenna adds a search under that limit"
    )
    codebooks.add_options(parser)


def build(options: argparse.Namespace, shape: Sequence[int], kind: LinkKind) -> nn.Module:
    """The solver that the options describe, for channels of this shape."""
    solvers, hardware = _BY_KIND[kind]
    name = options.solver or next(iter(solvers))
    if name not in solvers:
        raise ValueError(f"--solver {name} does not serve {kind} channels, which take {', '.join(solvers)}")
    reject(options, [option for option in _base_options(options) if name not in _TUNING[option]], f"--solver {name}")
    tuning = given(options, [option for option, takers in _TUNING.items() if name in takers])
    if "power_constraint" in tuning and BUDGETS[options.power_constraint].is_searched:
        tuning["power_constraint"] = TOTAL.name
    if name == "fully-digital":
        reject(options, _HARDWARE[1:], "--solver fully-digital")
    positional = hardware(options, shape)
    if name == "codebook":
        tuning |= codebooks.arguments(options, sum(isinstance(value, Frontend) for value in positional) > 1)
    elif options.estimator != SWEEP:
        reject(options, codebooks.OPTIONS, f"--solver {name}; give --solver codebook, or --estimator {SWEEP}")
    return solvers[name](*positional, **tuning)


def needs_search(options: argparse.Namespace) -> bool:
    """Whether the options ask for ``Maximize`` around the solver or the model."""
    searched = options.power_constraint is not None and BUDGETS[options.power_constraint].is_searched
    return searched or (options.objective is not None and not options.measure_only)


def _base_options(options: argparse.Namespace) -> list[str]:
    """The tuning that the solver or the model itself must take. A search keeps to any power constraint."""
    return [option for option in _TUNING if option != "power_constraint" or not needs_search(options)]


def _single_user(options: argparse.Namespace, shape: Sequence[int]) -> Hardware:
    reject(options, ["digital"], "a single user")
    transmitter = _transmitter(options, min(4, shape[-1]))
    receiver = _receiver(options, min(transmitter.rf_chains, shape[-2]))
    streams = _first(options.streams, min(2, transmitter.rf_chains, receiver.rf_chains if receiver else shape[-2]))
    return streams, transmitter, receiver


def _multi_user(options: argparse.Namespace, shape: Sequence[int]) -> Hardware:
    reject(options, ["streams", "digital_receiver", *_RECEIVER], "users with one antenna")
    return (_transmitter(options, min(4, shape[-1])),)


def _multi_user_mimo(options: argparse.Namespace, shape: Sequence[int]) -> Hardware:
    reject(options, ["digital"], "users with several antennas")
    users, _, rx, tx = shape[-4:]
    streams = _first(options.streams, min(2, _first(options.rx_chains, rx)))
    return streams, _transmitter(options, min(users * streams, tx)), _receiver(options, min(streams, rx))


def _transmitter(options: argparse.Namespace, default_chains: int) -> Frontend:
    chains, connection = _first(options.chains, default_chains), options.connection or "full"
    return Frontend(chains, connection, options.phase_bits, options.delays, options.max_delay)


def _receiver(options: argparse.Namespace, default_chains: int) -> Frontend | None:
    if options.digital_receiver:
        reject(options, _RECEIVER, "--digital-receiver")
        return None
    return Frontend(
        _first(options.rx_chains, default_chains),
        options.rx_connection or options.connection or "full",
        _first(options.rx_phase_bits, options.phase_bits),
        options.rx_delays,
        options.rx_max_delay,
    )


# For each kind of link: its solvers, of which the first is the default, and their positional arguments.
_BY_KIND = {
    SINGLE_USER: (_SINGLE_USER, _single_user),
    MULTI_USER: (_MULTI_USER, _multi_user),
    MULTI_USER_MIMO: (_MULTI_USER_MIMO, _multi_user_mimo),
}


def open_network(options: argparse.Namespace) -> nn.Module:
    """The network of ``--model``, which fixes the hardware itself."""
    reject(options, ["solver", *_HARDWARE, *codebooks.OPTIONS, *_base_options(options)], "--model")
    return torchbf.networks.open_model(options.model)


def describe(beamformer: nn.Module) -> str:
    """The beamformer and its hardware in one line."""
    traits = traits_of(beamformer)
    name = (
        f"{traits.name} from {type(beamformer.base).__name__}" if type(beamformer) is torchbf.Maximize else traits.name
    )
    words = [name, *([] if traits.num_streams is None else [f"streams: {traits.num_streams}"])]
    for end, frontend in traits.ends.items():
        if frontend is not None:
            bits = f", {frontend.phase_bits}-bit" if frontend.phase_bits else ""
            lines = f", {frontend.delays} delay lines" if frontend.delays else ""
            words.append(f"{end} chains: {frontend.rf_chains} ({frontend.connection}{bits}{lines})")
    return ", ".join(words)


def given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these options that the command line sets."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def reject(options: argparse.Namespace, names: Iterable[str], context: str) -> None:
    """An option that would be ignored is an error."""
    for name in given(options, names):
        raise ValueError(f"--{name.replace('_', '-')} does not apply to {context}")


def _first(value: Any, default: Any) -> Any:
    return default if value is None else value
