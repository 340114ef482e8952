"""``torchbf compare`` and ``torchbf reproduce``."""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any

from torchbf.cli.shared import add_command, add_job_options, memory_bytes, progress_bar
from torchbf.experiments.shipped import find_config, shipped_configs
from torchbf.jobs.processes import choose_device, join_processes


def register(commands: Any) -> None:
    """Add both subcommands."""
    compare = add_command(commands, "compare", "run beamformers on the same channels, over a swept parameter", _compare)
    compare.add_argument("config", help=f"a YAML file, or one of {', '.join(shipped_configs('compare'))}")
    compare.add_argument("-o", "--output", type=Path, help="the directory for the results (default results/CONFIG)")
    reproduce = add_command(commands, "reproduce", "draw the paper's figures", _reproduce)
    reproduce.add_argument("figure", choices=[*shipped_configs("figures"), "all"])
    reproduce.add_argument(
        "-o", "--output", type=Path, default=Path("results"), help="gets a directory for each figure"
    )
    for parser in (compare, reproduce):
        parser.add_argument(
            "--quick", action="store_true", help="apply the config's quick settings: fewer samples and points"
        )
        add_job_options(parser)


def _compare(options: argparse.Namespace) -> None:
    path = find_config(options.config, "compare", "figures")
    _run({path: options.output or Path("results") / _folder(path, options)}, options)


def _reproduce(options: argparse.Namespace) -> None:
    chosen = [path for name, path in shipped_configs("figures").items() if options.figure in (name, "all")]
    _run({path: options.output / _folder(path, options) for path in chosen}, options)


def _folder(config: Path, options: argparse.Namespace) -> str:
    """A quick run never replaces a full one."""
    return f"{config.stem}-quick" if options.quick else config.stem


def _run(outputs: dict[Path, Path], options: argparse.Namespace) -> None:
    from torchbf.experiments.compare import run_comparison
    from torchbf.experiments.config import parse_comparison
    from torchbf.io.config import read_config

    device, memory = choose_device(options.device), memory_bytes(options)
    flags = {} if options.backend == "auto" else {"backend": options.backend}
    comparisons = {path: parse_comparison({**read_config(path), **flags}, options.quick) for path in outputs}
    for path, output in outputs.items():
        if path.resolve() == (output / "config.yaml").resolve():
            raise ValueError(f"the resolved config would overwrite {path}; choose another --output")
    with join_processes() as group:
        for path, comparison in comparisons.items():
            first, started = comparison.points[0], time.perf_counter()
            if group.is_leader:
                shape = first.methods[0].kind.describe((first.samples, *first.source.shape[1:]))
                print(f"{first.settings.title or path.stem}\n{first.source}\nAt the first point: {shape}", flush=True)
            with progress_bar(path.stem, group.is_leader) as report:
                result = run_comparison(comparison, outputs[path], device, memory, group, report, options.restart)
            if result is not None:
                print(f"\n{result}")
                result.outcomes[0].report_levels(comparison.points)
                print(f"Done in {time.perf_counter() - started:.0f} s; saved in {outputs[path]}\n", flush=True)
