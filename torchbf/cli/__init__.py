"""The ``torchbf`` command."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import torchbf
from torchbf import kernels
from torchbf.cli import bench, compare, doctor, score, solve, warmup
from torchbf.cli.errors import command_context


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a subcommand. Bad input ends in one line and a non-zero exit."""
    parser = argparse.ArgumentParser("torchbf", description=torchbf.__doc__)
    parser.add_argument("--version", action="version", version=f"torchbf {torchbf.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for module in (solve, score, compare, bench, warmup, doctor):
        module.register(commands)
    options, unknown = parser.parse_known_args(arguments)
    if unknown:  # argparse itself would not say which command lacks them
        commands.choices[options.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    with command_context("torchbf"), kernels.default_backend(vars(options).get("backend", "auto")):
        options.run(options)
