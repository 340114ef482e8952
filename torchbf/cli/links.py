"""What ``solve`` and ``score`` share: the link budget, the users' weights, and the table of rates."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchbf.ascent.goal import objective_name
from torchbf.io.variables import Array
from torchbf.jobs.levels import report_levels
from torchbf.jobs.solve import OBJECTIVE_ARRAYS, SolveJob
from torchbf.jobs.weights import UserWeights
from torchbf.kinds import LinkKind
from torchbf.networks.storage import marked
from torchbf.traits import traits_of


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
    title = f"{'' if job.conditions.weights is None else 'weighted '}{job.kind.rate_name} (bit/s/Hz)"
    name = marked(name, job.briefly_trained)
    _print_table(title, name, summary["rate"], summary["fully_digital_rate"])
    if traits_of(job.beamformer).budget.is_searched:
        print("That fully digital rate has a limit on the total power only")
    if job.conditions.called() or job.conditions.extras:
        print("The fully digital rows know the true channel, and have ideal hardware")
    if job.measured is not None:
        _print_table(objective_name(job.measured.objective), name, *(summary[array] for array in OBJECTIVE_ARRAYS))
        print("Each table's fully digital row maximises that table's quantity; the second is a search, and no bound")
    report_levels(summary["channel_gain"], [job.conditions.power / job.conditions.noise])


def _print_table(title: str, name: str, own: Array, digital: Array) -> None:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(Text(title))
    for heading in ("mean", "5%", "median", "95%", "of digital"):
        table.add_column(heading, justify="right")
    bound = digital.mean(dtype=np.float64)
    for row, values in ((name, own), ("fully digital", digital)):
        mean, quantiles = values.mean(dtype=np.float64), np.quantile(values, [0.05, 0.5, 0.95])
        share = f"{mean / bound:.1%}" if bound > 0 and mean >= 0 else "-"
        table.add_row(row, f"{mean:.4f}", *(f"{q:.2f}" for q in quantiles), share)
    Console().print(table)
