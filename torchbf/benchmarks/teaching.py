"""What training costs beside the network itself. It is measured in fresh processes, which import Lightning."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Iterator
from pathlib import Path

from torchbf.benchmarks.baseline import in_turn
from torchbf.benchmarks.bench import Bench, Row, in_fresh_process, show_time

_SOURCES = {"model": "a model", "npy": "a .npy file", "h5": "an HDF5 file"}
_EPOCHS: dict[
    str, tuple[list[int], int, str, bool, int]
] = {  # the sizes, the chains, the loss, whether the channels are drawn, and the batches
    "on the rate": ([16, 4, 4], 2, "rate", False, 64),
    "on labels": ([16, 4, 4], 2, "distillation", False, 64),
    "on the rate, with fresh draws": ([16, 4, 4], 2, "rate", True, 64),
    "on the rate, at Fig. 4's size": ([64, 32, 64], 4, "rate", False, 4),
}


def teaching(bench: Bench) -> Iterator[Row]:
    """At 16×4 antennas and 4 subcarriers, with batches of 64."""
    package = importlib.util.find_spec("torchbf_training")
    assert package is not None and package.origin is not None
    ours, theirs = in_turn(bench, dict.fromkeys(_SOURCES, 4096), 2, Path(package.origin).with_name("loading_cases.py"))
    for source, name in _SOURCES.items():
        yield _ratio(f"a batch from {name}: time ÷ the baseline's", (ours[source][0], theirs[source][0]), 0.1)
    device = str(bench.device)
    times = in_fresh_process("torchbf_training.timings:cache_hit", device, bench.count(32))
    yield _ratio("a sample from the label cache: time ÷ `RateAscent`'s", times, 0.1)
    for name, (*case, batches) in [*_EPOCHS.items()][: 1 if bench.quick else None]:
        times = in_fresh_process("torchbf_training.timings:epoch", device, *case, bench.count(batches))
        yield _ratio(f"a CNN's step {name}: Lightning ÷ a bare loop", times, None if case[-1] else 1.3)


def _ratio(name: str, times: tuple[float, float], target: float | None) -> Row:
    ours, theirs = times
    detail = "needs --baseline" if math.isnan(ours) else f"{show_time(ours)} ÷ {show_time(theirs)}"
    return Row(name, ours / theirs, detail, target)
