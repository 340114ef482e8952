"""The options of ``torchbf solve`` and ``torchbf score`` for what is known of the channel, and for impairments."""

from __future__ import annotations

import argparse
from typing import Any

from torchbf.calls import is_call
from torchbf.jobs.conditions import CALLED, Conditions, written


def add_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """The options that :func:`given` reads."""
    group = parser.add_argument_group(
        "imperfect knowledge and hardware",
        "Each takes calls in quotes, my_file.my_function, or a YAML file with class_path and init_args.",
    )
    group.add_argument(
        "--csi", help="what solve designs on: 'Noisy(-10)', 'Outdated(30, 1e-3, 28e9)', 'LongTerm(16)', 'Feedback(8)'"
    )
    group.add_argument("--digital-csi", help="make the digital stages again, from this: 'Exact()', 'Feedback(6)'")
    group.add_argument(
        "--impairments", action="append", help="rate with these: 'PhaseError(5), GainError(1), Dac(3), Adc(3)'"
    )
    return group


def given(options: argparse.Namespace) -> dict[str, Any]:
    """The conditions that the flags name."""
    return {name: _read(name, text) for name in CALLED if (text := getattr(options, name)) is not None}


def _read(name: str, text: str | list[str]) -> Any:
    if isinstance(text, list):
        return [one for each in text for one in CALLED[name](_read(name, each))]
    if is_call(text):
        return text
    from torchbf.experiments.callables import build_condition
    from torchbf.io.config import read_config

    source = read_config(text) if text.lower().endswith((".yaml", ".yml")) else text
    return build_condition(name, source, f"--{name.replace('_', '-')}")[0]


def describe(conditions: Conditions) -> str:
    """A line for each of them that is set."""
    return "".join(f"\n{name}: {written(value)}" for name, value in conditions.called().items())
