"""The options of ``torchbf solve`` that concern codebooks."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from torchbf.functional.codebooks import ARGUMENTS, DftCodebook
from torchbf.functional.readings import ENTRIES, LAYOUTS
from torchbf.io.codebooks import READING, file_and_name

OPTIONS: tuple[str, ...] = ("codebook", "rx_codebook", "codebook_oversampling", "codebook_rows", "rx_codebook_rows")
OPTIONS += tuple(f"{name}_{key}" for name in ARGUMENTS.values() for key in READING)


def add_options(parser: argparse.ArgumentParser) -> None:
    """The options that :func:`arguments` reads."""
    group = parser.add_argument_group(
        "codebooks, for --solver codebook and --estimator beam-sweep",
        "Without any of these, a sweep spreads its beams evenly over its frames, and they have no indices to save.",
    )
    group.add_argument("--codebook", metavar="FILE[:NAME]", help="an (antennas, beams) matrix (default: the DFT)")
    group.add_argument("--rx-codebook", metavar="FILE[:NAME]", help="the same for a hybrid receiver")
    group.add_argument("--codebook-oversampling", type=int, help="DFT beams for each antenna along a side (default 1)")
    group.add_argument("--codebook-rows", type=int, help="rows of a planar transmit array, for its DFT")
    group.add_argument("--rx-codebook-rows", type=int, help="the same for a hybrid receiver")
    for flag, meant in (("--codebook", "w^H h"), ("--rx-codebook", "w^T h")):
        group.add_argument(f"{flag}-layout", choices=LAYOUTS, help=f"the axes of {flag} (default: antenna beam)")
        group.add_argument(f"{flag}-conjugate", action="store_true", default=None, help=f"its beams' gain is {meant}")
        group.add_argument(f"{flag}-entries", metavar="KIND", help=f"what it holds: {ENTRIES}")


def arguments(options: argparse.Namespace, hybrid_receiver: bool) -> dict[str, Any]:
    """``codebook`` and ``rx_codebook``, as far as the options set them. An option that would be ignored is an error."""
    chosen: dict[str, Any] = {}
    for end, name in ARGUMENTS.items():
        file, rows, flag = getattr(options, name), getattr(options, f"{name}_rows"), f"--{name.replace('_', '-')}"
        sizes = {"oversampling": options.codebook_oversampling, "rows": rows}
        sizes = {key: value for key, value in sizes.items() if value is not None}
        reading = {key: value for key in READING if (value := getattr(options, f"{name}_{key}")) is not None}
        if reading and file is None:
            raise ValueError(f"{flag}-{next(iter(reading))} describes the file of {flag}, which is not given")
        if end == "rx" and not hybrid_receiver:
            if file is not None or rows is not None:
                raise ValueError(f"{flag}{'-rows' if file is None else ''} needs a hybrid receiver")
        elif file is not None:
            if rows is not None:
                raise ValueError(f"{flag}-rows describes a DFT, so it does not apply to the file of {flag}")
            chosen[name] = {"path": file, **reading} if reading else file
        elif sizes:
            chosen[name] = DftCodebook(**sizes)
    if options.codebook_oversampling is not None and not any(isinstance(own, DftCodebook) for own in chosen.values()):
        raise ValueError("--codebook-oversampling describes a DFT, so it does not apply to codebooks from files")
    return chosen


def check_apart(options: argparse.Namespace) -> None:
    """Refuse an output that would replace a codebook's file."""
    for given in filter(None, (options.codebook, options.rx_codebook)):
        file = Path(file_and_name(given)[0])
        if file.exists() and options.output.exists() and file.samefile(options.output):
            raise ValueError(f"the output {options.output} holds the codebook, which it would replace")
