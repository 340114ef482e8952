"""The options of ``torchbf solve`` and ``torchbf score`` that concern an objective."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from torch import nn

from torchbf.budget import BUDGETS
from torchbf.checks import check_number
from torchbf.cli.solvers import needs_search, reject
from torchbf.jobs.measured import SHIPPED, Measured
from torchbf.objectives import Impaired, SumRate
from torchbf.solvers import Maximize
from torchbf.traits import traits_of


def add_options(parser: argparse.ArgumentParser, verb: str) -> argparse._ArgumentGroup:
    """The options that :func:`measured` reads. ``verb`` is what the command does with the objective."""
    group = parser.add_argument_group("an objective beside the rate")
    group.add_argument(
        "--objective",
        metavar="NAME",
        help=f"{verb} {', '.join(SHIPPED)}, my_file.my_function, or a YAML file's class_path and init_args",
    )
    group.add_argument(
        "--objective-effort", type=float, help="of each search for it, the fully digital one too (default 1)"
    )
    return group


def measured(source: str | None, effort: float | None) -> Measured | None:
    """The objective that the user names."""
    if source is None:
        return None
    from torchbf.experiments.callables import build_objective
    from torchbf.io.config import read_config

    given = read_config(source) if source.lower().endswith((".yaml", ".yml")) else source
    return Measured(build_objective(given, "--objective")[0], source, _effort(effort))


def wrapped(
    options: argparse.Namespace, base: nn.Module, chosen: Measured | None, impairments: Sequence[Any]
) -> nn.Module:
    """``base`` inside the search that the options ask for, or ``base`` itself if they ask for none."""
    if chosen is None:
        unused = ["measure_only", *([] if needs_search(options) else ["objective_effort"])]
        reject(options, unused, "a run without --objective")
    if not needs_search(options):
        return base
    objective = None if chosen is None or options.measure_only else chosen.objective
    if options.pilot_frames is not None or traits_of(base).sounding is not None:
        flag, advice = "--objective", "; --measure-only measures it without a search"
        if options.power_constraint is not None and BUDGETS[options.power_constraint].is_searched:
            flag, advice = f"--power-constraint {options.power_constraint}", ""
        raise ValueError(f"{flag} searches on the channel, which this beamformer knows only from pilots{advice}")
    if impairments and objective is not None:  # it is measured with them
        objective = Impaired(impairments, objective)
    effort, constraint = _effort(options.objective_effort), options.power_constraint
    return Maximize(SumRate() if objective is None else objective, base, effort=effort, power_constraint=constraint)


def _effort(given: float | None) -> float:
    return 1.0 if given is None else check_number("--objective-effort", given, allow_zero=True)
