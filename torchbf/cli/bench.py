"""``torchbf bench``."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from torchbf import kernels
from torchbf.benchmarks import SECTIONS, Bench, describe_machine
from torchbf.cli.shared import add_command
from torchbf.jobs.processes import choose_device


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = add_command(commands, "bench", "measure speed, memory and rate, as ratios within one run", run)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny batches: a check that it runs, not a measurement")
    parser.add_argument("--baseline", type=Path, metavar="DIR", help="another checkout, for 'baseline' and 'teaching'")


def run(options: argparse.Namespace) -> None:
    """Time the kernels, however small the work, unless the user has fixed another path."""
    if options.baseline is not None and not (options.baseline / "torchbf" / "__init__.py").is_file():
        raise ValueError(f"--baseline must be a checkout of torchbf, but {options.baseline} holds no such package")
    with kernels.preferring_kernels():
        _print_tables(options)


def _print_tables(options: argparse.Namespace) -> None:
    """Print a Markdown table for each section, a row at a time."""
    bench = Bench(choose_device(options.device), options.quick, options.baseline)
    print(describe_machine(bench.device))
    for name in options.only:
        print(f"\n| {name} | measured | target | from |\n| --- | --- | --- | --- |", flush=True)
        for row in SECTIONS[name](bench):
            print(
                f"| {row.name} | {row.shown()} | {row.verdict(judged=not options.quick)} | {row.detail} |", flush=True
            )
