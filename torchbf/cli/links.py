"""What ``solve`` and ``score`` share: the link budget, the users' weights, and the table of rates."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from torchbf.io.variables import Array
from torchbf.jobs.levels import report_levels
from torchbf.jobs.solve import SolveJob
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import LinkKind


def add_options(parser: argparse.ArgumentParser, default_snr: str) -> argparse._ArgumentGroup:
    """Add the link budget and ``--weights``."""
    group = parser.add_argument_group("link budget, per subcarrier")
    group.add_argument("--snr-db", type=float, help=f"transmit power over noise (default {default_snr})")
    group.add_argument("--power-dbm", type=float, help="with --noise-dbm, instead of --snr-db")
    group.add_argument("--noise-dbm", type=float)
    group.add_argument("--weights", help="the users' priorities in the sum rate, as in 2,1,1,0.5; or random")
    return group


def user_weights(options: argparse.Namespace, kind: LinkKind, shape: Sequence[int]) -> UserWeights | None:
    """The weights of ``--weights``."""
    if options.weights in (None, "random"):
        return options.weights and UserWeights.checked("random", kind, shape)
    try:
        numbers = [float(word) for word in options.weights.strip("[]").replace(",", " ").split()]
    except ValueError:
        raise ValueError(f"--weights takes numbers, as in 2,1,1,0.5, or random; got {options.weights!r}") from None
    return UserWeights.checked(numbers, kind, shape)


def print_summary(job: SolveJob, summary: dict[str, Array], name: str) -> None:
    """The rates of a finished job beside the fully digital ones, and how strong its channels were."""
    table = Table(f"{'' if job.weights is None else 'weighted '}{job.kind.rate_name} (bit/s/Hz)", box=box.SIMPLE_HEAD)
    for heading in ("mean", "5%", "median", "95%", "of digital"):
        table.add_column(heading, justify="right")
    bound = summary["fully_digital_rate"].mean(dtype=np.float64)
    for row, rates in ((name, summary["rate"]), ("fully digital", summary["fully_digital_rate"])):
        mean, quantiles = rates.mean(dtype=np.float64), np.quantile(rates, [0.05, 0.5, 0.95])
        table.add_row(row, f"{mean:.4f}", *(f"{q:.2f}" for q in quantiles), f"{mean / bound:.1%}" if bound else "-")
    Console().print(table)
    report_levels(summary["channel_gain"], [job.power / job.noise])
