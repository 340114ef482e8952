"""``torchbf doctor``."""

from __future__ import annotations

import argparse
from typing import Any

import torch

from torchbf.benchmarks.bench import show_time
from torchbf.benchmarks.diagnosis import Finding, describe_setup, examine
from torchbf.benchmarks.kernel_calls import Sizes
from torchbf.checks import check_at_most, check_count
from torchbf.cli.shared import add_command
from torchbf.frontend import Frontend
from torchbf.jobs.processes import choose_device

_COUNTS = {
    "antennas": "antennas at the transmitter",
    "rx_antennas": "antennas at a single user's receiver",
    "subcarriers": "subcarriers",
    "chains": "RF chains",
    "streams": "streams of a user",
    "users": "users",
    "samples": "channels in the timed batch",
}
_PRECISIONS = {"single": torch.complex64, "double": torch.complex128}


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "doctor", "check every kernel against torch, and describe this machine", run)
    for name, meaning in _COUNTS.items():
        default = getattr(Sizes, name)
        parser.add_argument(_flag(name), type=int, default=default, metavar="N", help=f"{meaning} (default {default})")
    parser.add_argument("--phase-bits", type=int, metavar="N", help="default: unlimited, and 2 for the tabu search")
    parser.add_argument("--precision", choices=_PRECISIONS, default="single", help="default: single, or complex64")


def run(options: argparse.Namespace) -> None:
    """Print a Markdown report, a row at a time. The exit code is 1 unless every kernel agrees."""
    counts = {name: check_count(_flag(name), getattr(options, name)) for name in _COUNTS}
    sizes = Sizes(**counts, phase_bits=options.phase_bits, dtype=_PRECISIONS[options.precision])
    Frontend(sizes.chains, phase_bits=sizes.phase_bits).check_antennas(sizes.antennas)
    check_at_most("--streams", sizes.streams, min(sizes.chains, sizes.rx_antennas), "RF chains and receive antennas")
    sizes.check_fit()
    device = choose_device(options.device)
    given = {name: getattr(options, name) for name in (*_COUNTS, "phase_bits", "precision")}
    flags = " ".join(f"{_flag(name)} {value}" for name, value in given.items() if value is not None)
    print("\n".join(f"- {line}" for line in (*describe_setup(device), f"Sizes: `{flags}`")))
    print("\n| kernel | result | error | time | torch's time | speed-up |\n" + "| --- " * 6 + "|", flush=True)
    faults = 0
    for finding in examine(sizes, device):
        print(_row(finding), flush=True)
        faults += not finding.sound
    print(f"\n{faults} of these checks failed." if faults else "\nAll kernels agree with torch.")
    if faults:
        raise SystemExit(1)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _row(finding: Finding) -> str:
    figures = [""] * 4
    if finding.seconds is not None:
        own, plain = finding.seconds
        figures = [f"{finding.error:.0e}", show_time(own), show_time(plain), f"{plain / own:.1f}×"]
    return "| " + " | ".join([finding.name, finding.verdict.replace("|", "/"), *figures]) + " |"
