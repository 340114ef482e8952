"""Options and output that the subcommands share."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from torchbf.jobs.allowance import DEFAULT_MIB, limit_bytes


def add_command(
    commands: Any, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """A subcommand, with the ``--device`` that every one takes."""
    parser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda or cuda:N")
    parser.set_defaults(run=run)
    return parser


def add_job_options(parser: argparse.ArgumentParser) -> None:
    """The options of work that is done in chunks and can resume."""
    parser.add_argument(
        "--memory",
        type=float,
        default=DEFAULT_MIB,
        metavar="MIB",
        help="limit for a chunk's work (default 512; on a GPU, most of its free memory)",
    )
    parser.add_argument("--restart", action="store_true", help="discard unfinished work instead of resuming it")
    parser.add_argument(
        "--backend",
        choices=("auto", "numba", "torch"),
        default="auto",
        help="compiled kernels (numba) or plain tensor operations (torch); auto compiles only when that pays",
    )


def memory_bytes(options: argparse.Namespace) -> float | None:
    """The limit of ``--memory``; None is the device's default."""
    return limit_bytes("--memory", options.memory)


@contextlib.contextmanager
def progress_bar(description: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """A function to report the finished share to. Work found finished at the first report is announced."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not (shown and console.is_terminal), transient=True) as bar:
        task = bar.add_task(description, total=1.0)
        tenths: list[int] = []

        def report(finished: float) -> None:
            bar.update(task, completed=finished)
            tenth = int(10 * finished)
            if shown and finished and not tenths:
                console.print(f"Resuming: {finished:.0%} is already done", highlight=False)
            elif shown and not console.is_terminal and tenths and tenth > tenths[-1]:
                console.print(f"{description}: {finished:.0%}", highlight=False, markup=False)
            tenths.append(tenth)

        yield report
