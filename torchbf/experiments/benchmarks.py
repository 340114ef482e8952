"""The benchmark under its released names. It lives in ``torchbf.benchmarks``."""

from torchbf.benchmarks import SECTIONS, Bench, Row, describe_machine

__all__ = ["SECTIONS", "Bench", "Row", "describe_machine"]
