"""``torchbf warmup``."""

from __future__ import annotations

import argparse
import time
from typing import Any

import torch

from torchbf.checks import check_count
from torchbf.cli.shared import progress_bar
from torchbf.kernels import places
from torchbf.kernels.requirement import require_numba

_MOST_PROCESSES = 8  # more would only wait for the largest kernels


def register(commands: Any) -> None:
    """Add the subcommand."""
    summary = "compile all CPU kernels ahead, so that no later call waits for them"
    parser = commands.add_parser("warmup", help=summary, description=f"C{summary[1:]}.", allow_abbrev=False)
    parser.add_argument(
        "--processes",
        type=int,
        metavar="N",
        help=f"compile so many kernels side by side (default: torch's threads, up to {_MOST_PROCESSES})",
    )
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Compile what the cache lacks, and say where it is."""
    given = min(torch.get_num_threads(), _MOST_PROCESSES) if options.processes is None else options.processes
    processes, started = check_count("--processes", given), time.perf_counter()
    if not places.can_write():
        raise OSError("no directory for compiled kernels is writable; set NUMBA_CACHE_DIR to one that is")
    try:
        require_numba()
        from torchbf.kernels.cpu.ahead import compile_everything
    except ImportError as error:
        raise ValueError(f"there is nothing to compile, because Numba is unavailable ({error})") from error
    with progress_bar("Compiling", True) as report:
        report(0.0)
        compile_everything(processes, report)
    print(f"Done in {time.perf_counter() - started:.0f} s; the kernels are in {places.directories()[-1]}")
