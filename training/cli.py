"""The ``torchbf-train`` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from torchbf.cli.errors import command_context

from . import studies
from .runs import TrainingCLI, quietly
from .usage import short_help


def main(arguments: Sequence[str] | None = None) -> None:
    """Run ``torchbf-train fit --config NAME_OR_FILE``, or ``validate``, ``test`` or ``study``."""
    words = [*(sys.argv[1:] if arguments is None else arguments)]
    if not words or {"-h", "--help"} & {*words} or (words[0] == "study" and "--help-all" in words):
        print(short_help())
        raise SystemExit(0 if words else 2)
    with command_context("torchbf-train"), quietly():
        if words[0] == "study":
            studies.main(words[1:])
        else:
            TrainingCLI(["--help" if word == "--help-all" else word for word in words])
