"""Times and rates as ratios to those of another checkout, in fresh processes of the two in turn."""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

import torchbf
from torchbf import kernels
from torchbf.benchmarks.bench import Bench, Row, show_time

_ROUNDS = 3
_CASES = {  # the name, the samples and the target
    "batch": ("`RateAscent` on a batch", 256, 0.7),
    "one": ("`RateAscent` on one channel", 16, 0.5),
    "unfolded": ("`unfolded-full` on one channel", 16, 0.5),
    "solve": ("`torchbf solve` with the paper's solver", 1024, 0.7),
}
_SLOTS = 200
_CASES_FILE = Path(__file__).with_name("baseline_cases.py")

_Results = dict[str, tuple[float, float]]  # for each case, the seconds for a sample and the mean rate


def against_baseline(bench: Bench) -> Iterator[Row]:
    """On the CPU, at the size of Fig. 4. Each time is the least of its runs, and leaves out imports and compiling."""
    ours, theirs = in_turn(bench, {case: samples for case, (_, samples, _) in _CASES.items()}, _ROUNDS)
    for case, (name, _, target) in _CASES.items():
        yield _time_row(name, ours[case], theirs[case], target)
    ours, theirs = in_turn(bench, {"mimo": _SLOTS}, 1)
    name, rate, other = f"`MultiUserMimoAscent` on {bench.count(_SLOTS)} slots", ours["mimo"][1], theirs["mimo"][1]
    detail = "" if math.isnan(rate) else f"{rate:.3f} ÷ {other:.3f} bit/s/Hz"
    yield Row(f"{name}: rate ÷ the baseline's", rate / other, detail, at_least=1.01)
    yield _time_row(name, ours["mimo"], theirs["mimo"], 2.5)


def _time_row(name: str, ours: tuple[float, float], theirs: tuple[float, float], target: float) -> Row:
    detail = f"{show_time(ours[0])} ÷ {show_time(theirs[0])}; {ours[1]:.3f} and {theirs[1]:.3f} bit/s/Hz"
    ratio = ours[0] / theirs[0]
    return Row(f"{name}: time ÷ the baseline's", ratio, "needs --baseline" if math.isnan(ratio) else detail, target)


def in_turn(bench: Bench, samples: dict[str, int], rounds: int, cases: Path = _CASES_FILE) -> list[_Results]:
    """The results of this tree and of the baseline, from the function ``measure`` in the file ``cases``."""
    if bench.baseline is None:
        return [dict.fromkeys(samples, (math.nan, math.nan))] * 2
    trees = Path(torchbf.__file__).parents[1], bench.baseline.absolute()
    counts = {case: bench.count(full) for case, full in samples.items()}
    runs = [[_measure(tree, counts, cases.absolute()) for tree in trees] for _ in range(bench.count(rounds))]
    return [{case: min(run[case] for run in own) for case in samples} for own in zip(*runs, strict=True)]


def _measure(tree: Path, samples: dict[str, int], cases: Path) -> _Results:
    """Run this tree's cases on that tree's package, from a folder that holds neither."""
    call = "print(json.dumps(runpy.run_path(sys.argv[1])['measure'](*json.loads(sys.argv[2]))))"
    arguments = json.dumps([samples, torch.get_num_threads()])
    command = [sys.executable, "-c", f"import json, runpy, sys; {call}", str(cases), arguments]
    environment = os.environ | {kernels.VARIABLE: kernels.current_backend(), "PYTHONPATH": str(tree)}
    with tempfile.TemporaryDirectory() as scratch:
        result = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=scratch)
    if result.returncode:
        raise ChildProcessError(f"the cases failed in {tree}: {(result.stderr.strip().splitlines() or ['killed'])[-1]}")
    package, results = json.loads(result.stdout.splitlines()[-1])
    if not Path(package).parent.samefile(tree / "torchbf"):
        raise ChildProcessError(f"Python imports {package} instead of the package in {tree}")
    return {case: (seconds, rate) for case, (seconds, rate) in results.items()}
